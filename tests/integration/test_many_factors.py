"""Nodes that are centred on each person, and nested ones for bifactor models."""

import numpy as np
import pytest
from scipy.special import log_expit

import fmab_jax as fmab
from fmab_jax.estimation.objective import FIRST
from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.schemes import rule_in
from fmab_jax.integration.spherical import centred_rule
from fmab_jax.model.inputs import as_patterns
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.results.record import plan_of
from fmab_jax.specification.writing import written
from tests.designs import random_model, random_people
from tests.fits import quiet_fit
from tests.grid import by_scales, on_grid

TYPES = ["binary", ("ordinal", 4), ("nominal", 3), "count", ("ordinal", 4), "binary"]


def assert_like_the_grid(params, rule, within):
    y, known = random_people(params, 1, 8)
    x = known["covariates"]
    people = Sample(as_patterns(y, params.items), None, x)
    found = posterior(params, people, rule, "logit", moments=True)
    masses, sums, squares = on_grid(params, y, covariates=x, points=41)
    total = masses.sum(1, keepdims=True)
    means = sums / total
    expected = np.log(total[:, 0]), masses / total, means, np.sqrt(squares / total - means**2)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=within)


@pytest.mark.parametrize("factors", [4, 6, 9])
@pytest.mark.parametrize("size", [64, 512])
def test_the_spheres_have_a_normals_moments(factors, size):
    nodes, log_weights = centred_rule(factors, size)
    weights, squares = np.exp(log_weights), (nodes**2).sum(1)
    assert len(nodes) == size and weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(weights @ nodes, 0, atol=1e-12)
    np.testing.assert_allclose((nodes.T * weights) @ nodes, np.eye(factors), atol=1e-10)
    assert weights @ squares**2 == pytest.approx(factors * (factors + 2), rel=1e-3)


@pytest.mark.slow
def test_centred_nodes_match_a_grid():
    params = random_model(0, [*TYPES, "continuous"], 3, 2, effects=("factor_effects",))
    assert_like_the_grid(params, centred_rule(3, 512), 1e-4)


@pytest.mark.parametrize("effects", [(), ("factor_effects", "item_effects")])
def test_nested_nodes_match_a_grid(effects):
    mask = np.array([[1, 1, 0]] * 3 + [[0, 1, 1]] * 2 + [[0, 1, 0]], bool)
    params = random_model(2, TYPES, 3, 2, effects=effects)
    structure = written(params.items, 3, 2, mask=tuple(map(tuple, mask.tolist())))
    params = params._replace(
        loadings=params.loadings * structure.pattern, covariances=params.covariances * np.eye(3)
    )
    assert_like_the_grid(params, rule_in("nested", structure, 64), 1e-5)


def test_a_bifactor_model_with_eight_specific_factors():
    rng = np.random.default_rng(0)
    mask = np.column_stack([np.ones(24), np.kron(np.eye(8), np.ones((3, 1)))])
    one = np.ones(1), np.zeros((1, 9)), np.eye(9)[None]
    truth = fmab.Params(rng.uniform(-1, 1, 24), mask * rng.uniform(1.2, 1.8, mask.shape), *one)
    y = fmab.simulate(truth, 3000, seed=1).responses.astype(float)
    y[rng.random(y.shape) < 0.03] = np.nan
    fit = quiet_fit(y, factors=9, free_loadings=mask, starts=1)
    assert fit.n_parameters == 72 and not fit.warnings
    np.testing.assert_allclose(fit.params.covariances, truth.covariances, atol=1e-12)
    assert np.sqrt(((fit.params.loadings - truth.loadings)[mask > 0] ** 2).mean()) < 0.2

    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    weights, given_general = weights / weights.sum(), 1.0
    plane = np.meshgrid(nodes, nodes, indexing="ij")
    for cluster in range(8):
        items, (intercepts, loadings) = slice(3 * cluster, 3 * cluster + 3), fit.params[:2]
        slopes = loadings[items][:, [0, cluster + 1]]
        logits = intercepts[items, None, None] + np.tensordot(slopes, plane, 1)
        ways, which = np.unique(np.nan_to_num(y[:, items], nan=-1), axis=0, return_inverse=True)
        logs = np.tensordot(ways == 1, log_expit(logits), 1)
        logs += np.tensordot(ways == 0, log_expit(-logits), 1)
        given_general = given_general * (np.exp(logs) @ weights)[which.ravel()]
    assert fit.log_likelihood == pytest.approx(np.log(given_general @ weights).sum(), abs=0.01)
    with pytest.raises(fmab.ModelError, match="limit"):
        fmab.fit(y, factors=9, free_loadings=np.eye(9)[np.arange(24) % 9])


@pytest.mark.slow
def test_four_factors_of_real_ratings_are_centred_and_accurate():
    scales = {name: [f"{name}{j}" for j in range(1, 6)] for name in "ACEN"}
    data = fmab.read(fmab.bfi(), items=[item for scale in scales.values() for item in scale])
    data = fmab.read(data, weights=np.where(np.arange(data.n_rows) < 200, 14, 0))
    fit = quiet_fit(data, factors=scales, starts=1)
    assert fit.computation.scheme == "centred" and not fit.warnings
    sample = sample_of(data)
    exact = sample.counts @ np.log(by_scales(fit.params, sample.patterns))
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-6 * -exact)

    plan = plan_of(fit, data)
    objective, vector = plan.objective([sample], plan.rule(128)), plan.lanes([fit.params])[0] + 0.05
    step = 1e-5 * np.random.default_rng(0).normal(size=vector.shape)
    above, below = objective(np.vstack([vector + step, vector - step]), FIRST.repeat(2))[0]
    assert (objective(vector, FIRST)[1] * step).sum() == pytest.approx(
        (above - below) / 2, rel=1e-5
    )
