"""The tables of a scale, against R's mirt and lavaan, and against direct computation."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

import fmab_jax as fmab
from fmab_jax.cli.commands import main
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.normal_information import Answers, moment_vector
from fmab_jax.diagnostics.saturated import Normal, People, implied_by
from tests import family
from tests.datasets import shared
from tests.designs import random_model, random_people
from tests.diagnostics.known_models import EFFECTS, beside, margin_checks
from tests.fits import published_fit, quiet_fit
from tests.references import REFERENCES

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")


@cache
def neuroticism():
    return quiet_fit(pd.read_csv(shared("bfi")).loc[:, "N1":"N5"].dropna(), prior=None)


def test_cfi_and_tli_of_c2_are_mirts():
    result = fmab.goodness_of_fit(neuroticism())
    m2 = pickle.loads(pickle.dumps(result.m2))
    assert (m2.statistic, m2.cfi, m2.tli) == pytest.approx((430.585, 0.931, 0.862), 1e-5, 6e-4)
    assert len(m2) == 8
    assert "CFI 0.9309, TLI 0.8619" in str(result)
    assert "284.53" in str(result)


def test_the_baseline_of_m2_is_the_sum_of_the_pairs_tests_of_independence():
    params = random_model(1, [("nominal", 3)] * 2 + ["binary"] * 3, 1, 1, steepness=1.2)
    y = np.array(fmab.simulate(params, 500).responses)
    y[:, 3] = np.where(np.arange(500) % 3, y[:, 3], y[:, 4])
    m2 = margin_checks(*beside(params, y)).main
    pairs = [pd.crosstab(y[:, j], y[:, m]) for j in range(5) for m in range(j)]
    tests = [chi2_contingency(table, correction=False) for table in pairs]
    excess = sum(test.statistic - test.dof for test in tests)
    assert 0.1 < m2.cfi == pytest.approx(1 - (m2.statistic - m2.df) / excess)
    assert m2.cfi < 0.99


def test_local_dependence_is_mirts():
    result, pairs = fmab.local_dependence(neuroticism()), ([0, 0, 2], [1, 2, 3])
    np.testing.assert_allclose(result.q3[pairs], [-0.271, -0.414, 0.137], atol=6e-4)
    np.testing.assert_allclose(result.statistic[pairs], [284.53, 112.77, 144.78], atol=0.02)
    assert result.to_frame().loc[0, ["first_item", "second_item", "df"]].tolist() == [
        "N1",
        "N2",
        25,
    ]


def test_a_copied_item_stands_out_but_a_skewed_one_does_not():
    params = random_model(0, ["continuous"] * 6, 1, 1, steepness=0.3)
    y = np.array(fmab.simulate(params, 1500).responses)
    y[::3, 1] = y[::3, 0] - y[:, 0].mean() + y[:, 1].mean()
    y[:, 5] = np.exp((y[:, 5] - y[:, 5].mean()) / y[:, 5].std())
    fit = quiet_fit(fmab.read(y, item_types="continuous"))
    result = fmab.local_dependence(fit)
    assert result.to_frame().loc[0, ["first_item", "second_item"]].tolist() == [*fit.item_names[:2]]
    assert np.nanmin(result.adjusted_p_value[5]) > 0.05
    residuals = y - fit.params.intercepts - fit.scores() @ fit.params.loadings.T
    np.testing.assert_allclose(np.nan_to_num(result.q3, nan=1), np.corrcoef(residuals.T), atol=1e-8)


@pytest.mark.parametrize("name", ["classes", "groups"])
def test_true_models_have_no_dependent_pair(name):
    result = fmab.local_dependence(family.fitted(name))
    assert np.nanmin(result.adjusted_p_value) > 0.05
    assert np.isnan(result.q3[3, 0]) == (name == "classes")  # a nominal item


@pytest.mark.parametrize(
    ("name", "robust", "scaling", "srmr"),
    [("holzinger", 87.132, 0.979, 0.0652), ("holzinger, variances vary", 166.748, 0.9841, 0.0795)],
)
def test_the_robust_test_and_srmr_are_lavaans(name, robust, scaling, srmr):
    result = fmab.goodness_of_fit(published_fit(name))
    assert result.robust_chi_squared.statistic == pytest.approx(robust, abs=0.01)
    assert (result.scaling_correction, result.srmr) == pytest.approx((scaling, srmr), abs=1e-4)


@pytest.mark.parametrize(("design", "robust"), [({}, 84.8066), ({"cluster": "class"}, 83.1242)])
@pytest.mark.slow
def test_the_robust_test_with_gaps_and_clusters_is_lavaans(design, robust):
    frame, reference = pd.read_csv(shared("holzinger")), REFERENCES["holzinger"]
    frame.loc[::5, "x1"] = frame.loc[1::7, "x5"] = np.nan
    data = fmab.read(frame.assign(**{"class": frame.index // 5}), **reference.reading, **design)
    result = fmab.goodness_of_fit(quiet_fit(data, prior=None, **reference.options))
    assert result.robust_chi_squared.statistic == pytest.approx(robust, abs=0.01)


def test_derivatives_with_gaps_covariates_and_blank_labels():
    params = random_model(1, ["continuous"] * 2, 1, 2, ("residual_variances",), effects=EFFECTS)
    y, rest = random_people(params, 0, 80, known=True)
    some = ~np.isnan(y).all(1)
    crosstab = crosstab_of(*beside(params, y[some], rest["covariates"][some], rest["groups"][some]))
    people, models = People(crosstab), implied_by(crosstab.model, params.items, 2)

    def at(vector):
        groups = vector.reshape(2, -1)
        return [Normal(x[:-3].reshape(3, 2), x[-3:][[[0, 1], [1, 2]]]) for x in groups]

    def slopes(function):
        vector, steps = moment_vector(models), 1e-6 * np.eye(18)
        return np.array([function(at(vector + h)) - function(at(vector - h)) for h in steps]) / 2e-6

    def gradient(models):
        return people.counts @ Answers(people, models).scores(np.arange(len(people.counts)))

    value = slopes(lambda models: people.expectation(models)[0])
    np.testing.assert_allclose(gradient(models), value, rtol=1e-5, atol=1e-5)
    information = Answers(people, models).information(observed=True)
    np.testing.assert_allclose(information, -slopes(gradient), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("analysis", "words"), [("local-dependence", "Q3"), ("modification-indices", "34.145")]
)
def test_a_saved_model_on_the_command_line(analysis, words, tmp_path, capsys):
    model, table = str(tmp_path / "model.json"), tmp_path / "table.csv"
    published_fit("holzinger").save(model)
    assert not main(["analyze", analysis, model, str(shared("holzinger")), "-o", str(table)])
    assert words in capsys.readouterr().out
    assert len(pd.read_csv(table)) == {"local-dependence": 36, "modification-indices": 54}[analysis]
