"""Labelled and defined parameters, and the parameter table with their values and errors."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.model.items import parameters
from fmab_jax.model.params import ON_BOUND, Params
from fmab_jax.results.intervals import PROBABILITY, Intervals, intervals_of, variation_of
from fmab_jax.results.record import Record
from fmab_jax.specification import rows as ops
from fmab_jax.specification.expressions import evaluate, names_in
from fmab_jax.specification.rows import Row, frame_of

if TYPE_CHECKING:
    import pandas as pd

DEFINED = "defined"  # in place of a kind of estimate
_UNBOUNDED = (-math.inf, math.inf)


def named_values(rows: Sequence[Row]) -> dict[str, float]:
    """The value of each label, and of each parameter that := defines."""
    values = {row.label: row.value for row in rows if row.label}
    waiting = [row for row in rows if row.op == ops.DEFINED]
    while waiting:  # a table may list a definition before those that it uses
        row = next((x for x in waiting if values.keys() >= {*names_in(x.rhs)}), waiting[0])
        values[row.lhs] = float(evaluate(row.rhs, values))
        waiting.remove(row)
    return values


def defined_estimates(fit: Record, uncertainty: Any = None) -> list[dict[str, Any]]:
    """One record for each defined parameter: its name, its value and, if asked, its error."""
    names = [row.lhs for row in (fit._rows() if fit._table else ()) if row.op == ops.DEFINED]
    if not names:
        return []

    def values(params: Params) -> list[float]:
        return [*map(named_values(fit._rows(params)).__getitem__, names)]

    columns: dict[str, Any] = {"name": names, "estimate": values(fit.params)}
    if uncertainty is not None:
        columns |= intervals_of(fit, uncertainty, values)._asdict()
    records = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return [{"parameter": DEFINED, **record} for record in records]


def parameter_table(fit: Record, uncertainty: Any) -> "pd.DataFrame":
    """`Fit.parameter_table`."""
    rows = _with_defined_values(fit._rows())
    if uncertainty is None:
        return frame_of(rows)

    def values(params: Params) -> list[float]:
        return [row.value for row in _with_defined_values(fit._rows(params))]

    bounds = tuple(np.transpose([_bounds(row) for row in rows]))
    intervals = intervals_of(fit, uncertainty, values, bounds)  # type: ignore[arg-type]
    if (variation := variation_of(fit, uncertainty)) and variation.undefined():
        intervals = Intervals(*np.where([_rests_on_bound(row) for row in rows], np.nan, intervals))
    return frame_of(rows).assign(**intervals._asdict())


def _with_defined_values(rows: Sequence[Row]) -> list[Row]:
    values = named_values(rows)
    return [row._replace(value=values[row.lhs]) if row.op == ops.DEFINED else row for row in rows]


def _bounds(row: Row) -> tuple[float, float]:
    if row.op == ops.COVARIANCE:
        return (0, math.inf) if row.lhs == row.rhs else _UNBOUNDED
    bounds = {parameter.op: parameter.bounds for parameter in parameters().values()} | {
        ops.SHARE: PROBABILITY
    }
    return bounds.get(row.op, _UNBOUNDED)


def _rests_on_bound(row: Row) -> bool:
    able = (parameter.op for parameter in parameters().values() if parameter.reaches_bound)
    return row.free and row.op in able and row.value < _bounds(row)[0] + ON_BOUND
