"""`fit` and `Fit` on simulated data: recovery, repeatability, warnings and scoring."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.estimation import curvature, refinement, search
from fmab_jax.estimation.diagnosis import warnings_about
from fmab_jax.estimation.planning import make_plan
from fmab_jax.estimation.solve import solve
from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.model.normalisation import identified
from fmab_jax.model.sample import sample_of
from fmab_jax.results.record import structure_of
from fmab_jax.uncertainty.alignment import aligned
from tests.designs import PAPER, TWO_GROUPS, binary_structure, brute_force
from tests.fits import quiet_fit

Y = fmab.simulate(TWO_GROUPS, 600, seed=0).responses
NAMES = [f"q{j}" for j in range(10)]


@pytest.fixture(scope="module")
def fit():
    return fmab.fit(Y, components=2)


def assert_same(first, second, within=0.0):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, atol=within, rtol=0)


def assert_recovers(fit, truth, items=0.25, mixture=0.08):
    truth = identified(truth, structure_of(fit))
    found = aligned(fit.params, truth, structure_of(fit))
    assert fit.converged
    assert not fit.warnings
    assert_same(found[:2], truth[:2], items)
    assert_same(found[2:], truth[2:], mixture)


def test_the_papers_design_comes_back():
    people = fmab.simulate(PAPER, 20_000, seed=0)
    fit = fmab.fit(people.responses, factors=2, components=3)
    assert_recovers(fit, PAPER)
    assert (np.array([0, 2, 1])[fit.predict()] != people.components).mean() < 0.032


@pytest.mark.parametrize(
    "options", [{"link": "probit"}, {"covariance": "equal"}, {"covariance": "zero"}]
)
@pytest.mark.slow
def test_the_rest_of_the_family_comes_back(options):
    link, covariance = options.get("link", "logit"), options.get("covariance", "full")
    truth = {
        "full": TWO_GROUPS._replace(loadings=TWO_GROUPS.loadings / 1.7),
        "equal": TWO_GROUPS._replace(covariances=np.full((2, 1, 1), 0.265)),
        # Three classes on one line: their locations are parameters too.
        "zero": fmab.Params(
            *TWO_GROUPS[:2],
            np.array([0.3, 0.5, 0.2]),
            np.array([[-1.3], [0.2], [1.5]]),
            np.zeros((3, 1, 1)),
        ),
    }[covariance]
    y = fmab.simulate(truth, 30_000, seed=1, link=link).responses
    fit = fmab.fit(y, components=len(truth.weights), **options)
    assert_recovers(fit, truth, items=0.12, mixture=0.05)
    assert fit.n_parameters == {"full": 23, "equal": 22, "zero": 23}[covariance]
    assert covariance == "full" or np.ptp(fit.params.covariances) == 0
    assert covariance != "zero" or not fit.params.covariances.any()
    data = fit.data
    true = data.counts @ np.log(brute_force(fit.params, data.patterns, link))
    assert fit.log_likelihood == pytest.approx(true, abs=0.01)
    errors, boot = (
        fmab.standard_errors(fit),
        fmab.bootstrap(fit, resamples=150, parametric=covariance == "zero"),
    )
    np.testing.assert_allclose(boot.standard_errors.loadings, errors.loadings, rtol=0.25)


@pytest.mark.slow
def test_a_confirmatory_model_comes_back_with_correlated_factors():
    mask = np.repeat(np.eye(2, dtype=bool), 5, axis=0)
    truth = fmab.Params(
        PAPER.intercepts,
        mask * TWO_GROUPS.loadings,
        np.array([0.4, 0.6]),
        np.array([[-1.0, -0.8], [0.7, 0.5]]),
        np.array([[[0.3, 0.05], [0.05, 0.4]], [[0.25, -0.1], [-0.1, 0.5]]]),
    )
    frame = pd.DataFrame(fmab.simulate(truth, 40_000, seed=2).responses, columns=NAMES)
    by_name = pd.DataFrame(mask, index=NAMES).iloc[::-1]
    fit = fmab.fit(frame, factors=2, components=2, free_loadings=by_name)
    assert_recovers(fit, truth, items=0.12)
    assert not fit.params.loadings[~mask].any()
    assert fit.n_parameters == 10 + 10 + 1 + 6
    assert "Factor correlations" in fit.summary()
    np.testing.assert_array_equal(fmab.standard_errors(fit).loadings > 0, mask)
    with pytest.raises(fmab.ModelError, match="confirmatory"):
        fmab.rotate(fit)


@pytest.mark.slow
def test_four_factors_come_back_with_an_honest_error():
    loadings = np.tile(np.eye(4), (3, 1)) * 1.5
    truth = fmab.Params(np.zeros(12), loadings, np.ones(1), np.zeros((1, 4)), np.eye(4)[None])
    fit = quiet_fit(fmab.simulate(truth, 1500, seed=0).responses, factors=4, starts=1)
    turned = fmab.rotate(fit, "target", target=loadings).params.loadings
    assert fit.converged and np.sqrt(((turned - loadings) ** 2).mean()) < 0.2
    parts = np.array_split(fit.data.patterns, 12)
    true = fit.data.counts @ np.log(
        np.hstack([brute_force(fit.params, y, points=23) for y in parts])
    )
    assert abs(fit.log_likelihood - true) < max(fit.quadrature_error, 0.01)


def test_one_seed_gives_one_result_whatever_the_row_order(fit):
    shuffled = fmab.fit(np.random.default_rng(0).permutation(Y), components=2)
    assert_same(shuffled.params, fit.params)


def test_a_count_table_equals_its_rows(fit):
    patterns, counts = np.unique(Y, axis=0, return_counts=True)
    table = fmab.fit(patterns, weights=counts, components=2)
    assert_same(table.params, fit.params)
    assert (table.n, table.bic) == (600, fit.bic)


def test_a_second_fit_of_the_same_shape_compiles_nothing(fit, caplog):
    y = fmab.simulate(TWO_GROUPS, 600, seed=5).responses
    jax.config.update("jax_log_compiles", True)  # for the worker threads too
    try:
        fmab.fit(y, components=2, seed=3, prior=fmab.Prior(loading_scale=4))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", False)


def test_the_users_settings_and_imports_are_untouched(fit):
    assert not jax.config.jax_enable_x64
    assert fit.params.loadings.dtype == np.float64
    code = (
        "import sys, fmab_jax as f; f.fit, f.select, f.bootstrap, f.goodness_of_fit;"
        "print([m for m in ('numpyro', 'arviz', 'matplotlib', 'sklearn') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_five_hundred_starts_find_nothing_better(fit):
    many = fmab.fit(Y, components=2, starts=500)
    assert many.starts.tried == 500
    assert 1 < many.starts.at_best <= len(many.starts.log_likelihoods) == 50
    assert many.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.parametrize("prior", [None, fmab.Prior()])
@pytest.mark.slow
def test_gem_climbs_to_the_optimum_of_the_finish(prior):
    best = quiet_fit(Y, components=2, prior=prior)
    plan = make_plan(best.data, factors=1, components=2, prior=prior)
    objective = plan.objective([sample_of(best.data)], rule_of_size(1, 64))
    vectors, free = plan.lanes([TWO_GROUPS._replace(loadings=np.ones((10, 1)))])
    owners, values = np.zeros(1, int), []
    for iterations in [2] * 30 + [3000]:  # the first iteration only evaluates the start
        vectors = objective.gem(vectors, owners, free, iterations)
        values.append(objective(vectors, owners)[0][0])
    assert np.diff(values).min() > 0
    assert_same(plan.reported(vectors[0]), best.params, 5e-3)


@pytest.mark.slow
def test_single_precision_agrees_with_double(fit):
    single = fmab.fit(Y, components=2, precision="single")
    assert single.converged
    assert single.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    assert_same(single.params, fit.params, 5e-3)


def test_running_out_of_iterations_warns(monkeypatch):
    monkeypatch.setattr(search, "_FINISH_EVALUATIONS", 1)
    monkeypatch.setattr(refinement, "_EVALUATIONS", 1)
    with pytest.warns(fmab.FmabWarning, match="did not converge.*more starts"):
        assert not fmab.fit(Y, components=2, starts=1).converged


def test_a_spent_node_budget_warns_with_the_figure(monkeypatch):
    monkeypatch.setattr(refinement, "largest_rule", lambda *_: 64)
    steep = TWO_GROUPS._replace(
        loadings=TWO_GROUPS.loadings * 10, intercepts=TWO_GROUPS.intercepts * 10
    )
    fit = quiet_fit(fmab.simulate(steep, 3000, seed=0).responses)
    true = fit.data.counts @ np.log(brute_force(fit.params, fit.data.patterns))
    assert fit.quadrature_error > max(abs(fit.log_likelihood - true), 0.01)
    assert any(f"within about {fit.quadrature_error:.2g}" in message for message in fit.warnings)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"weights": np.array([0.999, 0.001])}, "Component 1 is nearly empty"),
        ({"covariances": np.array([[[1e-7]], [[0.3]]])}, "Component 0 has collapsed"),
        ({"means": np.zeros((2, 1)), "covariances": np.ones((2, 1, 1))}, "0 and 1 are practically"),
        ({}, "Only one of"),
    ],
)
def test_doubtful_solutions_are_named(fit, change, message):
    plan, sample = make_plan(fit.data, factors=1, components=2), sample_of(fit.data)
    (solution,) = solve(plan, [sample])
    assert not warnings_about(plan, sample, solution, fit.coding)
    doubtful = solution._replace(
        params=solution.params._replace(**change), at_best=1 + bool(change)
    )
    (found,) = warnings_about(plan, sample, doubtful, fit.coding)
    assert message in found


def test_identical_items_warn_and_stay_finite():
    y = np.column_stack([Y[:, :9], Y[:, 0]])
    with pytest.warns(fmab.FmabWarning) as caught:
        fit = fmab.fit(y, prior=None)
    assert "identical" in str(caught[0].message)
    assert any("run away for item1 " in m and "item10 " in m for m in fit.warnings)
    assert all(np.isfinite(field).all() for field in fit.params)


def test_items_that_do_not_vary_are_left_out_and_named(fit):
    frame = pd.DataFrame(Y, columns=NAMES).assign(always=1, never=np.nan)
    with pytest.warns(fmab.FmabWarning, match="Left out"):
        padded = fmab.fit(fmab.read(frame, items=list(frame)), components=2)
    assert_same(padded.params, fit.params)
    assert "always" in padded.summary() and "never" in padded.summary()
    np.testing.assert_array_equal(padded.predict(frame), fit.predict())


def test_memberships_follow_bayes_rule(fit):
    rows = np.where(np.random.default_rng(0).random((30, 10)) < 0.3, np.nan, Y[:30])
    parts = [fmab.Params(*fit.params[:2], *(x[[i]] for x in fit.params[2:])) for i in (0, 1)]
    joint = np.column_stack([brute_force(part, rows) for part in parts])
    np.testing.assert_allclose(
        fit.predict_proba(rows), joint / joint.sum(1, keepdims=True), atol=1e-7
    )
    np.testing.assert_array_equal(fit.predict(rows), joint.argmax(1))


def test_one_row_with_gaps_and_an_empty_row_are_scored_at_two_factors():
    model = fmab.Fit.from_params(identified(PAPER, binary_structure(10, 2, 3)))
    rows = np.array([[1, np.nan, 0, *[np.nan] * 6, 1], [np.nan] * 10])
    means, deviations = model.scores(rows, return_std=True)
    np.testing.assert_allclose(model.scores(rows[0]), means[:1], atol=1e-12)
    np.testing.assert_allclose([means[1], deviations[1]], [[0, 0], [1, 1]], atol=1e-8)
    np.testing.assert_allclose(model.predict_proba(rows[1]), [model.params.weights])
    people = fmab.simulate(model.params, 400_000, seed=0)
    alike = people.factors[(people.responses[:, [0, 2, 9]] == [1, 0, 1]).all(1)]
    np.testing.assert_allclose([means[0], deviations[0]], [alike.mean(0), alike.std(0)], atol=0.015)


def test_columns_are_matched_by_name_and_the_index_comes_back(fit):
    frame = pd.DataFrame(Y[:5], columns=fit.item_names, index=list("abcde"))
    people = fit.predictions(frame.iloc[:, ::-1])
    assert list(people.index) == list(fit.predict(frame).index) == list("abcde")
    np.testing.assert_allclose(people[["score_F1"]], fit.scores(Y[:5]))
    with pytest.warns(fmab.FmabWarning, match="not answered: 'item3'"):
        fit.predict(frame.drop(columns="item3"))


def test_the_record_is_immutable_and_shows_itself_safely(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False
    with pytest.raises(ValueError, match="read-only"):
        fit.params.loadings[0] = 0
    assert f"{fit.log_likelihood:.3f}" in fit.summary()
    assert fit.aic == -2 * fit.log_likelihood + 46
    np.testing.assert_allclose(
        fit.weighted_loadings[:, 1], fit.params.loadings @ fit.params.means[1]
    )
    hostile = fmab.Fit.from_params(TWO_GROUPS, item_names=["<script>", "\x1b[2J", *NAMES[2:]])
    assert "<script>" not in hostile._repr_html_() and "&lt;script&gt;" in hostile._repr_html_()
    assert "\x1b" not in hostile.summary()


def test_progress_goes_to_standard_error(capsys):
    fmab.fit(Y, components=2, progress=True)
    captured = capsys.readouterr()
    assert "Fitting" in captured.err and not captured.out


def test_curvature_by_item_finds_the_optimum_of_the_whole_matrix(monkeypatch):
    whole = quiet_fit(Y, factors=2)
    monkeypatch.setattr(curvature, "MOST_DENSE", 20)
    by_item = quiet_fit(Y, factors=2)
    assert by_item.converged
    assert by_item.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.01)
