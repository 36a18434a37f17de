"""Covariates and outcomes: from names, frames or arrays to numeric columns, one row a person."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.data.coding.group_labels import labels
from fmab_jax.data.coding.item_coding import BackgroundCoding
from fmab_jax.data.coding.missing_codes import likely_missing_codes
from fmab_jax.data.coding.numeric_cells import measurements
from fmab_jax.data.coding.ratings import MAX_CATEGORIES
from fmab_jax.data.dataset import Data, background_column
from fmab_jax.data.files.in_memory import from_pandas
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import clean_text, in_order, is_number, shown, token
from fmab_jax.data.survey.weights import in_row_order
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option, plural

if TYPE_CHECKING:
    import pandas as pd

MAX_LEVELS = 50
_FIGURES = re.compile(r"[-+]?([\d.,' ]*\d(e[-+]?\d+)?|inf)")  # a number, however it is grouped


class Variable(NamedTuple):
    """A number, or a category given by its position in `levels`. NaN is missing."""

    name: str
    values: np.ndarray  # (n_rows,)
    levels: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # about how its cells were read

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
        if not fitted.levels:
            return self._replace(name=fitted.name)
        known = {token(level): i for i, level in enumerate(fitted.levels)}
        known |= {level: i for i, level in enumerate(fitted.levels)}
        lookup = [
            known.get(level, known.get(token(level) or level, np.nan)) for level in self.levels
        ]
        new = self._recoded(lookup, fitted.levels)._replace(name=fitted.name)
        if len(unseen := rows[np.isnan(new.values[rows]) & ~np.isnan(self.values[rows])]):
            level = self.levels[int(self.values[unseen[0]])]
            raise DataError(
                f"{self.name!r} holds {level!r} in row {unseen[0] + 1}, which the model never "
                f"saw: it has the levels {listing(fitted.levels)}."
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
        used = self.on(rows)
        values = used.values[rows, None]
        if used.levels:
            values = 1.0 * (values == range(len(used.levels)))
        return list(used.levels), values

    def _recoded(self, lookup: Sequence[float], levels: tuple[str, ...]) -> "Variable":
        positions = np.nan_to_num(self.values, nan=-1).astype(np.intp)
        return self._replace(values=np.append(lookup, np.nan)[positions], levels=levels)


def variables(source: Any, data: Data, what: str) -> list[Variable]:
    """The columns of `source`: names in `data.background`, a frame, a Series or an array."""
    import pandas as pd

    source = [source] if isinstance(source, str) else source
    if isinstance(source, list | tuple | pd.Index) and all(isinstance(x, str) for x in source):
        known = () if data.background is None else data.background.columns
        if len(source) != data.n_rows or all(name in known for name in source):
            columns = [background_column(data, name) for name in source]
            _check_names([column.name for column in columns], what)
            return list(map(variable_of, columns))
    frame = _frame(source, data, what)
    if len(frame) != data.n_rows:
        raise DataError(
            f"The {what} have {len(frame):,} rows, but the data have {data.n_rows:,}. Give one "
            "row for each row of the data, those without answers included."
        )
    names = [f"{what[:-1]}{c + 1}" if isinstance(c, int) else str(c) for c in frame.columns]
    _check_names(names, what)
    return list(map(variable_of, from_pandas(frame.set_axis(names, axis=1)).columns))


def _check_names(names: Sequence[str], what: str) -> None:
    if not names or len(set(names)) < len(names):
        raise DataError(f"The {what} must be one or more columns with different names.")


def _frame(source: Any, data: Data, what: str) -> "pd.DataFrame":
    import pandas as pd

    labelled = isinstance(source, pd.DataFrame | pd.Series)
    try:
        if hasattr(source, "to_pandas"):
            source = source.to_pandas()
        elif not labelled and not isinstance(source, Mapping | list | tuple | pd.Categorical):
            source = source if np.ma.isMaskedArray(source) else np.asarray(source)
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {what} must be column names, a frame or an array: {error}") from error
    return in_row_order(frame, data.index) if labelled and data.index is not None else frame


def variable_of(column: Column) -> Variable:
    """A covariate or an outcome: numbers, unless it holds words or is marked as categories."""
    import pandas as pd

    if column.categorical:
        return as_categories(column)
    kind = pd.api.types.infer_dtype(column.levels, skipna=True)
    if kind.startswith(("date", "time", "period", "interval", "complex")):
        raise DataError(f"{column.name!r} holds {kind} values. Convert it to numbers or to text.")
    words = in_order(value for value in column.tally if not _FIGURES.fullmatch(value))
    n_numbers = len(column.tally) - len(words)
    are_codes = kind == "string" and column.original is not None  # a frame's numbers, as text
    is_long = n_numbers > MAX_CATEGORIES
    if kind == "boolean" or (is_long and n_numbers > len(words) if words else not are_codes):
        return as_numbers(column)
    variable = as_categories(column)
    if n_numbers > len(words) > 0:
        why = (
            f"{listing(words)} among its numbers. If that stands for a missing value, read the "
            f"data with {option('missing', {column.name: words})}"
        )
    elif is_long and not words:
        why = "its numbers as text. For one slope, convert it to numbers"
    else:
        return variable
    warning = f"{column.name!r} was taken as {len(variable.levels)} categories, as it holds {why}."
    return variable._replace(warnings=(*variable.warnings, warning))


def as_numbers(column: Column) -> Variable:
    return Variable(column.name, measurements(column)[column.codes])


def as_categories(column: Column, known: Sequence[str] = ()) -> Variable:
    """The column's labels in their declared order, or else by size or by spelling."""
    rows, names, warnings = labels(column, known)
    declared = map(clean_text, getattr(column.original, "categories", ()))
    order = sorted(names)
    if all(map(is_number, names)):
        order.sort(key=lambda name: float(name.replace(",", ".")))
    levels = {name: j for j, name in enumerate(dict.fromkeys([*filter(None, declared), *order]))}
    lookup = np.array([*(levels[name] for name in names), np.nan])
    return Variable(column.name, lookup[rows], tuple(levels), tuple(warnings))


def as_fitted(column: Column, fitted: BackgroundCoding) -> Variable:
    """New values of a model's covariate or groups, before `Variable.like` numbers them."""
    return as_categories(column, fitted.levels) if fitted.levels else as_numbers(column)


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


def variable_warnings(variable: Variable, data: Data, rows: np.ndarray) -> list[str]:
    """The variable's warnings, and one for each of its values on `rows` that may mean missing.

    Those are the items' missing codes, and numbers such as -99. They are not dropped unasked,
    since 9 can be an age. Declaring the column's own codes settles it.
    """
    found, values = list(variable.warnings), variable.values[rows]
    tokens = [token(level) or "" for level in variable.levels]
    numbers = np.array([float(t) for t in tokens if is_number(t)]) if tokens else values
    reasons = dict.fromkeys(likely_missing_codes(numbers), "looks like a missing code")
    if all(entry.name != variable.name for entry in data.coding.background_missing):
        common = set.intersection(*(set(item.missing) for item in data.coding.items))
        reasons |= dict.fromkeys(sorted(common), "is a missing code of the items")
    for code, reason in reasons.items():
        matches = [float(i) for i, value in enumerate(tokens) if value == code]
        if not tokens and is_number(code):
            matches = [float(code)]
        if n_rows := int(np.isin(values, matches).sum()):
            found.append(
                f"{variable.name!r} holds {shown(code)} in {plural(n_rows, 'row')}, which "
                f"{reason} but was used here as a value. If it is missing, read the data with "
                f"{option('missing', {variable.name: code})}."
            )
    return found
