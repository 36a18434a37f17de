"""Entropy against Mplus, and what the criteria charge under a survey."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

from fmab_jax.results.criteria import charged_parameters, criteria
from tests.fits import published_fit
from tests.references import REFERENCES

RIDGE = "bullying, k=4"


@pytest.mark.parametrize(
    "name", [name for name, reference in REFERENCES.items() if reference.entropy and name != RIDGE]
)
def test_entropy_is_that_of_mplus(name):
    fit = published_fit(name)
    assert criteria(fit, fit.data)["entropy"] == pytest.approx(REFERENCES[name].entropy, abs=1e-3)


def test_entropy_is_that_of_mplus_at_the_very_top_of_a_ridge():
    """Along this one, 0.002 in the log-likelihood moves the entropy by 0.01. EM goes on from us."""
    fit = published_fit(RIDGE)
    yes, no, counts = fit.data.patterns == 1, fit.data.patterns == 0, fit.data.counts
    chances, weights = expit(fit.params.intercepts).clip(1e-9, 1 - 1e-9), fit.params.weights
    for _ in range(40_000):
        joint = weights * np.exp(yes @ np.log(chances).T + no @ np.log1p(-chances).T)
        people = joint * (counts / joint.sum(1))[:, None]
        weights = people.sum(0) / counts.sum()
        chances = (people.T @ yes / (people.T @ (yes | no))).clip(1e-9, 1 - 1e-9)
    top = replace(fit, params=fit.params._replace(intercepts=logit(chances), weights=weights))
    assert counts @ np.log(joint.sum(1)) == pytest.approx(fit.log_likelihood, abs=0.01)
    found = criteria(top, fit.data)["entropy"]
    assert found == pytest.approx(REFERENCES[RIDGE].entropy, abs=1e-3)


def test_a_survey_is_charged_its_effective_parameters():
    fit = published_fit("civic")
    found, effective = criteria(fit, fit.data), 9 * 1.7059
    assert found["aic"] == pytest.approx(2 * 3534.297 + 2 * effective, abs=0.5)
    assert found["bic"] - found["aic"] == pytest.approx((math.log(fit.n) - 2) * effective, rel=0.01)


def test_an_added_parameter_costs_at_least_the_lesser_of_two_design_effects():
    fit = published_fit("civic")
    weights = fit.data.row_weights[fit.data.row_weights > 0]
    kish = (weights**2).mean() / weights.mean() ** 2
    assert charged_parameters(fit, fit.data, [(4, 4.0)]) == fit.effective_parameters
    assert charged_parameters(fit, fit.data, [(4, 20.0)]) == pytest.approx(20 + 5 * kish)
