"""The ways of finding the information matrix, against each other."""

import jax
import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.estimation.objective import FIRST
from fmab_jax.integration.likelihood import pattern_log_probabilities
from fmab_jax.model.prior import log_prior
from fmab_jax.model.sample import sample_of
from fmab_jax.results.record import plan_of
from fmab_jax.runtime.precision import computing_in
from tests import family
from tests.designs import TWO_GROUPS


def objective_and_vector(name):
    fit = family.fitted(name)
    plan = plan_of(fit, fit.data)
    objective = plan.objective([sample_of(fit.data)], plan.rule(fit.computation.nodes))
    return objective, plan.lanes([fit.params])[0][0]


@pytest.mark.parametrize("name", ["varying", "regression"])  # by Louis's identity; by differences
@pytest.mark.slow
def test_the_gradient_and_the_hessian_are_the_automatic_ones(name):
    objective, vector = objective_and_vector(name)
    along = np.random.default_rng(0).normal(size=(3, len(vector)))
    structure, (sample,) = objective.structure, objective.samples
    vector = vector + 0.05 * along[0]

    def prior(x):
        return log_prior(structure.coordinates.unpack(x), objective.penalty, structure)

    def posterior(x):
        each = pattern_log_probabilities(
            structure.coordinates.unpack(x), sample, objective.rule, objective.route
        )
        return sample.counts @ each + prior(x)

    def derivatives(function):
        both = jax.vmap(lambda change: jax.jvp(jax.grad(function), (vector,), (change,)))
        with computing_in("double"):
            return map(np.asarray, jax.jit(both)(along))

    gradients, exact = derivatives(posterior)
    within = 1e-8 * abs(exact).max()
    np.testing.assert_allclose(objective(vector[None], FIRST)[1], gradients[:1], atol=1e-8)
    np.testing.assert_allclose(objective.hessian(vector, along), exact, atol=within)
    _, of_prior = derivatives(prior)
    np.testing.assert_allclose(objective.prior_hessian(vector, along), of_prior, atol=within)


def test_errors_from_the_scores_agree_with_the_hessians_under_a_true_model():
    fit = fmab.fit(fmab.simulate(TWO_GROUPS, 50_000).responses, components=2)
    usual, quick = fmab.standard_errors(fit), fmab.standard_errors(fit, from_scores=True)
    for ours, theirs in zip(quick, usual, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0.05)
    assert (quick.loadings != usual.loadings).all()
    assert "outer products" in fit.summary(quick) and "outer" not in fit.summary(usual)


@pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
def test_a_saved_model_remembers_that_whole_numbers_were_survey_weights(tmp_path):
    frame = family.frame("varying").filter(like="q").assign(w=np.arange(family.N) % 3 + 1)
    fit = fmab.fit(fmab.read(frame, weights="w", weight_type="survey"))
    fit.save(tmp_path / "model.json")
    again = fmab.standard_errors(fmab.load(tmp_path / "model.json"), data=frame)
    np.testing.assert_allclose(again.loadings, fmab.standard_errors(fit).loadings)
