"""Columns that are not items, as numbers, as ids and as the background frame."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import clean_text, in_order, name_key, token

if TYPE_CHECKING:
    import pandas as pd


class AmbiguousNumber(ValueError):
    """Text such as 1,234 that may have a decimal mark or a thousands separator."""


def numbers(column: Column, *, whole: bool | None = None) -> np.ndarray:
    """The column as float64 with NaN for gaps. `whole` settles whether 1,234 is a whole number.

    Raises ValueError with the cell that is no number, or `AmbiguousNumber`.
    """
    present = np.flatnonzero(column.frequencies)
    values = np.full(len(column.levels), np.nan)
    cells = np.asarray(column.levels, dtype=getattr(column.levels, "dtype", object))[present]
    try:
        values[present] = cells.astype(float)
        dotted = cells.dtype == object and all(
            _is_grouped(cell, ".") for cell in cells if isinstance(cell, str) and "." in cell
        )
        plain = not dotted
    except (TypeError, ValueError):
        plain = False
    if not plain:
        texts = (_compact(c) for c in cells if isinstance(c, str) and token(c))
        mark = _decimal_mark(texts, whole)
        values[present] = [_number(cell, mark) for cell in cells]
    if column.missing:
        values[[i for i in present if (token(column.levels[i]) or "") in column.missing]] = np.nan
    return values[column.codes]


def _compact(cell: str) -> str:
    """A number's text with a plain minus sign, and no blanks or apostrophes between thousands."""
    return re.sub("[ ']", "", name_key(cell)).replace("−", "-")


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", text) is not None


def _decimal_mark(texts: Any, whole: bool | None) -> str:
    doubtful, has_tens = "", False
    for text in texts:
        marks = re.findall("[.,]", text)
        if not re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?|[+-]?inf(inity)?", text):
            raise ValueError(text)
        if not marks:
            has_tens |= len(text) > 1
        elif len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        elif _is_grouped(text, marks[-1]):
            doubtful = text
        else:
            return marks[-1]
    mark, other = (",", ".") if "," in doubtful else (".", ",")
    if doubtful and whole is None and (mark == "," or has_tens):
        raise AmbiguousNumber(doubtful)
    return other if doubtful and whole and (mark == "," or has_tens) else mark


def _number(cell: Any, mark: str) -> float:
    if token(cell) is None:
        return np.nan
    text = cell
    if isinstance(cell, str):
        text, grouping = _compact(cell), "," if mark == "." else "."
        integer, _, fraction = text.partition(mark)
        if grouping in integer and not _is_grouped(integer, grouping):
            raise ValueError(cell)
        text = integer.replace(grouping, "") + (f".{fraction}" if fraction else "")
    try:
        return float(text)
    except (TypeError, ValueError):
        raise ValueError(clean_text(cell)) from None


def _texts(column: Column) -> np.ndarray:
    """The cells as tidy text, None where blank."""
    plain = all(type(cell) is str and cell.isalnum() and cell.isascii() for cell in column.levels)
    texts = column.levels if plain else [clean_text(cell) or None for cell in column.levels]
    return np.array(texts, object)[column.codes]


def as_index(column: Column) -> pd.Index:
    """The ids. Text becomes integers only if nothing is lost, so 007 stays 007."""
    import pandas as pd

    if column.original is not None:
        index = pd.Index(column.original, name=column.name)
        exact = index.dtype.kind == "f" and bool(((index % 1 == 0) & (abs(index) < 2**53)).all())
        return index.astype("int64") if exact else index
    ids = pd.Index(_texts(column), name=column.name, dtype="str")
    if ids.dropna().str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return ids.astype("int64[pyarrow]").astype("Int64" if ids.hasnans else "int64")
    return ids


def as_frame(
    columns: Sequence[Column],
    index: pd.Index | None,
    missing: Mapping[Column, Set[str]] | None = None,
) -> pd.DataFrame | None:
    """The background variables, with each column's tokens in `missing` left blank."""
    if not columns:
        return None
    import pandas as pd

    values: dict[str, Any] = {}
    for column in columns:
        name = column.name
        while name in values:
            name += "_"
        if codes := (missing or {}).get(column):
            column = _blanked(column, codes)
        if column.categorical and not isinstance(column.original, pd.Categorical):
            values[name] = _categories(column)
        else:
            values[name] = column.original if column.original is not None else _typed(column)
    frame = pd.DataFrame(values, copy=True)
    return frame if index is None else frame.set_axis(index)


def _blanked(column: Column, codes: Set[str]) -> Column:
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


def _categories(column: Column) -> pd.Categorical:
    """The codes that occur, in their order and under their labels."""
    import pandas as pd

    tokens = [token(cell) for cell in column.levels]
    cells = {tokens[i]: column.levels[i] for i in np.flatnonzero(column.frequencies)}
    codes = in_order(code for code in cells if code is not None and code not in column.missing)
    texts = [column.label_texts.get(code) or clean_text(cells[code]) for code in codes]
    uses = Counter(texts)
    names = [t if uses[t] == 1 else f"{t} ({c})" for t, c in zip(texts, codes, strict=True)]
    position: dict[str | None, int] = {code: i for i, code in enumerate(codes)}
    rows = np.array([position.get(value, -1) for value in tokens])[column.codes]
    return pd.Categorical.from_codes(rows, pd.Index(names), ordered=bool(column.order))


def _typed(column: Column) -> np.ndarray:
    try:
        values = numbers(column)
    except ValueError:
        gaps = np.array([len(str(cell)) < 12 and token(cell) is None for cell in column.levels])
        return np.where(gaps[column.codes], None, _texts(column))  # type: ignore[call-overload]
    is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if is_whole else values
