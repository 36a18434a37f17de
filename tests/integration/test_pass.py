"""The fit's own pass over the data, by each of its routes, against plain NumPy."""

import numpy as np
import pytest
from scipy.special import log_expit, log_ndtr, logsumexp

from fmab_jax.estimation.objective import FIRST, Objective
from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.integration.route import route_of
from fmab_jax.model.inputs import as_patterns
from fmab_jax.model.prior import penalty_of
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.directions import rescalings
from fmab_jax.model.table.parameter_table import Varying
from fmab_jax.specification.writing import written
from tests.designs import binary_structure, brute_force, random_model, random_params, random_people


def in_logs(structure, patterns, rule):
    """From a vector to the log-probabilities of yes/no `patterns`, on the `rule` itself."""
    log_chance = log_expit if structure.link == "logit" else log_ndtr

    def log_probabilities(vector):
        model = structure.coordinates.unpack(vector)
        z = (model.means[:, None] + rule.nodes @ model.roots.mT).reshape(-1, structure.factors)
        predictor = model.intercepts + model.loadings[:, 0] @ z.T
        logs = (patterns == 1) @ log_chance(predictor) + (patterns == 0) @ log_chance(-predictor)
        return logsumexp(logs + (model.log_weights[:, None] + rule.log_weights).ravel(), axis=1)

    return log_probabilities


def scores(function, vector, directions):
    return np.array([function(vector + h) - function(vector - h) for h in 1e-5 * directions]) / 2e-5


def assert_exact(structure, params, people, function, rule, moving=True, within=1e-12):
    rng, route = np.random.default_rng(0), route_of(params, structure.link, moving=moving)
    counts, vector = rng.uniform(0.5, 3, len(people.patterns)), structure.coordinates.pack(params)
    directions = rng.normal(size=(4, len(vector)))
    each, slopes = function(vector), scores(function, vector, directions)
    samples = [people._replace(counts=counts)]
    objective = Objective(
        structure, samples, rule, route, penalty_of(None), lanes=1, precision="double"
    )
    (value,), (gradient,) = objective(vector[None], FIRST)
    (information,) = objective.information(vector[None], FIRST)

    assert value == pytest.approx(counts @ each, rel=within)
    np.testing.assert_allclose(directions @ gradient, slopes @ counts, rtol=1e-6)
    np.testing.assert_allclose(
        directions @ information @ directions.T, (slopes * counts) @ slopes.T, rtol=1e-5
    )
    found = posterior(
        structure.coordinates.params(vector), people, rule, structure.link, moving=moving
    )
    np.testing.assert_allclose(found.log_probabilities, each, rtol=10 * within, atol=within / 10)


def assert_exact_in_logs(structure, params, patterns):
    rule = rule_of_size(structure.factors, 64)
    function = in_logs(structure, patterns, rule)
    assert_exact(structure, params, Sample(patterns), function, rule)
    return function(structure.coordinates.pack(params))


@pytest.mark.parametrize(
    "items, q, k, link, missing",
    [
        (5, 1, 2, "logit", 0.0),  # one run of items, and counts at every node
        (13, 1, 2, "logit", 0.02),  # moments for counts, and blocks with and without gaps
        (13, 2, 2, "probit", 0.2),
        (83, 2, 2, "logit", 0.0),  # runs in several rounds, the last of them short
    ],
)
@pytest.mark.slow
def test_value_gradient_and_information(items, q, k, link, missing):
    chances = [missing, (1 - missing) / 2, (1 - missing) / 2]
    patterns = np.random.default_rng(items).choice(np.int8([-1, 0, 1]), (300, items), p=chances)
    structure = binary_structure(items, q, k, link=link)
    assert_exact_in_logs(structure, random_params(items, items, q, k, 0.5), patterns)


def test_a_pattern_too_improbable_for_products_is_computed_in_logs():
    params = random_params(0, 13, 1, 2, 0.5)._replace(intercepts=np.full(13, -90.0))
    patterns = np.tri(14, 13, -1, dtype=np.int8)
    patterns[0, 0] = -1
    each = assert_exact_in_logs(binary_structure(13, 1, 2), params, patterns)
    assert each.min() < -1000 < -1 < each.max()


