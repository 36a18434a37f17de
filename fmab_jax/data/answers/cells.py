"""Applying a coding to the cells of a column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmab_jax.data.answers.coding import ItemCoding
from fmab_jax.data.answers.columns import AmbiguousNumber, numbers
from fmab_jax.data.answers.item_types import Reading
from fmab_jax.data.answers.patterns import MISSING, as_floats
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import is_number, listing, option, shown, token
from fmab_jax.errors import DataError


def code_answers(
    columns: Sequence[Column | None],
    codings: Sequence[ItemCoding],
    n_rows: int,
    idle: np.ndarray | bool = False,
) -> np.ndarray:
    """The answers, rows × items, stored by column. None is a column of gaps.

    In `idle` rows, which have no weight, a rating that the coding lacks is a gap, as in a fit.
    """
    compact = all(coding.reading.has_categories for coding in codings)
    gap = np.int8(MISSING) if compact else np.nan
    answers = np.full((n_rows, len(columns)), gap, order="F")
    for j, (column, coding) in enumerate(zip(columns, codings, strict=True)):
        if column is None:
            continue
        if coding.reading.has_categories:
            lookup = _categories(column, coding, idle)
            lookup = lookup if compact else as_floats(lookup)
        else:
            lookup = _numbers(column, coding)
        np.take(lookup, column.codes, out=answers[:, j], mode="clip")
    return answers


def first_row(column: Column, value: str) -> int:
    """Where a value first stands, counted from 1."""
    present = np.flatnonzero(column.frequencies).tolist()
    return _first_row_of(column, [i for i in present if token(column.levels[i]) == value])


def _first_row_of(column: Column, levels: Sequence[int]) -> int:
    return int(np.argmax(np.isin(column.codes, levels))) + 1


def _refusal(column: Column, levels: Sequence[int], problem: str) -> DataError:
    row = _first_row_of(column, levels)
    value = token(column.levels[column.codes[row - 1]]) or ""
    return DataError(
        f"Column {column.name!r} holds {shown(value)} in data row {row}, {problem}. If that stands "
        f"for a missing answer, declare it with {option('missing', value)}; if not, recode the "
        "column."
    )


def _categories(column: Column, coding: ItemCoding, idle: np.ndarray | bool) -> np.ndarray:
    """The category of each of the column's distinct cells."""
    meanings, lookup = coding.meanings(), np.full(len(column.levels), MISSING, np.int8)
    for level in np.flatnonzero(column.frequencies).tolist():
        value = token(column.levels[level])
        if value is None or value in coding.missing:
            continue
        label = column.labels.get(value, "")
        value = label if label in meanings and not is_number(label) else value
        if value in meanings:
            lookup[level] = meanings[value]
        elif coding.reading is Reading.TWO:
            raise _refusal(column, [level], f"but its coding is {coding.describe()}")
        elif not np.all((column.codes != level) | idle):
            problem = (
                f"a category that the model never saw: it has {listing(coding.labels, most=20)}"
            )
            raise _refusal(column, [level], problem)
    return lookup


def _numbers(column: Column, coding: ItemCoding) -> np.ndarray:
    """The number in each of the column's distinct cells."""
    used = column.frequencies > 0
    if isinstance(column.levels, np.ndarray) and column.levels.dtype.kind in "biuf":
        values = column.levels.astype(float)
        values[np.isin(values, [float(code) for code in coding.missing if is_number(code)])] = (
            np.nan
        )
    else:
        values = _parsed(column, coding)
    values = np.where(used, values, np.nan) + 0.0  # adding 0.0 turns -0.0 into 0.0
    faults = {"which is not a finite number": np.isinf(values)}
    if coding.reading is Reading.COUNTS:
        faults["but a count cannot be negative"] = values < 0
        faults["but a count is a whole number"] = values > np.floor(values)
    for problem, faulty in faults.items():
        if faulty.any():
            raise _refusal(column, np.flatnonzero(faulty).tolist(), problem)
    return values


def _parsed(column: Column, coding: ItemCoding) -> np.ndarray:
    used, gaps = column.frequencies > 0, {None, *coding.missing}
    cells = [
        cell if is_used and token(cell) not in gaps else None
        for cell, is_used in zip(column.levels, used, strict=True)
    ]
    distinct = replace(column, levels=cells, codes=np.arange(len(cells)), missing=frozenset())
    try:
        try:
            return numbers(distinct, whole=coding.reading is Reading.COUNTS or None)
        except AmbiguousNumber as error:
            if "," not in error.args[0]:
                return numbers(distinct, whole=False)
            raise
    except ValueError as error:
        words = [i for i, cell in enumerate(cells) if not any(map(str.isdigit, token(cell) or "0"))]
        named = [i for i, cell in enumerate(cells) if token(cell) == token(error.args[0])]
        problem = "which is not a number"
        if isinstance(error, AmbiguousNumber):
            problem = "whose comma may mark decimals or thousands"
        raise _refusal(column, words or named or np.flatnonzero(used).tolist(), problem) from None
