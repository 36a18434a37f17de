"""The record that `read` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.coding import Coding
from fmab_jax.data.patterns import MISSING, distinct_rows, total_weights
from fmab_jax.data.table import Notes
from fmab_jax.data.values import counted
from fmab_jax.data.weights import WeightType, row_weights

if TYPE_CHECKING:
    import pandas as pd

_EMPTY_ROWS, _WEIGHTS = "Empty rows:", "Weights:"


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Yes/no answers as distinct patterns with counts. `patterns[row_pattern]` gives the rows.

    Attributes:
        item_names: The p items.
        patterns: (m, p) int8, 1 for yes, 0 for no and -1 for missing; distinct and sorted.
        row_pattern: (n_rows,) each row's pattern.
        row_weights: (n_rows,) each row's weight; 0 for a row with no answers.
        counts: (m,) the total weight of each pattern.
        weight_type: "none", "count" or "survey".
        coding: Which raw values mean yes, no and missing.
        notes: How the data were read, and all that was assumed or left out.
        index: The ids or the frame's index, if any.
        background: The other columns, one row for each row of data, if any.
        dropped_items: Items that cannot be fitted and were taken out.
    """

    item_names: tuple[str, ...]
    patterns: np.ndarray
    row_pattern: np.ndarray
    row_weights: np.ndarray
    counts: np.ndarray
    weight_type: WeightType
    coding: Coding
    notes: tuple[str, ...] = ()
    index: pd.Index | None = None
    background: pd.DataFrame | None = None
    dropped_items: tuple[str, ...] = ()

    @property
    def n(self) -> float:
        """The number of respondents: the total weight of the rows that have answers."""
        return float(self.counts.sum())

    @property
    def n_rows(self) -> int:
        return len(self.row_pattern)

    def __repr__(self) -> str:
        weights = "" if self.weight_type == "none" else f", {self.weight_type} weights"
        return (
            f"Data({counted(self.n_rows, 'row')}, {counted(len(self.item_names), 'item')}, "
            f"{counted(len(self.patterns), 'pattern')}, n = {self.n:,.0f}{weights})"
        )


def assemble(
    answers: np.ndarray,
    coding: Coding,
    weights: np.ndarray | None,
    weight_type: str | None,
    notes: Notes,
    *,
    rows: np.ndarray | None = None,
    **rest: Any,
) -> Data:
    """The record for coded answers; with `rows`, for `answers[rows]`."""
    patterns, row_pattern = distinct_rows(answers)
    if rows is not None:
        row_pattern = row_pattern[rows]
    # The empty pattern sorts first.
    answered = row_pattern != (0 if (patterns[0] == MISSING).all() else -1)
    if n_empty := len(answered) - int(np.count_nonzero(answered)):
        notes.append(f"{_EMPTY_ROWS} {n_empty:,} with no answer to any item add nothing to n.")
    weights, kind = row_weights(weights, weight_type, answered, notes)
    counts = total_weights(row_pattern, weights, len(patterns))
    arrays = (patterns, row_pattern, weights, counts)
    for array in arrays:
        array.flags.writeable = False
    return Data(coding.item_names, *arrays, kind, coding, tuple(notes), **rest)


def revised(
    data: Data,
    positions: Sequence[int],
    *,
    weights: np.ndarray | None = None,
    weight_type: str | None = None,
) -> Data:
    """The same rows with the items at `positions`, and with other weights if any are given."""
    reweighted = weights is not None or weight_type is not None
    stale = (_EMPTY_ROWS, _WEIGHTS) if reweighted else (_EMPTY_ROWS,)
    if not reweighted and data.weight_type == "survey":
        stale = (_EMPTY_ROWS, _WEIGHTS)  # they are rescaled to the rows that remain
    if weights is None and "none" not in (data.weight_type, weight_type):
        weights, weight_type = data.row_weights, weight_type or data.weight_type
    new = assemble(
        np.asfortranarray(data.patterns[:, list(positions)]),
        data.coding.subset(positions),
        weights,
        weight_type,
        Notes(note for note in data.notes if not note.startswith(stale)),
        rows=data.row_pattern,
        index=data.index,
        background=data.background,
        dropped_items=data.dropped_items,
    )
    return replace(new, notes=tuple(dict.fromkeys(new.notes)))
