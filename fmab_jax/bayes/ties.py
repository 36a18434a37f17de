"""A table's fixed values and ties: those that `sample` refuses, and keeping the others exact."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fmab_jax.bayes.prior_roles import (
    roles_of,
)
from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.items.base import Parameter
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable
from fmab_jax.specification.row_names import Words, named_rows

_ROUNDING = 1e-7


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
            f"sample has no prior for the tie of {named_rows(words, broken)}, while "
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
            f"{named_rows(words, at.covariances[slots.roots == slot])}. Clear their "
            "label, or use fit."
        )


def _check_shape(structure: ParameterTable, words: Words) -> None:
    at, numbers = structure.positions, structure.numbers
    rows = np.hstack([at.skewness, at.floor, at.ceiling])
    tied = (numbers[rows] != FIXED) & ((numbers[rows, None] == numbers).sum(1) > 1)
    if tied.any():
        raise ModelError(
            f"sample has no prior for the tie of {named_rows(words, rows[tied])}. "
            "Clear their label, or use fit."
        )
    nonzero = at.skewness[structure.values[at.skewness] != 0]
    if len(nonzero) and (structure.free.skewness.any() or structure.symmetries.rescalable.any()):
        raise ModelError(
            f"sample has no prior for a model that fixes {named_rows(words, nonzero)} "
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
    by_parameter: dict[Parameter, np.ndarray] = {}
    for batch in batches(table.items):
        if (parameter := batch.item.parameter) is not None:
            places = at.ancillary[batch.ancillary]
            if not batch.item.has_intercept:
                places = np.concatenate([at.intercepts[batch.rows], places])
                intercepts[:, batch.rows] = -1
            by_parameter.setdefault(parameter, np.full((*intercepts.shape, most), -1))
            by_parameter[parameter][:, batch.rows[0], : len(places)] = places.T
    yield "intercepts", intercepts
    yield "loadings", at.loadings.swapaxes(0, 1)
    for parameter, places in by_parameter.items():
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
