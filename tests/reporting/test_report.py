import html
import json
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.reporting import analysis, figures, html_report
from fmab_jax.selection.report_search import Found
from tests import family
from tests.designs import TWO_GROUPS, random_params

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
HOSTILE = [
    "<script>document.title='hit'</script>",
    "\"><img src=x onerror=document.title='hit'>",
    "</table></div><h1>out</h1><!--",
    "{{ 7 * 191 }} {% raw %}",
    r"$\notmath^$ &amp;",
    "満足していますか",
]
ONE_FACTOR = {"factors": 1, "components": (1, 2), "covariance": "full"}
ONE_FACTOR |= {"varying": [None], "shape": "normal", "floor": False, "ceiling": False}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    names = [*HOSTILE, *"abcd"]
    frame = pd.DataFrame(fmab.simulate(TWO_GROUPS, 3000).responses, columns=names)
    frame.insert(0, "who", ["=1+1", *(f"person {i}" for i in range(1, len(frame)))])
    frame["<b>always</b>"] = 1
    path = tmp_path_factory.mktemp("private-folder") / "a&b survey.csv"
    frame.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def written(survey):
    with pytest.warns(fmab.FmabWarning, match="always"):
        options = {"id": "who", "items": [*HOSTILE, *"abcd", "<b>always</b>"], "seed": 3}
        return fmab.report(survey, survey.with_name("v1.2.html"), **options, **ONE_FACTOR)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(figures, "_plan", lambda analysis: ())


def text_of(path):
    """What a reader sees."""
    source = re.sub(r"<style>.*?</style>", "", path.read_text("utf-8"), flags=re.S)
    return html.unescape(re.sub(r"<[^>]*>", " ", source))


def fail(error):
    def failing(*args, **options):
        raise error

    return failing


def test_the_three_files_agree_with_each_other_and_with_the_truth(written, survey):
    assert [file.name for file in written] == ["v1.2.html", "v1.2.model.json", "v1.2.people.csv"]
    model, people = fmab.load(written.model), pd.read_csv(written.people)
    assert (model.factors, model.components, model.computation.seed) == (1, 2, 3)
    np.testing.assert_allclose(people.iloc[:, 1:], model.predictions(survey), atol=1e-12)
    assert (people["component"] == fmab.simulate(TWO_GROUPS, 3000).components).mean() > 0.88
    assert people["who"][:2].tolist() == ["'=1+1", "person 1"]
    text, errors = text_of(written.html), fmab.standard_errors(model, data=survey)
    assert f"Log-likelihood {model.log_likelihood:.3f}" in text
    assert re.search(rf"d, F1\s+{model.params.loadings[9, 0]:.3f}\s+{errors[1][9, 0]:.3f}", text)


def test_the_page_says_what_was_done_and_gives_nothing_away(written):
    source, text = written.html.read_text("utf-8"), text_of(written.html)
    for words in (
        "a&b survey.csv",
        "seed 3",
        f"fmab-jax {fmab.__version__}",
        "The selected model was a factor mixture model with one factor, two components",
        "M2",
        "reliability of 0.",
    ):
        assert words in text
    assert "the most groups that were tried" in text
    assert "could not be computed" not in text
    assert "&lt;b&gt;always" in re.search(r'id="warnings".*?</section>', source, re.S)[0]
    assert "private-folder" not in source and "person 1" not in source
    links = re.findall(r'(?:src|href)="([^"]*)"', source)
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)


@pytest.fixture(scope="module")
def rated(tmp_path_factory):
    """Ratings in words under a design, with their tables in a workbook."""
    folder, words = tmp_path_factory.mktemp("rated"), ["=never", "<i>some</i>", "$x^$", "-always"]
    names = {f"q{j + 1}": name for j, name in enumerate(HOSTILE)}
    frame = family.frame("ordinal").rename(columns=names)
    for name in HOSTILE[:5]:
        frame[name] = frame[name].map(dict(enumerate(words)))
    frame.to_csv(folder / "a&b survey.csv", index=False)
    return fmab.report(
        folder / "a&b survey.csv",
        folder / "r.html",
        items=HOSTILE,
        categories=words,
        weights="w",
        cluster="psu",
        strata="stratum",
        factors=1,
        components=2,
        covariance="full",
        tables=folder / "tables.xlsx",
    )


