"""`sample` on tables with fixed and tied rows: against a grid, and against `fit` and its errors."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fmab_jax as fmab
from fmab_jax.bayes import convergence, posterior_summary, prior_draws
from tests.bayes.comparison import against_errors
from tests.bayes.test_mcmc_family import quiet_sample
from tests.fits import quiet_fit
from tests.specification.editing import edited, fixed

SHORT = {"chains": 2, "draws": 400, "warmup": 150, "log_likelihood_draws": 2}
PROFILE = [2.1, 1.7, 2.3, 1.9, 2.2, 1.8]
INTERCEPTS = np.array([-1.0, 0.3, 1.2])


def rows(*lines):
    return pd.DataFrame(lines, columns=["lhs", "op", "rhs", "free", "value", "label"])


def anchored():
    """Thirty people on three items that are wholly fixed."""
    rng = np.random.default_rng(0)
    chances = special.expit(INTERCEPTS + 2 * rng.normal(0.5, 0.8, (30, 1)))
    answers = pd.DataFrame((rng.random((30, 3)) < chances).astype(int), columns=list("abc"))
    return answers, rows(
        *(("F", "=~", name, False, 2.0, "") for name in "abc"),
        *((name, "~1", "", False, x, "") for name, x in zip("abc", INTERCEPTS, strict=True)),
        ("F", "~1", "", True, 0.0, ""),
        ("F", "~~", "F", True, 1.0, ""),
    )


@cache
def two_groups():
    """Measurements in units far from standard, with a reference group, a marker and ties."""
    rng, group = np.random.default_rng(1), np.arange(1500) % 2
    trait = rng.normal(0.5 * group, 1 + 0.3 * group)
    values = 50 + trait[:, None] * [8, 8, 4, 12] + rng.normal(size=(1500, 4)) * [5, 9, 5, 7]
    frame = pd.DataFrame(values, columns=list("abcd")).assign(g=np.array(["u", "v"])[group])
    table = quiet_fit(frame, known_groups="g").parameter_table()
    table = fixed(table, "lhs == 'F1' and op == '~1' and component == 'u'", 0)
    table = fixed(table, "op == '=~' and rhs == 'd'", 0.7)
    table = edited(table, "op == '=~' and rhs in ('a', 'b')", label="loading")
    table = edited(table, "op == '~1' and lhs in ('a', 'c')", label="intercept")
    table = edited(table, "op == '~~' and lhs in ('a', 'c')", label="residual")
    return quiet_fit(frame, model=table, known_groups="g")


@cache
def profiles():
    """Three classes, of which the first has a fixed profile and a fixed share."""
    rng = np.random.default_rng(2)
    logits = np.array([PROFILE, [-2] * 6, [2, 2, 2, -2, -2, -2]])
    answers = rng.random((1500, 6)) < special.expit(logits[rng.choice(3, 1500, p=[0.3, 0.4, 0.3])])
    answers = pd.DataFrame(answers.astype(int), columns=list("abcdef"))
    table = quiet_fit(answers, factors=0, components=3, starts=1).parameter_table()
    table = fixed(table, "op == '~1' and component == 0", PROFILE)
    return quiet_fit(answers, model=fixed(table, "rhs == 'share' and component == 0", 0.3))


@cache
def sampled(fitted):
    return quiet_sample(fitted(), **SHORT)


@pytest.mark.slow
def test_the_posterior_of_an_anchored_factor_is_that_of_a_grid():
    answers, table = anchored()
    mean, variance = np.meshgrid(np.linspace(-1, 2.5, 71), np.linspace(0.01, 6, 300))
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    trait = mean[..., None] + np.sqrt(variance)[..., None] * nodes
    yes = special.expit(INTERCEPTS + 2 * trait[..., None])
    mass = stats.norm(0, 2).pdf(mean) * stats.chi2(3, scale=1 / 3).pdf(variance)
    for pattern, count in answers.value_counts().items():
        mass *= (np.where(pattern, yes, 1 - yes).prod(-1) @ weights) ** count
    mass /= mass.sum()

    result = quiet_sample(answers, model=table, **SHORT | {"draws": 2500})
    for name, grid in ("means", mean), ("covariances", variance):
        draws, centre = result.posterior[name].values, (mass * grid).sum()
        deviation = np.sqrt((mass * (grid - centre) ** 2).sum())
        assert draws.mean() == pytest.approx(centre, abs=0.08 * deviation)
        assert draws.std() == pytest.approx(deviation, rel=0.08)
    assert (result.posterior["intercepts"].values == INTERCEPTS).all()


@pytest.mark.parametrize("fitted", [two_groups, profiles])
@pytest.mark.slow
def test_the_posterior_agrees_with_estimates_and_standard_errors(fitted):
    fit, result = fitted(), sampled(fitted)
    shifts, ratios = against_errors(result, fit, fmab.standard_errors(fit))
    assert shifts.max() < 0.5 and np.abs(ratios - 1).max() < 0.2
    names, _, r_hat, _ = convergence.convergence(result.posterior)
    assert len(names) == fit.n_parameters + 1 and r_hat.max() < 1.1  # the shares sum to 1
    assert "fixes or ties" in posterior_summary.summary_text(result)
    np.testing.assert_allclose(
        fmab.posterior_memberships(result, draws=50), fit.predict_proba(), atol=0.06
    )
    check = fmab.predictive_check(result, draws=60).table
    assert check["p_value"].between(0.025, 0.975).mean() > 0.85


@pytest.mark.parametrize("group", ["prior", "posterior"])
@pytest.mark.slow
def test_fixed_values_and_ties_hold_exactly_in_the_users_units(group):
    draws = {name: x.values for name, x in sampled(two_groups)[group].data_vars.items()}
    assert (draws["loadings"][..., 3, 0] == 0.7).all() and not draws["means"][..., 0, 0].any()
    for tied in (
        draws["loadings"][..., [0, 1], 0],
        draws["intercepts"][..., [0, 2]],
        draws["residual_variances"][..., [0, 2]],
    ):
        assert (tied[..., 0] == tied[..., 1]).all() and tied.std() > 0
    classes = sampled(profiles)[group]
    assert (classes["intercepts"].values[:, :, 0] == PROFILE).all()
    assert (classes["weights"].values[..., 0] == 0.3).all()


def test_a_factor_whose_origin_and_unit_are_set_has_the_unstandardised_laws():
    answers, table = anchored()
    drawn = fmab.sample(answers, model=table, draws=0).prior
    for name, law in ("means", stats.norm(0, 2)), ("covariances", stats.chi2(3, scale=1 / 3)):
        assert stats.kstest(drawn[name].values.ravel(), law.cdf).pvalue > 0.001


def rating_table(thresholds):
    answers = pd.DataFrame(np.random.default_rng(0).integers(1, 5, (60, 3)), columns=list("abc"))
    return fmab.read(answers, item_types="ordinal"), rows(
        *(("F", "=~", name, True, 1.0, "") for name in "abc"),
        ("F", "~~", "F", False, 1.0, ""),
        *(("a", "|", name, False, value, "") for name, value in thresholds.items()),
    )


def test_a_threshold_between_fixed_ones_has_the_truncated_law():
    data, table = rating_table({"t1": -1.1, "t3": 9.3})
    thresholds = fmab.sample(data, model=table, draws=0).prior["thresholds"].values[0, :, 0]
    assert (thresholds[:, [0, 2]] == [-1.1, 9.3]).all()
    low, high = (law := stats.t(5, scale=5)).cdf([-1.1, 9.3])
    assert (
        stats.kstest(law.cdf(thresholds[:, 1]), stats.uniform(low, high - low).cdf).pvalue > 0.001
    )


def test_a_prior_that_cannot_be_drawn_from_says_so(monkeypatch):
    monkeypatch.setattr(prior_draws, "_ROUNDS", 2)
    data, table = rating_table({"t1": 0.0, "t3": 0.5})
    with pytest.raises(fmab.ModelError, match="cannot be drawn from"):
        fmab.sample(data, model=table, draws=0)


def test_a_tie_without_a_prior_is_refused_by_name():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 6)), columns=list("abcdef"))
    table = rows(
        *(("FG"[j // 3], "=~", x, j % 3 > 0, 1.0, "") for j, x in enumerate("abcdef")),
        ("F", "~~", "G", True, 0.5, "odd"),
        ("G", "~~", "G", True, 0.5, "odd"),
    )
    with pytest.raises(fmab.ModelError, match=r"tied to an earlier covariance: .*G ~~ G"):
        fmab.sample(frame, model=table, draws=0)
    table = rows(
        *(("F", "=~", name, True, 1.0, "") for name in "abc"),
        ("a", "~1", "", False, 0.0, ""),
        ("F", "~1", "", True, 0.5, "odd"),
        ("F", "~", "d", True, 0.5, "odd"),
    )
    with pytest.raises(fmab.ModelError, match=r"no prior for the tie of .*F ~ d"):
        fmab.sample(frame[list("abcd")], model=table, draws=0)


@pytest.mark.slow
def test_a_mean_far_from_its_prior_gets_a_remedy_that_works():
    rng = np.random.default_rng(3)
    values = 20 + rng.normal(size=(300, 1)) + rng.normal(size=(300, 3))
    frame = pd.DataFrame(values, columns=list("abc"))
    table = rows(
        *(("F", "=~", name, name != "a", 1.0, "") for name in "abc"),
        *((name, "~1", "", name == "a", 0.0, "") for name in "abc"),
        ("F", "~1", "", True, 20.0, ""),
    )
    with pytest.warns(fmab.FmabWarning) as caught:
        fmab.sample(frame, model=table, chains=2, draws=10, warmup=10)
    (advice,) = [str(x.message) for x in caught if "pulls" in str(x.message)]
    prior = fmab.SamplingPrior(**{name: int(x) for name, x in re.findall(r"(\w+)=(\d+)", advice)})
    result = quiet_sample(frame, model=table, prior=prior, **SHORT)
    assert "pulls" not in result.posterior.attrs["warnings"]
    implied = result.posterior["means"] * result.posterior["loadings"].sel(item="b")
    assert implied.values.mean() == pytest.approx(values[:, 1].mean(), abs=0.015)
