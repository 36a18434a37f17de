"""Linearised errors and the Rao-Wu bootstrap, against plain formulas and the jackknife."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import fmab_jax as fmab
from fmab_jax.data.survey.design import Design
from fmab_jax.estimation import replicates, sandwich
from fmab_jax.estimation.solve import solve
from fmab_jax.model.sample import sample_of
from fmab_jax.results.record import plan_of
from tests.fits import published_fit


def plain_variance(design, weighted):
    totals = np.array([weighted[design.clusters == c].sum(0) for c in range(len(design.strata))])
    variance = 0
    for stratum in np.unique(design.strata):
        in_stratum = totals[design.strata == stratum]
        if len(in_stratum) > 1:
            variance += len(in_stratum) * np.cov(in_stratum.T)
        else:
            variance += np.outer(in_stratum[0] - totals.mean(0), in_stratum[0] - totals.mean(0))
    return variance


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10_000), st.sampled_from([1, 2, 7, 1000]))
def test_design_variance_is_the_plain_formula_in_chunks_of_any_size(seed, chunk):
    rng = np.random.default_rng(seed)
    strata = rng.permutation(np.repeat(np.arange(5), rng.integers(1, 5, 5)))
    design = Design(rng.integers(len(strata), size=60), strata)
    weights, scores = rng.gamma(2, size=60) * (rng.random(60) < 0.7), rng.normal(1, 1, (60, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sandwich, "_CHUNK", chunk)
        found = sandwich.design_variance(design, weights, scores.__getitem__)
    np.testing.assert_allclose(found, plain_variance(design, weights[:, None] * scores), atol=1e-8)


def test_rao_wu_gives_a_mean_its_linearised_variance():
    rng = np.random.default_rng(0)
    sizes = [1, 2, 3, 4, 2, 1, 5] * 6
    cluster = np.repeat(np.arange(sum(sizes)), 5)
    answers = rng.random((len(cluster), 2)) < rng.uniform(0.1, 0.9, sum(sizes))[cluster, None]
    columns = {"a": answers[:, 0], "b": answers[:, 1], "w": rng.uniform(0.5, 2, len(cluster))}
    columns |= {"psu": cluster, "area": np.repeat(np.arange(len(sizes)), sizes)[cluster]}
    table = fmab.read(columns, items=["a", "b"], weights="w", cluster="psu", strata="area")
    draw = replicates.resampler(table)
    means = [np.average(table.patterns, 0, draw(rng).counts) for _ in range(3000)]
    residuals = (answers - np.average(answers, 0, table.row_weights)) / table.n
    expected = plain_variance(table.design, table.row_weights[:, None] * residuals)
    np.testing.assert_allclose(np.cov(np.transpose(means)), expected, rtol=0.1)


def test_linearised_errors_agree_with_a_jackknife():
    fit = published_fit("phq9, weights")
    table, (clusters, strata) = fit.data, fit.data.design
    assert "30 clusters in 15 strata" in fit.summary()
    whole, samples = sample_of(table), []
    for dropped, stratum in enumerate(strata):
        weights = table.row_weights * (1 + (strata[clusters] == stratum)) * (clusters != dropped)
        counts = np.bincount(table.row_pattern, weights, len(table.counts))[table.counts > 0]
        samples.append(whole._replace(counts=counts))
    refits = solve(plan_of(fit, table)._replace(starts=1), samples)
    errors = fmab.standard_errors(fit)
    for name in ("loadings", "thresholds"):
        gaps = np.array([getattr(x.params, name) - getattr(fit.params, name) for x in refits])
        np.testing.assert_allclose(getattr(errors, name), np.sqrt((gaps**2).sum(0) / 2), rtol=0.03)

    frame = fit.to_frame(errors)
    reach = (frame.high - frame.estimate) / frame.standard_error
    np.testing.assert_allclose(reach, stats.t.ppf(0.975, 15))
    assert "15 degrees of freedom" in fit.summary(errors)


def test_the_bootstrap_draws_clusters_and_widens_its_intervals():
    fit = published_fit("phq9, weights")
    boot, errors = fmab.bootstrap(fit, resamples=200), fmab.standard_errors(fit)
    found, expected = (fit.to_frame(x).standard_error for x in (boot, errors))
    np.testing.assert_allclose(found, expected, rtol=0.15)
    assert "Rao-Wu" in boot.summary()

    ours, plain = (x.interval() for x in (boot, replace(boot, df=np.inf)))
    stretch = (ours[1].loadings - ours[0].loadings) / (plain[1].loadings - plain[0].loadings)
    np.testing.assert_allclose(stretch, stats.t.ppf(0.975, 15) / stats.norm.ppf(0.975))
    widest = fit.profiles(replace(boot, df=1))
    assert (widest["low"] > 0).all(axis=None) and (widest["high"] < 1).all(axis=None)


def test_nothing_ignores_the_design_in_silence():
    fit = published_fit("civic")
    with pytest.warns(fmab.FmabWarning, match="ignore the survey's design"):
        errors = fmab.standard_errors(fit, sandwich=False)
    assert "simple random sample" in " ".join(fit.summary(errors).split())
    with pytest.raises(fmab.ModelError, match="would ignore the survey design"):
        fmab.bootstrap(fit, parametric=True)
    one_cluster = Design(np.zeros(fit.data.n_rows, int), np.zeros(1, int))
    for design, message in ((None, "have no design"), (one_cluster, "in one cluster")):
        for analysis in (fmab.standard_errors, fmab.bootstrap):
            with pytest.raises(fmab.DataError, match=message):
                analysis(replace(fit, data=replace(fit.data, design=design)))
