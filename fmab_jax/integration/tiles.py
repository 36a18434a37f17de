"""One shape for many models, so that those of a data set share their compiled programs.

Each component's nodes are cut into tiles of one width, and to the sweep a tile is a component with
a rule of its own. The numbers of components, factors and nodes are then data. A few tiles are swept
at once. Many are swept a chunk at a time and twice, first for each pattern's total mass.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.joint import joint, trusted
from fmab_jax.integration.likelihood import Blocks, fold, row_sums, value_and_gradient
from fmab_jax.integration.personal import is_personal
from fmab_jax.integration.quadrature import NO_MASS, Rule, padded
from fmab_jax.integration.reduced import Part, Reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.sample import Sample
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import matmul

_MOST_ANSWERS = 2**17  # with more, padding costs more than compiling
_WIDTH = 64  # nodes
_AT_ONCE = (1, 2, 3, 4, 6, 8, 12, 16)  # tiles
_CHUNK = 4  # tiles
_CAPACITY = 256  # chunks
_COMPONENTS, _FACTORS = 8, 3  # to which fewer are padded


class Tiles(NamedTuple):
    """A rule laid over every component."""

    owners: Array  # (chunks, tiles, padded components): 1 for each tile's component
    rule: Rule  # (chunks, tiles, width, ...), with padded factors
    used: Array  # how many chunks hold nodes


def shares_programs(model: Reduced, people: Sample) -> bool:
    """Whether to pad. It pays on a CPU, where shared tables serve a modest number of answers."""
    modest = people.patterns.size <= _MOST_ANSWERS and jax.default_backend() == "cpu"
    return modest and not is_personal(model, people)


def shared_route(route: Route) -> Route:
    """`route` without its skewness, which a table sees only as a further column of the nodes."""
    plain = replace(route, skewed=False)
    return route if any(item.closed_form for item in route.items) else plain


def padded_factors(factors: int) -> int:
    """The factors that a shared program has."""
    return max(factors, _FACTORS)


def tiled(rule: Rule, components: int, route: Route) -> Tiles | None:
    """The tiles of `rule`, in NumPy; None if they are too many for the `route`.

    Chunks need products, in which the masses of all have one scale.
    """
    width, q = 1 if rule.size == 1 else _WIDTH, rule.nodes.shape[1]
    rule, room = padded(rule, width), max(components, _COMPONENTS)
    each = rule.size // width
    count, chunks = components * each, 1
    together = room if width == 1 else next((size for size in _AT_ONCE if size >= count), 0)
    if not together:
        chunks, together = _CAPACITY, _CHUNK
        if not route.products or count > chunks * together:
            return None
    owners = np.zeros((chunks * together, room))
    nodes = np.zeros((len(owners), width, padded_factors(q)))
    log_weights = np.full((len(owners), width), NO_MASS)
    owners[np.arange(count), np.arange(count) // each] = 1
    nodes[:count, :, :q] = np.tile(rule.nodes.reshape(each, width, q), (components, 1, 1))
    log_weights[:count] = np.tile(rule.log_weights.reshape(each, width), (components, 1))
    owners, *fields = (
        x.reshape(chunks, together, *x.shape[1:]) for x in (owners, nodes, log_weights)
    )
    return Tiles(owners, Rule(*fields), np.int32(-(-count // together)))


def every_tiling(route: Route) -> Iterator[Tiles]:
    """Empty tiles of each shape that has a program of its own, smallest first."""
    for count in (*_AT_ONCE, _AT_ONCE[-1] + 1):
        if tiles := tiled(Rule(np.zeros((count * _WIDTH, 1)), np.zeros(count * _WIDTH)), 1, route):
            yield tiles


def resized(model: Reduced, components: int, terms: int) -> Reduced:
    """A NumPy `model` of tabulated items, padded with zeros or cut to these sizes."""

    def fitted(field: np.ndarray, *sizes: int) -> np.ndarray:
        result = np.zeros((*field.shape[: -len(sizes)], *sizes))
        common: tuple = (..., *map(slice, map(min, sizes, field.shape[-len(sizes) :])))
        result[common] = field[common]
        return result

    parts = (
        Part(
            fitted(x, components, terms),
            None if ancillary is None else fitted(ancillary, components, 1),
            None,
        )
        for x, ancillary, _ in model.tabulated
    )
    return model._replace(tabulated=tuple(parts), log_weights=fitted(model.log_weights, components))


def over_tiles(model: Reduced, blocks: Blocks, tiles: Tiles, route: Route) -> tuple[Array, Reduced]:
    """`value_and_gradient` of a model that was `resized` to suit the `tiles`."""

    def chunk(index: Array) -> tuple[Reduced, Rule]:
        return _regrouped(model, tiles.owners[index]), Rule(*(x[index] for x in tiles.rule))

    def swept(index: Array, totals: Array = None) -> tuple[Array, Reduced]:
        of_tiles, rule = chunk(index)
        value, gradient = value_and_gradient(of_tiles, blocks, rule, route, totals)
        return value, _regrouped(gradient, tiles.owners[index].T)

    if len(tiles.owners) == 1:
        return swept(0)

    def add_masses(index: Array, totals: Array) -> Array:
        joint_of = joint(*chunk(index), route)

        def step(totals: Array, people: Sample, block: Array) -> Array:
            total = totals[block] + row_sums(joint_of(people.patterns, None)[1])
            return jax.lax.dynamic_update_index_in_dim(totals, total, block, 0)

        return fold(step, totals, blocks)

    counts = blocks.people.counts
    totals = trusted(jax.lax.fori_loop(0, tiles.used, add_masses, jnp.zeros_like(counts)), counts)

    def add_gradient(index: Array, sums: tuple[Array, Reduced]) -> tuple[Array, Reduced]:
        value, gradient = swept(index, totals)
        return value, jax.tree.map(jnp.add, sums[1], gradient)

    empty = jnp.zeros((), counts.dtype), jax.tree.map(jnp.zeros_like, model)
    return jax.lax.fori_loop(0, tiles.used, add_gradient, empty)


def _regrouped(model: Reduced, matrix: Array) -> Reduced:
    """`matrix` times the axis of the components."""
    tabulated = jax.tree.map(lambda x: (matrix[..., None] * x[:, :, None]).sum(3), model.tabulated)
    return model._replace(tabulated=tabulated, log_weights=matmul(matrix, model.log_weights))
