"""Real data against Mplus, R's mirt, ltm and lavaan, and the best optima known."""

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.model.sample import sample_of
from tests.designs import brute_force
from tests.fits import published_fit, quiet_fit, reference_data, reference_fit
from tests.references import REFERENCES

# Each of these is dear, or differs little from one that `make test` fits.
SLOW = {
    "science, partial credit",
    "lsat, equal loadings",
    "phq9",
    "bfi N",
    "bfi N, groups",
    "bfi N, intercepts vary",
    "bfi E and N",
    "holzinger, groups",
    "holzinger, variances vary",
    "holzinger, intercepts too",
    "two_pl",
    "gss, q=1, k=3",
    "fraction, q=1, k=2",
    "bfi N, loadings too",
    "countries, groups",
    "holzinger, loadings too",
    "gss, q=2, k=1",
    "gss, q=1, k=1",
    "verbagg, q=2, k=1",
    "mobility, q=1, k=1",
    "fraction, q=1, k=1",
    "ability, q=1, k=1",
    "bullying, k=3",
    "countries, one",
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in REFERENCES]
)
def test_the_published_maximum_is_reached(name):
    fit, published = published_fit(name), REFERENCES[name]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(published.log_likelihood, abs=published.within)
    assert published.parameters in (None, fit.n_parameters)
    if "quadrature" in published.options or "continuous" in fit.item_types:
        return  # the user's rule is coarse, and the closed form needs no check of its accuracy
    assert fit.quadrature_error <= published.within
    y, counts, covariates, groups = sample_of(fit.data)
    points = {1: 801, 2: 101 if len(y) > 500 else 201}.get(fit.factors)
    true = counts @ np.log(brute_force(fit.params, y, fit.link, points, covariates, groups))
    assert fit.log_likelihood == pytest.approx(true, abs=published.within)


def test_eight_points_draw_a_warning_with_their_error():
    fit = reference_fit("abortion", quadrature=8)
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
    fit = reference_fit("abortion", 1, 2, covariance="zero")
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


def test_the_estimates_and_scores_of_ratings_are_mirts():
    fit = published_fit("science, ordinal")
    np.testing.assert_allclose(fit.params.loadings[:2, 0], [1.0406, 1.2258], atol=2e-3)
    thresholds = [[-4.8627, -2.6392, 1.4655], [-2.9240, -0.9011, 2.2664]]
    np.testing.assert_allclose(fit.params.thresholds[:2], thresholds, atol=2e-3)
    rows = np.array([[1] * 4, [4] * 4, [4, np.nan, 2, np.nan]])
    scores = np.array(fit.scores(rows, return_std=True))[..., 0]
    np.testing.assert_allclose(scores, [[-2.749, 1.853, -0.528], [0.629, 0.654, 0.689]], atol=2e-3)


def test_the_effects_on_a_factor_are_mirts():
    fit = published_fit("bfi N, regression")
    np.testing.assert_allclose(fit.params.factor_effects, [[0.2707, -0.01244]], rtol=2e-3)


def test_the_effects_on_membership_and_on_an_item_are_mpluss():
    fit = published_fit("attitudes")
    first, last = (np.abs(fit.shares - share).argmin() for share in (0.252, 0.192))
    np.testing.assert_allclose(np.sort(fit.shares), [0.192, 0.250, 0.252, 0.306], atol=1e-3)
    effects = fit.params.membership_effects
    np.testing.assert_allclose(effects[first] - effects[last], [-0.562, 0.395, 0.056], atol=2e-3)
    assert published_fit("school_safety").params.item_effects[5] == pytest.approx(-0.084, abs=1e-3)


def test_a_probability_of_zero_is_named_and_the_prior_keeps_it_inside():
    fit = published_fit("bullying, k=4")
    assert any("probability of 0: report_" in message for message in fit.warnings)
    held = fmab.fit(fit.data, factors=0, components=4)
    assert not any("probability of 0" in message for message in held.warnings)
    assert np.abs(held.params.intercepts).max() < 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_mode_that_like_starts_all_miss_is_found_as_select_finds_it(seed):
    data = reference_data("gss")
    fit = quiet_fit(data, components=3, seed=seed)
    assert fit.log_likelihood == pytest.approx(-105597.5, abs=0.1)
    if not seed:
        chosen = fmab.select(data, factors=1, components=[2, 3]).fits[1, 3]
        np.testing.assert_allclose(chosen.params.weights, fit.params.weights, atol=0.005)


@pytest.mark.slow
def test_thresholds_of_empty_categories_stop_before_rounding_error_can_pay():
    # Unchecked, one of this seed's starts ran to 1e16 and claimed a log-likelihood 286 too high.
    fit = quiet_fit(published_fit("election").data, factors=0, components=4, prior=None, seed=9)
    assert fit.log_likelihood == pytest.approx(-9979.578, abs=0.01)
    assert np.abs(fit.params.thresholds).max() < 1000


def test_starts_that_collapse_onto_ties_give_way_to_the_optimum_that_stepmix_finds():
    options = {"factors": 0, "components": 3, "varying": "residual_variances", "prior": None}
    fit = quiet_fit(published_fit("pisa").data, **options)
    assert fit.log_likelihood == pytest.approx(-1877.965, abs=0.01)
    assert any("In some starts a residual variance has collapsed" in text for text in fit.warnings)
