"""`sample` and what is done with its result. Most runs share one compiled shape of model."""

import warnings
from pathlib import Path

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.bayes import convergence, inference_data, node_choice, pointwise, posterior_summary
from fmab_jax.bayes.node_choice import NodeChoice
from fmab_jax.bayes.numpyro_model import chart_at, coordinates_of
from fmab_jax.bayes.nuts import Chains
from fmab_jax.bayes.sampling_prior import hyperparameters
from fmab_jax.estimation.planning import make_plan
from fmab_jax.model.sample import sample_of
from tests.designs import TWO_GROUPS, brute_force

ITEMS = [f"q{j}" for j in range(10)]


def frame_of(n, seed):
    answers = fmab.simulate(TWO_GROUPS, n, seed=seed).responses
    return pd.DataFrame(answers, pd.Index([f"p{i}" for i in range(n)], name="who"), ITEMS)


def short_run(data, **options):
    """A run too short to trust, and the warnings that it gave."""
    options = {"components": 2, "chains": 2, "draws": 20, "warmup": 20} | options
    with pytest.warns(fmab.FmabWarning) as caught:
        result = fmab.sample(data, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def frame():
    return frame_of(300, 1)


@pytest.fixture(scope="module")
def result(frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmab.FmabWarning)
        return fmab.sample(frame, components=2, chains=2, draws=200, warmup=150)


def test_result_is_named_and_reported_like_a_fit(result):
    posterior = result.posterior
    assert set(posterior.data_vars) == set(fmab.Params._fields)
    assert posterior["loadings"].dims == ("chain", "draw", "item", "factor")
    assert list(posterior["item"].values) == ITEMS
    weights, means, variances = (
        posterior[x].values.reshape(400, 2) for x in fmab.Params._fields[2:]
    )
    np.testing.assert_allclose((weights * means).sum(1), 0, atol=1e-12)
    np.testing.assert_allclose((weights * (means**2 + variances)).sum(1), 1)
    assert (means[:, 0] < means[:, 1]).mean() > 0.98
    assert (posterior["loadings"].values > 0).all()
    assert not jax.config.jax_enable_x64


def test_arviz_takes_the_result(result, frame):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    assert len(az.summary(result)) == 26
    assert 12 < az.loo(result)["p_loo" if az.__version__ < "1" else "p"] < 30
    strict = fmab.SamplingPrior(loading_scale=0.05, degrees_of_freedom=1000)
    worse, _ = short_run(frame, prior=strict, draws=60, log_likelihood_draws=50)
    assert worse.log_likelihood["answers"].shape == (2, 50, 300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Pareto smoothing, on so few draws
        assert list(az.compare({"worse": worse, "default": result}).index) == ["default", "worse"]
    assert (
        fmab.predictive_check(worse, draws=40).table.loc["log_odds_ratio", "p_value"].max() < 0.05
    )
    az.plot_trace(result, var_names=["weights"])
    assert plt.gcf().axes[-1].lines
    plt.close("all")


def test_each_person_s_log_likelihood_is_the_brute_force_integral(result, frame):
    for index in range(7, 200, 10):
        draw = (result.posterior[name].values[1, index] for name in fmab.Params._fields)
        wanted = np.log(brute_force(fmab.Params(*draw), frame.to_numpy()))
        found = result.log_likelihood["answers"].values[1, index]
        np.testing.assert_allclose(found, wanted, atol=2e-3)


def test_a_table_of_counts_is_the_same_as_its_people_and_compiles_nothing(result, frame, caplog):
    patterns, counts = np.unique(frame.to_numpy(), axis=0, return_counts=True)
    with jax.log_compiles():
        counted, _ = short_run(patterns, weights=counts, seed=3)
    assert "transitions" not in caplog.text and "energy_and_gradient" not in caplog.text
    listed, _ = short_run(np.repeat(patterns, counts, axis=0), seed=3)
    assert counted.log_likelihood["answers"].shape == (2, 20, 300)
    for group, name in (("posterior", "loadings"), ("log_likelihood", "answers")):
        np.testing.assert_array_equal(counted[group][name], listed[group][name])


@pytest.mark.slow
def test_posterior_deviations_agree_with_standard_errors_on_a_large_sample():
    data = fmab.read(fmab.simulate(TWO_GROUPS, 50_000, seed=0).responses)
    fit = fmab.fit(data, components=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmab.FmabWarning)
        result = fmab.sample(
            data, components=2, chains=2, draws=600, warmup=100, log_likelihood_draws=0
        )
    assert not hasattr(result, "log_likelihood")
    information = fmab.standard_errors(fit)
    for at, name in enumerate(fmab.Params._fields):
        draws = result.posterior[name].values
        np.testing.assert_allclose(draws.std((0, 1)), information[at], rtol=0.15)
        assert (np.abs(draws.mean((0, 1)) - fit.params[at]) < 0.5 * information[at]).all()


def test_memberships_are_bayes_rule_averaged_over_the_draws(result, frame):
    new = frame.iloc[:6, ::-1].astype(float)
    new.iloc[0, :4] = np.nan
    wanted = []
    for draw in inference_data.models_of(result.posterior, 10):
        alone = [fmab.Params(*draw[:2], *(x[[i]] for x in draw[2:])) for i in range(2)]
        joint = np.column_stack([brute_force(part, new[ITEMS].to_numpy()) for part in alone])
        wanted.append(joint / joint.sum(1, keepdims=True))
    got = fmab.posterior_memberships(result, new, draws=10)
    np.testing.assert_allclose(got, np.mean(wanted, 0), atol=1e-3)
    fitted = fmab.posterior_memberships(result, draws=10)
    assert fitted.index.equals(frame.index) and fitted.index.name == "who"
    np.testing.assert_allclose(fitted[1:6], got[1:])


def test_predictive_check_passes_the_true_model(result, frame):
    check = fmab.predictive_check(result, draws=200)
    observed = check.table["observed"]
    np.testing.assert_allclose(observed["proportion"], frame.mean())
    assert observed["total", "3"] == pytest.approx((frame.sum(axis=1) == 3).mean())
    (a, b), (c, d) = pd.crosstab(frame["q2"], frame["q5"]).to_numpy() + 0.5
    assert observed["log_odds_ratio", "q2 × q5"] == pytest.approx(np.log(a * d / (b * c)))
    assert check.table["p_value"].between(0.025, 0.975).mean() > 0.9
    assert "200 simulated data sets" in str(check)


@pytest.mark.parametrize(
    "options",
    [
        {"factors": 2},
        {"factors": 2, "free_loadings": np.repeat(np.eye(2), 5, axis=0), "link": "probit"},
        {"factors": 2, "components": 3, "covariance": "equal"},
        {"factors": 2, "components": 3, "covariance": "zero"},
    ],
)
def test_prior_alone_keeps_gaps_and_lists_only_free_parameters(options, frame):
    gappy = frame.astype(float)
    gappy.iloc[:150, 0] = gappy.iloc[150:, 1] = np.nan
    result = fmab.sample(gappy, draws=0, **options)
    check = fmab.predictive_check(result, group="prior", draws=20)
    assert not check.replicates[:, check.table.index.get_loc(("total", "10"))].any()
    names, _, r_hat, _ = convergence.convergence(inference_data.group_of(result, "prior"))
    mixture = {"equal": 3 + 6 + 3, "zero": 3 + 6}.get(options.get("covariance"), 0)
    assert len(names) == 10 + (10 + 1 if "free_loadings" in options else 19) + mixture
    assert r_hat.max() < 1.05
    with pytest.raises(fmab.ModelError, match="no posterior draws"):
        fmab.posterior_memberships(result)


def test_survey_weights_are_scaled_and_have_no_leave_one_out(result, frame):
    weights = np.tile([0.5, 1.5], 150)
    weighted, said = short_run(frame, weights=weights)
    assert "effective sample size of 240" in said and not hasattr(weighted, "log_likelihood")
    shares = fmab.predictive_check(weighted, draws=5).table.loc["proportion", "observed"]
    np.testing.assert_allclose(shares, weights @ frame / 300)
    with pytest.raises(fmab.ModelError, match="survey weights"):
        fmab.sample(frame, weights=weights, log_likelihood_draws=10)


@pytest.mark.parametrize(("n", "kept"), [(8_000, 1000), (50_000, 167), (2_000_000, 0)])
def test_per_person_log_likelihoods_stay_within_256_megabytes(n, kept):
    table = fmab.read(np.eye(4, dtype=int), weights=np.full(4, n // 4))
    assert pointwise.affordable_draws(table, 4, 1000, None) == kept


def test_divergences_and_disagreement_warn_with_a_remedy(result, frame):
    _, said = short_run(frame, target_accept=0.01)
    assert "diverged" in said and "Raise target_accept" in said
    posterior, statistics = (
        inference_data.group_of(result, x) for x in ("posterior", "sample_stats")
    )
    apart = posterior.copy(deep=True)
    apart["intercepts"][0, :, 3] += 5
    apart.attrs |= {"quadrature_distortion": 2.0, "quadrature_points": 4}
    said = " ".join(convergence.warnings_about(apart, statistics))
    assert "for intercepts[q3]" in said and "quadrature=4 is coarse" in said


def test_a_coarse_rule_is_refined_on_the_draws_unless_it_was_asked_for(result, frame):
    table, draws = fmab.read(frame), inference_data.models_of(result.posterior, 20)
    plan, sample = make_plan(table, factors=1, components=2), sample_of(table)
    size, _, distortion = node_choice.checked_size(plan, sample, draws, 2, node_choice.AIM)
    assert size > 2 and distortion <= node_choice.AIM
    size, _, distortion = node_choice.checked_size(plan._replace(points=2), sample, draws, 32, 0.1)
    errors = [
        fmab.log_likelihood(draw, frame, quadrature=2)
        - np.log(brute_force(draw, frame.values)).sum()
        for draw in draws
    ]
    assert size == 32 and distortion == pytest.approx(np.std(errors), rel=0.01)


@pytest.mark.slow
def test_a_rule_that_fails_on_the_final_draws_is_refined_and_drawn_again(frame, monkeypatch):
    choices = iter(
        [NodeChoice(32, False, 0.0), NodeChoice(64, False, 1.0), NodeChoice(64, False, 0.01)]
    )
    monkeypatch.setattr(node_choice, "first_size", lambda *_: 32)
    monkeypatch.setattr(node_choice, "checked_size", lambda *_: next(choices))
    attributes = short_run(frame)[0].posterior.attrs
    assert (attributes["quadrature_nodes"], attributes["quadrature_distortion"]) == (64, 0.01)


def test_chains_turn_to_logs_where_products_underflow(frame):
    table = fmab.read(frame)
    plan = make_plan(table, factors=1, components=2)
    chart = chart_at(plan.structure, TWO_GROUPS, 300)
    known = chart, hyperparameters(fmab.SamplingPrior(), plan.structure)
    chains = Chains(sample_of(table), known, target_accept=0.85, rng=np.random.default_rng(0))
    chains.integrate_with(plan, 32)
    far = TWO_GROUPS._replace(intercepts=np.full(10, -150.0))
    chains.start_around(coordinates_of(plan.structure, far, chart), 1)
    assert np.isfinite(chains.root).all()


def test_a_result_of_the_first_version_gives_what_it_gave_then():
    pytest.importorskip("h5netcdf")
    old = az.from_netcdf(str(Path(__file__).with_name("result-v1.nc")))
    memberships = fmab.posterior_memberships(old)
    np.testing.assert_allclose(memberships.loc["p0":"p2", 0], [0.504173, 0.603677, 0.81194], 1e-5)
    means = fmab.predictive_check(old).table["mean"]
    np.testing.assert_allclose(means.iloc[[0, 12, 30]], [0.275, 0.0925, 1.942979], 1e-5)
    assert "10 items, 1 factor, 2 components" in posterior_summary.summary_text(old)


def test_a_saved_result_serves_as_the_original(result, tmp_path):
    pytest.importorskip("h5netcdf")
    inference_data.write_netcdf(result, tmp_path / "draws.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["draws.nc"]
    loaded = az.from_netcdf(str(tmp_path / "draws.nc"))
    text = posterior_summary.summary_text(loaded)
    assert text == posterior_summary.summary_text(result)
    assert f"{result.posterior['loadings'].values[:, :, 4].mean():.3f}" in text
    before, after = (fmab.posterior_memberships(x, draws=3) for x in (result, loaded))
    pd.testing.assert_frame_equal(before, after)
    with pytest.raises(fmab.FmabError, match="Cannot write"):
        inference_data.write_netcdf(result, tmp_path / "absent" / "draws.nc")


@pytest.mark.parametrize(
    "option",
    [
        {"prior": None},
        {"chains": 0},
        {"draws": -1},
        {"draws": 1_000_000, "chains": 100},
        {"warmup": 0},
        {"target_accept": 1},
        {"log_likelihood_draws": 0.5},
        {"link": "cloglog"},
    ],
)
def test_bad_options_are_refused_by_name(option, frame):
    with pytest.raises(fmab.ModelError, match=next(iter(option))):
        fmab.sample(frame, **option)


def test_only_a_result_of_sample_is_taken(frame):
    with pytest.raises(fmab.ModelError, match="result of `sample`; got DataFrame"):
        fmab.predictive_check(frame)
