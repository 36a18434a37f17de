"""The model's density is the documented prior: checked against direct simulation, without NUTS."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.linalg import orthogonal_procrustes

import fmab_jax as fmab
from fmab_jax.bayes.numpyro_model import (
    chart_at,
    coordinates_of,
    params_at,
    prior_model,
    unstandardized,
)
from fmab_jax.bayes.prior_draws import draw_models, draw_params
from fmab_jax.bayes.sampling_prior import hyperparameters
from fmab_jax.model.factored import continuous_batch, residual_matrices
from fmab_jax.model.items import TYPES, Binary
from fmab_jax.model.mixture import moments
from fmab_jax.model.normalisation import transformed
from fmab_jax.model.table.directions import count_parameters
from fmab_jax.model.table.parameter_table import FIXED, Varying
from fmab_jax.runtime.precision import computing_in
from fmab_jax.specification.writing import written

PRIOR = fmab.SamplingPrior(
    weight_strength=2, covariance_strength=4, separation=1.3, effect_scale=0.7, residual_scale=0.5
)
MASK = ((True, False), (True, False), (True, True), (False, True), (False, True))
SIMPLE = ((True, False),) * 3 + ((False, True),) * 2
FIVE, ALL = (Binary(),) * 5, tuple(range(5))
RATING, CONTINUOUS = TYPES["ordinal"]((0, 1, 2, 3)), TYPES["continuous"]()
MIXED = (
    RATING,
    TYPES["partial_credit"]((0, 1, 3, 4)),
    TYPES["nominal"]((0, 1, 2)),
    CONTINUOUS,
    TYPES["count"](),
)
EFFECTS = {"covariates": 2, "factors_on": (0, 1), "items_on": ((0, 1),)}
MODELS = {
    "full, with effects": written(FIVE, 2, 3, membership_on=(0,), **EFFECTS),
    "confirmatory": written(FIVE, 2, 2, "equal", "probit", MASK),
    "points": written(FIVE, 1, 3, "zero"),
    "classes": written(MIXED, 0, 3, varying=Varying((0, 1, 2, 4), (), (3,))),
    "turning apart": written(MIXED, 2, 2, varying=Varying(ALL, ALL)),
    "no origin": written(FIVE, 2, 2, varying=Varying((), (4,))),
    "one scaled factor": written(FIVE, 2, 3, mask=SIMPLE, varying=Varying((0, 1, 2), (3, 4))),
    "rasch": written(
        (RATING,) * 5, 2, 2, "full", "probit", MASK, True, Varying(ALL), False, **EFFECTS
    ),
}


def constrained(structure, edits):
    """`edits` of the rows' positions gives pairs of rows and a value, or None to tie them."""
    numbers, values = structure.numbers.copy(), structure.values.copy()
    for rows, value in edits(structure.positions):
        rows = np.hstack([np.ravel(x) for x in rows])
        numbers[rows] = len(numbers) + rows[0] if value is None else FIXED
        values[rows] = value or 0
    return replace(structure, numbers=numbers, values=values, constrained=True)


