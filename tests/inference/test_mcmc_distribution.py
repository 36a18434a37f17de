"""`FactorMixtureDistribution`, and the model in models/ that is built on it."""

import jax
import numpy as np
import numpyro
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import Predictive
from numpyro.infer.util import potential_energy
from scipy import optimize, stats

import fmab_jax as fmab
from fmab_jax import FactorMixtureDistribution
from models.latent_regression import EXAMPLE, latent_regression, simulate
from tests.designs import all_patterns, brute_force, random_params

PARAMS = random_params(0, 4, 2, 2)
ANSWERS = np.array([[1, 0, 1, 1], [0, np.nan, 1, 0], [-1, -1, -1, -1]])


@jax.jit
def log_prob(distribution, answers):
    return distribution.log_prob(answers)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_log_prob_is_the_brute_force_integral(link):
    got = log_prob(FactorMixtureDistribution(PARAMS, link=link), ANSWERS)
    np.testing.assert_allclose(got, np.log(brute_force(PARAMS, ANSWERS, link)), atol=1e-3)


@pytest.mark.parametrize("own", [["weights"], fmab.Params._fields])
def test_each_person_may_have_parameters_of_their_own(own):
    others = [random_params(seed, 4, 2, 2) for seed in (1, 2, 3)]
    people = [PARAMS._replace(**{name: getattr(x, name) for name in own}) for x in others]
    batched = PARAMS._replace(
        **{name: np.array([getattr(x, name) for x in people]) for name in own}
    )
    distribution = FactorMixtureDistribution(batched)
    assert (distribution.batch_shape, distribution.event_shape) == ((3,), (4,))
    wanted = np.log([brute_force(person, ANSWERS) for person in people]).T
    np.testing.assert_allclose(log_prob(distribution, ANSWERS[:, None]), wanted, atol=1e-3)


def test_samples_under_a_plate_have_the_model_s_frequencies():
    def model():
        with numpyro.plate("people", 10_000):
            numpyro.sample("answers", FactorMixtureDistribution(PARAMS))

    answers = jax.jit(Predictive(model, num_samples=2))(jax.random.key(0))["answers"]
    assert answers.shape == (2, 10_000, 4)
    counts = np.bincount(np.reshape(answers, (-1, 4)) @ np.array([8, 4, 2, 1]), minlength=16)
    assert stats.chisquare(counts, 20_000 * brute_force(PARAMS, all_patterns(4))).pvalue > 0.001


def test_bad_parameters_and_answers_are_refused():
    with pytest.raises(fmab.ModelError, match="sum to 1"):
        FactorMixtureDistribution(PARAMS._replace(weights=np.ones(2)))
    with pytest.raises(fmab.ModelError, match="means has shape"):
        FactorMixtureDistribution(PARAMS._replace(means=np.zeros((9, 3, 2))))
    with pytest.raises(fmab.ModelError, match="do not broadcast"):
        FactorMixtureDistribution(PARAMS._replace(means=np.zeros((9, 2, 2)), weights=np.eye(2)))
    with pytest.raises(fmab.DataError, match="4 items"):
        FactorMixtureDistribution(PARAMS).log_prob(np.zeros(5))
    with pytest.raises(fmab.DataError, match="holds 2"):
        FactorMixtureDistribution(PARAMS).log_prob(np.full(4, 2))


def test_the_latent_regression_recovers_its_effects():
    """By its mode, which takes the same gradients as NUTS in a tenth of the time."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(1500, 2))
    answers = np.array(jax.jit(simulate)(EXAMPLE, covariates), dtype=float)
    answers[rng.random(answers.shape) < 0.05] = np.nan
    start, unravel = ravel_pytree({name: np.zeros(np.shape(x)) for name, x in EXAMPLE.items()})

    @jax.jit
    @jax.value_and_grad
    def energy(vector):
        return potential_energy(latent_regression, (covariates, 8, answers), {}, unravel(vector))

    found = optimize.minimize(lambda x: jax.device_get(energy(x)), start, jac=True, tol=0.1)
    mode = unravel(found.x.astype(start.dtype))
    np.testing.assert_allclose(mode["membership_effects"], [1.5, 0], atol=0.25)
    np.testing.assert_allclose(mode["trait_effects"], [0, -0.6], atol=0.2)
    np.testing.assert_allclose(mode["intercepts"], EXAMPLE["intercepts"], atol=0.4)