def test_a_report_on_ratings_states_their_design_and_saves_their_tables(rated):
    from openpyxl import load_workbook

    text, model = text_of(rated.html), fmab.load(rated.model)
    assert "the survey's design (40 clusters in 10 strata)" in text
    assert "Category curves" in text and "could not be computed" not in text
    assert f"Scaling correction {model.scaling_correction:.4f}" in text
    book = load_workbook(rated.html.with_name("tables.xlsx"))
    loadings = next(sheet for sheet in book if sheet["A1"].value == "Loadings")
    column = [row[1] for row in loadings.iter_rows(3, 8, values_only=True)]
    np.testing.assert_allclose(column, model.params.loadings[:, 0], atol=5e-4)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("varying", ["intercepts of all items differed", "do not come in the same order"]),
        ("classes", ["2 groups and no traits", "Odds ratios", "Shares by sex", "Profiles"]),
        ("groups", ["2 known groups of region", "Group north", "trait sleep shows most in q4"]),
        ("regression", ["Effects on the factors", "q3 depended directly on sex", "Score tests"]),
    ],
)
@pytest.mark.slow
def test_every_member_of_the_family_is_reported_whole(name, shown, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DPI", 10)
    options = {"factors": 1, "components": 1, "covariance": "full", **family.options(name)}
    files = fmab.report(family.data(name), tmp_path / "r.html", **options)
    text = text_of(files.html)
    assert [words for words in shown if words not in text] == []
    assert "could not be computed" not in text and not re.search(r"\bnan\b", text)
    assert f"Log-likelihood {family.fitted(name).log_likelihood:.3f}" in text


@pytest.mark.parametrize("report", ["written", "rated"])
@pytest.mark.slow
def test_in_a_browser_names_stay_text_and_every_image_loads(report, request, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    written = request.getfixturevalue(report)
    # Without the page's content policy, so that only the escaping is on trial.
    source, policies = re.subn("<meta http-equiv.*>", "", written.html.read_text("utf-8"))
    probe = """<script>onload = () => { document.body.textContent = JSON.stringify({
        title: document.title, text: document.body.innerText, scripts: document.scripts.length,
        headings: document.querySelectorAll("h1").length,
        images: [...document.images].map(image => image.naturalWidth),
        overflow: document.documentElement.scrollWidth - innerWidth}) }</script>"""
    (tmp_path / "page.html").write_text(source.replace("</body>", probe + "</body>"), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=500,900 --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "page.html").as_uri())
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom.stdout, re.S)[1]))
    assert seen["title"] == "Factor mixture analysis of a&b survey.csv"
    assert (policies, seen["scripts"], seen["headings"]) == (1, 1, 1)
    assert all(name in seen["text"] for name in HOSTILE)
    assert len(seen["images"]) >= 7 and min(seen["images"]) > 500
    assert seen["overflow"] <= 0


def test_failed_parts_are_explained_whatever_the_warning_filters(
    survey, tmp_path, monkeypatch, no_plots
):
    monkeypatch.setattr(analysis, "bootstrap", fail(fmab.ModelError("No resample <converged>.")))
    monkeypatch.setattr(analysis, "standard_errors", fail(np.linalg.LinAlgError("Singular.")))
    monkeypatch.setattr(analysis, "trusted_checks", fail(MemoryError()))
    with warnings.catch_warnings(action="ignore"):
        options = {"bootstrap": 10, "rotation": "varimax", **ONE_FACTOR}
        text = text_of(fmab.report(survey, tmp_path / "r.html", **options).html)
    for words in ("No resample <converged>.", "Singular.", "not enough memory", "no varimax"):
        assert words in text
    assert "information matrix" not in text and "Loadings" not in text


def test_one_bar_covers_the_whole_report(survey, tmp_path, no_plots, capsys):
    fmab.report(survey, tmp_path / "r.html", bootstrap=4, progress=True, **ONE_FACTOR)
    assert set(re.findall(r"(\w+): +\d+%", capsys.readouterr().err)) == {"Report"}


def test_a_dear_hessian_gives_way_to_the_scores(survey, tmp_path, no_plots, monkeypatch, written):
    monkeypatch.setattr(analysis, "_HESSIAN_BUDGET", 1000)
    files = fmab.report(survey, tmp_path / "r.html", **ONE_FACTOR)
    assert "outer products" in text_of(files.html) and "outer products" not in text_of(written.html)


def test_a_bootstrap_reaches_the_tables_and_the_methods(survey, tmp_path, no_plots):
    frame = pd.read_csv(survey).iloc[:, 1:11]
    text = text_of(fmab.report(frame, tmp_path / "r.html", bootstrap=20, **ONE_FACTOR).html)
    assert "Weighted loadings" in text
    assert re.search(r"intervals were obtained from the \d+ of 20 nonparametric", text)


