"""The record that `read` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.data.coding.frames import as_frame
from fmab_jax.data.coding.item_coding import Coding, ItemCoding
from fmab_jax.data.coding.item_types import Reading
from fmab_jax.data.coding.missing_codes import blanked
from fmab_jax.data.coding.response_patterns import (
    MISSING,
    answered,
    as_floats,
    category_indices,
    distinct_rows,
    group_rows,
    total_weights,
)
from fmab_jax.data.files.in_memory import from_pandas
from fmab_jax.data.files.table import Column, former_names, locate
from fmab_jax.data.files.values import name_key
from fmab_jax.data.notes import Kind, Notes, without
from fmab_jax.data.survey.design import Design
from fmab_jax.data.survey.weights import WeightType, row_weights
from fmab_jax.errors import UnknownColumnError
from fmab_jax.phrases import listing, plural

if TYPE_CHECKING:
    import pandas as pd

_MOST_SPELLINGS = 10_000  # a column with more different cells is not kept as it was written


class AsRead(NamedTuple):
    """A `Data` before covariates split its patterns and empty categories were taken out."""

    patterns: np.ndarray
    row_pattern: np.ndarray
    row_weights: np.ndarray
    items: tuple[ItemCoding, ...]
    together: tuple[tuple[str, ...], ...] | None = None  # as `with_covariates` was given it


class Background:
    """The columns that are no items. Those of a text file need pandas only once they are used."""

    def __init__(
        self,
        columns: Sequence[Column] = (),
        index: pd.Index | None = None,
        missing: Mapping[Column, Set[str]] | None = None,
    ) -> None:
        self._source = columns, index, missing
        names = [column.name for column in columns]
        self.former_names = [
            dict(zip(map(str, names), row, strict=True)) for row in former_names(names)
        ]
        # Those that came as text, in which 1.10 is not yet 1.1.
        texts = [c for c in columns if c.original is None and not c.categorical]
        self.as_written = [column for column in texts if column.n_distinct <= _MOST_SPELLINGS]
        if any(column.original is not None for column in columns):
            _ = self.frame  # a copy, made before the user can change the original

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        frame, self._source = as_frame(*self._source), ((), None, None)
        if frame is None or not self.former_names:
            return frame
        from fmab_jax.data.former_names import with_former_names

        return with_former_names(frame, self.former_names)


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A `Data` holds the answers that `read` found, as distinct patterns with counts.

    `patterns[row_pattern]` gives the answers of each row.

    Attributes:
        item_names: The p items.
        patterns: (m, p) sorted, and distinct unless covariates or groups tell them apart. If all
            items have categories: int8 from 0 (1 is yes), with -1 for a gap. If any is
            continuous or a count: float64, with NaN for every gap.
        row_pattern: (n_rows,) each row's pattern.
        row_weights: (n_rows,) each row's weight; 0 for a row that is not in the analysis.
        counts: (m,) the total weight of each pattern.
        weight_type: "none", "count" or "survey".
        coding: Each item's type, and what its raw values mean.
        notes: How the data were read, and all that was assumed or left out.
        index: The ids or the frame's index, if any.
        dropped_items: Items that cannot be fitted and were taken out.
        design: The survey's clusters and strata, if any.
        subpopulation: (n_rows,) whether each row is in it, if one was given.
        covariates: (m, columns) each pattern's covariates, in a model that has some.
        groups: (m,) each pattern's known group or -1, in a model that has known groups.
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
    _background: Background = field(default_factory=Background)
    dropped_items: tuple[str, ...] = ()
    design: Design | None = None
    covariates: np.ndarray | None = None
    groups: np.ndarray | None = None
    as_read: AsRead | None = None
    subpopulation: np.ndarray | None = None

    @property
    def background(self) -> pd.DataFrame | None:
        """The columns that are not items, as a frame with the data's rows, or None if none are."""
        return self._background.frame

    @property
    def item_types(self) -> tuple[str, ...]:
        """The name of each item's type."""
        return tuple(item.type for item in self.coding.items)

    @property
    def categories(self) -> tuple[tuple[str, ...], ...]:
        """The labels of each item's categories, in order."""
        return tuple(item.labels for item in self.coding.items)

    @property
    def n(self) -> float:
        """The number of respondents: the total weight of the rows that have answers."""
        return float(self.counts.sum())

    @property
    def is_survey(self) -> bool:
        """Whether the data have survey weights, clusters or strata."""
        return self.weight_type == "survey" or self.design is not None

    @property
    def n_rows(self) -> int:
        """The number of rows, including those that are not in the analysis."""
        return len(self.row_pattern)

    def __repr__(self) -> str:
        weights = "" if self.weight_type == "none" else f", {self.weight_type} weights"
        return (
            f"Data({plural(self.n_rows, 'row')}, {plural(len(self.item_names), 'item')}, "
            f"{plural(len(self.patterns), 'pattern')}, n = {self.n:,.0f}{weights})"
        )


