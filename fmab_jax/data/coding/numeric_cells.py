"""The cells of a column as numbers, whatever their decimal mark and thousands separator."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fmab_jax.data.coding.missing_codes import bad_cell
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import clean_text, is_number, name_key, token


class NotANumber(ValueError):
    """A cell that cannot be read as a number, which is the exception's argument."""

    problem = "which is not a number"


class AmbiguousNumber(NotANumber):
    """Text such as 1,234 that may have a decimal mark or a thousands separator."""

    problem = "whose comma may mark decimals or thousands"


def numbers(
    column: Column, missing: Iterable[str] = (), *, whole: bool | None = None
) -> np.ndarray:
    """The number in each of the column's levels, with NaN for a gap. Raises `NotANumber`.

    `whole` settles whether 1,234 is a whole number.
    """
    present, gaps = np.flatnonzero(column.frequencies), {*missing, *column.missing}
    values = np.full(len(column.levels), np.nan)
    cells = np.asarray(column.levels, dtype=getattr(column.levels, "dtype", object))[present]
    if gaps and cells.dtype.kind not in "biuf":
        cells = np.where([token(cell) in gaps for cell in cells], np.array(None), cells)
    try:
        values[present] = cells.astype(float)
        dotted = cells.dtype == object and all(
            _is_grouped(cell, ".") for cell in cells if isinstance(cell, str) and "." in cell
        )
        plain = not dotted
    except (TypeError, ValueError):
        plain = False
    if not plain:
        mark = _decimal_mark([c for c in cells if isinstance(c, str) and token(c)], whole)
        values[present] = [_number(cell, mark) for cell in cells]
    values[np.isin(values, [float(code) for code in gaps if is_number(code)])] = np.nan
    return values + 0.0  # adding 0.0 turns -0.0 into 0.0


def measurements(
    column: Column, missing: Iterable[str] = (), *, counts: bool = False, everywhere: bool = False
) -> np.ndarray:
    """`numbers` for an item or a covariate. Refuses a cell that is not one, as `bad_cell`."""
    try:
        try:
            values = numbers(column, missing, whole=counts or None)
        except AmbiguousNumber as error:
            if "," in error.args[0]:
                raise
            values = numbers(column, missing, whole=False)
    except NotANumber as error:
        raise bad_cell(column, error.args[0], error.problem, everywhere=everywhere) from None
    faults = {"which is infinite, and not a finite number": np.isinf(values)}
    if counts:
        faults["but a count cannot be negative"] = values < 0
        faults["but a count is a whole number"] = values > np.floor(values)
    for problem, faulty in faults.items():
        if faulty.any():
            raise bad_cell(column, column.levels[faulty.argmax()], problem)
    return values


def _compact(cell: str) -> str:
    """A number's text with a plain minus sign, and no blanks or apostrophes between thousands."""
    return re.sub("[ ']", "", name_key(cell)).replace("−", "-")


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", text) is not None


def _decimal_mark(cells: Sequence[str], whole: bool | None) -> str:
    ambiguous, has_tens = "", False
    for cell in cells:
        text = _compact(cell)
        marks = re.findall("[.,]", text)
        if not re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?|[+-]?inf(inity)?", text):
            raise NotANumber(cell)
        if not marks:
            has_tens |= len(text) > 1
        elif len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        elif _is_grouped(text, marks[-1]):
            ambiguous = text
        else:
            return marks[-1]
    mark, other = (",", ".") if "," in ambiguous else (".", ",")
    if ambiguous and whole is None and (mark == "," or has_tens):
        raise AmbiguousNumber(ambiguous)
    return other if ambiguous and whole and (mark == "," or has_tens) else mark


def _number(cell: Any, mark: str) -> float:
    if token(cell) is None:
        return np.nan
    text = cell
    if isinstance(cell, str):
        text, grouping = _compact(cell), "," if mark == "." else "."
        integer, _, fraction = text.partition(mark)
        if grouping in integer and not _is_grouped(integer, grouping):
            raise NotANumber(cell)
        text = integer.replace(grouping, "") + (f".{fraction}" if fraction else "")
    try:
        return float(text)
    except (TypeError, ValueError):
        raise NotANumber(clean_text(cell)) from None
