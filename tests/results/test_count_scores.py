"""Counts can put a new person's posterior anywhere, and make it as narrow as they like."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm, poisson

import fmab_jax as fmab
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.scoring import posterior_of
from tests.fits import quiet_fit


def counts(rates):
    frame = pd.DataFrame(np.random.default_rng(1).poisson(rates)).add_prefix("q")
    return fmab.read(frame, item_types="count")


def on_a_grid(params, answers, grid):
    """Each person's log-probability, memberships, and the factor's mean and deviation."""
    rates = np.exp(params.intercepts[:, None] + params.loadings * grid)
    likelihoods = np.nansum(poisson.logpmf(answers[:, :, None], rates), axis=1)
    priors = np.log(params.weights[:, None] * (grid[1] - grid[0]))
    priors = priors + norm.logpdf(grid, params.means, np.sqrt(params.covariances[:, 0]))
    logs = likelihoods[:, None] + priors
    total = logsumexp(logs, axis=(1, 2))
    mass = np.exp(logs - total[:, None, None])
    mean = mass.sum(1) @ grid
    deviation = np.sqrt((mass.sum(1) * (grid - mean[:, None]) ** 2).sum(1))
    return total, mass.sum(2), mean[:, None], deviation[:, None]


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.slow
def test_high_counts_get_the_exact_posterior(components):
    trait = np.random.default_rng(0).normal(size=(800, 1)) + np.tile([[-1], [1]], (400, 1))
    fit = quiet_fit(counts(np.exp(0.4 + 0.3 * trait * np.ones(4))), components=components, starts=2)
    new = np.outer([0, 3, 10, 25, 60, 400, 20_000], np.ones(4))
    new[4, 0], new[2, 1] = np.nan, 90
    found = posterior_of(fit, data_of(fit, new), moments=True)
    rows = data_of(fit, new).row_pattern
    exact = on_a_grid(fit.params, new, np.linspace(-10, 40, 50_001))
    for ours, expected in zip(found, exact, strict=True):
        np.testing.assert_allclose(ours[rows], expected, atol=1e-4)
    np.testing.assert_allclose(fit.scores(new), exact[2], atol=1e-4)


def test_two_factors_of_high_counts():
    loadings = np.kron(np.eye(2), np.full((3, 1), 0.5))
    mixture = np.ones(1), np.zeros((1, 2)), np.eye(2)[None]
    params = fmab.Params(np.zeros(6), loadings, *mixture, item_types=["count"] * 6)
    new = np.array([[80.0, 90, 70, 1, 0, 2], [2, 1, 1, 300, 280, 310]])
    means, deviations = fmab.Fit.from_params(params).scores(new, return_std=True)
    one = fmab.Params(
        np.zeros(3), loadings[:3, :1], np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
    )
    exact = on_a_grid(one, new.reshape(4, 3), np.linspace(-10, 20, 30_001))
    np.testing.assert_allclose(means.ravel(), exact[2].ravel(), atol=1e-3)
    np.testing.assert_allclose(deviations.ravel(), exact[3].ravel(), atol=1e-3)
