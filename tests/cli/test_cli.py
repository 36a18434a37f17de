"""The command line, as a user meets it."""

import gc
import inspect
import io
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.cli.commands import cli, main
from fmab_jax.reporting.report_files import ReportFiles
from tests import family
from tests.designs import TWO_GROUPS

Y = fmab.simulate(TWO_GROUPS, 600, seed=0).responses


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds survey.csv; returns status, output and errors."""
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(2 - Y, columns=[f"=q{j}" for j in range(10)])
    frame.insert(0, "id", [f"@{i}" for i in range(600)])
    frame.to_csv("survey.csv", sep=";", index=False, encoding="utf-16")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.slow
def test_the_demo_runs_anywhere_and_keeps_its_compiled_programs(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "FMAB_"))}
    result = subprocess.run(
        [sys.executable, "-m", "fmab_jax", "demo"],
        cwd=tmp_path,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "45,599 people" in result.stdout
    # The prior keeps it a little below the maximum, which is -105654.4.
    assert -105656 < float(result.stdout.split("Log-likelihood ")[1].split()[0]) < -105654.3
    assert not result.stderr
    assert list((tmp_path / "fmab-jax").iterdir())


def test_fit_then_predict(run):
    status, out, _ = run(
        "fit survey.csv --factors 1 --components 2 --yes 1 -o m.json --predictions p.csv"
    )
    expected = fmab.fit(Y, components=2)
    assert status == 0 and f"{expected.log_likelihood:.3f}" in out
    status, out, _ = run("predict m.json survey.csv")
    people = pd.read_csv(io.StringIO(out))
    assert status == 0 and people.id[0] == "'@0"
    np.testing.assert_allclose(
        people[["probability_0", "probability_1"]], expected.predict_proba(), atol=1e-12
    )
    pd.testing.assert_frame_equal(people, pd.read_csv("p.csv"))
    warm = pd.read_csv(io.StringIO(run("predict m.json survey.csv --method wle")[1]))
    scores = np.hstack(expected.scores(return_std=True, method="wle"))
    np.testing.assert_allclose(warm[["score_F1", "sd_F1"]], scores, atol=1e-6)
    table = pd.read_csv(io.StringIO(run("analyze sum-scores m.json")[1]))
    pd.testing.assert_frame_equal(table, expected.sum_scores())
    assert "needs the FILE" in run("analyze item-fit m.json")[2]


@pytest.mark.parametrize(
    "flags, shown",
    [("--bootstrap 21", "21 of 21 nonparametric"), ("--standard-errors --checks", "M2")],
)
def test_fit_shows_uncertainty(run, flags, shown):
    status, out, _ = run(f"fit survey.csv -k 2 {flags}")
    assert status == 0 and shown in out and "97.5 %" in out


@pytest.mark.slow
def test_select(run):
    status, out, _ = run(
        "select survey.csv -q 1 -k 1-2 --prior none --test 19 --table t.csv -o m.json"
    )
    assert status == 0 and "1 factor, 2 components" in out and "1 against 2" in out
    best = fmab.load("m.json")
    assert best.prior is None
    assert pd.read_csv("t.csv").aic.min() == pytest.approx(best.aic)


@pytest.mark.slow
def test_analyses_of_saved_models_are_those_of_the_api(run):
    one, two = (fmab.fit("survey.csv", components=k) for k in (1, 2))
    one.save("one.json"), two.save("two.json")
    for line, expected in [
        ("lmr-test two.json survey.csv --against one.json", fmab.lmr_test(one, two)),
        ("item-fit two.json survey.csv", fmab.item_fit(two)),
        ("reliability two.json survey.csv", fmab.reliability(two)),
        ("dif two.json survey.csv --varying intercepts", fmab.dif(two, varying="intercepts")),
        ("person-fit two.json survey.csv --draws 200", fmab.person_fit(two, draws=200)),
    ]:
        status, out, err = run(f"analyze {line} -o out.csv")
        assert (status, out) == (0, expected.summary() + "\n"), err
        assert len(pd.read_csv("out.csv")) == len(expected.to_frame())
    out = run("analyze plausible-values two.json survey.csv --draws 2 --seed 4")[1]
    drawn = two.plausible_values(2, seed=4)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))[drawn.columns], drawn, atol=1e-6)
    assert "lmr_test" in run("analyze compare two.json survey.csv --against one.json")[2]
    assert "--seed is not an option of dif" in run("analyze dif two.json survey.csv --seed 1")[2]


@pytest.mark.slow
def test_sample(run):
    status, out, _ = run("sample survey.csv -k 2 --draws 50 --warmup 30 -o draws.nc")
    assert status == 0 and "=q3" in out
    draws = pytest.importorskip("arviz").from_netcdf("draws.nc").posterior["loadings"]
    assert draws.shape == (4, 50, 10, 1)
    np.testing.assert_allclose(draws.mean(("chain", "draw")), TWO_GROUPS.loadings, atol=0.6)


@pytest.mark.slow
def test_a_full_disk_leaves_the_summary_of_the_draws(run, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("fmab_jax.bayes.inference_data.write_atomic", full)
    status, out, err = run("sample survey.csv -k 2 --draws 50 --warmup 30 -o draws.nc")
    assert status == 1 and "=q3" in out and "No space left" in err


def fill_the_disk(monkeypatch, after=0):
    """`after` more files can be written."""
    room = iter(range(after))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize(
    "line", ["fit survey.csv --predictions p.csv", "select survey.csv -q 1 -k 1 --table p.csv"]
)
def test_a_full_disk_leaves_the_summary_of_a_fit(run, monkeypatch, line):
    expected = run(line)[1]
    fill_the_disk(monkeypatch)
    status, out, err = run(line + " -o m.json")
    assert (status, out) == (1, expected)
    assert "'m.json': No space left" in err and "'p.csv': No space left" in err


@pytest.mark.parametrize("room", range(4))
def test_a_report_replaces_all_of_its_files_or_none(run, monkeypatch, tmp_path, room):
    monkeypatch.setattr("fmab_jax.reporting.figures._plan", lambda analysis: ())
    for name in ("r.html", "r.model.json", "r.people.csv", "r.xlsx"):
        Path(name).write_text("of an earlier run")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    fill_the_disk(monkeypatch, after=room)
    status, _, err = run("report survey.csv -q 1 -k 1 -o r.html --tables r.xlsx")
    assert status == 1 and "No space left" in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_tables_of_an_earlier_report_are_named_and_kept(run, monkeypatch):
    monkeypatch.setattr("fmab_jax.reporting.figures._plan", lambda analysis: ())
    line = "report survey.csv -q 1 -k 1 --tables tables"
    assert "did not write" not in run(line)[2] + run(line)[2]
    for name in ("tables/03-Groups.csv", "tables/mine.csv"):
        Path(name).write_text("old")
    assert "holds '03-Groups.csv', which this report did not write" in run(line)[2]
    assert Path("tables/03-Groups.csv").read_text() == Path("tables/mine.csv").read_text() == "old"


@pytest.mark.parametrize(
    "line",
    [
        "fit ~/survey.csv --predictions ~/survey.csv",
        "select ~/survey.csv --table survey.csv",
        "predict m.json ~/survey.csv -o ~/survey.csv",
        "fit survey.csv -o second_name.csv",
    ],
)
def test_the_input_is_known_under_any_name(run, monkeypatch, tmp_path, line):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    os.link("survey.csv", "second_name.csv")
    status, _, err = run(line)
    assert status == 1 and "'survey.csv' would be overwritten" in err


def test_ids_outside_ascii_reach_a_pipe_and_excel(run, monkeypatch):
    people = pd.DataFrame(Y).add_prefix("q").assign(id=[f"Łucja{i}" for i in range(600)])
    people.to_csv("polish.csv", index=False)
    run("fit polish.csv -o m.json --predictions p.csv")
    assert Path("p.csv").read_bytes().startswith(b"\xef\xbb\xbfid,")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    assert main(["predict", "m.json", "polish.csv"]) == 0
    assert pd.read_csv(io.BytesIO(pipe.getvalue())).id.tolist() == people.id.tolist()


def in_a_callback():
    gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(signal.SIGINT)))
    gc.collect()
    for _ in range(1000):
        time.sleep(0.01)
    Path("went on").touch()


def in_an_import():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("work", [in_a_callback, in_an_import])
def test_ctrl_c_is_never_lost(run, monkeypatch, work):
    monkeypatch.setattr("fmab_jax.cli.commands._read", lambda *_: work())
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job may ignore it
    try:
        status, _, err = run("fit survey.csv")
    finally:
        signal.signal(signal.SIGINT, usual)
    assert (status, err.strip()) == (130, "fmab: error: interrupted")
    assert not Path("went on").exists()


def test_a_read_only_folder_is_refused_before_the_work(run, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # no real folder is closed to root
    status, out, err = run("sample survey.csv -o draws.nc")
    assert status == 2 and not out and "no permission" in err


def test_help_cuts_no_description_short(run):
    assert "..." not in run("--help")[1].partition("Commands:")[2]


def test_report(run):
    status, out, err = run("report survey.csv -q 1 -k 1,2 --covariance full --tables tables")
    assert status == 0 and "survey.report.html" in out
    assert all(line.startswith("Wrote ") for line in out.splitlines())
    verdict = err.splitlines()[-1]
    assert "groups" in verdict and verdict in Path("survey.report.html").read_text("utf-8")
    assert fmab.load("survey.report.model.json").components == 2
    assert len(pd.read_csv("survey.report.people.csv")) == 600
    assert run("report survey.report.model.json survey.csv -o own.html --tables t.docx")[0] == 0
    assert fmab.load("own.model.json").bic == fmab.load("survey.report.model.json").bic
    assert pd.read_csv("tables/01-Items.csv")["item"][0] == "'=q0"


@pytest.mark.parametrize("command", ["fit", "select", "sample", "report"])
def test_every_option_of_read_and_fit_is_a_flag(command):
    wanted = {name for f in (fmab.read, fmab.fit) for name in inspect.signature(f).parameters}
    absent = wanted - {option.name for option in cli.commands[command].params} - {"source", "data"}
    assert absent == ({"prior", "method"} if command == "sample" else set())


def test_ratings_need_no_flags(run):
    family.frame("regression").iloc[:, :6].add(1).to_csv("ratings.csv", index=False)
    status, out, _ = run("fit ratings.csv")
    assert status == 0 and "6 items (ordinal), 24 parameters" in out


_TYPES = "q1=binary q2=ordinal q3=partial_credit q4=nominal q5=continuous q6=count"


@pytest.mark.parametrize(
    "name, flags",
    [
        ("varying", "-k 2 --varying intercepts --items q1,q2,q3,q4,q5,q6,q7,q8"),
        (
            "classes",
            "-q 0 -k 2 --membership-on age,sex --item-types "
            + " --item-types ".join(_TYPES.split()),
        ),
        (
            "groups",
            "-q mood=q1,q2,q3 -q sleep=q4,q5,q6 --known-groups region --varying residual-variances",
        ),
        ("regression", "--items q1,q2,q3,q4,q5,q6 --factors-on age,sex --items-on q3=sex"),
    ],
)
@pytest.mark.slow
def test_flags_give_each_member_and_predict_follows_it(run, name, flags):
    family.frame(name).drop(columns=["w", "stratum", "psu"]).to_csv("f.csv", index=False)
    expected = family.fitted(name)
    status, out, err = run(f"fit f.csv {flags} -o m.json")
    assert status == 0, err
    assert f"Log-likelihood {expected.log_likelihood:.3f}" in out
    people, ours = pd.read_csv(io.StringIO(run("predict m.json f.csv")[1])), expected.predictions()
    assert people["component"].tolist() == ours["component"].tolist()
    np.testing.assert_allclose(people[ours.columns[1:]], ours.iloc[:, 1:], atol=1e-5)


def test_predict_writes_labels_as_text(run):
    frame = family.frame("groups").drop(columns="w")
    frame["region"] = frame["region"].map({"north": "=1+1", "south": "@south"})
    frame.to_csv("f.csv", index=False)
    flags = "-q mood=q1,q2,q3 -q sleep=q4,q5,q6 --known-groups region --varying residual_variances"
    assert run(f"fit f.csv {flags} -o m.json")[0] == 0
    people = pd.read_csv(io.StringIO(run("predict m.json f.csv")[1]))
    assert set(people["component"]) == {"'=1+1", "'@south"}


@pytest.mark.parametrize(
    "flags, expected",
    [
        ("--missing 8,9", {"missing": ["8", "9"]}),
        ("--missing '9 = refused' --missing 8=unsure", {"missing": ["9 = refused", "8=unsure"]}),
        ("--missing age=999 --missing =a,b=7,9", {"missing": {"age": "999", "=a": ["7", "9"]}}),
        ("--items a,b --missing 9 --missing b=7", {"missing": {"a": "9", "b": "7"}}),
        ("-q f=a,b --item-types ordinal --item-types b=count", {"item_types": {"a": "ordinal"}}),
        ("""--categories 'no,"yes, a bit",<=3'""", {"categories": ["no", "yes, a bit", "<=3"]}),
        ("--cluster psu --strata s", {"cluster": "psu", "strata": "s"}),
        ("-q 0-2 --covariance full,equal", {"factors": [0, 1, 2], "covariance": ["full", "equal"]}),
        ("--varying intercepts,loadings", {"varying": {"intercepts": True, "loadings": True}}),
        ("--varying none --varying intercepts=a", {"varying": [{}, {"intercepts": ["a"]}]}),
        ("--items-on a,b=age --equal-loadings", {"items_on": {"b": ["age"]}, "equal_loadings": 1}),
        ("--rotation none --prior none", {"rotation": None, "prior": None}),
    ],
)
def test_flags_become_options(run, monkeypatch, flags, expected):
    seen = {}
    target = "fmab_jax.reporting.html_report.report"
    monkeypatch.setattr(target, lambda *_, **options: seen.update(options) or ReportFiles(*"abc"))
    assert run(f"report survey.csv {flags}")[0] == 0
    for name, value in expected.items():
        passed = {key: seen[name][key] for key in value} if isinstance(value, dict) else seen[name]
        assert passed == value


@pytest.mark.parametrize(
    "line, message",
    [
        ("fit absent.csv -o old.json", "absent.csv"),
        ("fit survey.csv -q 7 -o old.json", "Ledermann"),
        ("fit survey.csv -q two", "--factors"),
        ("fit survey.csv --items a,b", "'a'"),
        ("fit survey.csv -o survey.csv", "overwritten"),
        ("fit survey.csv -o nowhere/m.json", "folder that exists"),
        ("fit survey.csv --free-loadings 1,x", "0 and 1"),
        ("select survey.csv -k 1..3", "1-3"),
        ("select survey.csv --covariance full,diagonal", "--covariance"),
        ("select survey.csv --known-groups id --test 9", "--known-groups"),
        ("fit survey.csv --varying slopes", "'intercepts'"),
        ("fit survey.csv --items-on age", "NAME=A,B"),
        ("fit survey.csv --missing 9 --missing id=0", "--items"),
        ("analyze compare old.json survey.csv", "--against"),
        ("analyze dif old.json survey.csv -o old.json", "overwritten"),
        ("predict old.json survey.csv", "damaged"),
        ("plot survey.csv", "No such command"),
    ],
)
def test_a_failure_is_one_line_and_harms_nothing(run, tmp_path, line, message):
    (tmp_path / "old.json").write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(line)
    errors = [text for text in err.splitlines() if not text.startswith("fmab: warning")]
    assert status != 0 and not out
    assert len(errors) == 1 and message in errors[0]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("error, status", [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_an_interruption_has_no_traceback(run, monkeypatch, error, status):
    def interrupted(*_, **__):
        raise error

    monkeypatch.setattr("fmab_jax.results.fitting.solve", interrupted)
    result = run("fit survey.csv -o m.json")
    assert result[0] == status and "Traceback" not in result[2] and not os.path.exists("m.json")
