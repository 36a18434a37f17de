"""The checks of fit on each part of the model: against lavaan, and on people drawn by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import multivariate_normal

import fmab_jax as fmab
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.residuals import pair_tables
from fmab_jax.model.sample import sample_of
from fmab_jax.results.conditional_posterior import ConditionalPosterior
from tests.datasets import shared
from tests.diagnostics.known_models import beside, margin_checks
from tests.fits import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")

THREE = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"
# lavaan's χ², df, robust χ², CFI, RMSEA and SRMR, and one modification index with its change.
LAVAAN = {
    "": ((85.3055, 24, 87.1316, 0.9306, 0.0921, 0.0652), "visual =~ x9", 36.411, 0.577),
    "x7 ~~ x8": ((53.2722, 23, 52.3668, 0.9657, 0.0661, 0.0471), "x3 ~~ x5", 8.712, -0.136),
    "x9 ~ x1": ((61.3877, 23, 61.5363, 0.9565, 0.0745, 0.0499), "x2 ~~ x3", 8.648, 0.234),
    "speed ~ visual\nvisual ~ textual": (
        (86.3101, 25, 88.4907, 0.9306, 0.0903, 0.0670),
        *("visual =~ x9", 36.391, 0.593),
    ),
    "visual =~ b*x2\ntextual =~ a*x5\na == 2*b": (
        (85.3062, 25, 85.7929, 0.9317, 0.0895, 0.0652),
        *("visual =~ x2", 0.001, -0.002),
    ),
}
LOADINGS, THRESHOLDS = np.linspace(1, 2, 5)[:, None], np.linspace(-1, 1, 5)[:, None] + [-0.5, 1]
ONE = np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))


@cache
def holzinger(more):
    return quiet_fit(shared("holzinger"), model=THREE + more, prior=None)


@pytest.mark.parametrize("more", LAVAAN)
@pytest.mark.slow
def test_normal_models_are_lavaans(more):
    figures, row, *index = LAVAAN[more]
    check = fmab.goodness_of_fit(holzinger(more))
    tests = *check.chi_squared[:2], check.robust_chi_squared.statistic
    assert (*tests, check.cfi, check.rmsea, check.srmr) == pytest.approx(figures, 2e-5, 1e-4)
    table = fmab.modification_indices(holzinger(more)).table.set_index(["lhs", "op", "rhs"])
    found = table.sort_index().loc[tuple(row.split()), ["statistic", "expected_change"]]
    assert found.tolist() == pytest.approx(index, abs=3e-3)


def test_effects_that_differ_by_group_are_lavaans():
    text = "textual =~ x4 + x5 + x6\ntextual ~ c(NA, NA)*x1 + c(NA, NA)*x2"
    fit = quiet_fit(shared("holzinger"), model=text, known_groups="school", prior=None)
    check = fmab.goodness_of_fit(fit)
    figures = *check.chi_squared[:2], check.robust_chi_squared.statistic, check.cfi, check.rmsea
    assert figures == pytest.approx((27.0692, 15, 25.618, 0.97, 0.0731), 1e-4, 1e-4)
    people = sample_of(fit.data)
    conditional = ConditionalPosterior.of(
        fit.params, fit.link, people, people.groups
    )  # whom `person_fit` judges
    np.testing.assert_allclose(
        conditional.factors(conditional.mode()[0])[fit.data.row_pattern], fit.scores(), atol=1e-4
    )


def test_a_reverse_regression_gets_no_index():
    text = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\ntextual ~ visual"
    table = fmab.modification_indices(quiet_fit(shared("holzinger"), model=text)).table
    assert set(table.op) == {"=~", "~~"}


def test_what_needs_independent_items_is_refused():
    fit = holzinger("x7 ~~ x8")
    for analysis in (fmab.item_fit, fmab.person_fit):
        with pytest.raises(fmab.ModelError, match=f"{analysis.__name__} does not take"):
            analysis(fit)
    assert np.isnan(fmab.local_dependence(fit).q3[6, 7:]).tolist() == [True, False]


def test_tables_of_profiles_with_correlated_residuals():
    means, pairs = np.array([[0.0, 1, 2], [2, 0, 3]]), np.zeros((2, 3, 3))
    pairs[:, 0, 1] = pairs[:, 1, 0] = 0.9, -0.4
    weights, none = np.array([0.3, 0.7]), (np.zeros((2, 0)), np.zeros((2, 0, 0)))
    params = fmab.Params(
        *(means, np.zeros((3, 0)), weights, *none),
        residual_variances=np.ones((2, 3)),
        residual_covariances=pairs,
    )
    y = fmab.simulate(params, 400).responses
    fit, data = beside(params, y)
    cuts = [
        points[1] * y[:, j].std() + y[:, j].mean()
        for j, points in enumerate(crosstab_of(fit, data).cuts)
    ]
    laws = [multivariate_normal(means[i, :2], np.eye(2) + pairs[i, :2, :2]) for i in range(2)]
    wanted = 400 * weights @ [law.cdf(cuts[:2]) for law in laws]
    assert pair_tables(fit, data)[1][0, 1, :2, :2].sum() == pytest.approx(wanted, abs=0.01)
    with pytest.warns(fmab.FmabWarning, match="M2, C2 and RMSEA do not take a model with correl"):
        assert np.isnan(fmab.goodness_of_fit(fit, data).m2.statistic)


def ratings(rng, trait):
    chances = expit(trait[:, None, None] * LOADINGS - THRESHOLDS)
    return (rng.random((len(trait), 5, 1)) < chances).sum(2)


@pytest.mark.parametrize("covariate", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("part", ["skewness", "floor", "ceiling"])
def test_a_shape_passes_only_where_the_model_has_it(part, covariate):
    rng, n = np.random.default_rng(0), 20_000
    trait, x = rng.normal(size=n), rng.integers(40, size=(n, 1)) / 20 if covariate else None
    if part == "skewness":
        trait += 0.7 * np.sqrt(1 + trait**2)
        trait = (trait - trait.mean()) / trait.std()
    y = ratings(rng, trait + 0.5 * x[:, 0] if covariate else trait)
    if part != "skewness":
        y[: n // 5] = 2 * (part == "ceiling")
    effects = np.full((1, 1), 0.5) if covariate else None
    plain = fmab.Params(np.zeros(5), LOADINGS, *ONE, thresholds=THRESHOLDS, factor_effects=effects)
    true = plain._replace(**{part: np.array([0.7] if part == "skewness" else 0.2)})
    fit, data = beside(true, y, x)
    check = fmab.goodness_of_fit(fit, data)
    assert check.full_m2.rank == 16 + covariate
    assert min(check.m2.p_value, check.full_m2.p_value) > 0.005
    assert np.nanmin(check.local_dependence.adjusted_p_value) > 0.005
    assert fmab.item_fit(fit, data).adjusted_p_value.min() > 0.005
    assert margin_checks(*beside(plain, y, x)).full.p_value < 1e-4


def test_classes_within_groups_add_up_to_the_groups_own_checks():
    rng, items = np.random.default_rng(0), [f"q{j}" for j in range(5)]
    frames = [
        pd.DataFrame(ratings(rng, rng.choice([-1, 1], 600, p=[p, 1 - p])), columns=items)
        for p in (0.3, 0.6)
    ]
    options = {"factors": 0, "components": 2, "prior": None, "starts": 4}
    both = pd.concat(frames, ignore_index=True).assign(site=np.repeat(["a", "b"], 600))
    fit = quiet_fit(both, within="site", **options)
    whole = fmab.goodness_of_fit(fit)
    parts = [fmab.goodness_of_fit(quiet_fit(frame, **options)) for frame in frames]
    for name in ("pearson", "full_m2"):
        sums = np.sum([getattr(part, name)[:2] for part in parts], 0)
        np.testing.assert_allclose(getattr(whole, name)[:2], sums, rtol=1e-3)
    assert set(fmab.item_fit(fit).curves.group) == {"a", "b"}
    with pytest.raises(fmab.ModelError, match="dif does not take a model with latent classes"):
        fmab.dif(fit)
