"""The ways of finding the information matrix, against each other."""

import jax
import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.estimation import kernels
from fmab_jax.estimation.objective import FIRST
from fmab_jax.model.prior import log_prior, penalty_of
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


def test_differences_of_the_gradient_give_the_automatic_hessian():
    objective, vector = objective_and_vector("varying")
    along = np.random.default_rng(0).normal(size=(3, len(vector)))
    own = [np.broadcast_to(vector, along.shape), along]
    (exact,) = objective._run(kernels.hessian_product, FIRST.repeat(3), own)
    np.testing.assert_allclose(
        objective.hessian(vector, along), exact, atol=1e-8 * abs(exact).max()
    )


def test_the_objective_on_no_data_is_the_prior():
    objective, vector = objective_and_vector("varying")
    structure, penalty = objective.structure, penalty_of(fmab.Prior())
    with computing_in("double"):
        value, slope = jax.jit(
            jax.value_and_grad(lambda x: log_prior(structure.unpack(x), penalty, structure))
        )(vector)
    values, slopes = objective.prior_alone()(vector[None], FIRST)
    np.testing.assert_allclose([values[0], *slopes[0]], [value, *np.asarray(slope)], atol=1e-9)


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
