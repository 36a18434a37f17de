"""The three-step methods against known populations, closed forms and refitting."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import fmab_jax as fmab
from fmab_jax.assessment.criteria import pattern_posterior
from fmab_jax.inference.assignment import assign
from tests.designs import TWO_GROUPS, all_patterns, brute_force, random_params
from tests.fits import quiet_fit

MODEL = fmab.Fit.from_params(TWO_GROUPS)
DRAW = fmab.simulate(TWO_GROUPS, 1500, seed=0)
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(DRAW.responses, columns=MODEL.item_names).assign(
    x=DRAW.components + RNG.normal(size=1500),
    town=RNG.choice(["b", "a", "<c>"], 1500),
    flag=RNG.random(1500) < 0.3 + 0.3 * DRAW.components,
)
DATA = fmab.read(PEOPLE, items=MODEL.item_names)
ANALYSES = [fmab.membership_covariates, fmab.distal_outcomes]


@cache
def population():
    """Every pattern at every x, weighted by its exact probability, for three components."""
    slopes, x = np.array([[0, 0.3, -0.2], [0, 0.8, 1.5]]), np.array([-1.0, 0, 2])
    chances = softmax(slopes[0] + x[:, None] * slopes[1], axis=1)
    params = random_params(0, 8, 1, 3, steepness=2)._replace(
        weights=chances.mean(0),
        means=np.array([[-1.5], [0], [1.5]]),
        covariances=np.full((3, 1, 1), 0.1),
    )
    patterns = all_patterns(8)
    given = [brute_force(params._replace(weights=own), patterns, "probit") for own in np.eye(3)]
    data = fmab.read(np.tile(patterns, (3, 1)), weights=(chances @ given).ravel())
    means = x @ chances / chances.sum(0)
    return fmab.Fit.from_params(params, link="probit"), data, x.repeat(256), slopes, means


@pytest.mark.parametrize("method", ["ml", "bch"])
@pytest.mark.parametrize("reference", [0, 2])
def test_covariates_are_exact_in_the_population(method, reference):
    model, data, x, slopes, _ = population()
    result = fmab.membership_covariates(model, x, data=data, method=method, reference=reference)
    np.testing.assert_allclose(result.coefficients, slopes - slopes[:, [reference]], atol=1e-5)
    assert result.tests["df"].tolist() == [2]
    assert reference not in result.to_frame()["component"].tolist()


def test_outcomes_are_exact_in_the_population_where_naive_is_biased():
    model, data, x, slopes, means = population()
    np.testing.assert_allclose(fmab.distal_outcomes(model, x, data=data).means[0], means, atol=1e-6)
    naive = fmab.distal_outcomes(model, x, data=data, method="naive")
    assert np.ptp(naive.means) < 0.95 * np.ptp(means)
    naive = fmab.membership_covariates(model, x, data=data, method="naive")
    assert naive.coefficients[1, 2] < 0.9 * slopes[1, 2]


def test_naive_equals_the_closed_forms():
    assigned = np.asarray(MODEL.predict(DATA))
    cells = pd.crosstab(PEOPLE["flag"], assigned).to_numpy()
    row = fmab.membership_covariates(MODEL, "flag", data=DATA, method="naive").to_frame().iloc[1]
    assert row["odds_ratio"] == pytest.approx(cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0])
    assert row["standard_error"] == pytest.approx(np.sqrt((1 / cells).sum()))  # Woolf's

    result = fmab.distal_outcomes(MODEL, ["x", "town"], data=DATA, method="naive")
    groups = PEOPLE["x"].groupby(assigned)
    variances = groups.var(ddof=0) / groups.size()
    np.testing.assert_allclose(result.means[0], groups.mean())
    np.testing.assert_allclose(result.standard_errors[0] ** 2, variances)
    wald = np.ptp(groups.mean()) ** 2 / variances.sum()
    assert result.tests.loc["x", "statistic"] == pytest.approx(wald)
    gap = result.differences().iloc[0]
    assert (gap["estimate"] / gap["standard_error"]) ** 2 == pytest.approx(wald)
    shares = pd.crosstab(PEOPLE["town"], assigned, normalize="columns")
    np.testing.assert_allclose(result.means[1:], shares)
    assert result.terms == ("x", "town[<c>]", "town[a]", "town[b]")
    assert result.tests["df"].tolist() == [1, 2]


def test_intervals_cover_with_survey_weights():
    z = []
    for seed in range(80):
        draw, rng = fmab.simulate(TWO_GROUPS, 1500, seed=seed), np.random.default_rng([seed, 1])
        x = draw.components + rng.normal(size=1500)
        rates = np.where(x > 1, 0.25, 1)
        kept = rng.random(1500) < rates
        data = fmab.read(draw.responses[kept], weights=1 / rates[kept], weight_type="survey")
        logit = fmab.membership_covariates(MODEL, x[kept], data=data).to_frame().iloc[1]
        gap = fmab.distal_outcomes(MODEL, x[kept], data=data).differences().iloc[0]
        z.append([(row["estimate"] - 1) / row["standard_error"] for row in (logit, gap)])
    assert np.abs(np.mean(z, 0)).max() < 3 / np.sqrt(80)
    assert np.std(z, 0) == pytest.approx([1, 1], abs=0.24)


def test_first_step_influence_predicts_a_refit():
    fit = quiet_fit(DATA, components=2, starts=4)
    table = fit.data
    before = assign(fit, table, corrected=True)
    assert before.first_step
    modes = np.eye(2)[pattern_posterior(fit, table).memberships.argmax(1)]
    push = before.influence[:, 0] - before.influence[:, 0].mean()
    push = 0.02 * table.counts * push / push.std()
    ends = []
    for counts in (table.counts + push, table.counts - push):
        moved = replace(table, counts=counts)
        refit = quiet_fit(moved, components=2, starts=4)
        ends.append((modes.T * counts) @ pattern_posterior(refit, moved).memberships)
    predicted = push @ before.influence
    actual = (ends[0] - ends[1]).ravel() / 2
    np.testing.assert_allclose(predicted, actual, atol=0.05 * np.abs(actual).max())

    loaded = replace(fit, data=None)
    assert fmab.distal_outcomes(loaded, "x", data=DATA).first_step_uncertainty
    assert not fmab.distal_outcomes(loaded, "x", data=PEOPLE[:900]).first_step_uncertainty


@pytest.mark.parametrize("analysis", ANALYSES)
def test_count_table_equals_expanded_rows_with_gaps(analysis):
    people = PEOPLE[:300].astype({"item1": float}).assign(count=np.tile([1, 3, 0], 100))
    people.loc[:20, "x"], people.loc[30:60, "item1"] = np.nan, np.nan
    sources = (
        fmab.read(people, items=MODEL.item_names, weights="count", weight_type="count"),
        fmab.read(
            people.loc[people.index.repeat(people["count"])].iloc[:, :-1], items=MODEL.item_names
        ),
    )
    counted, expanded = (analysis(MODEL, ["x", "town"], data=data) for data in sources)
    pd.testing.assert_frame_equal(counted.to_frame(), expanded.to_frame())
    assert counted.tests.loc["x", "n"] == 372
    assert "Left out for lack of 'x': 28 of 400." in counted.notes


@pytest.mark.parametrize("analysis", ANALYSES)
def test_every_form_of_input_agrees_and_text_is_escaped(analysis):
    frame = PEOPLE[["x", "town", "flag"]]
    wanted = analysis(MODEL, list(frame), data=DATA)
    for source in (frame, frame[::-1], frame.convert_dtypes(), frame.to_dict("list")):
        pd.testing.assert_frame_equal(
            analysis(MODEL, source, data=DATA).to_frame(), wanted.to_frame()
        )
    unnamed = analysis(MODEL, frame.to_numpy(), data=DATA)
    np.testing.assert_allclose(unnamed.standard_errors, wanted.standard_errors)
    assert "<c>" in str(wanted)
    assert "<c>" not in wanted._repr_html_()


def test_units_and_baselines_leave_the_tests_alone():
    first = fmab.membership_covariates(MODEL, ["x", "town"], data=DATA)
    changed = {
        "x": 1e9 + 1e6 * PEOPLE["x"],
        "town": pd.Categorical(PEOPLE["town"], ["z", "b", "a", "<c>"]),
    }
    second = fmab.membership_covariates(MODEL, changed, data=DATA)
    assert second.terms == ("intercept", "x", "town[a]", "town[<c>]")
    pd.testing.assert_frame_equal(first.tests, second.tests)
    assert second.coefficients[1, 1] == pytest.approx(first.coefficients[1, 1] / 1e6)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("income", "no background column 'income'"),
        ([], "one or more columns"),
        (["x", "x"], "different names"),
        (np.ones(7), "7 rows"),
        (np.ones(1500), "does not vary"),
        (np.full(1500, np.nan), "Everyone lacks"),
        (np.full(1500, np.inf), "infinite"),
        (np.ones((1500, 2, 2)), "a frame or an array"),
        (np.arange(1500).astype(str), "1,500 categories"),
        (pd.Series(pd.date_range("2000", periods=1500)), "datetime"),
        ({"a": PEOPLE["x"], "b": 2 * PEOPLE["x"] + 1}, "'b' is a linear combination"),
    ],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(fmab.DataError, match=message):
        fmab.membership_covariates(MODEL, covariates, data=DATA)


@pytest.mark.parametrize("method", ["ml", "bch", "naive"])
def test_separation_is_refused(method):
    rare = (np.asarray(MODEL.predict(DATA)) == 1) & (np.arange(1500) < 40)
    with pytest.raises(fmab.ModelError, match="'rare' has no finite estimate"):
        fmab.membership_covariates(
            MODEL, {"x": PEOPLE["x"], "rare": rare}, data=DATA, method=method
        )


def test_an_outcome_that_follows_the_answers_warns():
    with pytest.warns(fmab.FmabWarning, match="outside the range"):
        fmab.distal_outcomes(MODEL, DRAW.responses.sum(1) > 7, data=DATA)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_gaps_that_follow_a_variable_warn(analysis):
    wave = np.arange(1500) % 2
    answers = np.where(np.outer(wave, np.arange(10) < 5), np.nan, DRAW.responses)
    assert not analysis(MODEL, PEOPLE["x"], data=answers).warnings
    with pytest.warns(fmab.FmabWarning, match="missing answers varies with 'wave'"):
        analysis(MODEL, {"x": PEOPLE["x"], "wave": wave}, data=answers)


def test_bad_models_and_options_are_refused():
    tiny = fmab.Fit.from_params(TWO_GROUPS._replace(weights=np.array([1 - 1e-12, 1e-12])))
    single = fmab.Fit.from_params(random_params(0, 10, 1, 1))
    for model, options, message in [
        (tiny, {}, "Nobody is assigned to component 1"),
        (single, {}, "one component"),
        (MODEL, {"reference": 2}, "from 0 to 1"),
        (MODEL, {"method": "modal"}, "method must be"),
    ]:
        with pytest.raises(fmab.ModelError, match=message):
            fmab.membership_covariates(model, "x", data=DATA, **options)