THREE = tuple(tuple(r == j // 2 for r in range(3)) for j in range(6))
MODELS |= {
    "a reference group": constrained(
        written(FIVE, 2, 3, mask=SIMPLE, known_groups=True),
        lambda at: [
            (at.means[0, :1], 0),
            (at.covariances[0].diagonal(), 1),
            (at.means[1:, 1], None),
            (at.shares[:1], 0.3),
        ],
    ),
    "a reference group that turns": constrained(
        written(FIVE, 2, 2),
        lambda at: [(at.covariances[0].diagonal(), 1), (at.covariances[0, 1, :1], 0)],
    ),
    "anchors, and ties across kinds": constrained(
        written((*MIXED[:4], TYPES["guessing"](), TYPES["guessing"]()), 3, 1, mask=THREE),
        lambda at: [
            ([at.loadings[0, 0, 0], at.loadings[2, 0, 1]], 1.5),
            (at.ancillary[0], 0.5),  # a rating's middle threshold
            ([at.intercepts[1], at.ancillary[3]], None),
            ([at.loadings[4, 0, 1], at.ancillary[4]], None),
            (at.ancillary[5:], None),
            ([at.loadings[1, 0, 0], at.covariances[0, 1, 1]], None),
            (at.covariances[0, 2, :2], None),
        ],
    ),
    "tied parts of matrices": constrained(
        written((RATING,) * 6, 3, 3, mask=THREE, varying=Varying((0,)), **EFFECTS),
        lambda at: [
            (at.covariances[:, 0, 0], None),
            (at.covariances[1, 2, :1], 0),
            (at.covariances[0, 1:, 0], 0),
            (at.intercepts[0], None),
            (at.shares[1:], None),
            (at.factor_effects[1, :1], 0),
        ],
    ),
    "profiles": constrained(
        written(FIVE, 0, 4, varying=Varying(ALL), covariates=2, membership_on=(0, 1)),
        lambda at: [
            (at.intercepts[:, 0], -2),
            (at.intercepts[1:3, 1], None),
            (at.membership_effects[1, :1], 0.5),
            (at.membership_effects[2:, 1], None),
        ],
    ),
}
THREE_MEASURED = (CONTINUOUS,) * 3
MODELS |= {
    "skewed, with both extremes": written(FIVE, 2, 1, shape="skewed", floor=True, ceiling=True),
    "skewed in a plane": constrained(
        written((Binary(),) * 6, 3, 1, mask=THREE, shape="skewed", floor=True, ceiling=True),
        lambda at: [(at.skewness[1:2], 0), ([at.ceiling], 0.2)],
    ),
    "a floor beside components": written(FIVE, 1, 3, floor=True),
    "all residuals covary": written(
        THREE_MEASURED, 0, 2, varying=Varying((0, 1, 2), (), (0, 1, 2)), correlated_residuals=True
    ),
    "some residuals covary": constrained(
        written(THREE_MEASURED, 0, 2, varying=Varying((0, 1, 2)), correlated_residuals=True),
        lambda at: [(at.residual_covariances[:, 2, 0], 0)],
    ),
    "regressions and effects that vary": constrained(
        written((CONTINUOUS,) * 6, 3, 2, mask=THREE, **EFFECTS),
        lambda at: [
            *((at.loadings[2 * r, :, r], 1) for r in range(3)),
            (at.intercepts[2], -7),
            (at.intercepts[4], 3),
            (at.covariances[:, 1:, 0], 0),
            (at.covariances[:, 2, 1], 0),
            (at.factor_regressions[:, 2, 1], None),
            *(([row], None) for row in at.factor_regressions[:, 1, 0]),
            *(([row], None) for row in (*at.factor_effects[:, 0, 0], *at.item_effects[0, :, 1])),
        ],
    ),
}


def damped(loadings):
    return loadings / (4 + (loadings**2).sum(-1, keepdims=True))


def procrustes_turn(loadings, toward, rng):
    """A rotation that meets Procrustes' condition, which also holds with some axes reversed."""
    q = loadings.shape[-1]
    turn = orthogonal_procrustes(loadings, toward)[0]
    axes = np.linalg.eigh(toward.T @ loadings @ turn)[1]
    return turn @ (axes * rng.choice([-1, 1], q) @ axes.T)


def in_chart(params, structure, chart, mode, rng):
    """A prior draw, turned as the chart wants, with the scale that the model gives its mixture."""
    q, loadings, toward = structure.factors, params.loadings, damped(mode.loadings)
    if structure.confirmatory:
        scales = np.sqrt(rng.chisquare(chart.firmness, q) / chart.firmness)
        root = np.diag(np.where(structure.symmetries.rescalable, scales, 1))
    elif q and structure.symmetries.apart.all():
        turns = [procrustes_turn(*pair, rng) for pair in zip(loadings, toward, strict=True)]
        params, root = transformed(params, np.array(turns)), np.eye(q)
    elif q:
        if loadings.ndim == 3:  # each distinct row counts once
            varies = structure.varies("loadings")
            loadings, toward = (np.vstack([x[0], *x[1:, varies]]) for x in (loadings, toward))
        params = transformed(params, procrustes_turn(loadings, toward, rng))
        rows = rng.normal(size=(round(chart.firmness), q))
        root = np.linalg.cholesky(rows.T @ rows / len(rows))
        root = root if structure.symmetries.rescalable.all() else np.eye(q)
    else:
        root = np.eye(0)
    raw = params._replace(
        means=params.means @ root.T, covariances=root @ params.covariances @ root.T
    )
    if params.skewness is not None:
        raw = raw._replace(skewness=root @ params.skewness)
    return params, coordinates_of(structure, raw, chart)


def log_fading(structure, chart, coordinates):
    """A weight that vanishes where a constrained block ends, as Stein's identity needs."""
    model = unstandardized(structure, coordinates, chart)
    if structure.pairs:
        matrices = residual_matrices(model, continuous_batch(structure.items))
        return jnp.log(jnp.linalg.det(matrices) / matrices.diagonal(0, 1, 2).prod(1)).sum()
    if not structure.constrained or structure.regressed:
        return 0.0
    gaps = [] if model.ancillary is None else [jnp.exp(model.ancillary)]
    return sum(jnp.log(jnp.tanh(8 * x)).sum() for x in (*gaps, model.roots.diagonal(0, 1, 2) ** 2))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_density_without_data_is_that_of_the_simulated_prior(name):
    """Stein's identity: E[f(x) ∂energy/∂x] = E[f'(x)] holds just when x has that density."""
    structure, rng = MODELS[name], np.random.default_rng(2)
    mode = draw_params(PRIOR, structure, rng)
    chart = chart_at(structure, mode, 100)
    pairs = [
        in_chart(params, structure, chart, mode, rng)
        for params in draw_models(PRIOR, structure, rng, 1200)
    ]
    for params, coordinates in pairs[:5]:
        back = params_at(structure, coordinates, chart)
        for field, wanted in params._asdict().items():
            np.testing.assert_allclose(getattr(back, field), wanted, atol=1e-9)

    x = np.array([coordinates for _, coordinates in pairs])
    density = partial(
        log_density, prior_model, (structure, chart, hyperparameters(PRIOR, structure))
    )
    with computing_in():
        fading = partial(log_fading, structure, chart)
        energy = jax.value_and_grad(
            lambda x: (-density({}, {"coordinates": x})[0] - fading(x), fading(x)), has_aux=True
        )
        (_, log_weights), slopes = jax.tree.map(np.asarray, jax.jit(jax.vmap(energy))(x))
    # Each slot is tested alone, and then those of each field together.
    x, slopes, seen = x @ chart.basis.T, slopes @ chart.basis.T, (chart.basis**2).sum(1)
    bent = np.tanh((x - np.median(x, 0)) / 3)
    spread = 3 * bent * slopes - seen * (1 - bent**2)
    fields = [np.unique(s[s >= 0]) for s in structure.coordinates.slots if s is not None]
    terms = np.column_stack([slopes, spread, *(spread[:, field].sum(1) for field in fields)])
    terms = terms[:, terms.std(0) > 1e-9] * np.exp(log_weights)[:, None]
    assert np.abs(terms.mean(0) / stats.sem(terms)).max() < 4


@pytest.mark.parametrize("name", MODELS)
def test_the_coordinates_are_the_parameters_and_the_raw_scales(name):
    structure, q = MODELS[name], MODELS[name].factors
    chart = chart_at(structure, draw_params(PRIOR, structure, np.random.default_rng(0)), 100)
    scales = structure.symmetries.rescalable.sum()
    scales = scales if structure.confirmatory else scales * (q + 1) // 2
    assert chart.basis.shape[1] == count_parameters(structure) + scales


def test_prior_draws_are_standardised_and_follow_the_documented_laws():
    items = Binary(), RATING, CONTINUOUS, Binary(), Binary()
    structure = written(items, 2, 3, link="probit", membership_on=(0,), **EFFECTS)
    rng = np.random.default_rng(1)
    draws = [draw_params(fmab.SamplingPrior(), structure, rng) for _ in range(600)]
    mean, covariance = moments(draws[0])
    np.testing.assert_allclose([mean, *covariance], [[0, 0], [1, 0], [0, 1]], atol=1e-12)
    drawn = jax.tree.map(lambda *x: np.array(x), *draws)
    for values, law in (
        (drawn.intercepts[:, 0], stats.t(5, scale=5 / 1.702)),
        (drawn.intercepts[:, 2], stats.t(5, scale=5)),
        (drawn.loadings[:, 1, 1], stats.t(5, scale=2.5 / 1.702)),
        (drawn.weights[:, 0], stats.beta(2, 4)),
        (stats.t(5, scale=5 / 1.702).cdf(drawn.thresholds[:, 1, 0]), stats.beta(1, 3)),
        (0.2 / drawn.residual_variances[:, 2], stats.chi2(1)),
        (np.diff(drawn.membership_effects[:, 1:, 0])[:, 0], stats.t(5, scale=2.5)),
        (drawn.factor_effects[:, 0, 1], stats.t(5, scale=2.5)),
        (drawn.item_effects[:, 0, 1], stats.t(5, scale=2.5 / 1.702)),
    ):
        assert stats.kstest(values, law.cdf).pvalue > 0.001
    assert not drawn.item_effects[:, 1:].any() and not drawn.membership_effects[..., 1].any()


@pytest.mark.parametrize(
    "setting",
    [
        {"separation": 0},
        {"separation": "far"},
        {"residual_scale": 0},
        {"effect_scale": -1},
        {"loading_scale": float("inf")},
    ],
)
def test_an_improper_prior_is_refused(setting):
    with pytest.raises(fmab.ModelError, match=next(iter(setting))):
        fmab.SamplingPrior(**setting)
