"""The model's density is the documented prior: checked against direct simulation, without NUTS."""

import jax
import numpy as np
import pytest
from scipy import stats

import fmab_jax as fmab
from fmab_jax.core.likelihood import Blocks
from fmab_jax.core.params import moments, transformed
from fmab_jax.core.precision import computing_in
from fmab_jax.core.quadrature import rule_of_size
from fmab_jax.core.rotation import procrustes
from fmab_jax.core.structure import Structure
from fmab_jax.estimation.objective import Constants
from fmab_jax.inference.mcmc.model import chart_at, coordinates_of, params_at
from fmab_jax.inference.mcmc.nuts import energy_and_gradient
from fmab_jax.inference.mcmc.prior import draw_params, hyperparameters

PRIOR = fmab.SamplingPrior(weight_strength=2, covariance_strength=3, separation=1.3)
MASK = np.array([[1, 0], [1, 0], [1, 1], [0, 1], [0, 1]], dtype=bool)
MODELS = {
    "full": (Structure(5, 2, 3), None),
    "confirmatory": (Structure(5, 2, 2, "equal", "probit", correlated=True), MASK),
    "classes": (Structure(5, 1, 3, "zero"), None),
}


def in_chart(params, structure, chart, toward, rng):
    """A prior draw, turned as the chart wants, with the scale that the model gives its mixture."""
    q = structure.factors
    if structure.correlated:
        root = np.diag(np.sqrt(rng.chisquare(chart.firmness, q) / chart.firmness))
    else:
        params = transformed(params, procrustes(params.loadings, toward))
        # Procrustes' condition also holds with any of these axes reversed.
        axes = np.linalg.eigh(toward.T @ params.loadings)[1]
        params = transformed(params, axes * rng.choice([-1, 1], q) @ axes.T)
        rows = rng.normal(size=(round(chart.firmness), q))
        root = np.linalg.cholesky(rows.T @ rows / len(rows))
    raw = params._replace(
        means=params.means @ root.T, covariances=root @ params.covariances @ root.T
    )
    return params, coordinates_of(structure, raw, chart)


@pytest.mark.parametrize("name", MODELS)
def test_density_without_data_is_that_of_the_simulated_prior(name):
    """Stein's identity: E[f(x) ∂energy/∂x] = E[f'(x)] holds just when x has that density."""
    (structure, mask), rng = MODELS[name], np.random.default_rng(2)
    mode = draw_params(PRIOR, structure, mask, rng)
    chart = chart_at(mode, mask, 100)
    toward = mode.loadings / (4 + (mode.loadings**2).sum(1, keepdims=True))
    pairs = [
        in_chart(draw_params(PRIOR, structure, mask, rng), structure, chart, toward, rng)
        for _ in range(1500)
    ]
    for params, coordinates in pairs[:5]:
        for got, wanted in zip(params_at(structure, coordinates, chart), params, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-9)

    x = np.array([coordinates for _, coordinates in pairs])
    known = chart, hyperparameters(PRIOR, structure)
    nobody = Blocks(np.ones((1, 1, 6), np.int8), np.zeros((1, 1)))
    constants = Constants(1, rule_of_size(structure.factors, 1), None)
    with computing_in():
        gradient = jax.vmap(
            lambda x: energy_and_gradient(structure, x, known, *nobody[:2], constants)[1]
        )
        slopes = np.asarray(jax.jit(gradient)(x))
    spread = (x - x.mean(0)) * slopes - 1
    loadings, mixture = np.split(spread[:, 5:], [chart.basis.shape[1]], axis=1)
    terms = np.column_stack([slopes, spread, loadings.sum(1), mixture.sum(1)])
    assert np.abs(terms.mean(0) / stats.sem(terms)).max() < 4


def test_prior_draws_are_standardised_and_follow_the_documented_laws():
    rng, structure = np.random.default_rng(1), Structure(5, 2, 3, link="probit")
    draws = [draw_params(fmab.SamplingPrior(), structure, None, rng) for _ in range(500)]
    mean, covariance = moments(draws[0])
    np.testing.assert_allclose([mean, *covariance], [[0, 0], [1, 0], [0, 1]], atol=1e-12)
    intercepts, loadings, weights, *_ = map(np.array, zip(*draws, strict=True))
    for values, law in (
        (intercepts.ravel(), stats.t(5, scale=5 / 1.702)),
        (loadings[..., 1].ravel(), stats.t(5, scale=2.5 / 1.702)),
        (weights[:, 0], stats.beta(2, 4)),
    ):
        assert stats.kstest(values, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "setting", [{"separation": 0}, {"separation": "far"}, {"loading_scale": float("inf")}]
)
def test_an_improper_prior_is_refused(setting):
    with pytest.raises(fmab.ModelError, match=next(iter(setting))):
        fmab.SamplingPrior(**setting)
