"""The fit's own pass over the data, by each of its routes, against plain NumPy in logs."""

import numpy as np
import pytest
from scipy.special import log_expit, log_ndtr, logsumexp

from fmab_jax.core.posterior import posterior
from fmab_jax.core.prior import penalty_of
from fmab_jax.core.quadrature import rule_of_size
from fmab_jax.core.structure import Structure
from fmab_jax.estimation.objective import Objective, Sample
from tests.designs import random_params

FIRST = np.zeros(1, int)


def log_probabilities(structure, vector, patterns, rule):
    model = structure.unpack(vector)
    z = model.means[:, None] + rule.nodes @ model.roots.mT
    predictor = model.intercepts + z.reshape(-1, structure.factors) @ model.loadings.T
    log_chance = log_expit if structure.link == "logit" else log_ndtr
    logs = (patterns == 1) @ log_chance(predictor).T + (patterns == 0) @ log_chance(-predictor).T
    return logsumexp(logs + (model.log_weights[:, None] + rule.log_weights).ravel(), axis=1)


def scores(structure, vector, patterns, rule, directions):
    up, down = (
        np.array([log_probabilities(structure, vector + h * d, patterns, rule) for d in directions])
        for h in (1e-5, -1e-5)
    )
    return (up - down) / 2e-5


def assert_exact(structure, params, patterns):
    rng, rule = np.random.default_rng(0), rule_of_size(structure.factors, 64)
    counts, vector = rng.uniform(0.5, 3, len(patterns)), structure.pack(params)
    directions = rng.normal(size=(4, len(vector)))
    each = log_probabilities(structure, vector, patterns, rule)
    slopes = scores(structure, vector, patterns, rule, directions)
    objective = Objective(
        structure, [Sample(patterns, counts)], rule, penalty_of(None), lanes=1, precision="double"
    )
    (value,), (gradient,) = objective(vector[None], FIRST)
    (information,) = objective.information(vector[None], FIRST)

    assert value == pytest.approx(counts @ each, rel=1e-12)
    np.testing.assert_allclose(directions @ gradient, slopes @ counts, rtol=1e-6)
    np.testing.assert_allclose(
        directions @ information @ directions.T, (slopes * counts) @ slopes.T, rtol=1e-5
    )
    found = posterior(params, patterns, rule, structure.link).log_probabilities
    np.testing.assert_allclose(found, each, rtol=1e-11)
    return each


@pytest.mark.parametrize(
    "items, q, k, link, missing",
    [
        (5, 1, 2, "logit", 0.0),  # one run of items, and counts at every node
        (13, 1, 2, "logit", 0.02),  # moments for counts, and blocks with and without gaps
        (13, 2, 2, "probit", 0.2),
        (83, 2, 2, "logit", 0.0),  # runs in several rounds, the last of them short
    ],
)
def test_value_gradient_and_information(items, q, k, link, missing):
    chances = [missing, (1 - missing) / 2, (1 - missing) / 2]
    patterns = np.random.default_rng(items).choice(np.int8([-1, 0, 1]), (300, items), p=chances)
    structure = Structure(items, q, k, link=link)
    assert_exact(structure, random_params(items, items, q, k, 0.5), patterns)


def test_a_pattern_too_improbable_for_products_is_computed_in_logs():
    params = random_params(0, 13, 1, 2, 0.5)._replace(intercepts=np.full(13, -90.0))
    patterns = np.tri(14, 13, -1, dtype=np.int8)
    patterns[0, 0] = -1
    each = assert_exact(Structure(13, 1, 2), params, patterns)
    assert each.min() < -1000 < -1 < each.max()


@pytest.mark.parametrize("correlated", [False, True])
def test_the_mixture_can_undo_every_rescaling_of_the_items(correlated):
    structure, rule = Structure(9, 2, 2, correlated=correlated), rule_of_size(2, 4096)
    vector = structure.pack(random_params(0, 9, 2, 2))
    patterns = np.random.default_rng(0).integers(2, size=(60, 9))
    (changes,) = structure.rescalings(vector[None])
    by_items = scores(structure, vector, patterns, rule, changes).T
    by_mixture = scores(structure, vector, patterns, rule, np.eye(len(vector))[27:]).T
    undone = by_mixture @ np.linalg.lstsq(by_mixture, by_items, rcond=1e-7)[0]
    assert np.linalg.matrix_rank(changes) == (4 if correlated else 5)
    np.testing.assert_allclose(undone, by_items, atol=1e-7)
