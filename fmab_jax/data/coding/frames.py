"""Ids and background columns in pandas."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.coding.missing_codes import blanked
from fmab_jax.data.coding.numeric_cells import NotANumber, numbers
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import clean_text, in_order, token

if TYPE_CHECKING:
    import pandas as pd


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
    for column in (blanked(raw, (missing or {}).get(raw)) for raw in columns):
        name = column.name
        while name in values:
            name += "_"
        if column.categorical and not isinstance(column.original, pd.Categorical):
            values[name] = _categories(column)
        else:
            values[name] = column.original if column.original is not None else _typed(column)
    frame = pd.DataFrame(values, copy=True)
    return frame if index is None else frame.set_axis(index)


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
        values = numbers(column)[column.codes]
    except NotANumber:
        gaps = np.array([len(str(cell)) < 12 and token(cell) is None for cell in column.levels])
        return np.where(gaps[column.codes], None, _texts(column))  # type: ignore[call-overload]
    is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if is_whole else values
