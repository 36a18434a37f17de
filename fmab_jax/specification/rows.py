"""The parameter table as users see it: rows in the words of lavaan, in a frame or a file."""

import math
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fmab_jax.data.files.formats import from_file
from fmab_jax.data.files.in_memory import is_pandas
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.values import is_number, name_key, token
from fmab_jax.data.notes import Notes
from fmab_jax.errors import ModelError
from fmab_jax.phrases import listing

if TYPE_CHECKING:
    import pandas as pd

LATENT = "component"  # stands for the components, unless they are the known groups of a column
LINK = "link"
LOADING, INTERCEPT, COVARIANCE, EFFECT, SHARE, SETTING = "=~", "~1", "~~", "~", "%", ":"
THRESHOLD, EQUAL, DEFINED = "|", "==", ":="
SKEWNESS = "skewness"
WITHIN = f": {LATENT}"  # follows the name of a column whose groups hold latent classes
_FLAGS = {"1": True, "0": False, "true": True, "false": False, "yes": True, "no": False}


class Row(NamedTuple):
    """One row. A `component` of None stands for all of them, which then share the parameter."""

    lhs: str
    op: str
    rhs: str = ""
    component: Any = None
    free: bool = True
    value: float = math.nan  # at which it is fixed, or else starts
    label: str = ""  # rows with the same are one parameter

    def __str__(self) -> str:
        words = repr(f"{self.lhs} {self.op} {self.rhs}".strip())
        return words if self.component is None else f"{words} in component {self.component}"


def frame_of(rows: Iterable[Row]) -> "pd.DataFrame":
    """The `rows` as a frame."""
    import pandas as pd

    return pd.DataFrame(list(rows), columns=Row._fields)


def rows_in(source: Any, option: str) -> tuple[Row, ...]:
    """The rows of a frame, a file, a list of records or a `Fit`, which was given as `option`."""
    if hasattr(source, "_rows"):
        return source._rows()
    if isinstance(source, list | tuple) and all(isinstance(row, Row) for row in source):
        return tuple(source)
    if isinstance(source, str | PathLike):
        source = _records_in(Path(source).expanduser())
    elif hasattr(source, "to_dicts"):  # Polars
        source = source.to_dicts()
    elif is_pandas(source, "DataFrame"):
        source = source.to_dict("records")
    if not isinstance(source, list) or not all(isinstance(row, Mapping) for row in source):
        text = ", or model text" if option == "model" else ""
        raise ModelError(
            f"{option} must be a Fit, or a table like that of `fit.parameter_table()`, as a frame "
            f"or a file{text}; got {type(source).__name__}."
        )
    if not source:
        raise ModelError(f"The table given as {option} has no rows.")
    return tuple(map(_checked, source))


def _records_in(path: Path) -> list[dict[str, Any]]:
    """A spreadsheet would run "=~" as a formula, so we write an apostrophe before such text."""
    columns = from_file(path, FileOptions(header=1), Notes()).columns
    cells = [[_unquoted(column.levels[code]) for code in column.codes] for column in columns]
    names = [column.name for column in columns]
    return [dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True)]


def _unquoted(cell: Any) -> Any:
    quoted = isinstance(cell, str) and cell[:2] in ("'=", "'+", "'-", "'@")
    return cell[1:] if quoted else cell


def _checked(record: Mapping[Any, Any]) -> Row:
    cells = {name_key(name): _text(cell) for name, cell in record.items()}
    if absent := [name for name in ("lhs", "op", "rhs", "free", "value") if name not in cells]:
        raise ModelError(
            f"The parameter table lacks the column(s) {listing(absent)}. Start from "
            "`fit.parameter_table()`, which has them all."
        )
    row = Row(
        cells["lhs"], cells["op"].replace(" ", ""), cells["rhs"], cells.get("component") or None
    )
    free, value = _FLAGS.get(cells["free"].lower()), token(cells["value"]) or ""
    if free is None:
        raise ModelError(f"In the row {row}, free must be True or False; got {cells['free']!r}.")
    if value and not (is_number(value) and math.isfinite(float(value))):
        raise ModelError(f"In the row {row}, value must be a finite number; got {value!r}.")
    if not (value or free or row.op in (SETTING, EQUAL, DEFINED)):
        raise ModelError(f"The row {row} is not free, so it needs a value.")
    return row._replace(free=free, value=float(value or "nan"), label=cells.get("label", ""))


def _text(cell: Any) -> str:
    """A cell as text. A blank of any kind is empty, and a whole number has no decimals."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float) and not cell.is_integer():
        return "" if math.isnan(cell) else repr(float(cell))
    return "" if cell is None or type(cell).__name__ == "NAType" else token(cell) or ""
