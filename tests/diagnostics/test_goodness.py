"""Residuals, criteria and the tests on the whole table, against rivals and enumeration."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import fmab_jax as fmab
from fmab_jax.diagnostics.residuals import bivariate_residuals
from fmab_jax.results.criteria import criteria
from tests import family
from tests.designs import all_patterns, brute_force, random_params
from tests.fits import reference_fit

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")

TRUTH = random_params(1, 5, 1, 2)
MODEL = fmab.Fit.from_params(TRUTH)
ANSWERS = fmab.simulate(TRUTH, 600, seed=1).responses
GAPPED = np.where(np.random.default_rng(0).random(ANSWERS.shape) < 0.15, np.nan, ANSWERS)


@pytest.mark.parametrize(
    ("name", "m2", "df", "rmsea"),
    [
        ("lsat", 4.738, 5, 0),
        ("abortion", 13.537, 2, 0.1235),
        ("mobility", 377.84, 20, 0.0460),
        ("fraction", 1060.07, 170, 0.0989),
    ],
)
def test_m2_matches_mirt(name, m2, df, rmsea):
    test = fmab.goodness_of_fit(reference_fit(name)).m2
    assert (test.statistic, test.df) == (pytest.approx(m2, abs=0.01), df)
    assert test.rmsea == pytest.approx(rmsea, abs=1e-4)


@pytest.mark.parametrize(("name", "ratio", "df"), [("lsat", 21.230, 21), ("abortion", 20.060, 7)])
def test_likelihood_ratio_matches_mirt(name, ratio, df):
    test = fmab.goodness_of_fit(reference_fit(name)).likelihood_ratio
    assert (test.statistic, test.df) == (pytest.approx(ratio, abs=0.005), df)


@pytest.mark.parametrize("answers", [ANSWERS, GAPPED])
def test_residuals_and_srmsr_against_enumeration(answers):
    patterns = all_patterns(5)
    chances = brute_force(TRUTH, patterns)
    wanted = np.zeros((5, 5, 2, 2))
    for j, m, a, b in np.ndindex(wanted.shape):
        both = answers[~np.isnan(answers[:, [j, m]]).any(1)]
        seen = ((both[:, j] == a) & (both[:, m] == b)).sum()
        due = len(both) * chances[(patterns[:, j] == a) & (patterns[:, m] == b)].sum()
        wanted[j, m, a, b] = 0 if j == m else (seen - due) ** 2 / due
    np.testing.assert_allclose(bivariate_residuals(MODEL, fmab.read(answers)), wanted, atol=1e-7)

    result = fmab.goodness_of_fit(MODEL, answers)
    largest = result.largest_residuals
    upper = wanted[np.triu_indices(5, 1)]
    np.testing.assert_allclose(largest["residual"], upper.max(0).ravel())
    j, m = (MODEL.item_names.index(name) for name in largest.iloc[1, 1:3])
    assert (largest["response"][1], wanted[j, m, 0, 1]) == ("(0, 1)", upper[:, 0, 1].max())

    implied = np.cov(patterns.T, aweights=chances)
    implied /= np.sqrt(np.outer(implied.diagonal(), implied.diagonal()))
    gaps = (pd.DataFrame(answers).corr().to_numpy() - implied)[np.triu_indices(5, 1)]
    assert result.m2.srmsr == pytest.approx(np.sqrt((gaps**2).mean()))


@pytest.mark.parametrize("answers", [ANSWERS, GAPPED])
def test_pearson_and_likelihood_ratio_against_every_cell(answers):
    pearson = ratio = df = 0
    for mask in np.unique(~np.isnan(answers), axis=0):
        subtable = answers[(~np.isnan(answers) == mask).all(1)][:, mask]
        cells = np.full((2 ** mask.sum(), 5), -1)
        cells[:, mask] = all_patterns(mask.sum())
        seen = (subtable[:, None] == cells[:, mask]).all(2).sum(0)
        due = len(subtable) * brute_force(TRUTH, cells)
        pearson += ((seen - due) ** 2 / due).sum()
        ratio += 2 * xlogy(seen, seen / due).sum()
        df += len(cells) - 1
    result = fmab.goodness_of_fit(MODEL, answers)
    assert result.pearson[:2] == (pytest.approx(pearson), df)
    assert result.likelihood_ratio[:2] == (pytest.approx(ratio), df)


def test_criteria_and_mean_probabilities_against_brute_force():
    alone = [TRUTH._replace(weights=TRUTH.weights * only) for only in np.eye(2)]
    joint = np.column_stack([brute_force(params, ANSWERS) for params in alone])
    memberships = joint / joint.sum(1, keepdims=True)
    deviance, entropy = -2 * np.log(joint.sum(1)).sum(), -xlogy(memberships, memberships).sum()
    bic = deviance + 13 * np.log(600)
    assert criteria(MODEL, fmab.read(ANSWERS)) == pytest.approx(
        {
            "aic": deviance + 26,
            "bic": bic,
            "sabic": deviance + 13 * np.log(602 / 24),
            "caic": bic + 13,
            "icl": bic + 2 * entropy,
            "entropy": 1 - entropy / (600 * np.log(2)),
        }
    )
    means = [memberships[memberships.argmax(1) == s].mean(0) for s in range(2)]
    np.testing.assert_allclose(fmab.goodness_of_fit(MODEL, ANSWERS).mean_probabilities, means)


def test_one_component_agrees_with_the_fit():
    fit = reference_fit("lsat")
    values = criteria(fit, fit.data)
    assert [values[c] for c in ("aic", "bic", "icl", "entropy")] == [fit.aic, fit.bic, fit.bic, 1]


def test_count_table_equals_expanded_rows():
    data = fmab.read(GAPPED)
    rows = np.where(data.patterns < 0, np.nan, data.patterns)
    counted = fmab.goodness_of_fit(MODEL, fmab.read(rows, weights=data.counts, weight_type="count"))
    expanded = fmab.goodness_of_fit(MODEL, data)
    np.testing.assert_allclose(counted.to_frame().iloc[:, 1:], expanded.to_frame().iloc[:, 1:])


def test_loaded_model_knows_its_data(tmp_path):
    fit = reference_fit("abortion")
    fit.save(tmp_path / "model.json")
    loaded, rows = fmab.load(tmp_path / "model.json"), fit.data.patterns[fit.data.row_pattern]
    with pytest.raises(fmab.DataError, match="data="):
        fmab.goodness_of_fit(loaded)
    assert fmab.goodness_of_fit(loaded, rows).pearson.df == 7
    for other in (rows[:300], rows[:, ::-1]):
        with pytest.warns(fmab.FmabWarning, match="not fitted to these data"):
            result = fmab.goodness_of_fit(loaded, other)
        assert (result.pearson.df, result.m2.df) == (15, 2)
        deviance = -2 * np.log(brute_force(fit.params, other)).sum()
        assert result.criteria["aic"] == pytest.approx(deviance + 16, abs=0.02)


def test_the_sparse_table_of_ratings_is_only_a_note():
    result = fmab.goodness_of_fit(family.fitted("ordinal"))
    assert any("is sparse" in note and "Go by C2" in note for note in result.notes)
    assert not any("sparse" in message for message in result.warnings)


def test_sparse_tables_warn_and_full_ones_do_not():
    with pytest.warns(fmab.FmabWarning, match="sparse: 99 %"):
        fmab.goodness_of_fit(reference_fit("fraction"))
    result = fmab.goodness_of_fit(MODEL, fmab.simulate(TRUTH, 100_000).responses)
    assert not any("sparse" in message for message in result.warnings)
    with pytest.warns(fmab.FmabWarning, match="two-way tables are thin"):
        fmab.goodness_of_fit(MODEL, ANSWERS[:15])


def test_no_degrees_of_freedom_is_said():
    fit = reference_fit("abortion")
    large = fmab.Fit.from_params(random_params(0, 4, 1, 4), item_names=fit.item_names)
    large = replace(large, data=fit.data, log_likelihood=-700.0, converged=True)
    result = fmab.goodness_of_fit(large)
    assert (result.pearson.df, result.m2.df) == (-2, 0)
    assert np.isnan([result.pearson.p_value, result.m2.p_value]).all()
    assert sum("degrees of freedom" in message for message in result.warnings) == 2
    assert "n/a" in str(result)


def test_component_without_members_is_said():
    tiny = TRUTH._replace(weights=np.array([1 - 1e-9, 1e-9]))
    with pytest.warns(fmab.FmabWarning, match="Nobody is assigned to component 1"):
        result = fmab.goodness_of_fit(fmab.Fit.from_params(tiny), ANSWERS)
    assert result.mean_probabilities.sum(1) == pytest.approx([1, 0])


def test_refuses_what_cannot_be_checked():
    with pytest.raises(fmab.ModelError, match="Expected a Fit"):
        fmab.goodness_of_fit(TRUTH)
    with pytest.raises(fmab.DataError, match="Nobody answered two"):
        fmab.goodness_of_fit(MODEL, np.where(np.eye(5), 1, np.nan))


def test_record_is_frozen_and_escapes_names():
    model = fmab.Fit.from_params(TRUTH, item_names=[f"<b>{j}" for j in range(5)])
    result = fmab.goodness_of_fit(model, ANSWERS)
    assert "<b>" in str(result)
    assert "<b>" not in result._repr_html_()
    assert result.to_frame().set_index("measure").loc["m2", "df"] == result.m2.df
    with pytest.raises(FrozenInstanceError):
        result.m2 = None
