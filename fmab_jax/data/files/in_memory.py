"""Arrays, frames and lists -> the raw table."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.files.table import Column, Table, check_size, default_names
from fmab_jax.data.files.values import clean_text, token
from fmab_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_GAP = -128
_BYTE_LEVELS = [*range(128), None, *range(-127, 0)]  # what each int8, viewed as uint8, stands for
_BLOCK_CELLS = 1 << 16  # a block of float64 stays in the processor's cache


def is_pandas(source: Any, kind: str) -> bool:
    """`isinstance` that does not import pandas."""
    return "pandas" in sys.modules and isinstance(source, getattr(sys.modules["pandas"], kind))


def from_memory(source: Any, *, all_items: bool) -> Table:
    """The table in an object. `all_items`: an array's columns will all be items."""
    if is_pandas(source, "DataFrame"):
        return from_pandas(source)
    if is_pandas(source, "Series"):
        check_size(1, len(source))
        return from_pandas(source.to_frame().T)
    if hasattr(source, "collect") and hasattr(source, "collect_schema"):  # a Polars LazyFrame
        source = source.collect()
    if hasattr(source, "to_pandas") and hasattr(source, "schema"):  # Polars and Arrow
        check_size(*source.shape)
        return from_pandas(exact_frame(source), keep_index=False)
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if isinstance(source, list | tuple):
        return _from_rows(source, all_items)
    if hasattr(source, "shape"):
        return _from_array(source, all_items)
    raise DataError(
        f"Cannot read answers from {type(source).__name__}. Pass an array, a pandas or Polars "
        "frame, a list of rows or the path of a file."
    )


def exact_frame(source: Any) -> pd.DataFrame:
    """An Arrow table or a Polars frame in pandas, which would round long integers beside a null."""
    import pandas as pd

    frame = source.to_pandas()
    for name, series in frame.items():
        if series.dtype == np.float64 and series.abs().max() >= 2**53:
            cells = source.select([str(name)]).to_pandas(integer_object_nulls=True).iloc[:, 0]
            if cells.dtype == object:
                frame[name] = pd.array(cells.tolist())
    return frame


