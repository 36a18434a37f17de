"""Covariates and outcomes: from names, frames or arrays to numeric columns, one row a person."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.data.answers.coding import BackgroundCoding
from fmab_jax.data.answers.dataset import Data
from fmab_jax.data.answers.weights import one_per_row
from fmab_jax.data.files.values import (
    clean_text,
    counted,
    is_number,
    listing,
    name_key,
    option,
    shown,
    token,
)
from fmab_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

MAX_LEVELS = 50


class Variable(NamedTuple):
    """A number, or a category given by its position in `levels`. NaN is missing."""

    name: str
    values: np.ndarray  # (n_rows,)
    levels: tuple[str, ...] = ()

    @property
    def coding(self) -> BackgroundCoding:
        return BackgroundCoding(self.name, self.levels)

    def on(self, rows: np.ndarray) -> "Variable":
        """The variable with the levels that occur on `rows`, where it must vary."""
        present = np.unique(self.values[rows])
        present = present[~np.isnan(present)]
        if len(present) < 2:
            raise DataError(f"{self.name!r} does not vary among the people who can be used.")
        if not self.levels:
            return self
        if len(present) > MAX_LEVELS:
            raise DataError(
                f"{self.name!r} has {len(present):,} categories, past the limit of {MAX_LEVELS}. "
                "Merge categories, or convert a covariate to numbers."
            )
        kept = {int(level): position for position, level in enumerate(present)}
        levels = tuple(self.levels[level] for level in kept)
        return self._recoded([kept.get(i, np.nan) for i in range(len(self.levels))], levels)

    def like(self, fitted: BackgroundCoding, rows: np.ndarray) -> "Variable":
        """The variable as a model coded it. On `rows` it must hold nothing that the model lacks."""
        if not self.levels:
            return Variable(fitted.name, self.values, fitted.levels)
        tokens = [token(level) or level for level in self.levels]
        if fitted.levels:
            known = {token(level): i for i, level in enumerate(fitted.levels)}
            known |= {level: i for i, level in enumerate(fitted.levels)}
            pairs = zip(self.levels, tokens, strict=True)
            lookup = [known.get(level, known.get(key, np.nan)) for level, key in pairs]
        else:
            lookup = [float(key) if is_number(key) else np.nan for key in tokens]
        new = self._recoded(lookup, fitted.levels)._replace(name=fitted.name)
        if len(unseen := rows[np.isnan(new.values[rows]) & ~np.isnan(self.values[rows])]):
            has = f"the levels {listing(fitted.levels)}" if fitted.levels else "numbers there"
            raise DataError(
                f"{self.name!r} holds {self.levels[int(self.values[unseen[0]])]!r} in row "
                f"{unseen[0] + 1}, which the model never saw: it has {has}."
            )
        return new

    def matrix(self) -> np.ndarray:
        """The number, or an indicator of each level but the first; NaN where it is missing."""
        values = self.values[:, None]
        if not self.levels:
            return values
        return np.where(np.isnan(values), np.nan, values == np.arange(1, len(self.levels)))

    def columns(self, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """On `rows`: the levels that occur and an indicator of each, or no level and the number."""
        own = self.on(rows)
        values = own.values[rows, None]
        return list(own.levels), 1.0 * (values == range(len(own.levels))) if own.levels else values

    def _recoded(self, lookup: Sequence[float], levels: tuple[str, ...]) -> "Variable":
        positions = np.nan_to_num(self.values, nan=-1).astype(np.intp)
        return Variable(self.name, np.append(lookup, np.nan)[positions], levels)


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
    return [variable_of(name, frame.iloc[:, j]) for j, name in enumerate(names)]


def background_variable(data: Data, name: Any, *, labels: bool = False) -> Variable:
    """One column of `data.background`, whatever the case and spacing of its name."""
    known = [] if data.background is None else list(data.background.columns)
    alike = [other for other in known if name_key(other) == name_key(name)]
    if data.background is None or not isinstance(name, str) or not alike:
        why = " It is an item; leave it out of the items." if name in data.item_names else ""
        raise DataError(
            f"The data have no background column {name!r}; they have "
            f"{listing(known, most=30) or 'none'}.{why}"
        )
    name = name if name in alike else alike[0]
    return variable_of(name, data.background[name], labels=labels)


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


def variable_of(name: str, column: "pd.Series", *, labels: bool = False) -> Variable:
    """Numbers, or categories in their own order. With `labels`, numbers are categories too."""
    import pandas as pd

    kind = pd.api.types.infer_dtype(column, skipna=True)
    numeric = kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    if numeric and not labels:
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(values).any():
            raise DataError(f"{name!r} is infinite in data row {np.isinf(values).argmax() + 1}.")
        return Variable(name, values + 0.0)
    if not numeric and kind not in ("string", "categorical"):
        raise DataError(f"{name!r} holds {kind} values. Convert it to numbers or to text.")
    categories = pd.Categorical(column)
    texts = [clean_text(category) for category in categories.categories]
    levels = list(dict.fromkeys(filter(None, texts)))
    if kind == "string" and all(map(is_number, levels)):
        levels.sort(key=lambda level: float(level.replace(",", ".")))
    positions = {level: position for position, level in enumerate(levels)}
    lookup = np.array([*(positions.get(text, np.nan) for text in texts), np.nan])
    return Variable(name, lookup[categories.codes], tuple(levels))


def check_independent(columns: np.ndarray, names: Sequence[str]) -> None:
    """Refuse the first of these varying columns that a constant and those before it determine."""
    centred = columns - columns.mean(axis=0)
    pivots = np.abs(np.diagonal(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")))
    dependent = np.pad(pivots, (0, len(names) - len(pivots))) < 1e-6
    if dependent.any():
        first = int(dependent.argmax())
        raise DataError(
            f"{names[first]!r} is a linear combination of the covariates before it "
            f"({listing(names[:first])}), so their effects cannot be told apart. Leave one out."
        )


def missing_code_doubts(variable: Variable, data: Data, rows: np.ndarray) -> list[str]:
    """A warning for each code that is missing in all items, yet a value of `variable` on `rows`.

    It is not dropped unasked, since 9 can be an age. Declaring the column's own codes settles it.
    """
    if any(own.name == variable.name for own in data.coding.background_missing):
        return []
    doubts, values = [], variable.values[rows]
    for code in sorted(set.intersection(*(set(item.missing) for item in data.coding.items))):
        if variable.levels:
            matches = [float(i) for i, level in enumerate(variable.levels) if token(level) == code]
        else:
            matches = [float(code)] if is_number(code) else []
        if n_rows := int(np.isin(values, matches).sum()):
            doubts.append(
                f"{variable.name!r} holds {shown(code)} in {counted(n_rows, 'row')}, which is a "
                "missing code of the items but was used here as a value. If it is missing here "
                f"too, name the column in {option('missing')}, as in "
                f"read(data, missing={{{variable.name!r}: {shown(code)}}})."
            )
    return doubts
