"""The χ² of normal models, against closed forms and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import fmab_jax as fmab
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.saturated import normal_test
from tests.designs import brute_force, random_model, random_people
from tests.diagnostics.known_models import EFFECTS, beside

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")


def test_covariates_against_least_squares():
    params = random_model(0, ["continuous"] * 5, 1, 1, effects=EFFECTS[1:], steepness=2.0)
    x = np.random.default_rng(0).integers(4, size=(400, 2)).astype(float)
    y = fmab.simulate(params, 400, covariates=x).responses + 0.2 * np.eye(5)[4]
    design = np.c_[np.ones(400), x]
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    covariance = residuals.T @ residuals / 400
    best, lowest = (
        multivariate_normal(cov=matrix).logpdf(residuals).sum()
        for matrix in (covariance, np.diag(covariance.diagonal()))
    )
    statistic = 2 * (best - np.log(brute_force(params, y, covariates=x)).sum())
    found = normal_test(crosstab_of(*beside(params, y, x)), 21)
    assert found.test[:2] == (pytest.approx(statistic), 15 + 15 - 21)
    assert found.cfi == pytest.approx(1 - (statistic - 9) / (2 * (best - lowest) - 10))


def test_gaps_and_blank_labels_against_an_optimiser():
    params = random_model(1, ["continuous"] * 2, 1, 2, ("residual_variances",), steepness=1.0)
    y, rest = random_people(params, 0, 300, known=True)
    some = ~np.isnan(y).all(1)
    y, groups = y[some], rest["groups"][some]

    def deviance(vector):
        total = 0
        for i, (*means, a, b, c) in enumerate(vector.reshape(2, 5)):
            root = np.array([[a, 0], [b, c]])
            density = np.zeros(len(y))
            for mask in ([True, True], [True, False], [False, True]):
                rows = (~np.isnan(y) == mask).all(1)
                normal = multivariate_normal(np.array(means)[mask], root[mask] @ root[mask].T)
                density[rows] = normal.pdf(y[rows][:, mask])
            total = total + params.weights[i] * density * np.isin(groups, (-1, i))
        return -2 * np.log(total + 1e-300).sum()

    least = minimize(deviance, np.tile([*np.nanmean(y, 0), 1.5, 0, 1.5], 2)).fun
    statistic = -2 * np.log(brute_force(params, y, groups=groups)).sum() - least
    found = normal_test(crosstab_of(*beside(params, y, groups=groups)), 0)
    assert found.test[:2] == (pytest.approx(statistic, abs=1e-3), 10)


def test_a_pair_that_nobody_answered_is_no_degree_of_freedom():
    params = random_model(0, ["continuous"] * 5, 1, 1, steepness=1.0)
    y = np.array(fmab.simulate(params, 600).responses)
    y[:300, 0] = y[300:, 1] = np.nan
    test = normal_test(crosstab_of(*beside(params, y)), 0).test
    assert (test.df, 0.001 < test.p_value < 0.999) == (19, True)


def test_too_few_people_are_said():
    params = random_model(0, ["continuous"] * 5, 1, 1)
    with pytest.warns(fmab.FmabWarning, match="too few complete answers"):
        result = fmab.goodness_of_fit(*beside(params, fmab.simulate(params, 4).responses))
    assert np.isnan([result.chi_squared.statistic, result.rmsea, result.cfi]).all()
    assert "n/a" in str(result)
    assert "p_value" in result.to_frame()