@pytest.mark.slow
def test_the_rotated_model_is_the_one_reported_and_every_factor_is_plotted(monkeypatch):
    params = random_params(0, 12, 5, 2)
    best = replace(
        fmab.Fit.from_params(params), data=fmab.read(fmab.simulate(params, 50).responses)
    )
    best = replace(best, computation=best.computation._replace(scoring_nodes=256))
    for name in (
        "standard_errors",
        "trusted_checks",
        "item_fit",
        "reliability",
        "local_dependence",
    ):
        monkeypatch.setattr(analysis, name, lambda fit, **_: fit.rotation.method)
    selection = SimpleNamespace(best=best, named={})
    assert analysis.analyse(Found(selection), analysis.Remarks(), 0, "auto").goodness == "oblimin"
    result = analysis.analyse(Found(selection), analysis.Remarks(), 0, "varimax")
    np.testing.assert_array_equal(result.fit.params.loadings, fmab.rotate(best).params.loadings)
    assert result.uncertainty == result.goodness == "varimax"
    titles = [title for _, title, _, _ in figures._plan(result)]
    assert titles[1:4] == ["Scores on F1 and F2", "Scores on F3 and F4", "Scores on F4 and F5"]


def test_a_fit_a_selection_and_a_saved_model_are_written_up_as_they_are(
    survey, tmp_path, no_plots, monkeypatch
):
    frame = pd.read_csv(survey).iloc[:500, 1:11]
    selection = fmab.select(frame, factors=1, components=[1, 2], criterion="bic")
    fit = selection.named["FA q=1"]
    fit.save(tmp_path / "own.json")
    loaded = fmab.load(tmp_path / "own.json")
    monkeypatch.setattr(html_report, "Search", fail(AssertionError("a search began")))
    text = text_of(fmab.report(fit, tmp_path / "r.html").html)
    assert f"Log-likelihood {fit.log_likelihood:.3f}" in text and "Choice of model" not in text
    assert "Pearson" not in text and "cannot be trusted" not in text  # 500 people in 1,024 cells
    assert text_of(fmab.report(frame, tmp_path / "r.html", fit=loaded).html) == text
    files = fmab.report(selection, tmp_path / "s.html", tables=tmp_path / "t.tex")
    assert fmab.load(files.model).bic == pytest.approx(selection.best.bic)
    assert f"{selection.table.bic[0]:.1f}" in (tmp_path / "t.tex").read_text("utf-8")
    for data, options, message in [
        (loaded, {}, "fit=model"),
        (frame[:400], {"fit": loaded}, "not the data"),
        (fit, {"components": 2}, "cannot use 'components'"),
        (selection, {"criterion": "aic"}, "cannot use 'criterion'"),
    ]:
        with pytest.raises(fmab.FmabError, match=message):
            fmab.report(data, tmp_path / "no.html", **options)


def test_a_late_failure_leaves_the_old_files(survey, tmp_path, monkeypatch):
    (tmp_path / "r.html").write_text("old")
    monkeypatch.setattr(html_report, "page", fail(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        fmab.report(survey, tmp_path / "r.html", **ONE_FACTOR)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("r.html", "old")]


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("in.html", {}, "it is the input file"),
        ("link.html", {}, "it is the input file"),
        ("in.people.csv", {}, "ends in .html"),
        ("absent/r.html", {}, "folder does not exist"),
        ("folder.html", {}, "it is a folder"),
        ("r.html", {"bootstrap": 1}, "at least 2"),
        ("r.html", {"rotation": "promax"}, "'varimax', 'oblimin'"),
        ("r.html", {"rotation": "varimax", "free_loadings": np.eye(2)}, "free_loadings"),
        ("r.html", {"rotation": "oblimin", "factors": {"f": ["a", "b"]}}, "named factors"),
        ("r.html", {"tables": "tables.pdf"}, "ends in .xlsx"),
        ("r.html", {"tables": "absent/tables.xlsx"}, "folder does not exist"),
        ("r.html", {"colour": "red"}, "'colour' is not an option"),
    ],
)
def test_mistakes_are_refused_before_the_work(tmp_path, monkeypatch, output, options, message):
    source = tmp_path / "in.people.csv"
    source.write_text("a,b\n0,1\n1,0\n")
    (tmp_path / "link.html").symlink_to(source)
    (tmp_path / "folder.html").mkdir()
    monkeypatch.setattr(html_report, "Search", fail(AssertionError("the work began")))
    with pytest.raises(fmab.FmabError, match=message):
        fmab.report(source, tmp_path / output, **options)
    assert source.read_text() == "a,b\n0,1\n1,0\n" and len(list(tmp_path.iterdir())) == 3
