"""`simulate` against the probabilities of a dense grid."""

import itertools

import numpy as np
import pytest
from scipy.stats import chisquare, kstest, norm

import fmab_jax as fmab
from fmab_jax.model.params import EFFECTS, MAY_VARY
from tests.designs import brute_force, random_model

N, X = 60_000, np.array([[1.0, -0.5], [-1.0, 1.5]])


@pytest.mark.parametrize(
    "types, q, link",
    [
        ([("ordinal", 4), "binary", ("ordinal", 3)], 2, "probit"),
        ([("ordinal", 3), ("partial_credit", 4), ("nominal", 3)], 1, "logit"),
        ([("nominal", 3), "count", "binary"], 1, "logit"),
        ([("nominal", 3), "count", ("ordinal", 3)], 0, "logit"),
    ],
)
def test_patterns_have_their_frequencies_at_each_value_of_the_covariates(types, q, link):
    params = random_model(0, types, q, 2, MAY_VARY, EFFECTS)
    y = fmab.simulate(params, 2 * N, link=link, covariates=X.repeat(N, 0)).responses
    cells = np.array([*itertools.product(*(range(item.categories or 4) for item in params.items))])
    for x, answers in zip(X, np.split(y, 2), strict=True):
        expected = N * brute_force(params, cells, link, 61, covariates=[x] * len(cells))
        observed = (answers[:, None] == cells).all(2).sum(0)
        common = expected > 20
        common[np.where(common, expected, np.inf).argmin()] = False  # so that the rest is never 0
        counts = ([*n[common], N - n[common].sum()] for n in (observed, expected))
        assert common.sum() > 10 and chisquare(*counts).pvalue > 1e-3


def test_continuous_answers_are_normal_around_their_predictors():
    params = random_model(0, ["continuous"] * 3, 2, 2, MAY_VARY, EFFECTS)
    x = X.repeat(N // 2, 0)
    y, z, c = fmab.simulate(params, N, covariates=x)
    x = x - params.covariate_means
    predictors = params.intercepts[c] + np.matvec(params.loadings[c], z) + x @ params.item_effects.T
    residuals = (y - predictors) / np.sqrt(params.residual_variances[c])
    assert kstest(residuals.ravel(), norm.cdf).pvalue > 1e-3
    of_second = (z - x @ params.factor_effects.T)[c == 1]
    np.testing.assert_allclose(of_second.mean(0), params.means[1], atol=0.02)
    np.testing.assert_allclose(np.cov(of_second.T), params.covariances[1], atol=0.03)


def test_covariates_go_with_effects():
    with pytest.raises(fmab.ModelError, match="covariates must be given"):
        fmab.simulate(random_model(0, ["binary"] * 3, 1, 2, effects=EFFECTS), 2)
    with pytest.raises(fmab.ModelError, match="no effects"):
        fmab.simulate(random_model(0, ["binary"] * 3, 1, 2), 2, covariates=X)
