"""The verdict on groups: its rules on made-up criteria, and whole reports on simulated people."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.progress import no_tick
from fmab_jax.reporting import figures
from fmab_jax.reporting.verdict_text import opening
from fmab_jax.runtime.compiling import counting
from fmab_jax.selection.candidates import table_and_options
from fmab_jax.selection.report_search import Search
from fmab_jax.selection.selection_table import Selection
from fmab_jax.selection.verdict import Answer, ends_in, verdict_of
from tests.designs import TWO_GROUPS, random_params

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
DATA = fmab.read(np.random.default_rng(0).integers(0, 2, (300, 10)))  # nobody is at an end
NORMAL = random_params(0, 10, 1, 1)
MODELS = {
    "FA": NORMAL,
    "FA skewed": NORMAL._replace(skewness=np.array([0.3])),
    "FA at limit": NORMAL._replace(skewness=0.99 * np.sqrt(NORMAL.covariances[0, 0])),
    "FA two": random_params(0, 10, 2, 1),
    "FMM-2": TWO_GROUPS,
    "FMM-2 outliers": TWO_GROUPS._replace(weights=np.array([0.995, 0.005])),
    "FMM-3": TWO_GROUPS._replace(
        intercepts=TWO_GROUPS.intercepts + np.array([[0], [1]]),
        means=np.zeros((2, 1)),
        varying=("intercepts",),
    ),
}


def selection_of(bics):
    fits = [replace(fmab.Fit.from_params(MODELS[name]), data=DATA, n=300) for name in bics]
    table = pd.DataFrame({"name": [*bics], "bic": [*bics.values()], "collapsed": False})
    table = table.assign(kind=table.name.str.split().str[0], status="converged")
    return Selection(table, fits[table.bic.idxmin()], {}, "bic", "grid", (), tuple(fits), ())


@pytest.mark.parametrize(
    ("bics", "answer", "words"),
    [
        ({"FA": 200, "FA skewed": 106, "FMM-2": 100}, Answer.GROUPS, "6.0 lower"),
        ({"FA": 200, "FA skewed": 102, "FMM-2": 100}, Answer.GROUPS, "modest evidence"),
        ({"FA": 200, "FA skewed": 101, "FMM-2": 100}, Answer.UNDECIDED, "These data cannot"),
        ({"FA": 200, "FA at limit": 97, "FMM-2": 100}, Answer.ONE_POPULATION, "at its limit"),
        ({"FA": 200, "FA skewed": 99, "FMM-2": 100}, Answer.UNDECIDED, "1.0 higher"),
        ({"FA": 200, "FA skewed": 98, "FMM-2": 100}, Answer.ONE_POPULATION, "1 skewed trait"),
        ({"FA": 200, "FMM-2": 100}, Answer.UNDECIDED, "one population with a skewed trait."),
        ({"FA": 200, "FA skewed": 200, "FMM-3": 100}, Answer.UNDECIDED, "with more factors"),
        ({"FA skewed": 200, "FA two": 150, "FMM-3": 100}, Answer.GROUPS, "(FA two)"),
        ({"FA skewed": 200, "FMM-3": 100, "FMM-2": 150}, Answer.GROUPS, "(FMM-2) has"),
        ({"FA": 90, "FMM-2": 100, "FMM-2 outliers": 0}, Answer.ONE_POPULATION, "vary (FMM-3)"),
        ({"FA": 90, "FA two": 100}, Answer.UNDECIDED, "usable model with groups"),
    ],
)
def test_the_verdict_follows_the_gap_and_what_was_tried(bics, answer, words):
    selection = selection_of(bics)
    verdict = verdict_of(selection)
    assert verdict.answer == answer and words in " ".join(opening(verdict, selection))


def test_an_end_counts_where_people_gave_only_its_answers():
    rows = [[0, 1, 2], [1, 2, 0], [2, 0, 1]] * 9 + [[0, np.nan, 0]] * 5 + [[2, 2, 2]] * 4
    assert ends_in(fmab.read(np.array(rows), item_types="ordinal")) == ["floor"]
    assert ends_in(fmab.read(np.array(rows), item_types="nominal")) == []


def text_of_report(answers, tmp_path, monkeypatch, **options):
    plan = figures._plan
    monkeypatch.setattr(figures, "_plan", lambda analysis: list(plan(analysis))[:1])
    page = fmab.report(answers, tmp_path / "r.html", **options).html.read_text("utf-8")
    assert "Plot: Groups, or one population" in page and "could not be computed" not in page
    return html.unescape(re.sub(r"<[^>]*>", "", page))


def test_a_gamma_trait_is_not_taken_for_groups(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    trait = (rng.gamma(2, size=(2000, 1)) - 2) / 2**0.5
    logits = TWO_GROUPS.intercepts + trait * TWO_GROUPS.loadings.T
    answers = (rng.logistic(size=logits.shape) < logits).astype(int)
    options = {"factors": 1, "components": [1, 2], "covariance": "equal"}
    assert fmab.select(answers, criterion="bic", **options).best.components == 2
    text = text_of_report(answers, tmp_path, monkeypatch, **options)
    assert "There are groups" not in text and "one population has 1 skewed trait" in text


@pytest.mark.slow
def test_groups_that_differ_only_in_their_thresholds_are_found(tmp_path, monkeypatch):
    rng = np.random.default_rng(2)
    steps = np.where(rng.random((2000, 1, 1)) < 0.4, 0.6, 2.0) * np.array([-1, 0, 1])
    latent = 1.8 * rng.normal(size=(2000, 1)) + rng.logistic(size=(2000, 8))
    answers = fmab.read((latent[..., None] > steps).sum(2), item_types="ordinal")
    text = text_of_report(answers, tmp_path, monkeypatch, components=[1, 2], covariance="equal")
    assert "There are groups." in text and "(FMM-3 q=1 k=2 equal)" in text
    assert "were not tried: latent classes" in text and "; more than 2 traits;" in text


@pytest.mark.slow
def test_the_models_of_a_whole_search_share_a_few_programs():
    answers = fmab.simulate(TWO_GROUPS, 1000).responses
    search = Search(*table_and_options(answers, None, {}), "bic", "grid")
    with counting() as tally:
        selection = search.run(no_tick).selection
    assert verdict_of(selection).answer == Answer.GROUPS
    sweeps = [name for name in tally.needed.values() if name == "sweep"]
    assert len(selection.named) >= 12 and len(tally.needed) - len(sweeps) <= 1
    assert len(sweeps) == 10  # one for point masses, and the nine tilings that are compiled ahead
