"""The bootstrap and the information matrix, against each other and against repeated sampling."""

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.uncertainty import resampling
from tests.designs import TWO_GROUPS
from tests.fits import quiet_fit

Y = fmab.simulate(TWO_GROUPS, 8000, seed=0).responses


@pytest.fixture(scope="module")
def fit():
    return fmab.fit(Y, components=2)


def flat(params):
    return np.concatenate([np.ravel(field) for field in params])


@pytest.mark.parametrize("parametric", [False, True])
def test_bootstrap_and_information_agree(fit, parametric):
    boot = fmab.bootstrap(fit, resamples=500, parametric=parametric)
    assert boot.converged.all()
    np.testing.assert_allclose(
        flat(boot.standard_errors), flat(fmab.standard_errors(fit)), rtol=0.15
    )
    low, high = map(flat, boot.interval(0.95))
    assert ((low < flat(fit.params)) & (flat(fit.params) < high)).all()
    np.testing.assert_allclose(high - low, 3.92 * flat(boot.standard_errors), rtol=0.15)
    frame = boot.to_frame()
    assert np.isfinite(frame[["standard_error", "low", "high"]]).all(axis=None)
    assert f"{boot.weighted_loading_interval()[1][3, 1]:.3f}" in fit.summary(boot)


def test_a_replicate_is_the_fit_of_its_resample(fit):
    counts = np.random.default_rng([7, 1]).multinomial(8000, fit.data.counts / 8000)
    refit = fmab.fit(fit.data.patterns, weights=counts, components=2)
    replicate = [field[1] for field in fmab.bootstrap(fit, resamples=500, seed=7).replicates]
    assert (
        np.abs(flat(replicate) - flat(refit.params)) < 0.05 * flat(fmab.standard_errors(fit))
    ).all()


def test_the_seed_decides_and_the_batch_size_does_not(fit):
    first, second, other = (
        flat(fmab.bootstrap(fit, resamples=21, **options).replicates)
        for options in ({}, {"batch_size": 4}, {"seed": 1})
    )
    np.testing.assert_allclose(first, second, atol=1e-9)
    assert np.abs(first - other).max() > 0.01


def test_counts_are_people_but_survey_weights_are_not(fit):
    table = fmab.fit(fit.data.patterns, weights=fit.data.counts, components=2)
    boots = [flat(fmab.bootstrap(model, resamples=21).replicates) for model in (table, fit)]
    np.testing.assert_array_equal(*boots)

    weights = np.random.default_rng(0).gamma(1.0, size=len(Y))
    survey = fmab.fit(Y, weights=weights, components=2)
    sandwich = flat(fmab.standard_errors(survey))
    kish = np.sqrt(len(Y) * (weights**2).sum()) / weights.sum()
    np.testing.assert_allclose(
        sandwich, kish * flat(fmab.standard_errors(survey, sandwich=False)), rtol=0.15
    )
    np.testing.assert_allclose(
        flat(fmab.bootstrap(survey, resamples=500).standard_errors), sandwich, rtol=0.15
    )


def test_failures_are_counted_and_left_out(fit, monkeypatch):
    monkeypatch.setattr(resampling, "RUNAWAY", float(fit.params.loadings.max()))
    with pytest.warns(fmab.FmabWarning, match="of 21 resamples failed"):
        boot = fmab.bootstrap(fit, resamples=21)
    assert 2 <= boot.converged.sum() < 21
    kept = boot.replicates.loadings[boot.converged]
    np.testing.assert_allclose(boot.standard_errors.loadings, kept.std(0, ddof=1))
    assert "resamples failed" in boot.summary()
    monkeypatch.setattr(resampling, "_EVALUATIONS", 1)
    with pytest.raises(fmab.ModelError, match="21 did not converge"):
        fmab.bootstrap(fit, resamples=21)


def test_an_interval_that_misses_its_estimate_warns(fit):
    boot = fmab.bootstrap(fit, resamples=500)
    assert not boot.warnings
    boot.replicates.intercepts[:, 2] += 1
    (message,) = resampling._off_centre(boot)
    assert "1 value, such as the intercept of item3" in message


def test_a_singular_matrix_names_its_parameters():
    # The last item is never answered together with another, so its loading is arbitrary.
    y = Y[:700].astype(float)
    y[:600, 9], y[600:, :9] = np.nan, np.nan
    fit = quiet_fit(y, prior=None)
    with pytest.warns(fmab.FmabWarning, match="singular.*loading of item10, F1"):
        errors = fmab.standard_errors(fit)
    np.testing.assert_array_equal(np.isnan(errors.loadings[:, 0]), np.arange(10) == 9)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fmab.bootstrap(fit, resamples=1),
        lambda fit: fmab.bootstrap(fit, resamples=10**7),
        lambda fit: fmab.bootstrap(fit, resamples=21).interval(95),
        lambda fit: fmab.standard_errors(fit.params),
        lambda fit: fit.summary("errors"),
    ],
)
def test_bad_options_are_refused(fit, call):
    with pytest.raises(fmab.ModelError):
        call(fit)
