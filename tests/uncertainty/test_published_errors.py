"""Estimates, standard errors and scaling corrections against R's mirt and Mplus."""

from dataclasses import replace

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.model.normalisation import reordered
from fmab_jax.results.intervals import intervals_of
from tests.fits import published_fit


def assert_published(found, errors, published):
    values, theirs = np.array(published).T
    np.testing.assert_allclose(found, values, atol=0.003)
    assert (np.abs(errors - theirs) <= np.maximum(0.03 * theirs, 0.0005)).all(), errors


def test_ordinal_items_match_mirt():
    fit = published_fit("science, ordinal")
    errors = fmab.standard_errors(fit)
    found, found_errors = (
        np.hstack([x.loadings, x.thresholds])[:2].ravel() for x in (fit.params, errors)
    )
    comfort = [(1.0406, 0.1882), (-4.8627, 0.4905), (-2.6392, 0.2225), (1.4655, 0.1586)]
    work = [(1.2258, 0.1817), (-2.9240, 0.2392), (-0.9011, 0.1429), (2.2664, 0.2030)]
    assert_published(found, found_errors, comfort + work)


@pytest.mark.parametrize(
    ("name", "share", "thresholds"),
    [
        (
            "cheating",
            (0.161, 0.076),
            [(-0.31, 0.713), (-0.36, 0.696), (1.289, 0.531), (0.505, 0.465)],
        ),
        (
            "civic",
            (0.221, 0.052),
            [(1.823, 0.206), (1.511, 0.174), (-0.518, 0.354), (-0.585, 0.345)],
        ),
    ],
)
def test_the_small_class_matches_mplus(name, share, thresholds):
    fit = published_fit(name)
    errors, small = fmab.standard_errors(fit, sandwich=True), fit.shares.argmin()
    assert_published(fit.shares[small], errors.weights[small], share)
    assert_published(-fit.params.intercepts[small], errors.intercepts[small], thresholds)


def test_ignoring_strata_and_clusters_understates_the_error():
    fit = published_fit("civic")
    weighted = replace(
        fit, data=replace(fit.data, design=None), survey=fit.survey._replace(design="")
    )
    assert fmab.standard_errors(weighted).weights[0] == pytest.approx(0.042, rel=0.03)
    assert "1 stratum has a single cluster" in fit.summary()


def test_effects_on_membership_match_mplus():
    fit = published_fit("attitudes")
    order = [np.abs(fit.shares - share).argmin() for share in (0.192, 0.252, 0.306, 0.250)]
    np.testing.assert_allclose(fit.shares[order], [0.192, 0.252, 0.306, 0.250], atol=0.001)

    def first_against_last(params):
        return reordered(params, order).membership_effects[1]

    errors = intervals_of(fit, fmab.standard_errors(fit, sandwich=True), first_against_last)[0]
    published = [(-0.562, 0.134), (0.395, 0.178), (0.056, 0.011)]
    assert_published(first_against_last(fit.params), errors, published)


def test_a_direct_effect_matches_mplus():
    fit = published_fit("school_safety")
    frame = fit.to_frame(fmab.standard_errors(fit, sandwich=True))
    (effect,) = frame[frame.parameter == "item_effect"].itertuples()
    assert (effect.item, effect.covariate) == ("bullied", "freelnch")
    assert_published(effect.estimate, effect.standard_error, (-0.084, 0.045))


@pytest.mark.parametrize(
    ("name", "scaling"),
    [
        ("cheating", 1.0113),
        ("pisa", 1.2376),
        ("attitudes", 1.2206),
        ("school_safety", 1.6266),
        ("civic", 1.7059),
    ],
)
def test_scaling_corrections_match_mplus(name, scaling):
    assert published_fit(name).scaling_correction == pytest.approx(scaling, rel=0.005)
