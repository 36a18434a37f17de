"""Fits of the whole family on simulated data: units, nesting, warnings and classification."""

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.model.sample import sample_of
from tests import family
from tests.designs import brute_force
from tests.fits import quiet_fit
from tests.grid import on_grid


def refit(name, frame, **options):
    """A member's model on other data of the same shape, which compiles nothing new."""
    types = dict(zip(frame.columns, family.truth(name).item_types, strict=False))
    data = fmab.read(frame.drop(columns="w"), items=list(types), item_types=types)
    return quiet_fit(data, **family.options(name) | options)


def assert_says(fit, words):
    assert any(words in message for message in fit.warnings), fit.warnings
    assert np.isfinite(fit.log_likelihood) and np.isfinite(np.array(fit.predict_proba())).all()


@pytest.mark.parametrize("name", family.MEMBERS)
def test_a_fit_reports_the_grids_likelihood_and_beats_the_truth(name):
    fit = family.fitted(name)
    y, counts, covariates, groups = sample_of(fit.data)
    ours, true = (
        counts @ np.log(brute_force(params, y, "logit", 101, covariates, groups))
        for params in (fit.params, family.truth(name))
    )
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(ours, abs=0.01)
    assert 0 < 2 * (ours - true) < 2 * fit.n_parameters  # about χ² on that many df


@pytest.mark.parametrize("prior", [None, fmab.Prior()])
@pytest.mark.parametrize("name, item", [("classes", "q5"), ("groups", "q2"), ("regression", None)])
@pytest.mark.slow
def test_no_result_depends_on_units(name, item, prior):
    frame = family.frame(name)
    changed = frame.assign(
        age=12e3 * frame.age - 7e6, **{item: 1e-4 * frame[item] + 5} if item else {}
    )
    first, second = (refit(name, table, prior=prior) for table in (frame, changed))
    stretch = frame[item].count() * np.log(1e4) if item else 0
    assert second.log_likelihood - stretch == pytest.approx(first.log_likelihood, abs=1e-3)
    assert second.warnings == first.warnings
    pd.testing.assert_frame_equal(second.predictions(), first.predictions(), atol=1e-4)
    for effects in {"membership_effects", "factor_effects"} & first.params._asdict().keys():
        years, other = (getattr(fit.params, effects) for fit in (first, second))
        np.testing.assert_allclose(other * [12e3, 1], years, rtol=1e-3)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_rich_model_never_ends_below_a_simpler_one(seed):
    y = np.random.default_rng(seed).integers(2, size=(150, 8))  # noise has many local optima
    values = [
        quiet_fit(y, components=2, varying=varying, prior=None, seed=seed).log_likelihood
        for varying in ([], "intercepts", ["intercepts", "loadings"])
    ]
    assert np.diff(values).min() >= 0


@pytest.mark.parametrize("categories", [2, 4])
@pytest.mark.parametrize("varying", [["intercepts"], ["intercepts", "loadings"]])
@pytest.mark.slow
def test_misclassification_is_near_the_bayes_rate(varying, categories):
    truth = family.truth("varying")
    if "loadings" in varying:
        truth = truth._replace(loadings=np.array([truth.loadings, 1.5 * truth.loadings[::-1]]))
    if categories > 2:
        thresholds = np.array([-1.2, 0, 1.2]) - truth.intercepts[..., None]
        truth = fmab.Params(np.zeros(8), *truth[1:], thresholds=thresholds)
    y, _, components = fmab.simulate(truth, 3000, seed=0)
    fit = fmab.fit(y, components=2, varying=varying)
    y, _, components = fmab.simulate(truth, 8000, seed=1)
    best = (on_grid(truth, y, points=61)[0].argmax(1) != components).mean()
    wrong = (fit.predict(y) != components).mean()
    assert 0.01 < best < 0.1
    assert min(wrong, 1 - wrong) < best + 0.01


def test_a_variance_that_collapses_onto_ties_warns_and_the_prior_holds_it_up():
    y = np.random.default_rng(0).normal(size=(300, 3))
    y[:90, 0] = 0.5
    options = {"factors": 0, "components": 2, "varying": "residual_variances"}
    free = quiet_fit(y, prior=None, starts=4, **options)  # a wide search finds some other optimum
    assert_says(free, "variance of item1 has collapsed")
    held = quiet_fit(y, **options)
    assert_says(held, "variance of item1 has collapsed")
    assert held.params.residual_variances.min() > 10 * free.params.residual_variances.min()


def test_an_item_that_is_its_factor_warns():
    frame = family.frame("groups")
    fit = refit("groups", frame.assign(q1=frame.q2.fillna(1) + frame.q3.fillna(2)), prior=None)
    assert_says(fit, "variance of q1 has collapsed")


@pytest.mark.slow
def test_separation_of_the_components_warns_and_the_prior_stops_it():
    frame = family.frame("classes")
    frame = frame[frame.region.notna()]
    frame = frame.assign(sex=np.where(frame.region == "north", "female", "male"))
    assert_says(refit("classes", frame, prior=None), "sex: male run away")
    assert np.abs(refit("classes", frame).params.membership_effects).max() < 20


def test_separation_of_an_items_answers_warns():
    frame = family.frame("regression")
    frame = frame.assign(q3=frame.q3.mask(frame.sex == "male", 3))
    assert_says(refit("regression", frame, prior=None), "sex: male run away")


@pytest.mark.slow
def test_a_category_that_nobody_chose_shifts_no_other():
    frame = family.frame("ordinal")
    gapped = frame.assign(q2=frame.q2.replace(3, 4))  # the scale is 0 to 4, and nobody chose 3
    data = fmab.read(gapped, items=list(frame)[:6], weight_type="none")
    fit, plain = quiet_fit(data, components=2), family.fitted("ordinal")
    assert fit.coding.items[1].labels == ("0", "1", "2", "4")
    assert fit.n_parameters == plain.n_parameters
    np.testing.assert_allclose(fit.params.thresholds, plain.params.thresholds, atol=2e-3)
    np.testing.assert_allclose(fit.scores(gapped[:20]), plain.scores(frame[:20]), atol=2e-3)
    with pytest.raises(fmab.DataError, match=r"q2.*3|3.*q2"):
        fit.predict(frame)


@pytest.mark.slow
def test_a_covariate_that_shifts_people_far_moves_the_nodes():
    truth, x = family.truth("regression"), np.random.default_rng(0).integers(2, size=(1200, 2))
    x[:, 0] = 45 + x[:, 0] + 12 * (np.arange(1200) < 60)
    truth = truth._replace(loadings=truth.loadings / 3, factor_effects=np.array([[0.5, 0.4]]))
    frame = pd.DataFrame(fmab.simulate(truth, 1200, covariates=x).responses).add_prefix("q")
    fit = fmab.fit(frame.assign(age=x[:, 0]), factors={"trait": list(frame)}, factors_on="age")
    true = np.log(brute_force(fit.params, frame, covariates=x[:, :1])).sum()
    assert fit.computation.moving and not family.fitted("regression").computation.moving
    assert fit.log_likelihood == pytest.approx(true, abs=0.01)
    assert fit.params.factor_effects[0, 0] == pytest.approx(0.5, abs=0.1)
