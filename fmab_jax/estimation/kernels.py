"""What is computed in one lane. Each function is pure, and is compiled for many lanes at once.

A lane's `data` are the four fields of a `Sample` in blocks, and then the `Constants`. Only GEM
knows the model's structure. The others see it `Reduced`, so models of one shape share them.
"""

from typing import Any, NamedTuple

import jax

from fmab_jax.estimation.gem.acceleration import accelerated_gem
from fmab_jax.integration.likelihood import Blocks, value_and_gradient
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.reduced import Reduced
from fmab_jax.integration.route import Route
from fmab_jax.integration.scores import Scorer
from fmab_jax.integration.tiles import Tiles, over_tiles
from fmab_jax.model.prior import Penalty
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import Array


class Constants(NamedTuple):
    """What is the same in every lane."""

    used: Array  # blocks that hold data
    rule: Rule | Tiles
    route: Route


def sweep(model: Reduced, *data: Any) -> tuple[Array, Reduced]:
    """The log-likelihood and its gradient."""
    blocks, rule, route = arranged(data)
    if isinstance(rule, Tiles):
        return over_tiles(model, blocks, rule, route)
    return value_and_gradient(model, blocks, rule, route)


def hessian_product(model: Reduced, along: Reduced, *data: Any) -> tuple[Array, Reduced, Reduced]:
    """`sweep`, and then the exact Hessian times a change of the `model`."""
    found, changes = jax.jvp(lambda model: sweep(model, *data), (model,), (along,))
    return *found, changes[1]


def scores(people: Sample, model: Reduced, rule: Rule, route: Route) -> Reduced:
    """Each one's gradient. Here a lane is a block of people."""
    return Scorer(model, rule, route)(people)


def gem(
    structure: ParameterTable,
    vector: Array,
    free: Array,
    iterations: Array,
    penalty: Penalty,
    *data: Any,
) -> tuple[Array]:
    """The vector after accelerated GEM, in which only its `free` loadings move."""
    loadings = structure.coordinates.entries(free).loadings[:, 0]
    shared = *arranged(data), penalty, structure
    return (accelerated_gem(vector, loadings, iterations, *shared).vector,)


def arranged(data: tuple) -> tuple[Blocks, Any, Route]:
    """A lane's `data`, as the likelihood takes them."""
    *people, constants = data
    return Blocks(Sample(*people), constants.used), constants.rule, constants.route