def from_pandas(frame: pd.DataFrame, *, keep_index: bool = True) -> Table:
    import pandas as pd

    check_size(*frame.shape)
    columns = []
    for label, series in frame.items():
        parts = label if isinstance(label, tuple) else (label,)
        name = "_".join(filter(None, map(clean_text, parts)))
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
            column = _numeric_columns(series.to_numpy()[:, None], [name])[0]
        else:
            try:
                codes, levels = pd.factorize(series)
                column = Column(name, [None, *levels.tolist()], (codes + 1).astype(np.int32))
            except (TypeError, NotImplementedError):  # cells that are lists, say
                column = Column.of(name, series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            column.categorical = True
            declared = series.dtype.categories if series.dtype.ordered else ()
            column.order = tuple(dict.fromkeys(filter(None, map(token, declared))))
        column.original = series.array
        columns.append(column)
    named = list(frame.columns) != list(range(len(columns)))
    index = frame.index if keep_index else None
    return Table(columns, len(frame), named=named, bare=not named, index=index)


def _from_mapping(source: Mapping[Any, Any]) -> Table:
    """A dict of columns, or of single answers (one row)."""
    if source and all(is_pandas(v, "Series") or isinstance(v, Mapping) for v in source.values()):
        return from_pandas(lined_up(source))
    cells = [value if _is_row(value) else [value] for value in source.values()]
    lengths = sorted({len(column) for column in cells})
    if len(lengths) > 1:
        raise DataError(f"The columns differ in length, from {lengths[0]} to {lengths[-1]}.")
    n_rows = max(lengths, default=0)
    check_size(n_rows, len(cells))
    names = map(clean_text, source)
    return Table([Column.of(*pair) for pair in zip(names, cells, strict=True)], n_rows)


def lined_up(source: Any) -> pd.DataFrame:
    """Labelled rows or columns, lined up by their labels."""
    import pandas as pd

    try:
        return pd.DataFrame(source)
    except (ValueError, TypeError, pd.errors.InvalidIndexError) as error:
        raise DataError(f"The answers cannot be lined up by their labels: {error}.") from error


def _is_row(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _from_rows(rows: Sequence[Any], all_items: bool) -> Table:
    check_size(len(rows), 0)
    if rows and all(is_pandas(row, "Series") for row in rows):
        return from_pandas(lined_up(list(rows)))
    if rows and all(hasattr(row, "_asdict") for row in rows):
        rows = [row._asdict() for row in rows]
    if rows and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        check_size(len(rows), len(names))
        return _from_mapping({name: [row.get(name) for row in rows] for name in names})
    if not any(map(_is_row, rows)):
        rows = [rows]
    width = len(rows[0]) if _is_row(rows[0]) else 1
    check_size(len(rows), width, all_items=all_items)
    for i, row in enumerate(rows):
        if not _is_row(row) or isinstance(row, Mapping | set):
            raise DataError(f"Row {i + 1} is not a list of answers, as the other rows are.")
        if len(row) != width:
            raise DataError(
                f"Row {i + 1} has {len(row)} answers and row 1 has {width}. "
                "Write None for a missing answer."
            )
    lists = (row.tolist() if hasattr(row, "tolist") else row for row in rows)
    pairs = zip(default_names(width), zip(*lists, strict=True), strict=True)
    return Table([Column.of(*pair) for pair in pairs], len(rows), named=False, bare=True)


def _from_array(source: Any, all_items: bool) -> Table:
    shape = tuple(source.shape)
    if len(shape) == 1 and getattr(getattr(source, "dtype", None), "names", None):
        return _from_mapping({name: source[name] for name in source.dtype.names})
    if len(shape) not in (1, 2):
        raise DataError(f"The answers have shape {shape}; they must be rows × items.")
    n_rows, width = shape if len(shape) == 2 else (1, *shape)
    check_size(n_rows, width, all_items=all_items)
    try:
        array = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    except (TypeError, RuntimeError) as error:
        raise DataError(
            f"The answers in this {type(source).__name__} cannot be turned into a NumPy array. "
            "Read data outside jit, grad and vmap."
        ) from error
    array, names = array.reshape(n_rows, width), default_names(width)
    if array.dtype.kind in "biuf":
        columns = _numeric_columns(array, names)
    else:
        columns = [Column.of(name, array[:, j].tolist()) for j, name in enumerate(names)]
    if np.ma.is_masked(source):
        for column, mask in zip(columns, source.mask.reshape(n_rows, width).T, strict=True):
            column.codes = np.where(mask, np.int32(len(column.levels)), column.codes)
            column.levels, column.original = [*column.levels, None], None
    return Table(columns, n_rows, named=False, bare=True)


def _numeric_columns(array: np.ndarray, names: Sequence[str]) -> list[Column]:
    """Columns of small whole numbers become one byte a cell, a block of rows at a time."""
    n_rows, width = array.shape
    small, exact = np.empty((width, n_rows), np.int8), np.ones(width, bool)
    step = max(1, _BLOCK_CELLS // max(width, 1))
    for start in range(0, n_rows, step):
        block = array[start : start + step]
        with np.errstate(invalid="ignore"):
            cast = block.astype(np.int8)
        fits = (cast == block) & (cast != _GAP)
        if array.dtype.kind == "f" and (gaps := np.isnan(block)).any():
            cast = cast * ~gaps + gaps * np.int8(_GAP)
            fits |= gaps
        if not fits.all():
            exact &= fits.all(axis=0)
        small[:, start : start + step] = cast.T
    byte_levels = [False, True] if array.dtype.kind == "b" else _BYTE_LEVELS
    columns = []
    for j, name in enumerate(names):
        if exact[j]:
            columns.append(Column(name, byte_levels, small[j].view(np.uint8), array[:, j]))
        else:
            levels, codes = np.unique(array[:, j], return_inverse=True)
            codes = codes.astype(np.min_scalar_type(min(len(levels), 2**32 - 1)))
            columns.append(Column(name, levels, codes, array[:, j]))
    return columns
