"""Fits that converge and yet mean little must say so."""

import ast
import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from tests.fits import quiet_fit


def yes_no(loadings, seed=0, n=1000):
    rng = np.random.default_rng(seed)
    propensities = rng.normal(size=(n, 1)) * loadings + rng.logistic(size=(n, len(loadings)))
    return pd.DataFrame(1 * (propensities > -1)).add_prefix("q")


def said(fit, words):
    return [message for message in fit.warnings if words in message]


@pytest.mark.parametrize(
    "loadings, against",
    [
        ([1.3, 1.3, 1.3, 1.3, 1.3, 1.3], []),
        ([1.3, 1.3, 1.3, 1.3, 1.3, 0], []),
        ([0, 0, 0, 0, 0, 0], []),
        ([-1.3, 1.3, 1.3, 1.3, 1.3, 1.3], ["q0"]),
        ([1.3, 1.3, -1.3, 1.3, 1.3, -1.3], ["q2", "q5"]),
        ([-1.3, 1.3, -1.3, 1.3, -1.3, 1.3], ["q1", "q3", "q5"]),
    ],
)
def test_a_rasch_model_names_the_items_that_run_against_the_others(loadings, against):
    found = said(quiet_fit(yes_no(loadings), equal_loadings=True), "run against")
    assert [f"reverse={against}" in message for message in found] == [True] * bool(against)


def test_the_advice_to_reverse_works_as_printed():
    frame = yes_no([1.3, 1.3, -1.3, 1.3, 1.3, -1.3]).rename(columns={"q2": "don't"})
    (warning,) = said(quiet_fit(frame, equal_loadings=True), "run against")
    names = ast.literal_eval(re.search(r"reverse=(\[.*?\])", warning)[1])
    fit = quiet_fit(fmab.read(frame, reverse=names), equal_loadings=True)
    assert not fit.warnings and fit.params.loadings[0, 0] == pytest.approx(1.3, abs=0.15)


def test_items_run_against_those_of_their_own_factor_only():
    frame = yes_no([1.5, 1.5, 1.5, -1.5, -1.5, -1.5, 1.5])
    factors = {"up": ["q0", "q1", "q2"], "down": ["q3", "q4", "q5", "q6"]}
    (found,) = said(quiet_fit(frame, factors=factors, equal_loadings=True), "run against")
    assert "reverse=['q6']" in found


def test_a_component_that_is_nobody_s_most_probable_is_named():
    """Even four yeses give the smaller class only 0.15 · 0.7⁴ against 0.85 · 0.5⁴, or 40.4 %."""
    answers = np.array([*itertools.product((0, 1), repeat=4)])
    chances = 0.15 * np.where(answers, 0.7, 0.3).prod(1) + 0.85 * 0.5**4
    with pytest.warns(fmab.FmabWarning, match="Nobody is assigned to component 1.*15.0%"):
        result = fmab.select(
            answers, factors=0, components=2, weights=(1e6 * chances).round(), prior=None
        )
    assert set(result.best.predict()) == {0}
    words = " ".join(result.best.summary().split())
    assert "component 0 1,000,000 0.850 0.150 component 1 0 n/a n/a" in words
    assert list(result.table.fewest_assigned) == [0]


@pytest.mark.parametrize("varying", ["intercepts", ["loadings"], {"intercepts": ["q1"]}])
def test_varying_with_one_component_warns(varying):
    with pytest.warns(fmab.FmabWarning, match="varying has no effect.*components=2"):
        assert not fmab.fit(yes_no([1.3] * 6), varying=varying).varying


def test_a_ladder_leaves_varying_off_its_single_component_in_silence():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fmab.select(yes_no([1.3] * 6), factors=1, components=[1, 2], varying="intercepts", starts=1)
        fmab.fit(yes_no([1.3] * 6), varying={"intercepts": False, "loadings": []})
    assert not [warning for warning in caught if "no effect" in str(warning.message)]


def test_an_estimated_origin_is_reported_and_the_remedy_fixes_it():
    frame = yes_no([1.3] * 6)
    data = fmab.read(frame.assign(g=["a", "b"] * 500), items=list(frame))
    loose = quiet_fit(data, known_groups="g", varying="loadings")
    mean = np.asarray(loose.scores()).mean()
    assert abs(mean) > 0.3 and said(loose, f"The mean of F1 ({mean:.1f}")
    assert "The origin is estimated" in loose.summary()
    fixed = quiet_fit(data, known_groups="g", varying=["loadings", "intercepts"])
    assert abs(np.asarray(fixed.scores()).mean()) < 0.01 and not fixed.warnings
    assert "origin" not in fixed.summary()


@pytest.mark.slow
def test_the_default_prior_shrinks_a_steep_item_bank_as_the_manual_says():
    rng = np.random.default_rng(0)
    slopes, trait = np.linspace(1.8, 4, 30), rng.normal(size=(750, 1))
    answers = np.digitize(trait + rng.logistic(size=(750, 30)) / slopes, [0.3, 1.1, 1.9, 2.6])
    default, plain = quiet_fit(answers), quiet_fit(answers, prior=None)
    ratios = default.params.loadings / plain.params.loadings
    assert ratios.min() > 0.93 and ratios.max() < 0.98
    assert (default.scores() - plain.scores()).mean() == pytest.approx(-0.07, abs=0.02)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_billions_of_people_overflow_nothing():
    frame = yes_no([2.0] * 6)
    weights = np.random.default_rng(0).integers(10**6, 10**7, len(frame))
    assert np.isfinite(quiet_fit(frame, factors=0, components=2, weights=weights).log_likelihood)