def assemble(
    answers: np.ndarray,
    coding: Coding,
    weights: np.ndarray | None,
    weight_type: str | None,
    notes: Notes,
    *,
    rows: np.ndarray | None = None,
    subpopulation: np.ndarray | None = None,
    **rest: Any,
) -> Data:
    """The record for coded answers; with `rows`, for `answers[rows]`."""
    patterns, row_pattern = distinct_rows(answers)
    if rows is not None:
        row_pattern = row_pattern[rows]
    # The empty pattern sorts first.
    has_answers = row_pattern != (-1 if answered(patterns[0]).any() else 0)
    if n_empty := len(has_answers) - int(np.count_nonzero(has_answers)):
        text = f"Empty rows: {n_empty:,} with no answer to any item add nothing to n."
        notes.append(Kind.EMPTY_ROWS.note(text))
    counted_in = has_answers if subpopulation is None else has_answers & subpopulation
    weights, kind = row_weights(weights, weight_type, counted_in, notes)
    rest |= _arrays(patterns, row_pattern, weights) | {"subpopulation": subpopulation}
    return Data(coding.item_names, weight_type=kind, coding=coding, notes=tuple(notes), **rest)


def background_column(data: Data, name: Any, role: str | None = None) -> Column:
    """A column of `data.background`, as its source wrote it unless it has been changed since.

    With the `role` of an option of `read`, it may also be given by its position.
    """
    known = [] if data.background is None else list(data.background.columns)
    if name_key(name) not in map(name_key, known):
        renamed = {
            name_key(old): new for row in data._background.former_names for new, old in row.items()
        }
        name = renamed.get(name_key(name), name)
    alike = [j for j, other in enumerate(known) if name_key(other) == name_key(name)]
    if data.background is None or not (role or (alike and isinstance(name, str))):
        why = " It is an item; leave it out of the items." if name in data.item_names else ""
        raise UnknownColumnError(
            f"The data have no background column {name!r}; they have "
            f"{listing(known, most=30) or 'none'}.{why}",
            name,
            (*map(str, known), *data.item_names),
        )
    position = locate(name, known, role) if role else min(alike, key=lambda j: known[j] != name)
    frame = data.background.iloc[:, [position]].reset_index(drop=True)
    codes = {entry.name: set(entry.codes) for entry in data.coding.background_missing}
    written = data._background.as_written
    for column in (blanked(c, codes.get(c.name)) for c in written if c.name in frame):
        if (unchanged := as_frame([column], None)) is not None and unchanged.equals(frame):
            return column
    return from_pandas(frame).columns[0]


def derived(
    data: Data, patterns: np.ndarray, row_pattern: np.ndarray, weights: np.ndarray, **changes: Any
) -> Data:
    """The same rows under other patterns, in a way that `restored` undoes."""
    before = AsRead(data.patterns, data.row_pattern, data.row_weights, data.coding.items)
    arrays = _arrays(patterns, row_pattern, weights)
    return replace(data, **arrays, as_read=data.as_read or before, **changes)


def restored(data: Data) -> Data:
    """The data with no covariates or groups, and with every category and weight as it was read."""
    if data.as_read is None:
        return data
    return replace(
        data,
        **_arrays(data.as_read.patterns, data.as_read.row_pattern, data.as_read.row_weights),
        coding=replace(data.coding, items=data.as_read.items, covariates=(), groups=None),
        notes=tuple(without(data.notes, Kind.COVARIATES, Kind.EMPTY_CATEGORIES)),
        covariates=None,
        groups=None,
        as_read=None,
    )


def _arrays(patterns: np.ndarray, row_pattern: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    arrays = {"patterns": patterns, "row_pattern": row_pattern, "row_weights": weights}
    arrays["counts"] = total_weights(row_pattern, weights, len(patterns))
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def without_empty_categories(data: Data) -> Data:
    """The data with the categories that somebody with a positive weight chose.

    A row of weight 0 that gave another answer has a gap there. Yes/no items keep both categories.
    """
    items, weighted = list(data.coding.items), data.counts > 0
    patterns, empty = data.patterns, dict[str, list[str]]()
    for j, item in enumerate(items):
        if item.reading is Reading.TWO or not item.labels:
            continue
        answers = category_indices(data.patterns[:, j])
        chosen = np.flatnonzero(np.bincount(answers[weighted] + 1)[1:]).tolist()
        if len(chosen) == len(item.labels):
            continue
        lookup = np.full(len(item.labels) + 1, MISSING, np.int8)  # the last entry serves gaps
        lookup[chosen] = range(len(chosen))
        patterns = patterns.copy() if patterns is data.patterns else patterns
        patterns[:, j] = (lookup if data.coding.has_categories else as_floats(lookup))[answers]
        items[j] = item.subset(chosen)
        lost = listing(label for c, label in enumerate(item.labels) if c not in chosen)
        empty.setdefault(lost, []).append(data.item_names[j])
    if not empty:
        return data
    beside = {"covariates": data.covariates, "groups": data.groups}
    extras = {name: array for name, array in beside.items() if array is not None}
    keys = [key for a in (patterns, *extras.values()) for key in a.reshape(len(a), -1).T]
    ranks, example = group_rows(keys, len(patterns))
    which = "; ".join(f"{lost} in {listing(names)}" for lost, names in empty.items())
    note = f"Unchosen categories: nobody in the analysis chose {which}."
    note += " The others keep their places."
    if any(item.empty for item in items):
        note += " A new person who gives such a rating is scored as its neighbour."
    return derived(
        data,
        patterns[example],
        ranks[data.row_pattern],
        data.row_weights,
        coding=replace(data.coding, items=tuple(items)),
        notes=(*data.notes, Kind.EMPTY_CATEGORIES.note(note)),
        **{name: array[example] for name, array in extras.items()},
    )
