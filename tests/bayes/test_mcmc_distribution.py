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
from tests import family
from tests.designs import all_patterns, brute_force, random_model, random_params, random_people
from tests.fits import quiet_fit

PARAMS = random_params(0, 4, 2, 2)
ANSWERS = np.array([[1, 0, 1, 1], [0, np.nan, 1, 0], [-1, -1, -1, -1]])


@jax.jit
def log_prob(distribution, answers):
    return distribution.log_prob(answers)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_log_prob_is_the_brute_force_integral(link):
    got = log_prob(FactorMixtureDistribution(PARAMS, link=link), ANSWERS)
    np.testing.assert_allclose(got, np.log(brute_force(PARAMS, ANSWERS, link)), atol=1e-3)


@pytest.mark.parametrize("personal", [["weights"], fmab.Params._fields])
def test_each_person_may_have_parameters_of_their_own(personal):
    others = [random_params(seed, 4, 2, 2) for seed in (1, 2, 3)]
    people = [PARAMS._replace(**{name: getattr(x, name) for name in personal}) for x in others]
    batched = PARAMS._replace(
        **{name: np.array([getattr(x, name) for x in people]) for name in personal}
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


TYPES = ["binary", ("ordinal", 4), ("partial_credit", 3), ("nominal", 3), "continuous", "count"]
VARYING = "intercepts", "loadings", "thresholds", "residual_variances"
EFFECTS = "membership_effects", "factor_effects", "item_effects"


def general(seed, q=1):
    """A model with every type of item, everything varying and all kinds of effects."""
    effects = EFFECTS if q else EFFECTS[::2]
    return random_model(seed, TYPES, q, 2, VARYING, effects)._replace(varying=VARYING)


@pytest.mark.parametrize(
    ("q", "personal"), [(0, []), (1, ["weights"]), (1, ["thresholds", "means", "item_effects"])]
)
@pytest.mark.slow
def test_log_prob_serves_the_whole_family_with_batches(q, personal):
    shared, others = general(0, q), [general(seed, q) for seed in range(1, 13)]
    people = [shared._replace(**{name: getattr(x, name) for name in personal}) for x in others]
    batched = shared._replace(
        **{name: np.array([getattr(x, name) for x in people]) for name in personal}
    )
    y, known = random_people(shared, 0, 12, known=True)
    distribution = FactorMixtureDistribution(batched, **known)
    assert (distribution.batch_shape, distribution.event_shape) == ((12,), (6,))
    wanted = [brute_force(person, y, **known)[i] for i, person in enumerate(people)]
    np.testing.assert_allclose(log_prob(distribution, y), np.log(wanted), atol=1e-3)


def test_tracing_in_single_precision_does_not_spoil_a_later_fit():
    params = general(0, 0)
    y, known = random_people(params, 0, 12, known=True)
    log_prob(FactorMixtureDistribution(params, **known), y)
    assert quiet_fit(family.data("classes"), **family.options("classes")).converged


@pytest.mark.slow
def test_gradients_pass_the_padding_and_the_gaps():
    params = general(0)
    y, known = random_people(params, 0, 12, known=True)

    def total(params):
        return FactorMixtureDistribution(params, **known).log_prob(y).sum()

    gradient, rng = jax.jit(jax.grad(total))(params), np.random.default_rng(0)
    step = params._map(lambda x: rng.normal(0, 1e-5, x.shape))._replace(weights=np.zeros(2))
    ahead, behind = (
        np.log(brute_force(params._map(lambda x, d, s=sign: x + s * d, step), y, **known)).sum()
        for sign in (1, -1)
    )
    slope = sum(jax.tree.leaves(gradient._map(lambda x, d: (np.asarray(x) * d).sum(), step)))
    assert slope == pytest.approx((ahead - behind) / 2, rel=2e-3)


def test_samples_of_every_type_have_the_model_s_frequencies():
    """The second person has a known group, and means of their own."""
    params, x, groups = general(0), np.array([[1.0, -1], [-0.5, 2]]), np.array([-1, 1])
    means = np.array([params.means, params.means + 0.5])
    distribution = FactorMixtureDistribution(
        params._replace(means=means), covariates=x, groups=groups
    )
    drawn = np.asarray(jax.jit(lambda key: distribution.sample(key, (8000,)))(jax.random.key(0)))
    assert drawn.shape == (8000, 2, 6) and distribution.support(drawn).all()
    assert not distribution.support(drawn + np.eye(6)[5] / 2).any()
    assert not distribution.support(drawn + np.eye(6)[1] * 4).any()

    def chances(person, columns, values):
        y = np.full((len(values), 6), np.nan)
        y[:, columns] = values
        known = {"covariates": x[[person] * len(y)], "groups": groups[[person] * len(y)]}
        found = brute_force(params._replace(means=means[person]), y, points=201, **known)
        return found / found.sum()

    table = np.array(list(np.ndindex(2, 4, 3, 3)))
    for person, answers in enumerate(drawn.swapaxes(0, 1)):
        counts = (answers[:, None, :4] == table).all(2).sum(0)
        assert stats.chisquare(counts, 8000 * chances(person, range(4), table)).pvalue > 0.001
        for j, values in ((4, np.linspace(-12, 12, 241)), (5, np.arange(60.0))):
            law = chances(person, [j], values[:, None])
            for power in (1, 2):
                assert stats.ttest_1samp(answers[:, j] ** power, law @ values**power).pvalue > 0.001


def test_covariates_groups_and_the_link_must_suit_the_model():
    params, x = general(0), np.zeros((3, 2))
    with pytest.raises(fmab.ModelError, match="covariates must be given"):
        FactorMixtureDistribution(params)
    with pytest.raises(fmab.ModelError, match="no effects"):
        FactorMixtureDistribution(PARAMS, covariates=x)
    with pytest.raises(fmab.DataError, match="covariates has shape"):
        FactorMixtureDistribution(params, covariates=np.zeros((3, 4)))
    with pytest.raises(fmab.DataError, match="covariates has shape"):
        FactorMixtureDistribution(params, covariates=np.zeros((2, 1)))
    with pytest.raises(fmab.DataError, match="groups must hold 0 to 1"):
        FactorMixtureDistribution(params, covariates=x, groups=[0, 1, 2])
    with pytest.raises(fmab.ModelError, match="varying="):
        FactorMixtureDistribution(params._replace(varying=()), covariates=x)
    with pytest.raises(fmab.ModelError, match="probit"):
        FactorMixtureDistribution(params, covariates=x, link="probit")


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


@pytest.mark.slow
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
