"""What the sampler reads from a table's fixed values and ties, and which of them it refuses."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import Factored
from fmab_jax.model.items.base import Parameter
from fmab_jax.model.table.blocks import Block, Covariances, ItemValues, RootRows
from fmab_jax.model.table.entries import numbered
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable
from fmab_jax.specification.row_names import Words, named_rows

_ROUNDING = 1e-7


class Roles(NamedTuple):
    """How the entries of a model enter the prior."""

    first: Factored  # whether each is the first of a free parameter, which has its law alone
    direct: Factored  # whether the vector holds it as users see it, in a constrained block
    counted: np.ndarray  # (k, q): marks the variances of the distinct `direct` covariance matrices
    linked: np.ndarray  # (k, q): how many factors each may correlate with, through others too
    sharing: np.ndarray  # (k,): how many components have each one's slot for their share


@lru_cache(maxsize=256)
def roles_of(structure: ParameterTable) -> Roles:
    """Those of one table."""
    coordinates, q = structure.coordinates, structure.factors
    slots = joined(coordinates.slots)
    first, direct = np.zeros((2, len(slots)), bool)
    first[np.unique(slots, return_index=True)[1]] = True
    for block in constrained_blocks(structure):
        direct[block.places] = not isinstance(block, RootRows)
    firsts, directs = (split(x, coordinates.slots) for x in (first & (slots >= 0), direct))

    places = structure.positions.covariances.reshape(structure.components, q * q)
    matrices = np.hstack([structure.numbers[places], structure.values[places]])
    distinct = np.array([(matrices[:i] != x).any(1).all() for i, x in enumerate(matrices)])
    counted = distinct & directs.roots.any((1, 2)) & structure.free.covariances.any((1, 2))
    present = structure.present.covariances
    linked = np.linalg.matrix_power(present | present.mT | np.eye(q, dtype=bool), q)
    variances, shares = counted[:, None] & present.diagonal(0, 1, 2), coordinates.slots.log_weights
    return Roles(firsts, directs, variances, linked.sum(2), (shares[:, None] == shares).sum(1))


def constrained_blocks(structure: ParameterTable) -> list[Block]:
    """The blocks of the vector that are there because of fixed values and ties."""
    blocks = structure.coordinates.blocks
    return [block for block in blocks if isinstance(block, ItemValues | Covariances | RootRows)]


@lru_cache(maxsize=256)
def usual_means(structure: ParameterTable) -> np.ndarray:
    """(q,): the factors' means that bring the wholly fixed continuous items nearest to their own.

    A growth curve fixes its intercepts at 0, which can be many deviations from the answers.
    """
    fixed, free = structure.positions.of(structure.values), structure.free
    measured = np.array([item.has_units for item in structure.items])[structure.row_items]
    anchors = measured[:, None] & ~free.intercepts & ~free.loadings.any(2)
    movable = free.means.any(0) | structure.present.factor_regressions.any((0, 2))
    means, loadings = np.where(movable, 0, fixed.means[0]), fixed.loadings[anchors]
    wanted = -fixed.intercepts[anchors] - loadings @ means
    return means + np.linalg.lstsq(loadings * movable, wanted)[0]


def as_written(structure: ParameterTable, model: Factored) -> Factored:
    """`model` with the factors measured from their `usual_means`, and as the table has them.

    A regressed factor then has its intercept, its residual's root and its direct effects.
    """
    means, effects = model.means - usual_means(structure).astype(model.means.dtype), None
    if model.factor_regressions is None:
        return model._replace(means=means)
    system = np.eye(structure.factors, dtype=means.dtype) - model.factor_regressions
    if model.factor_effects is not None:
        effects = system @ model.factor_effects
    means = (system * means[..., None, :]).sum(-1)
    return model._replace(means=means, roots=system @ model.roots, factor_effects=effects)


def joined(model: Factored) -> np.ndarray:
    """All the entries of `model` along one last axis, as the blocks' `places` counts them."""
    leading = model.log_weights.shape[:-1]
    return np.concatenate([x.reshape(*leading, -1) for x in model if x is not None], axis=-1)


def split(entries: np.ndarray, like: Factored) -> Factored:
    """The inverse of `joined`, for one model."""
    places = iter(numbered(x.shape for x in like if x is not None))
    return Factored(*(x if x is None else entries[next(places)] for x in like))


