"""The command line, as a user meets it."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.cli import main
from tests.designs import TWO_GROUPS

Y = fmab.simulate(TWO_GROUPS, 600, seed=0).responses


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds survey.csv; returns status, output and errors."""
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(2 - Y, columns=[f"=q{j}" for j in range(10)])
    frame.insert(0, "id", [f"@{i}" for i in range(600)])
    frame.to_csv("survey.csv", sep=";", index=False, encoding="utf-16")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_demo_runs_anywhere_and_keeps_its_compiled_programs(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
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


@pytest.mark.parametrize(
    "flags, shown",
    [("--bootstrap 21", "21 of 21 nonparametric"), ("--standard-errors --checks", "M2")],
)
def test_fit_shows_uncertainty(run, flags, shown):
    status, out, _ = run(f"fit survey.csv -k 2 {flags}")
    assert status == 0 and shown in out and "97.5 %" in out


def test_select(run):
    status, out, _ = run(
        "select survey.csv -q 1 -k 1-2 --prior none --test 19 --table t.csv -o m.json"
    )
    assert status == 0 and "1 factor, 2 components" in out and "1 against 2" in out
    best = fmab.load("m.json")
    assert best.prior is None
    assert pd.read_csv("t.csv").aic.min() == pytest.approx(best.aic)


def test_sample(run):
    status, out, _ = run("sample survey.csv -k 2 --draws 50 --warmup 30 -o draws.nc")
    assert status == 0 and "=q3" in out
    draws = pytest.importorskip("arviz").from_netcdf("draws.nc").posterior["loadings"]
    assert draws.shape == (4, 50, 10, 1)
    np.testing.assert_allclose(draws.mean(("chain", "draw")), TWO_GROUPS.loadings, atol=0.6)


def test_report(run):
    status, out, _ = run("report survey.csv -q 1 -k 1,2")
    assert status == 0 and "survey.report.html" in out
    assert fmab.load("survey.report.model.json").components == 2
    assert len(pd.read_csv("survey.report.people.csv")) == 600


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

    monkeypatch.setattr("fmab_jax.estimation.fitting.solve", interrupted)
    result = run("fit survey.csv -o m.json")
    assert result[0] == status and "Traceback" not in result[2] and not os.path.exists("m.json")
