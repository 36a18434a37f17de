"""A fitted model as rows for users. They refer to people whose covariates are 0."""

from collections import Counter

import numpy as np

from fmab_jax.model.params import Params
from fmab_jax.model.table.entries import Entries, at_covariates, shifted
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable
from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import component_labels
from fmab_jax.specification.row_names import Words
from fmab_jax.specification.rows import Row

_ROUNDING = 1e-9


def rows_of(structure: ParameterTable, params: Params, words: Words) -> tuple[Row, ...]:
    """The table of a model with these `params`. Loadings and effects fixed at 0 are left out."""
    values, free = at_zero(structure, params).raveled(), structure.numbers != FIXED
    values = np.where(free, values, structure.values)
    free &= ~_standardised(structure, values)
    labels, listed = _labels(structure), structure.present.raveled()
    listed[np.append(structure.positions.means, structure.positions.covariances)] = True
    listed[np.append(structure.positions.intercepts, structure.positions.ancillary)] = True
    listed[structure.positions.shares] = structure.components > 1
    known = [(row, places) for row, places in words.rows() if listed[places].any()]
    higher = {
        name
        for name, loaded in zip(words.factors, structure.pattern.T, strict=True)
        if not loaded.any()
    }
    rows = [
        Row(*_as_declared(row, higher), component, bool(free[at]), float(values[at]), labels[at])
        for i, component in enumerate(component_labels(words.coding, structure.components))
        for row, places in known
        if listed[at := places[i]] or row.op == ops.LOADING
    ]
    if structure.link != "logit":
        rows.append(Row(ops.LINK, ops.SETTING, structure.link, rows[0].component, free=False))
    return (*rows, *(Row(*equation, free=False) for equation in structure.equations))


def _as_declared(row: Row, higher: set[str]) -> tuple[str, str, str]:
    """A regression on a factor that has no items is written with "=~", which declares it."""
    if row.op == ops.EFFECT and row.rhs in higher:
        return row.rhs, ops.LOADING, row.lhs
    return row.lhs, row.op, row.rhs


def at_zero(structure: ParameterTable, params: Params) -> Entries:
    """The values at covariates of 0, with the means that are 0 by convention at 0 there too."""
    entries, free = structure.entries_of(params), structure.symmetries
    if params.covariate_means is None:
        return entries
    moved = at_covariates(entries, structure.items, -params.covariate_means)
    conventional = free.centred | (free.shiftable & (structure.components == 1))
    origin = (moved.means - entries.means) * conventional * (not structure.regressed)
    return shifted(moved, structure.items, origin)


def _standardised(structure: ParameterTable, values: np.ndarray) -> np.ndarray:
    """The rows that standardising fixes, as it does in a single component. It rounds `values`."""
    fixed, free, at = np.zeros(len(values), bool), structure.symmetries, structure.positions
    if structure.components == 1 and not (structure.regressed or structure.equations):
        identity = np.eye(structure.factors)
        chosen = np.diag(free.rescalable) | (structure.exploratory & free.rescalable)
        for places, usual in (
            (at.means[0, free.shiftable], 0),
            (at.covariances[0, chosen], identity[chosen]),
        ):
            fixed[places] = abs(values[places] - usual) < _ROUNDING
    values[fixed] = values[fixed].round() + 0.0
    return fixed


def _labels(structure: ParameterTable) -> list[str]:
    """The user's labels, and labels like lavaan's for the other rows that are tied."""
    at, names = structure.positions, np.where(structure.numbers == FIXED, -1, structure.numbers)
    if structure.covariance == "equal":  # which fixed variances could not show
        first = np.broadcast_to(at.covariances[0], at.covariances.shape)
        pivots = (structure.values[first] != 0) & (names[first] < 0)
        names[at.covariances[pivots]] = len(names) + first[pivots]
    uses = Counter(names.tolist())
    uses.update(names[[at.floor, at.ceiling]].tolist() * (structure.components - 1))
    users_labels = structure.labels or [""] * len(names)
    return [
        label or (f".p{name + 1}." if name >= 0 and uses[name] > 1 else "")
        for name, label in zip(names.tolist(), users_labels, strict=True)
    ]
