"""Rotation, and the items' other scales."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import fmab_jax as fmab
from fmab_jax.core.params import identified, moments
from fmab_jax.inference.information import doubts_about
from tests.designs import PAPER, TWO_GROUPS, random_params

OPEN = np.where(PAPER.loadings > 1, np.nan, 0)
ROTATIONS = [
    {"method": "varimax"},
    {"method": "oblimin"},
    {"method": "target", "target": PAPER.loadings[:, ::-1]},
    {"method": "target", "target": OPEN, "oblique": True},
]


@pytest.fixture(scope="module")
def fit():
    return fmab.fit(fmab.simulate(PAPER, 20_000, seed=0).responses, factors=2, components=3)


@pytest.mark.parametrize("options", ROTATIONS)
def test_everything_turns_together(fit, options):
    turned, y = fmab.rotate(fit, **options), np.eye(10)
    np.testing.assert_allclose(turned.predict_proba(y), fit.predict_proba(y), atol=1e-12)
    np.testing.assert_allclose(turned.weighted_loadings, fit.weighted_loadings, atol=1e-10)
    np.testing.assert_allclose(
        turned.scores(y) @ turned.params.loadings.T,
        fit.scores(y) @ fit.params.loadings.T,
        atol=1e-9,
    )
    assert fmab.log_likelihood(turned.params, y) == pytest.approx(
        fmab.log_likelihood(fit.params, y), abs=1e-8
    )
    np.testing.assert_allclose(np.diag(moments(turned.params)[1]), 1)
    assert (turned.log_likelihood, turned.n_parameters) == (fit.log_likelihood, fit.n_parameters)


def test_standard_errors_turn_too(fit):
    turned = fmab.rotate(fit, "oblimin")
    errors, boot = fmab.standard_errors(turned), fmab.bootstrap(turned, resamples=300)
    np.testing.assert_allclose(boot.standard_errors.loadings, errors.loadings, rtol=0.15)
    np.testing.assert_allclose(boot.standard_errors.means, errors.means, rtol=0.15)
    np.testing.assert_allclose(errors.intercepts, fmab.standard_errors(fit).intercepts, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_varimax_beats_every_angle(seed):
    model = fmab.Fit.from_params(identified(random_params(seed, 9, 2, 2)))
    angles = np.linspace(0, np.pi / 2, 5000)
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).T
    best = ((model.params.loadings @ turns) ** 2).var(1).sum(1).max()
    assert (fmab.rotate(model).params.loadings ** 2).var(0).sum() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", ["oblimin", "target"])
def test_oblique_rotation_finds_a_simple_structure(method):
    simple = np.repeat(np.eye(3), 3, axis=0) * np.linspace(3, 1, 9)[:, None]
    correlations = np.array([[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
    truth = fmab.Params(np.zeros(9), simple, np.ones(1), np.zeros((1, 3)), correlations[None])
    target = np.where(simple > 0, np.nan, 0) if method == "target" else None
    found = fmab.rotate(
        fmab.Fit.from_params(identified(truth)), method, target=target, oblique=True
    )
    np.testing.assert_allclose(found.params.loadings, simple, atol=1e-6)
    np.testing.assert_allclose(found.params.covariances[0], correlations, atol=1e-6)


def test_an_unstable_triangle_is_pointed_out():
    params = identified(random_params(0, 9, 3, 1))
    params.loadings[1, 1] = 0.1
    model = replace(fmab.Fit.from_params(params), converged=True)
    errors = fmab.Params(*(np.full_like(field, 0.1) for field in params))
    (message,) = doubts_about(model, errors)
    assert "item2" in message and "rotate" in message
    assert not list(doubts_about(fmab.rotate(model), errors))


def test_item_parameters_mean_what_their_names_say():
    items = fmab.item_parameters(fmab.Fit.from_params(TWO_GROUPS))
    np.testing.assert_allclose(expit(items.intercept + items.slope_F1 * items.irt_difficulty), 0.5)
    np.testing.assert_array_equal(items.irt_discrimination, items.slope_F1)
    z = fmab.simulate(TWO_GROUPS, 200_000).factors[:, 0]
    response = items.slope_F1.iloc[0] * z + np.random.default_rng(5).logistic(size=len(z))
    assert items.standardized_loading_F1.iloc[0] == pytest.approx(
        np.corrcoef(z, response)[0, 1], abs=0.005
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "promax"},
        {"method": "target"},
        {"target": OPEN},
        {"method": "target", "target": OPEN[:3]},
    ],
)
def test_bad_rotations_are_refused(options):
    with pytest.raises(fmab.ModelError):
        fmab.rotate(fmab.Fit.from_params(PAPER), **options)
