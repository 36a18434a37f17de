"""Errors and intervals for the members of the family."""

import copy
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.model.mixture import membership_shares
from fmab_jax.results.intervals import intervals_of
from fmab_jax.uncertainty.alignment import like_fit
from tests import family
from tests.fits import published_fit, quiet_fit


@pytest.mark.parametrize("name", family.MEMBERS)
def test_the_truth_lies_within_a_few_errors(name):
    fit = family.fitted(name)
    frame = fit.to_frame(fmab.standard_errors(fit))
    true = replace(fit, params=like_fit(family.truth(name), fit)).to_frame().estimate
    assert (frame.standard_error > 0).all()
    assert ((frame.low < frame.estimate) & (frame.estimate < frame.high)).all()
    assert 0.6 < np.sqrt((((frame.estimate - true) / frame.standard_error) ** 2).mean()) < 1.5


@pytest.mark.parametrize(("name", "parametric"), [("varying", False), ("classes", True)])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_information(name, parametric):
    fit = family.fitted(name)
    boot, errors = (
        fmab.bootstrap(fit, resamples=200, parametric=parametric),
        fmab.standard_errors(fit),
    )
    assert boot.converged.all() and not boot.warnings
    for table in (fit.to_frame, fit.profiles):
        ratios = np.ravel(table(boot)["standard_error"] / table(errors)["standard_error"])
        assert np.median(ratios) == pytest.approx(1, abs=0.08)
        np.testing.assert_allclose(ratios, 1, atol=0.25)


def test_no_error_depends_on_units():
    fit, frame = family.fitted("classes"), family.frame("classes").drop(columns="w")
    frame = frame.assign(age=frame.age * 12, q5=frame.q5 * 1e-10)
    types = dict(zip(fit.item_names, fit.item_types, strict=True))
    other = quiet_fit(
        fmab.read(frame, items=list(types), item_types=types), **family.options("classes")
    )
    ours, theirs = (x.to_frame(fmab.standard_errors(x)) for x in (fit, other))
    power = (ours.item == "q5") * (1 + (ours.parameter == "residual_variance"))
    unit = (1e-10**power / np.where(ours.covariate == "age", 12, 1)).to_numpy()[:, None]
    columns, linear = ["estimate", "standard_error", "low", "high"], ours.parameter != "odds_ratio"
    np.testing.assert_allclose((theirs[columns] / unit)[linear], ours[columns][linear], 1e-3, 1e-4)
    assert "0.00038" in other.summary(fmab.standard_errors(other))  # the error for a month of age


def test_errors_are_params_that_travel():
    fit = family.fitted("classes")
    errors = fmab.standard_errors(fit)
    _, _, weights, _, _ = errors
    assert isinstance(errors, fmab.Params) and weights is errors.weights
    for twin in (pickle.loads(pickle.dumps(errors)), copy.deepcopy(errors)):
        assert fit.summary(twin) == fit.summary(errors)
    for doubled in (errors._replace(weights=2 * weights), jax.tree.map(lambda x: 2 * x, errors)):
        frame = fit.to_frame(doubled).query("parameter == 'weight'")
        np.testing.assert_allclose(frame.high - frame.estimate, 1.96 * 2 * weights, rtol=1e-4)
        assert "Profiles" in fit.summary(doubled)
        with pytest.raises(fmab.ModelError, match="plain Params"):
            fit.profiles(doubled)
    with pytest.raises(fmab.ModelError, match="for this fit"):
        replace(fit, params=family.truth("classes")).summary(errors)


def test_the_delta_method_is_that_of_the_textbook():
    fit = family.fitted("classes")
    errors = fmab.standard_errors(fit)
    yes = fit.profiles(errors).loc["q1", "yes"]
    chance, logit = yes["estimate"].to_numpy(), fit.params.intercepts[:, 0]
    np.testing.assert_allclose(
        yes["standard_error"], chance * (1 - chance) * errors.intercepts[:, 0]
    )
    np.testing.assert_allclose(
        yes["low"], 1 / (1 + np.exp(1.959964 * errors.intercepts[:, 0] - logit))
    )

    def log_odds_ratio(params):
        odds = membership_shares(params, np.array([[30, 0], [40, 0]]))
        return np.diff(np.log(odds[:, 1] / odds[:, 0]))[0]

    error = intervals_of(fit, errors, log_odds_ratio).standard_error
    assert error == pytest.approx(10 * errors.membership_effects[1, 0])


@pytest.mark.parametrize("category", [0, 1])
def test_a_category_that_a_resample_lacks_leaves_the_others_in_place(category):
    fit = published_fit("science, ordinal")
    answers = fit.data.patterns[fit.data.row_pattern].copy()
    answers[np.flatnonzero(answers[:, 1] == category)[1:], 1] = 1 - category
    rare = quiet_fit(fmab.read(answers, item_types="ordinal"), prior=None)
    with pytest.warns(fmab.FmabWarning, match=f"nobody chose, such as item2 = {category}"):
        boot = fmab.bootstrap(rare, resamples=100)
    assert boot.converged.all() and (np.diff(boot.replicates.thresholds) >= 0).all()
    last, error = boot.replicates.thresholds[:, 1, 2], fmab.standard_errors(rare).thresholds[1, 2]
    assert abs(last.mean() - rare.params.thresholds[1, 2]) < error / 2
    assert last.std() == pytest.approx(error, rel=0.3)
