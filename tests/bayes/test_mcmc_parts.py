"""`sample` and the distribution, on skewness, extremes, regressions and residual covariances."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fmab_jax as fmab
from fmab_jax import FactorMixtureDistribution
from fmab_jax.bayes import posterior_summary
from tests.bayes.comparison import against_errors
from tests.bayes.test_mcmc_family import quiet_sample
from tests.bayes.test_mcmc_tables import INTERCEPTS, SHORT, rows
from tests.designs import all_patterns
from tests.fits import quiet_fit

TRAIT = fmab.Params(
    INTERCEPTS, np.full((3, 1), 2.0), np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
)
PATTERNS = all_patterns(3)


def chances(skewness, floor, ceiling=0.0):
    """Those of the `PATTERNS` under `TRAIT`, on a dense grid. The arguments broadcast."""
    x = np.linspace(-7, 7, 281)
    weights = stats.norm.pdf(x) / stats.norm.pdf(x).sum()
    trait = x + np.asarray(skewness)[..., None] * np.sqrt(1 + x**2)
    trait -= (trait @ weights)[..., None]
    trait /= np.sqrt(trait**2 @ weights)[..., None]
    yes = special.expit(INTERCEPTS + 2 * trait[..., None])
    return np.array(
        [
            (1 - floor - ceiling) * (np.where(y, yes, 1 - yes).prod(-1) @ weights)
            + floor * (not y.any())
            + ceiling * y.all()
            for y in PATTERNS
        ]
    )


@pytest.mark.slow
def test_the_posterior_of_skewness_and_a_floor_is_that_of_a_grid():
    counts = np.random.default_rng(0).multinomial(150, chances(0.6, 0.15))
    answers = pd.DataFrame(np.repeat(PATTERNS, counts, 0).astype(int), columns=list("abc"))
    table = rows(
        *(("F", "=~", name, False, 2.0, "") for name in "abc"),
        *((name, "~1", "", False, x, "") for name, x in zip("abc", INTERCEPTS, strict=True)),
        ("F", "~1", "", False, 0.0, ""),
        ("F", "~~", "F", False, 1.0, ""),
    )
    skewness, floor = np.linspace(-0.99, 0.99, 100)[:, None], np.linspace(0.002, 0.6, 150)
    logs = np.tensordot(counts, np.log(chances(skewness, floor)), 1)
    mass = special.softmax(logs + stats.beta(2, 2).logpdf(floor))

    options = SHORT | {"draws": 1500}
    result = quiet_sample(answers, model=table, shape="skewed", floor=True, **options)
    drawn = result.posterior
    for name, grid in ("skewness", skewness), ("floor", floor):
        centre = (mass * grid).sum()
        deviation = np.sqrt((mass * (grid - centre) ** 2).sum())
        assert drawn[name].values.mean() == pytest.approx(centre, abs=0.1 * deviation)
        assert drawn[name].values.std() == pytest.approx(deviation, rel=0.08)
    first = chances(drawn["skewness"].values[0, 0, 0], drawn["floor"].values[0, 0])
    pointwise = result.log_likelihood["answers"].values[0, 0]
    np.testing.assert_allclose(pointwise, np.repeat(np.log(first), counts), atol=1e-3)
    assert all(word in posterior_summary.summary_text(result) for word in ("skewness[F]", "floor "))
    assert fmab.predictive_check(result, draws=60).table["p_value"].between(0.01, 0.99).all()
    np.testing.assert_allclose(fmab.posterior_memberships(result, draws=3), 1)


def test_the_prior_of_skewness_and_extremes_is_as_documented():
    answers = np.random.default_rng(0).integers(2, size=(200, 8))
    drawn = fmab.sample(answers, factors=2, shape="skewed", floor=True, ceiling=True, draws=0).prior
    assert drawn["skewness"].dims[2:] == ("factor",) and not drawn["floor"].dims[2:]
    for values, law in (
        ((drawn["skewness"].values[0] ** 2).sum(1), stats.uniform()),
        (drawn["floor"].values[0], stats.beta(2, 4)),
        ((drawn["floor"] + drawn["ceiling"]).values[0], stats.beta(4, 2)),
    ):
        assert stats.kstest(values, law.cdf).pvalue > 0.001


def paths(rng, n=1500):
    """Far from standard units, with an item that predicts and a pair of residuals."""
    x = rng.normal(40, 4, n)
    trait = 0.2 * (x - 40) + rng.normal(size=n)
    values = 20 + trait[:, None] * [1, 2, 1.5, 1] + rng.normal(size=(n, 4))
    values[:, 2:] += rng.normal(0, 0.7, (n, 1))
    frame = pd.DataFrame(values, columns=list("abcd"))
    frame = frame.assign(x=x, y=50 + trait + 0.5 * values[:, 0] + rng.normal(size=n))
    return quiet_fit(frame, model="F =~ a + b + c + d\nc ~~ d\nF ~ x\ny ~ F + a")


def two_slopes(rng, n=1500):
    """The components differ in nothing but their slopes."""
    x = np.repeat(rng.normal(size=n // 2), 2)
    frame = pd.DataFrame({"x": x, "y": np.tile([-2, 2], n // 2) * x + rng.normal(size=n)})
    return quiet_fit(frame, model="y ~ c(up, down)*x", components=2)


def classes_in_groups(rng, n=2000):
    group, high = rng.integers(2, size=(2, n, 1))
    answers = rng.random((n, 5)) < special.expit(3 * high - 1.5 + 0.5 * group)
    frame = pd.DataFrame(answers.astype(int), columns=list("abcde")).assign(g=group[:, 0])
    return quiet_fit(frame, factors=0, components=2, within="g")


def growth_curve(rng, n=800):
    level, slope = rng.normal([[100], [6]], [[4], [1.5]], (2, n))
    values = level[:, None] + slope[:, None] * np.arange(4) + rng.normal(0, 3, (n, 4))
    return quiet_fit(pd.DataFrame(values, columns=list("abcd")), model=fmab.growth(list("abcd")))


@pytest.mark.parametrize("fitted", [paths, two_slopes, classes_in_groups, growth_curve])
@pytest.mark.slow
def test_the_posterior_agrees_with_estimates_and_standard_errors(fitted):
    fit = fitted(np.random.default_rng(0))
    result = quiet_sample(fit, **SHORT)
    shifts, ratios = against_errors(result, fit, fmab.standard_errors(fit))
    assert shifts.max() < 0.6 and np.abs(ratios - 1).max() < 0.2
    assert "pulls" not in posterior_summary.summary_text(result) and hasattr(result, "prior")
    np.testing.assert_allclose(
        fmab.posterior_memberships(result, draws=50), fit.predict_proba(), atol=0.06
    )
    assert fmab.predictive_check(result, draws=60).table["p_value"].between(0.02, 0.98).mean() > 0.8


def test_a_defined_parameter_is_computed_at_each_draw():
    frame = pd.DataFrame(np.random.default_rng(0).normal(9, 3, (50, 3)), columns=list("xmy"))
    drawn = fmab.sample(frame, model="m ~ a*x\ny ~ b*m\nindirect := a*b", draws=0).prior
    implied = drawn["factor_effects"].sel(factor="m") * drawn["loadings"].sel(item="y", factor="m")
    np.testing.assert_allclose(drawn["defined"].sel(definition="indirect"), implied[..., 0])


def test_what_has_no_prior_is_refused_by_name():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)), columns=list("abcd"))
    with pytest.raises(fmab.ModelError, match=r"sample does not take .* '=='"):
        fmab.sample(frame, model="F =~ a + u*b + v*c + d\nu == 2*v", draws=0)


def test_the_distribution_takes_a_batch_of_shapes():
    shape = {"skewness": np.array([[0.8], [-0.5]]), "floor": np.array([0.3, 0.0]), "ceiling": 0.1}
    distribution = FactorMixtureDistribution(TRAIT._replace(**shape))
    wanted = chances(shape["skewness"][:, 0], shape["floor"], 0.1)
    logs = jax.jit(lambda x: x.log_prob(PATTERNS[:, None]))(distribution)
    np.testing.assert_allclose(logs, np.log(wanted), atol=1e-3)
    drawn = np.asarray(jax.jit(lambda key: distribution.sample(key, (40_000,)))(jax.random.key(0)))
    shares = (drawn[:, None] == PATTERNS[:, None]).all(-1).mean(0)
    np.testing.assert_allclose(shares, wanted, atol=0.008)


@pytest.mark.slow
def test_the_distribution_takes_residual_covariances_and_slopes_within_groups():
    slopes, pairs = np.arange(8.0).reshape(4, 2, 1), np.array([0.6, -0.5, 0.0, 0.9])
    params = fmab.Params(
        *(np.zeros(2), np.zeros((2, 0)), np.array([0.1, 0.2, 0.7, 0.0]), np.zeros((4, 0))),
        np.zeros((4, 0, 0)),
        residual_variances=np.array([1.0, 4.0]),
        residual_covariances=pairs[:, None, None] * (1 - np.eye(2)),
        item_effects=slopes,
        varying="item_effects",
        within=2,
    )
    distribution = FactorMixtureDistribution(params, covariates=np.ones(1), groups=np.array(0))
    matrices = params.residual_covariances + np.diag([1.0, 4.0])
    laws = [stats.multivariate_normal(slopes[i, :, 0], matrices[i]) for i in range(2)]
    wanted = np.log(0.1 * laws[0].pdf([1, 2]) + 0.2 * laws[1].pdf([1, 2]))
    assert jax.jit(distribution.log_prob)(np.array([1.0, 2.0])) == pytest.approx(wanted, abs=1e-4)
    drawn = jax.jit(lambda key: distribution.sample(key, (40_000,)))(jax.random.key(0))
    spread = (matrices[0] + 2 * matrices[1]) / 3 + 4 * 2 / 9
    np.testing.assert_allclose(np.cov(drawn.T), spread, atol=0.1)


def test_the_distribution_refuses_fields_that_it_could_only_ignore():
    with pytest.raises(fmab.ModelError, match="floor takes no groups"):
        FactorMixtureDistribution(TRAIT._replace(floor=0.1), groups=np.zeros(2))
    with pytest.raises(fmab.ModelError, match="factor_regressions cannot be sampled"):
        FactorMixtureDistribution(TRAIT._replace(factor_regressions=np.zeros((5, 1, 1, 1))))
