"""Codes for a missing value: those that were declared, and cells that look like one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import in_order, shown, token
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, option

if TYPE_CHECKING:
    pass


_MISSING_CODE = re.compile(r"-\d|-?(9+[6-9]?|7{2,}|8{2,})(\.9+)?")
_CLOSE = 3  # a number no further than this from the others is never taken for a missing code
_UNKNOWN_RANGE = (0, 100)  # stands in for the other numbers, where there are too few to tell


def missing_tokens(missing: Any) -> frozenset[str]:
    """Every code in a `missing=` option, whichever column it is for."""
    groups = missing.values() if isinstance(missing, Mapping) else [missing]
    return frozenset(t for group in groups for t in map(token, as_list(group)) if t is not None)


def declared_missing(table: Table, missing: Any) -> dict[Column, frozenset[str]]:
    """The missing codes of each column: the file's, and the user's by code or by label."""
    by_column = dict.fromkeys(table.columns, missing)
    if isinstance(missing, Mapping):
        by_column = dict.fromkeys(by_column) | {
            table.find(k, "missing"): missing[k] for k in missing
        }
    tokens = {column: missing_tokens(codes) for column, codes in by_column.items()}
    return {
        column: codes | column.missing | {c for c, label in column.labels.items() if label in codes}
        for column, codes in tokens.items()
    }


def background_missing(
    table: Table, missing: Any, columns: Sequence[Column]
) -> dict[Column, frozenset[str]]:
    """The missing codes of those of these background columns that a dict of codes names."""
    if not isinstance(missing, Mapping):
        return {}
    named, declared = {table.find(k, "missing") for k in missing}, declared_missing(table, missing)
    return {column: declared[column] for column in columns if column in named}


def first_row(column: Column, value: str) -> int:
    """Where a value first stands, counted from 1."""
    levels = [i for i in np.flatnonzero(column.frequencies) if token(column.levels[i]) == value]
    return int(np.argmax(np.isin(column.codes, levels))) + 1


def bad_cell(
    column: Column, cell: Any, problem: str, advice: str = "recode it", *, everywhere: bool = False
) -> DataError:
    """The refusal of one cell. Unless `everywhere`, its remedy touches no other column."""
    value = token(cell) or ""
    missing = option("missing", value if everywhere else {column.name: value})
    return DataError(
        f"Column {column.name!r} holds {shown(value)} in data row {first_row(column, value)}, "
        f"{problem}. If that stands for a missing value, leave it blank, or read the data with "
        f"{missing}; if not, {advice}."
    )


def likely_missing_codes(values: np.ndarray) -> list[str]:
    """Numbers such as -99 or 999 that lie far from the others, or are alone in being negative."""
    values = np.unique(values[~np.isnan(values)])
    ends = {*values[:10].tolist(), *values[-10:].tolist()}
    codes = {value: text for value in ends if _MISSING_CODE.fullmatch(text := token(value) or "")}
    rest = values[~np.isin(values, list(codes))]
    lowest, highest = (rest[0], rest[-1]) if len(rest) >= 3 else _UNKNOWN_RANGE
    margin = max(highest - lowest, _CLOSE)
    floor = lowest - margin if lowest < 0 else max(lowest - margin, min(lowest - _CLOSE, 0))
    return in_order(codes[value] for value in codes if not floor <= value <= highest + margin)


def blanked(column: Column, codes: Set[str] | None) -> Column:
    """The column with these missing codes left blank."""
    if not codes:
        return column
    import pandas as pd

    gaps = np.array([token(cell) in codes for cell in column.levels], bool)
    levels = [None if gap else cell for gap, cell in zip(gaps, column.levels, strict=True)]
    original = column.original
    if isinstance(original, pd.Categorical):
        original = original.remove_categories([c for c in original.categories if token(c) in codes])
    elif original is not None and (rows := gaps[column.codes]).any():
        cells = pd.Series(original)  # text is typed afresh: it may be numbers but for the code
        original = None if cells.dtype.kind == "O" else cells.mask(rows).array
    return replace(column, levels=levels, original=original)


def warn_of_code(code: str, names: Sequence[str], notes: Notes, *, everywhere: bool) -> None:
    """Say that a likely missing code was taken as an answer."""
    start = f"Column {names[0]!r} holds" if len(names) == 1 else f"Columns {listing(names)} hold"
    advice = option("missing", code if everywhere else dict.fromkeys(names, code))
    notes.warn(
        f"{start} {shown(code)}, which was taken as an answer. If it stands for a missing one, "
        f"leave it blank, or read the data with {advice}."
    )
