"""What the summary and the frames say about each member of the family."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fmab_jax as fmab
from fmab_jax.results.intervals import normal_intervals
from fmab_jax.results.record import Survey
from tests import family
from tests.designs import TWO_GROUPS, random_model

TYPES = ["binary", ("ordinal", 4), ("nominal", 3), ("partial_credit", 3), "continuous", "count"]
# What the frame lists, beyond the free parameters, because standardising makes some add up.
LISTED = {
    "ordinal": {"intercept": 1, "loading": 6, "threshold": 15, "weight": 2, "mean": 2}
    | {"covariance": 2, "weighted_loading": 12},
    "varying": {"intercept": 16, "loading": 8, "weight": 2, "covariance": 2},
    "classes": {"intercept": 10, "threshold": 8, "residual_variance": 1, "share": 2, "weight": 2}
    | {"membership_effect": 2, "odds_ratio": 2},
    "groups": {"intercept": 6, "loading": 6, "residual_variance": 12, "weight": 2, "mean": 4}
    | {"covariance": 6, "weighted_loading": 12, "correlation": 1},
    "regression": {"loading": 6, "threshold": 18, "factor_effect": 2, "item_effect": 1},
}
SAID = {
    "ordinal": ["5 ordinal, 1 binary", "Thresholds"],
    "varying": ["intercepts of all items", "Intercepts by component", "mean 0 for F1"],
    "classes": ["Latent class model", "q4: 2", "odds ratio", "Reference levels: sex: female"],
    "groups": ["by region: north, south", "loading sleep", "Factor correlations"],
    "regression": ["q3, sex: male", "at their means: age = 45.659"],
}


@pytest.mark.parametrize("name", family.MEMBERS)
def test_every_estimate_is_shown_and_no_fixed_value(name):
    fit = family.fitted(name)
    frame, text = fit.to_frame(), fit.summary()
    assert frame.parameter.value_counts().to_dict() == LISTED[name]
    assert np.isfinite(frame.estimate).all() and (frame.estimate != 0).all()
    assert not frame.drop(columns="estimate").duplicated().any()
    shown = frame[frame.parameter != "covariance"]  # which appear as deviations
    assert [x for x in shown.estimate if f"{x:.3f}" not in text] == []
    assert [words for words in SAID[name] if words not in text] == []


def test_rows_of_the_frame_name_their_entry():
    fit = family.fitted("classes")
    frame = fit.to_frame().set_index(["parameter", "item", "category", "component"]).estimate
    assert frame["threshold", "q3", "2", 1] == fit.params.thresholds[1, 2, 1]
    assert frame["intercept", "q4", "2", 0] == fit.params.intercepts[0, 4]
    groups = family.fitted("groups")
    variances = groups.to_frame().query("parameter == 'residual_variance' and component == 'south'")
    np.testing.assert_array_equal(variances.estimate, groups.params.residual_variances[1])
    assert list(groups.profiles()) == ["north", "south"]


def test_what_some_items_share_is_listed_once():
    intercepts = np.tile(TWO_GROUPS.intercepts, (2, 1)) + np.outer([0, 1], np.eye(10)[2])
    fit = fmab.Fit.from_params(TWO_GROUPS._replace(intercepts=intercepts))
    fit = replace(fit, varying={"intercepts": ("item3",)})
    frame = fit.to_frame().query("parameter == 'intercept'")
    assert len(frame) == 11 and list(frame.dropna(subset="component").item) == ["item3"] * 2
    assert "intercepts of item3" in fit.summary()


def test_the_papers_model_lists_every_entry():
    fit = fmab.Fit.from_params(TWO_GROUPS)
    frame = fit.to_frame(TWO_GROUPS._map(np.ones_like))
    keys = ["parameter", "item", "component", "factor", "other_factor"]
    assert list(frame) == [*keys, "estimate", "standard_error", "low", "high"]
    values = [*TWO_GROUPS, fit.weighted_loadings]
    np.testing.assert_array_equal(frame.estimate, np.concatenate([x.ravel() for x in values]))
    unbounded = frame.parameter.isin(["intercept", "loading", "mean"])
    np.testing.assert_allclose((frame.high - frame.estimate)[unbounded], 1.959964)


def test_wide_tables_are_split():
    varying = "intercepts", "thresholds", "loadings"
    fit = fmab.Fit.from_params(random_model(0, TYPES, 2, 12, varying))
    text = fit.summary()
    assert max(map(len, text.splitlines())) <= 100 and "Loadings by component, continued" in text
    assert all(f"{x:z.3f}" in text for x in fit.params.loadings.ravel())


def test_a_survey_is_described():
    fit = replace(family.fitted("ordinal"), survey=Survey("31 clusters in 16 strata", 1, 2.0))
    text = " ".join(fit.summary().split())
    assert "Survey design: 31 clusters in 16 strata" in text and "1 stratum has a single" in text
    assert "Scaling correction 2.0000, so AIC and BIC count 50.0 effective parameters" in text


@pytest.mark.parametrize("q", [0, 2])
def test_profiles_are_what_simulated_members_answer(q):
    params = random_model(3, TYPES, q, 2, ("intercepts", "thresholds"))
    people = fmab.simulate(params, 100_000, seed=0)
    answers = pd.DataFrame(people.responses, columns=[f"item{j + 1}" for j in range(6)])
    for (item, category), row in fmab.Fit.from_params(params).profiles().iterrows():
        value = {"no": 0, "yes": 1}.get(category, category)
        seen = answers[item] if category == "mean" else answers[item] == int(value)
        groups = seen.groupby(people.components)
        assert (abs(groups.mean() - row) < 4 * groups.sem()).all()


def test_predicted_shares_follow_the_odds_ratios():
    fit = family.fitted("classes")
    shares = fit.predicted_shares({"age": [30, 31], "sex": "male"})
    assert list(shares.index) == [(30, "male"), (31, "male")]
    odds = (shares[1] / shares[0]).to_numpy()
    ratios = fit.to_frame().query("parameter == 'odds_ratio'").set_index("covariate").estimate
    assert odds[1] / odds[0] == pytest.approx(ratios["age"])
    np.testing.assert_allclose(fit.predicted_shares({}), [fit.params.weights])
    everyone = fit.predicted_shares(family.frame("classes")[["age", "sex"]])
    np.testing.assert_allclose(everyone.mean(), fit.shares)
    extreme = fit.predicted_shares({"age": [-150, 250]}, fmab.standard_errors(fit))
    assert (extreme["low"] > 0).all(axis=None) and (extreme["high"] < 1).all(axis=None)
    with pytest.raises(fmab.DataError, match="no covariate 'height'"):
        fit.predicted_shares({"height": 1})
    with pytest.raises(fmab.ModelError, match="membership_on"):
        family.fitted("regression").predicted_shares({"age": 30})


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.floats(0, 1), st.floats(0, 10), st.sampled_from([(0, 1), (0, np.inf), (-np.inf, 1), (-1, 1)])
)
def test_intervals_hold_their_estimate_and_stay_in_range(estimate, error, bounds):
    _, low, high = normal_intervals(np.array(estimate), np.array(error), bounds)
    assert bounds[0] <= low <= estimate + 1e-12 and estimate - 1e-12 <= high <= bounds[1]


def test_the_papers_model_keeps_its_intervals_in_range():
    model = fmab.Fit.from_params(TWO_GROUPS)
    frame = model.to_frame(TWO_GROUPS._map(lambda field: np.full(field.shape, 0.14)))
    variances, weights = (frame[frame.parameter == kind] for kind in ("covariance", "weight"))
    # 0.2125 − 1.96 · 0.14 is below zero, so that interval is symmetric in logs. The others fit.
    np.testing.assert_allclose(variances.low, [0.2125 / np.exp(0.2744 / 0.2125), 0.0256], atol=1e-4)
    np.testing.assert_allclose(weights.low, [0.1256, 0.3256], atol=1e-4)
