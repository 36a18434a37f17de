"""People whose counts put their posterior beyond the shared nodes, or between them."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import fmab_jax as fmab
from fmab_jax.bayes import inference_data
from fmab_jax.estimation.planning import make_plan
from fmab_jax.integration.accuracy import RESCORING_SIZE, missed_by
from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.integration.spherical import centred_rule
from fmab_jax.model.sample import Sample

# An ordinary person, one whose posterior is narrow, and one who is far beyond the nodes.
Y = np.array([[0.3, -0.2, 2, 1], [2, 1, 400, 150], [1, 0, 3e7, 1e6]])
PLAIN = fmab.Params(
    *(np.array([0, 0, 1, 0.5]), np.array([[0.3], [0.2], [0.9], [0.7]])),
    *(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))),
    residual_variances=np.array([1, 1, np.nan, np.nan]),
    item_types=["continuous", "continuous", "count", "count"],
)
PAIRS = np.pad([[[0, 0.6], [0.6, 0]]], [(0, 0), (0, 2), (0, 2)])
MODELS = {
    "skewed": PLAIN._replace(skewness=np.array([0.6])),
    "skewed to the left": PLAIN._replace(skewness=np.array([-0.3])),
    "correlated residuals": PLAIN._replace(residual_covariances=PAIRS),
}


def on_a_fine_grid(params):
    """Each one's log-probability, and the mean and deviation of their trait."""
    x = np.linspace(-8, 30, 400_001)
    log_weights = stats.norm.logpdf(x) + np.log(x[1] - x[0])
    z = x + (0 if params.skewness is None else params.skewness[0]) * np.hypot(1, x)
    z -= np.exp(log_weights) @ z
    z /= np.sqrt(np.exp(log_weights) @ z**2)
    predictors = params.intercepts + z[:, None] * params.loadings[:, 0]
    pairs = 0 if params.residual_covariances is None else params.residual_covariances[0, :2, :2]
    residuals = stats.multivariate_normal(cov=np.eye(2) + pairs)
    for y in Y:
        logs = log_weights + residuals.logpdf(y[:2] - predictors[:, :2])
        logs += stats.poisson.logpmf(y[2:], np.exp(predictors[:, 2:])).sum(1)
        weights = np.exp(logs - logsumexp(logs))
        yield logsumexp(logs), weights @ z, np.sqrt(weights @ (z - weights @ z) ** 2)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_those_whom_shared_nodes_miss_are_found_and_centred_nodes_serve_them(name):
    params, people = MODELS[name], Sample(Y)
    assert missed_by(rule_of_size(1, 64), params, people, "logit").tolist() == [False, True, True]
    found = posterior(params, people, centred_rule(1, RESCORING_SIZE), "logit", moments=True)
    figures = np.column_stack([found.log_probabilities, found.means, found.deviations])
    np.testing.assert_allclose(figures[1:], [*on_a_fine_grid(params)][1:], rtol=0, atol=1e-5)


def test_posterior_memberships_of_new_people_do_not_rest_on_the_outermost_node():
    means, variances = np.array([[-0.5], [0.5]]), np.array([[[0.8]], [[0.7]]])
    params = fmab.Params(
        np.ones(3), np.ones((3, 1)), np.full(2, 0.5), means, variances, item_types="count"
    )
    table = fmab.read(fmab.simulate(params, 50).responses, item_types="count")
    draws = inference_data.params_group([params], 1, table.coding, make_plan(table, components=2))
    draws.attrs["scoring_nodes"] = 64
    groups = {"posterior": draws, "constant_data": inference_data.data_group(table)}
    found = fmab.posterior_memberships(inference_data.as_arviz(groups), np.full((1, 3), 1e6))
    densities = stats.norm.pdf(np.log(1e6) - 1, means.ravel(), np.sqrt(variances.ravel()))
    np.testing.assert_allclose(found[0], densities / densities.sum(), rtol=1e-3)


@pytest.mark.parametrize("name", ["skewed", "correlated residuals"])
def test_a_fit_scores_them_on_those_nodes(name):
    scores = fmab.Fit.from_params(MODELS[name]).scores(Y)
    expected = [mean for _, mean, _ in on_a_fine_grid(MODELS[name])]
    np.testing.assert_allclose(scores[:, 0], expected, rtol=0, atol=1e-5)
