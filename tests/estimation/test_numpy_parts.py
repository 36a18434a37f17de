"""The parts of a fit that are written in NumPy to spare a compilation."""

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.core.rotation import procrustes
from fmab_jax.core.structure import Structure
from fmab_jax.estimation.diagnosis import _log_steepness_gradients, steepness
from fmab_jax.estimation.objective import sample_of
from fmab_jax.estimation.starts import spectral
from tests.designs import random_params


@pytest.mark.parametrize("q, k, covariance", [(1, 1, "full"), (2, 3, "full"), (3, 2, "equal")])
def test_gradients_of_steepness_match_finite_differences(q, k, covariance):
    structure, items = Structure(7, q, k, covariance), np.array([0, 5])
    vector = structure.pack(random_params(q, 7, q, k))

    def logs(vector):
        return np.log(steepness(structure.params(vector), "logit")[items])

    slopes = [(logs(vector + h) - logs(vector - h)) / 2e-6 for h in 1e-6 * np.eye(len(vector))]
    found = _log_steepness_gradients(structure, vector, items)
    np.testing.assert_allclose(found.T, slopes, atol=1e-7)


def test_the_spectral_start_is_near_a_probit_truth():
    loadings = np.kron(np.eye(2), np.linspace(0.6, 1.2, 6)[:, None])
    intercepts = np.tile([-1.0, 0.0, 1.0], 4)
    truth = fmab.Params(intercepts, loadings, np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
    data = fmab.read(fmab.simulate(truth, 50_000, link="probit", seed=0).responses)
    start = spectral(sample_of(data), Structure(12, 2, 1, link="probit"), None)
    turned = start.loadings @ procrustes(start.loadings, loadings)
    np.testing.assert_allclose(turned, loadings, atol=0.1)
    np.testing.assert_allclose(start.intercepts, intercepts, atol=0.1)