def check_ties(structure: ParameterTable, words: Words) -> None:
    """Refuse the few ties for which the prior is not defined."""
    free, at, slots = structure.symmetries, structure.positions, structure.coordinates.slots
    model = at.of(structure.at(1 + np.sqrt(np.arange(structure.coordinates.size))))
    units = 1 + free.rescalable * np.arange(1, structure.factors + 1)
    mixture_alone = model._replace(
        means=(model.means + free.shiftable) / units,
        covariances=model.covariances / np.outer(units, units),
    )
    broken = np.flatnonzero(abs(structure.departures(mixture_alone)) > _ROUNDING)
    if len(broken):
        raise ModelError(
            f"sample has no prior for the tie of {named_rows(structure, words, broken)}, while "
            "the origin or unit of their factor is arbitrary. Set those by fixing other rows, "
            "or use fit."
        )
    _check_shape(structure, words)
    if structure.regressed and free.rescalable.any():
        raise ModelError(
            "sample has no prior for regressions among factors while a factor's unit is arbitrary. "
            "Fix one loading or the variance of each factor, or use fit."
        )
    diagonal = np.eye(structure.factors, dtype=bool)
    of_covariances = slots.roots[roles_of(structure).first.roots & ~diagonal]
    for slot in np.intersect1d(of_covariances, slots.roots[:, diagonal])[:1]:
        raise ModelError(
            "sample has no prior for a variance that is tied to an earlier covariance: "
            f"{named_rows(structure, words, at.covariances[slots.roots == slot])}. Clear their "
            "label, or use fit."
        )


def _check_shape(structure: ParameterTable, words: Words) -> None:
    at, numbers = structure.positions, structure.numbers
    rows = np.hstack([at.skewness, at.floor, at.ceiling])
    tied = (numbers[rows] != FIXED) & ((numbers[rows, None] == numbers).sum(1) > 1)
    if tied.any():
        raise ModelError(
            f"sample has no prior for the tie of {named_rows(structure, words, rows[tied])}. "
            "Clear their label, or use fit."
        )
    given = at.skewness[structure.values[at.skewness] != 0]
    if len(given) and (structure.free.skewness.any() or structure.symmetries.rescalable.any()):
        raise ModelError(
            f"sample has no prior for a model that fixes {named_rows(structure, words, given)} "
            "while a factor's skewness or unit is free. Free it, fix it at 0, or use fit."
        )


def make_exact(draws: Any, table: ParameterTable) -> None:
    """Take the rounding out of the fixed values and ties of `draws`, in the units of `table`."""
    leaders: dict[int, np.ndarray] = {}
    for name, places in _places(table):
        if name not in draws:
            continue
        values = draws[name].to_numpy()
        places = places if places.ndim == values.ndim - 2 else places[0]
        for index in map(tuple, np.argwhere(places >= 0)):
            row, column = places[index], values[:, :, *index]
            if table.numbers[row] == FIXED:
                column[:] = table.values[row]
            else:
                column[:] = leaders.setdefault(table.numbers[row], column)


def _places(table: ParameterTable) -> Iterator[tuple[str, np.ndarray]]:
    """The row of each entry of the fields of `Params`, or -1. Items' fields are by component."""
    at, intercepts = table.positions, table.positions.intercepts.T.copy()
    most = max(item.n_values for item in table.items)
    own: dict[Parameter, np.ndarray] = {}
    for batch in batches(table.items):
        if (parameter := batch.item.parameter) is not None:
            places = at.ancillary[batch.ancillary]
            if not batch.item.has_intercept:
                places = np.concatenate([at.intercepts[batch.rows], places])
                intercepts[:, batch.rows] = -1
            own.setdefault(parameter, np.full((*intercepts.shape, most), -1))
            own[parameter][:, batch.rows[0], : len(places)] = places.T
    yield "intercepts", intercepts
    yield "loadings", at.loadings.swapaxes(0, 1)
    for parameter, places in own.items():
        yield parameter.field, places if parameter.several else places[..., 0]
    yield "weights", at.shares
    if not table.regressed:  # or else the draws hold the implied ones, which are no rows
        yield "means", at.means
        yield "covariances", _mirrored(at.covariances)
        yield "factor_effects", at.factor_effects
    yield "item_effects", at.item_effects.swapaxes(0, 1)
    yield "residual_covariances", _mirrored(at.residual_covariances)
    for name in "membership_effects", "factor_regressions", "skewness", "floor", "ceiling":
        yield name, getattr(at, name)


def _mirrored(places: np.ndarray) -> np.ndarray:
    return np.where(np.tri(places.shape[-1]), places, places.mT)
