"""Real data against R's mirt and ltm, and against the best optima known."""

import numpy as np
import pytest

import fmab_jax as fmab
from tests.designs import brute_force
from tests.fits import reference_data, reference_fit


@pytest.mark.parametrize(
    "name, q, k, expected",
    [
        ("abortion", 1, 1, -707.087),
        ("abortion", 1, 2, -704.878),
        ("lsat", 1, 1, -2466.653),
        ("wirs", 2, 1, -3341.547),
        ("mobility", 1, 1, -23138.204),
        ("mobility", 1, 2, -23115.22),
        ("fraction", 1, 1, -4640.141),
        ("fraction", 1, 2, -4618.740),
        ("ability", 1, 1, -12612.701),
        ("ability", 2, 1, -12453.27),
        ("verbagg", 2, 1, -3904.135),
        ("gss", 1, 1, -106356.36),
        ("gss", 1, 2, -105654.4),
        ("gss", 2, 1, -105321.73),
    ],
)
def test_maximum_log_likelihood(name, q, k, expected):
    fit, data = reference_fit(name, q, k), reference_data(name)
    within = 0.1 if name == "gss" else 0.01
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(expected, abs=within)
    true = data.counts @ np.log(brute_force(fit.params, data.patterns))
    assert fit.log_likelihood == pytest.approx(true, abs=within)
    assert fit.quadrature_error <= within


def test_eight_points_give_ltms_value_and_a_warning():
    fit = reference_fit("abortion", quadrature=8)
    assert fit.log_likelihood == pytest.approx(-714.798, abs=0.01)
    data = reference_data("abortion")
    true = data.counts @ np.log(brute_force(fit.params, data.patterns))
    assert fit.quadrature_error == pytest.approx(abs(true - fit.log_likelihood), abs=0.01)
    assert any("quadrature=8 is coarse" in message for message in fit.warnings)


def test_a_runaway_loading_is_named_and_the_prior_stops_it():
    fit = reference_fit("abortion", 1, 2)
    item = fit.item_names[fit.params.loadings.argmax()]
    assert any(item in message and "default prior" in message for message in fit.warnings)
    with pytest.warns(fmab.FmabWarning, match="singular"):
        assert np.isnan(fmab.standard_errors(fit).loadings[fit.params.loadings.argmax()])
    held = reference_fit("abortion", 1, 2, prior=fmab.Prior())
    assert held.params.loadings.max() < 8
    assert not held.warnings


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_runaway_is_seen_wherever_the_search_stops_along_it(seed):
    assert any(
        "run away" in message for message in reference_fit("abortion", 1, 2, seed=seed).warnings
    )


def test_items_that_really_are_steep_draw_no_warning():
    fit = reference_fit("gss", 1, 2)
    assert fit.params.loadings.max() > 15
    assert not fit.warnings


def test_two_latent_classes():
    assert reference_fit("wirs", 1, 2, covariance="zero").log_likelihood == pytest.approx(
        -3415.671, abs=0.01
    )
    fit = reference_fit("abortion", 1, 2, covariance="zero")
    assert fit.log_likelihood == pytest.approx(-715.566, abs=0.01)
    np.testing.assert_allclose(fit.params.weights, [0.387, 0.613], atol=1e-3)
    # The paper's "LC allocation": the second class is those with two or more yes.
    patterns = reference_data("abortion").patterns
    np.testing.assert_array_equal(fit.predict(patterns), patterns.sum(1) >= 2)


MIRT = {
    "lsat": {
        "intercepts": [2.7732, 0.9902, 0.2491, 1.2848, 2.0533],
        "loadings": [0.8257, 0.7227, 0.8909, 0.6884, 0.6569],
        "errors": [0.2057, 0.0900, 0.0763, 0.0990, 0.1354, 0.2581, 0.1867, 0.2328, 0.1851, 0.2099],
        "scores": [[-1.8968, 0.6456, -0.3547], [0.8013, 0.8590, 0.9023]],
    },
    "abortion": {
        "intercepts": [-0.744, 1.092, 2.113, 1.136],
        "loadings": [4.186, 4.498, 6.045, 3.491],
        "errors": [0.318, 0.349, 0.619, 0.286, 0.823, 0.811, 1.487, 0.536],
        "scores": [[-1.183, 0.951, -0.253], [0.552, 0.606, 0.349]],
    },
}


@pytest.mark.parametrize("name", MIRT)
def test_estimates_errors_and_scores_are_mirts(name):
    fit, expected = reference_fit(name), MIRT[name]
    np.testing.assert_allclose(fit.params.intercepts, expected["intercepts"], rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(fit.params.loadings[:, 0], expected["loadings"], rtol=2e-3)
    errors = fmab.standard_errors(fit)
    np.testing.assert_allclose(
        [*errors.intercepts, *errors.loadings[:, 0]], expected["errors"], rtol=0.01
    )
    p = len(fit.item_names)
    rows = np.array([[0] * p, [1] * p, [1, np.nan, 0] + [np.nan] * (p - 3)])
    scores = np.array(fit.scores(rows, return_std=True))[..., 0]
    np.testing.assert_allclose(scores, expected["scores"], atol=2e-3)


def test_gem_alone_reaches_the_same_optimum():
    assert reference_fit("lsat", method="gem").log_likelihood == pytest.approx(-2466.653, abs=0.01)


def test_the_prior_hardly_moves_items_that_really_are_steep():
    free, held = reference_fit("gss"), reference_fit("gss", prior=fmab.Prior())
    assert free.params.loadings.max() > 7
    np.testing.assert_allclose(held.params.loadings, free.params.loadings, rtol=0.005)
