"""The gradients that a fit takes in NumPy agree with differences of the values."""

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.model.prior import log_prior, log_prior_and_gradient, penalty_of
from tests.bayes.test_mcmc_model import MODELS


@pytest.mark.parametrize("name", [name for name in MODELS if not MODELS[name].constrained])
def test_the_priors_gradient_in_the_vector(name):
    structure, penalty = MODELS[name], penalty_of(fmab.Prior())
    vectors = np.random.default_rng(0).uniform(0.3, 1.5, (3, structure.coordinates.size))
    vectors[2] *= 1 + 40 * structure.coordinates.on_items * (
        np.arange(structure.coordinates.size) % 7 == 0
    )  # barriers
    vectors[2] = np.where(
        np.isin(range(structure.coordinates.size), structure.coordinates.slots.ancillary),
        0.5,
        vectors[2],
    )
    if structure.ceiling:  # the floor and the ceiling must leave room for the others
        vectors[:, structure.coordinates.slots.ceiling] /= 4
    values, gradient = log_prior_and_gradient(
        structure.coordinates.unpack(vectors), penalty, structure
    )

    def value(vector):
        return log_prior(structure.coordinates.unpack(vector), penalty, structure)

    steps = 1e-6 * np.eye(structure.coordinates.size)
    slopes = [[(value(v + step) - value(v - step)) / 2e-6 for step in steps] for v in vectors]
    assert values == pytest.approx([value(vector) for vector in vectors])
    assert structure.coordinates.pull_back(vectors, gradient) == pytest.approx(
        np.array(slopes), 1e-5, 1e-5
    )
