"""The three-step methods against known populations, closed forms and refitting."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import fmab_jax as fmab
from fmab_jax.interpretation.assignment import assign
from fmab_jax.results.fitting import fit_all
from fmab_jax.results.record import plan_of
from fmab_jax.results.scoring import posterior_of
from tests import family
from tests.designs import TWO_GROUPS, all_patterns, brute_force, random_params
from tests.grid import on_grid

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
    given = [brute_force(params._replace(weights=only), patterns, "probit") for only in np.eye(3)]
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


@pytest.mark.slow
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


@pytest.mark.parametrize("name", ["ordinal", "classes"])
@pytest.mark.slow
def test_first_step_influence_predicts_a_refit(name):
    fit = family.fitted(name)
    table = fit.data
    before = assign(fit, table, corrected=True)
    assert before.first_step
    modes = np.zeros((len(table.counts), 2))
    modes[table.row_pattern, before.components] = 1
    push = before.influence[:, 0] - before.influence[:, 0].mean()
    push = 0.004 * table.counts * push / push.std()
    ends = []
    for counts in (table.counts + push, table.counts - push):
        moved = replace(table, counts=counts)
        (refit,) = fit_all(plan_of(fit, table), [moved], [[fit]])
        ends.append((modes.T * counts) @ posterior_of(refit, moved).memberships)
    predicted = push @ before.influence
    actual = (ends[0] - ends[1]).ravel() / 2
    np.testing.assert_allclose(predicted, actual, atol=0.05 * np.abs(actual).max())

    loaded, people = replace(fit, data=None), family.frame(name)
    assert fmab.distal_outcomes(loaded, "age", data=people).first_step_uncertainty
    assert not fmab.distal_outcomes(loaded, "age", data=people[:900]).first_step_uncertainty


def test_covariates_inside_the_model_do_not_bias_the_third_step():
    """Assigning with the covariate, as `predict` does, would exaggerate its effect."""
    params = TWO_GROUPS._replace(membership_effects=np.array([[0], [1.2]]))
    patterns, x = np.tile(all_patterns(10), (3, 1)), np.repeat([-1.0, 0, 2], 1024)
    chances = on_grid(params, patterns, points=201, covariates=x[:, None])[0].sum(1)
    model = fmab.Fit.from_params(params, covariate_names=["x"])
    people = pd.DataFrame(patterns, columns=model.item_names).assign(x=x)
    data = fmab.read(people, items=model.item_names, weights=chances)
    for method in ("ml", "bch"):
        result = fmab.membership_covariates(model, "x", data=data, method=method)
        wanted = np.log(params.weights[1] / params.weights[0]), 1.2
        np.testing.assert_allclose(result.coefficients[:, 1], wanted, atol=1e-5)


def test_known_groups_keep_their_labels():
    fit, people = family.fitted("groups"), family.frame("groups")
    labelled = people.dropna(subset="region")
    means = fmab.distal_outcomes(fit, "age", data=labelled)
    groups = labelled.groupby("region")["age"]
    np.testing.assert_allclose(means.means[0], groups.mean())
    np.testing.assert_allclose(means.standard_errors[0] ** 2, groups.var(ddof=0) / groups.size())
    assert means.to_frame()["component"].tolist() == ["north", "south"]
    assert means.differences().loc[0, ["component", "against"]].tolist() == ["south", "north"]
    logit = fmab.membership_covariates(fit, ["age", "sex"], reference="south")
    assert set(logit.to_frame()["component"]) == {"north"} and "against south" in str(logit)
    assert logit.first_step_uncertainty
    with pytest.warns(fmab.FmabWarning, match="blank group labels varies with 'late'"):
        fmab.distal_outcomes(fit, {"late": people["region"].isna() + people["w"]})


@pytest.mark.parametrize("method", ["naive", "bch"])
def test_linearised_errors_agree_with_a_jackknife_over_clusters(method):
    """One cluster has no outcome and one no answers, and both keep their place."""
    cluster = np.arange(1500) % 60
    people = PEOPLE.astype(dict.fromkeys(MODEL.item_names, float)).assign(
        x=(PEOPLE["x"] + np.random.default_rng(1).normal(size=60)[cluster]).mask(cluster == 0),
        w=np.linspace(0.5, 2, 1500),
        psu=cluster % 3,
        stratum=cluster // 3,
    )
    people.loc[cluster == 7, list(MODEL.item_names)] = np.nan
    read = partial(fmab.read, people, items=MODEL.item_names)
    data = read(weights="w", cluster="psu", strata="stratum")
    result = fmab.distal_outcomes(MODEL, "x", data=data, method=method)
    replicates = []
    for out in range(60):
        weights = people["w"] * np.where(cluster // 3 == out // 3, 1.5 * (cluster != out), 1)
        data = read(weights=weights)
        replicates.append(fmab.distal_outcomes(MODEL, "x", data=data, method=method).means[0])
    jackknife = np.sqrt(2 / 3 * ((replicates - result.means[0]) ** 2).sum(0))
    np.testing.assert_allclose(result.standard_errors[0], jackknife, rtol=0.01)
    assert "60 clusters in 20 strata" in str(result)
    _, statistic, _, p_value = result.tests.loc["x"]
    assert p_value == pytest.approx(2 * stats.t.sf(np.sqrt(statistic), 40))
    _, tests = result._sections()[:2]
    assert tests.header[2:] == ("F", "df", "denominator df", "p")
    assert tests.rows[0][2:5] == (f"{statistic:.2f}", "1", "39")


@pytest.mark.parametrize("option", ["factors_on", "items_on"])
def test_covariates_that_act_on_the_answers_are_refused(option):
    name, rows = ("factor_effects", 1) if option == "factors_on" else ("item_effects", 10)
    params = TWO_GROUPS._replace(**{name: np.ones((rows, 1))})
    model = fmab.Fit.from_params(params, covariate_names=["x"])
    for analysis in ANALYSES:
        with pytest.raises(fmab.ModelError, match=f"model with {option}.*'x'"):
            analysis(model, "town", data=DATA)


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
