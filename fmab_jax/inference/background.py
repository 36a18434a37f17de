"""Covariates and outcomes: from names, frames or arrays to numeric columns, one row a person."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.values import listing
from fmab_jax.data.weights import one_per_row
from fmab_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

MAX_LEVELS = 50


class Variable(NamedTuple):
    """A number, or a category given by its position in `levels`. NaN is missing."""

    name: str
    values: np.ndarray  # (n_rows,)
    levels: tuple[str, ...] = ()

    def columns(self, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """On `rows`: the levels that occur and an indicator of each, or no level and the number."""
        values = self.values[rows]
        present = np.unique(values)
        if len(present) < 2:
            raise DataError(f"{self.name!r} does not vary among the people who can be used.")
        if not self.levels:
            return [], values[:, None]
        if len(present) > MAX_LEVELS:
            raise DataError(
                f"{self.name!r} is not numeric and has {len(present):,} categories, past the limit "
                f"of {MAX_LEVELS}. Convert it to numbers, or merge categories."
            )
        return [self.levels[int(i)] for i in present], (values[:, None] == present).astype(float)


def variables(source: Any, data: Data, what: str) -> list[Variable]:
    """The columns of `source`: names in `data.background`, a frame, a Series or an array."""
    frame = _frame(source, data, what)
    if len(frame) != data.n_rows:
        raise DataError(
            f"The {what} have {len(frame):,} rows, but the data have {data.n_rows:,}. Give one "
            "row for each row of the data, those without answers included."
        )
    names = [f"{what[:-1]}{c + 1}" if isinstance(c, int) else str(c) for c in frame.columns]
    if not names or len(set(names)) < len(names):
        raise DataError(f"The {what} must be one or more columns with different names.")
    return [_variable(name, frame.iloc[:, j]) for j, name in enumerate(names)]


def _frame(source: Any, data: Data, what: str) -> "pd.DataFrame":
    import pandas as pd

    known = [] if data.background is None else list(data.background.columns)
    source = [source] if isinstance(source, str) else source
    if isinstance(source, list | tuple | pd.Index) and all(isinstance(x, str) for x in source):
        unknown = [name for name in source if name not in known]
        if not unknown and data.background is not None:
            return data.background[list(source)]
        if unknown and len(source) != data.n_rows:
            raise DataError(
                f"The data have no background column {listing(unknown)}; they have "
                f"{listing(known) if known else 'none'}. Pass data= with such columns, or give "
                f"the {what} as a frame or an array."
            )
    labelled = isinstance(source, pd.DataFrame | pd.Series)
    try:
        if hasattr(source, "to_pandas"):
            source = source.to_pandas()
        elif not labelled and not isinstance(source, Mapping | list | tuple | pd.Categorical):
            source = source if np.ma.isMaskedArray(source) else np.asarray(source)
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {what} must be column names, a frame or an array: {error}") from error
    return one_per_row(frame, data.index) if labelled and data.index is not None else frame


def _variable(name: str, column: "pd.Series") -> Variable:
    import pandas as pd

    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(values).any():
            raise DataError(f"{name!r} is infinite in data row {np.isinf(values).argmax() + 1}.")
        return Variable(name, values)
    if kind not in ("string", "categorical"):
        raise DataError(f"{name!r} holds {kind} values. Convert it to numbers or to text.")
    categories = pd.Categorical(column)
    codes = np.where(categories.codes < 0, np.nan, categories.codes.astype(float))
    return Variable(name, codes, tuple(map(str, categories.categories)))
