"""Plausible values, reliability and person fit, against grids, closed forms and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import fmab_jax as fmab
from tests import family
from tests.designs import TWO_GROUPS, random_model, random_people
from tests.fits import reference_fit
from tests.grid import on_grid

MIXED = ["binary", ("ordinal", 4), ("partial_credit", 3), ("nominal", 3), "count", "continuous"]
EFFECTS = ["membership_effects", "factor_effects", "item_effects"]
VARYING = ["intercepts", "thresholds", "loadings", "residual_variances"]
SLOPES = np.linspace(0.8, 2, 10)
TRAIT = fmab.Params(
    np.linspace(-2, 2, 10), SLOPES[:, None], np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
)


@pytest.mark.slow
def test_plausible_values_have_each_persons_exact_moments():
    params, m = random_model(3, MIXED, 2, 2, VARYING, EFFECTS, steepness=1), 4000
    model, (y, known) = fmab.Fit.from_params(params), random_people(params, 0, 5)
    people = pd.DataFrame(
        np.hstack([y, known["covariates"]]), columns=[*model.item_names, "x1", "x2"]
    )
    joint, first, second = on_grid(params, y, **known)
    means, squares = (x / joint.sum(1, keepdims=True) for x in (first, second))
    deviations = np.sqrt(squares - means**2)
    draws = model.plausible_values(m, people).groupby(level=0)
    np.testing.assert_allclose(draws["component"].mean(), joint[:, 1] / joint.sum(1), atol=0.03)
    assert np.abs((draws[["F1", "F2"]].mean() - means) / deviations).max(axis=None) < 4 / m**0.5
    np.testing.assert_allclose(draws[["F1", "F2"]].std(), deviations, rtol=0.06)


def test_plausible_values_follow_a_lopsided_posterior():
    """Steep items that are all denied leave a wall on one side, and the prior on the other."""
    steep = TRAIT._replace(loadings=6 * TRAIT.loadings)
    z = np.linspace(-8, 8, 8001)
    density = stats.norm.pdf(z) * expit(-steep.intercepts[:, None] - steep.loadings * z).prod(0)
    draws = fmab.Fit.from_params(steep).plausible_values(20_000, np.zeros((1, 10)))["F1"]
    assert draws.nunique() == len(draws)
    assert (
        stats.kstest(draws, lambda x: np.interp(x, z, density.cumsum() / density.sum()))[1] > 0.01
    )


def test_plausible_values_recover_what_scores_shrink():
    weak = TWO_GROUPS._replace(loadings=0.3 * TWO_GROUPS.loadings, weights=np.array([0.2, 0.8]))
    model, people = fmab.Fit.from_params(weak), fmab.simulate(weak, 10_000)
    draws, variance = model.plausible_values(3, people.responses), people.factors.var()
    assert model.scores(people.responses).var() < 0.6 * variance
    assert draws["F1"].var() == pytest.approx(variance, rel=0.04)
    assert model.predict(people.responses).mean() > 0.83
    assert draws["component"].mean() == pytest.approx(0.8, abs=0.012)


def test_plausible_values_keep_labels_and_rows_and_follow_the_seed():
    fit, people = family.fitted("groups"), family.frame("groups")
    draws = fit.plausible_values(2, seed=1)
    assert list(draws) == ["draw", "component", "mood", "sleep"]
    last, known = draws[draws["draw"] == 1], people["region"].notna()
    assert (last["component"][known] == people["region"][known]).all()
    pd.testing.assert_frame_equal(draws, fit.plausible_values(2, seed=1))
    assert not draws.equals(fit.plausible_values(2, seed=2))
    with pytest.raises(fmab.ModelError, match="m must be"):
        fit.plausible_values(0)


@pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
@pytest.mark.parametrize("name", ["classes", "regression"])
def test_a_row_without_a_covariate_gets_nothing(name):
    fit, people = family.fitted(name), family.frame(name)[:3].assign(age=[np.nan, 30, 40])
    draws = fit.plausible_values(1, people)
    assert (draws["component"] == -1).tolist() == [True, False, False]
    assert draws.iloc[0, 2:].isna().all() and draws[1:].notna().all(axis=None)
    assert np.isnan(fmab.person_fit(fit, people, draws=100).p_value).tolist() == [
        True,
        False,
        False,
    ]


def test_points_are_drawn_as_points():
    points = TWO_GROUPS._replace(covariances=np.zeros((2, 1, 1)))
    model, y = fmab.Fit.from_params(points), fmab.simulate(points, 2000).responses
    draws = model.plausible_values(1, y)
    np.testing.assert_array_equal(draws["F1"], points.means[draws["component"], 0])
    assert (fmab.person_fit(model, y).p_value < 0.05).mean() == pytest.approx(0.05, abs=0.02)


def test_reliability_matches_mirt():
    result = fmab.reliability(reference_fit("science"))
    assert result.to_frame().loc["F1", "empirical"] == pytest.approx(0.667, abs=5e-4)
    assert "0.667" in str(result)


def test_reliability_is_the_squared_correlation_with_the_factor():
    people = fmab.simulate(TWO_GROUPS, 50_000)
    model = fmab.Fit.from_params(TWO_GROUPS)
    wanted = np.corrcoef(model.scores(people.responses).T, people.factors.T)[0, 1] ** 2
    assert fmab.reliability(model, people.responses).empirical == pytest.approx([wanted], abs=0.005)
    with pytest.raises(fmab.ModelError, match="factors=0"):
        fmab.reliability(family.fitted("classes"))


def test_information_has_its_closed_forms():
    params = random_model(0, ["binary", ("ordinal", 3), "count", "continuous"], 1, 1)
    curve = fmab.reliability(fmab.Fit.from_params(params), fmab.simulate(params, 50).responses)
    slopes = params.loadings[:, 0]
    u = params.intercepts[:, None] + slopes[:, None] * curve.information.index.to_numpy()
    above = expit(u[1] - np.array([-np.inf, *params.thresholds[1], np.inf])[:, None])
    graded = (np.diff(above * (1 - above), axis=0) ** 2 / -np.diff(above, axis=0)).sum(0)
    normal = np.full(u.shape[1], 1 / params.residual_variances[3])
    wanted = slopes**2 @ [expit(u[0]) * expit(-u[0]), graded, np.exp(u[2]), normal]
    np.testing.assert_allclose(curve.information["F1"], wanted, rtol=1e-4)

    fit = family.fitted("groups")
    wanted = (fit.params.loadings[:, 1] ** 2 / fit.params.residual_variances[1]).sum()
    np.testing.assert_allclose(
        fmab.reliability(fit).information["sleep", "south"], wanted, rtol=1e-6
    )


def test_person_fit_is_snijders_index():
    y, _ = random_people(TRAIT, 0, 12)
    y[0], y[1, 1:] = np.nan, np.nan

    def snijders(answers):
        given = ~np.isnan(answers)
        x, a, d = answers[given], SLOPES[given], TRAIT.intercepts[given]
        z = optimize.brentq(lambda z: a @ (x - expit(d + a * z)) - z, -9, 9)
        w, p = d + a * z, expit(d + a * z)
        c = (p * (1 - p) * a) @ w / ((p * (1 - p)) @ a**2)
        return (w @ (x - p) - c * z) / np.sqrt((p * (1 - p)) @ (w - c * a) ** 2)

    result = fmab.person_fit(fmab.Fit.from_params(TRAIT), y)
    np.testing.assert_allclose(result.statistic[2:], [*map(snijders, y[2:])], atol=1e-3)
    assert result.to_frame()[:2].isna().sum().tolist() == [2, 2, 0]
    assert "too few answers" in str(result)


@pytest.mark.parametrize("name", family.MEMBERS)
def test_person_fit_holds_its_level_and_finds_shuffled_answers(name):
    fit, people = family.fitted(name), family.frame(name)
    assert 0.03 < (fmab.person_fit(fit).p_value < 0.05).mean() < 0.07
    rng = np.random.default_rng(0)
    shuffled = people.assign(**{item: rng.permutation(people[item]) for item in fit.item_names})
    assert (fmab.person_fit(fit, shuffled, draws=2000).p_value < 0.05).mean() > 0.09
