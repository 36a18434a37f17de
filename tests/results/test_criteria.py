"""Entropy against Mplus, and what the criteria charge under a survey."""

import math

import pytest

from fmab_jax.results.criteria import charged_parameters, criteria
from tests.fits import published_fit
from tests.references import REFERENCES


@pytest.mark.parametrize(
    "name", [name for name, reference in REFERENCES.items() if reference.entropy]
)
def test_entropy_is_that_of_mplus(name):
    fit = published_fit(name)
    assert criteria(fit, fit.data)["entropy"] == pytest.approx(REFERENCES[name].entropy, abs=1e-3)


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