@pytest.mark.parametrize("correlated", [False, True])
def test_the_mixture_can_undo_every_rescaling_of_the_items(correlated):
    structure, rule = binary_structure(9, 2, 2, correlated), rule_of_size(2, 4096)
    vector = structure.coordinates.pack(random_params(0, 9, 2, 2))
    patterns = np.random.default_rng(0).integers(2, size=(60, 9))
    (changes,) = rescalings(structure, vector[None])
    by_items = scores(in_logs(structure, patterns, rule), vector, changes).T
    by_mixture = scores(in_logs(structure, patterns, rule), vector, np.eye(len(vector))[27:]).T
    undone = by_mixture @ np.linalg.lstsq(by_mixture, by_items, rcond=1e-7)[0]
    assert np.linalg.matrix_rank(changes) == (4 if correlated else 5)
    np.testing.assert_allclose(undone, by_items, atol=1e-7)


RATINGS = [("ordinal", 4), ("ordinal", 4), ("ordinal", 4), ("partial_credit", 4), ("nominal", 3)]
EFFECTS = {
    "membership_on": (0, 1),
    "factors_on": (0, 1),
    "items_on": ((0, 0), (0, 1), (1, 0), (1, 1)),
}
FIELDS = dict(zip(EFFECTS, ("membership_effects", "factor_effects", "item_effects"), strict=True))


@pytest.mark.parametrize(
    "types, q, link, effects, moving",
    [
        (RATINGS, 1, "logit", list(EFFECTS), False),  # tables, and nodes that are reweighted
        ([RATINGS[0], "count", "continuous"], 1, "probit", ["factors_on"], True),  # nodes that move
        (["continuous"] * 5, 2, "logit", ["factors_on"], True),  # no nodes
    ],
)
@pytest.mark.slow
def test_the_family_has_the_gradient_and_the_scores_of_a_grid(types, q, link, effects, moving):
    fields = ["intercepts", "thresholds", "residual_variances"]
    params = random_model(0, types, q, 2, fields, [FIELDS[name] for name in effects])
    params = params._replace(covariate_means=np.zeros(2))
    y, beside = random_people(params, 0, 70, link, known=True)
    normal = tuple(j for j, item in enumerate(params.items) if item.closed_form)
    structure = written(
        params.items,
        q,
        2,
        link=link,
        varying=Varying(tuple(range(len(types))), (), normal),
        known_groups=True,
        covariates=2,
        **{name: EFFECTS[name] for name in effects},
    )

    def function(vector):
        return np.log(brute_force(structure.coordinates.params(vector), y, link, 61, **beside))

    people = Sample(
        as_patterns(y, params.items), None, beside["covariates"], np.int8(beside["groups"])
    )
    rule = rule_of_size(q, 128 if structure.needs_nodes else 1)
    assert_exact(structure, params, people, function, rule, moving, within=1e-9)


@pytest.mark.parametrize(
    "q, k, nodes",
    [(1, 5, 64), (2, 2, 100), (3, 3, 512)],  # a spare tile; spare nodes; chunks of tiles
)
def test_tiles_give_the_value_of_the_exact_shape(q, k, nodes):
    patterns = np.random.default_rng(0).choice(np.int8([-1, 0, 1]), (200, 9), p=[0.1, 0.4, 0.5])
    structure, rule = binary_structure(9, q, k), rule_of_size(q, nodes)
    function = in_logs(structure, patterns, rule)
    assert_exact(structure, random_params(0, 9, q, k, 0.5), Sample(patterns), function, rule)


def test_chunks_of_tiles_turn_to_logs_for_an_improbable_pattern():
    params = random_params(0, 13, 2, 2, 0.5)._replace(intercepts=np.full(13, -90.0))
    structure, rule = binary_structure(13, 2, 2), rule_of_size(2, 1024)
    patterns = np.tri(14, 13, -1, dtype=np.int8)
    assert_exact(structure, params, Sample(patterns), in_logs(structure, patterns, rule), rule)
