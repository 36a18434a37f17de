"""Starts that rearrange the best mixture so far."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

import fmab_jax as fmab
from fmab_jax.estimation.planning import make_plan
from fmab_jax.estimation.starts.split_merge import moves
from tests.datasets import shared
from tests.designs import random_params
from tests.fits import quiet_fit

ANSWERS = fmab.read(np.random.default_rng(0).integers(2, size=(150, 10)))


@pytest.mark.parametrize("twins", [(0, 1), (1, 3), (2, 3)])
def test_components_that_coincide_are_merged_first(twins):
    best = random_params(0, 10, 1, 4)
    means = np.array([[-3.0], [-1.0], [1.0], [3.0]])
    means[twins[1]] = means[twins[0]]
    best = best._replace(means=means, weights=np.full(4, 0.25))
    structure = make_plan(ANSWERS, factors=1, components=4).structure
    (start,) = moves(best, structure, 1, np.random.default_rng(0))
    assert start.weights[twins[0]] == pytest.approx(0.5)


@pytest.mark.slow
def test_maximum_likelihood_finds_a_small_class_that_never_counts_one_item():
    """Nearly all random starts end at −5461.282, where every rate is above 0.3."""
    counts = np.loadtxt(shared("mplus/counts"), delimiter=",", skiprows=1)
    fit = quiet_fit(fmab.read(counts, item_types="count"), factors=0, components=3, prior=None)
    rates = np.exp(fit.params.intercepts)
    by_class = poisson.logpmf(counts[:, None], rates).sum(2) + np.log(fit.params.weights)
    assert logsumexp(by_class, axis=1).sum() > -5461.22 and rates.min() < 1e-3
