"""The three-parameter logistic item, against the grid and through every analysis."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import fmab_jax as fmab
from fmab_jax.bayes.sampling_prior import DEFAULT_SAMPLING_PRIOR, hyperparameters
from fmab_jax.data import Coding
from fmab_jax.estimation.nodes import may_centre
from fmab_jax.model.items import TYPES
from fmab_jax.model.sample import Sample
from fmab_jax.results.conditional_posterior import ConditionalPosterior
from fmab_jax.results.record import plan_of
from fmab_jax.specification.model_options import structure_for
from fmab_jax.specification.request import Specification
from tests.datasets import shared
from tests.fits import quiet_fit
from tests.grid import on_grid

ONE = np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
TWO = np.array([0.4, 0.6]), np.array([[-1.05], [0.7]]), np.array([[[0.2125]], [[0.3]]])
GUESSING = np.array([0.25, 0.2, 0.15, 0.25, 0.2, 0.0, 0.0, np.nan])
ITEMS = np.linspace(-2, 0.5, 8), np.linspace(2.8, 1.8, 8)[:, None]
TRUTH = fmab.Params(*ITEMS, *ONE, guessing=GUESSING)
NAMES = [f"q{j + 1}" for j in range(8)]


@cache
def data():
    answers = fmab.simulate(TRUTH, 3000, seed=1).responses
    table = pd.DataFrame(answers, columns=NAMES).assign(half=np.arange(3000) % 2)
    return fmab.read(table, items=NAMES, item_types=dict.fromkeys(NAMES[:7], "guessing"))


@cache
def fitted():
    return quiet_fit(data())


@cache
def unpenalised():
    return quiet_fit(fmab.read(shared("fraction"), item_types="guessing"), prior=None)


def test_the_field_implies_the_type_and_is_none_elsewhere():
    assert TRUTH.item_types == ("guessing",) * 7 + ("binary",)
    assert fmab.Params(*ITEMS, *ONE).guessing is None
    np.testing.assert_array_equal(jax.tree.map(lambda x: 2 * x, TRUTH).guessing, 2 * GUESSING)


@pytest.mark.parametrize("value", [-0.1, 1.0])
def test_an_impossible_chance_is_refused(value):
    with pytest.raises(fmab.ModelError, match="guessing must be at least 0 and below 1"):
        fmab.simulate(TRUTH._replace(guessing=np.full(8, value)), 5)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.slow
def test_a_mixture_with_guessing_of_its_own_matches_the_grid(link):
    params = fmab.Params(*ITEMS, *TWO, guessing=np.array([GUESSING, GUESSING / 2]))
    y = fmab.simulate(params, 60, link=link).responses.astype(float)
    y[::7, 2] = np.nan
    expected = np.log(on_grid(params, y, link)[0].sum(1)).sum()
    assert fmab.log_likelihood(params, y, link=link) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_gradients_are_finite_where_guessing_is_zero():
    y = fmab.simulate(TRUTH, 20).responses
    steep = TRUTH._replace(loadings=12 * TRUTH.loadings)
    slopes = jax.grad(lambda params: fmab.log_likelihood(params, y))(steep)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))


def test_simulated_shares_follow_the_definition():
    people = fmab.simulate(TRUTH, 40_000)
    lucky = np.nan_to_num(GUESSING)
    chances = lucky + (1 - lucky) * expit(ITEMS[0] + people.factors @ ITEMS[1].T)
    np.testing.assert_allclose(people.responses.mean(0), chances.mean(0), atol=0.01)


def test_a_fit_recovers_the_truth_and_scores_as_the_grid_does():
    fit, errors = fitted(), fmab.standard_errors(fitted())
    assert fit.converged
    assert fit.n_parameters == 23
    assert (np.abs(fit.params.guessing - GUESSING) < 3 * errors.guessing)[:5].all()
    assert (fit.params.guessing[5:7] < 0.12).all()
    joint, first, _ = on_grid(fit.params, data().patterns[data().row_pattern])
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(1)).sum(), abs=0.01)
    np.testing.assert_allclose(fit.scores()["F1"], first[:, 0] / joint.sum(1), atol=1e-3)
    table = fmab.item_parameters(fit, errors)
    np.testing.assert_allclose(table["standard_error", "guessing"], errors.guessing)
    assert table["low", "guessing"].min() > 0


def test_maximum_likelihood_matches_mirt_and_rests_on_zero():
    fit = unpenalised()
    assert (fit.converged, fit.n_parameters) == (True, 60)
    assert -4593.156 <= fit.log_likelihood < -4593.1
    np.testing.assert_allclose(
        fit.params.guessing[[3, 4, 7, 8]], [0.189, 0.257, 0.456, 0.301], atol=0.002
    )
    with pytest.warns(fmab.FmabWarning, match="rest on their lower bound.*guessing of Item1;"):
        errors = fmab.standard_errors(fit)
    resting = fit.params.guessing < 1e-6
    assert resting.sum() > 10
    np.testing.assert_array_equal(np.isnan(errors.guessing), resting)
    np.testing.assert_array_equal(
        fmab.item_parameters(fit, errors)["high", "guessing"].isna(), resting
    )
    assert (errors.loadings < 1.2).all()


def test_resamples_leave_the_bound():
    fit = unpenalised()
    replicates = fmab.bootstrap(fit, resamples=20).replicates.guessing
    assert replicates[:, fit.params.guessing < 1e-6].max() > 0.005


@pytest.mark.filterwarnings("ignore:The table of answer patterns is sparse")
def test_the_analyses_serve_it(tmp_path):
    fit = fitted()
    assert fmab.goodness_of_fit(fit).m2.p_value > 0.01
    assert fmab.item_fit(fit).p_value.min() > 0.001
    assert (fmab.person_fit(fit).to_frame()["p_value"] < 0.05).mean() == pytest.approx(
        0.05, abs=0.015
    )
    assert "guessing" in str(fit.summary())
    fit.save(tmp_path / "model.json")
    np.testing.assert_array_equal(
        fmab.load(tmp_path / "model.json").params.guessing, fit.params.guessing
    )


@pytest.mark.parametrize("options", [{"factors": 0}, {"covariance": "zero"}])
def test_latent_classes_refuse_it(options):
    with pytest.raises(fmab.ModelError, match=r"guessing.*cannot be told from"):
        fmab.fit(data(), components=2, **options)


def test_gem_refuses_it():
    with pytest.raises(fmab.ModelError, match="guessing items"):
        fmab.fit(data(), method="gem")


def test_nodes_are_never_centred_on_one_of_several_modes():
    plan = plan_of(fitted(), data())
    for name, centres in (("binary", True), ("guessing", False)):
        structure = structure_for(Coding.plain("abcdefghijkl", name), Specification(factors=5))
        assert may_centre(plan._replace(structure=structure)) == centres


# Four hard items answered rightly: by luck near 0, or more probably by knowledge near 2.
HARD = fmab.Params(np.full(4, -14.0), np.full((4, 1), 8.0), *ONE, guessing=np.full(4, 0.3))


def test_the_higher_of_two_modes_is_found():
    members = ConditionalPosterior.of(
        HARD, "logit", Sample(np.ones((1, 4), np.int8), None), np.zeros(1, int)
    )
    z = np.linspace(-4, 4, 8001)
    density = stats.norm.pdf(z) * (0.3 + 0.7 * expit(8 * z - 14)) ** 4
    assert ((np.diff(density)[:-1] > 0) & (np.diff(density)[1:] < 0)).sum() == 2
    assert members.mode()[0].item() == pytest.approx(z[density.argmax()], abs=2e-3)


def test_plausible_values_visit_both_modes():
    model = fmab.Fit.from_params(HARD, item_names=NAMES[:4])
    draws = model.plausible_values(8000, data=pd.DataFrame(1, [0], NAMES[:4]))["F1"]
    joint, first, second = (x.item() for x in on_grid(HARD, np.ones((1, 4))))
    assert draws.mean() == pytest.approx(first / joint, abs=0.04)
    assert (draws**2).mean() == pytest.approx(second / joint, abs=0.1)


def test_the_sampling_prior_is_beta_in_density_and_in_draws():
    item = TYPES["guessing"]()
    prior = hyperparameters(DEFAULT_SAMPLING_PRIOR, structure_for(data().coding, Specification()))
    ancillary = np.linspace(1e-4, 6, 60_000)
    mass = np.exp(item.ancillary_log_density(ancillary, prior)).cumsum()
    beta = stats.beta(3, 9)
    np.testing.assert_allclose(mass / mass[-1], beta.cdf(item.reported(0, ancillary)[1]), atol=1e-3)
    drawn = item.reported(*item.from_prior(np.zeros(4000), prior, np.random.default_rng(0)))[1]
    assert stats.kstest(drawn, beta.cdf).pvalue > 0.01
