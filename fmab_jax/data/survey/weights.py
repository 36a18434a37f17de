"""Counts and survey weights: checked, told apart and rescaled."""

from typing import Any, Literal

import numpy as np

from fmab_jax.data.coding.numeric_cells import AmbiguousNumber, NotANumber, numbers
from fmab_jax.data.files.in_memory import is_pandas
from fmab_jax.data.files.table import Column
from fmab_jax.data.notes import Kind, Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import option, plural

WeightType = Literal["none", "count", "survey"]
MAX_TOTAL_COUNT = 10**15  # below 2**53, so counts add exactly
_MANY = 100  # a table of counts with this many rows has one that is rarer than this


def names_a_column(weights: Any) -> bool:
    return isinstance(weights, str | int | np.integer) and not isinstance(weights, bool)


def check_weight_type(weight_type: str | None, *, has_weights: bool) -> None:
    if weight_type not in (None, "none", "count", "survey"):
        raise DataError(
            f"{option('weight_type')} must be 'count', 'survey' or 'none', not {weight_type!r}."
        )
    if weight_type is not None and has_weights == (weight_type == "none"):
        needs = "cannot go with" if has_weights else "needs"
        raise DataError(f"{option('weight_type', weight_type)} {needs} {option('weights')}.")


def array_of(values: Any, role: str, n_rows: int, index: Any) -> np.ndarray:
    """What the option `role` gives for each row, from anything like an array."""
    if is_pandas(values, "Series") and index is not None:
        values = in_row_order(values, index)
    advice = f"For the {role}, give a column name or one value a row."
    try:
        array = np.asarray(values.tolist() if np.ma.isMaskedArray(values) else values)
    except (TypeError, ValueError) as error:
        raise DataError(advice) from error
    if array.shape not in ((n_rows,), (n_rows, 1)):
        raise DataError(
            f"The values have shape {array.shape}, but the data have {plural(n_rows, 'row')}. "
            + advice
        )
    return array.ravel()


def weight_values(weights: Any, weight_type: str | None, n_rows: int, index: Any) -> np.ndarray:
    """One float for each row, from a `Column` or anything like an array."""
    if not isinstance(weights, Column):
        if (array := array_of(weights, "weights", n_rows, index)).dtype.kind in "biuf":
            return array.astype(float)
        weights = Column.of("", array.tolist())
    where = f" in column {weights.name!r}" if weights.name else ""
    try:
        whole = None if weight_type is None else weight_type == "count"
        return numbers(weights, whole=whole)[weights.codes]
    except AmbiguousNumber as error:
        raise DataError(
            f"The weight {error.args[0]!r}{where} may be a whole number or a decimal. Give "
            f"{option('weight_type', 'count')} for the first, 'survey' for the second."
        ) from None
    except NotANumber as error:
        raise DataError(f"The weight {error.args[0]!r}{where} is not a number.") from None


def in_row_order(weights: Any, index: Any) -> Any:
    """A Series with the rows' labels in another order follows the labels, as in pandas."""
    same_labels = len(weights) == len(index) and index.isin(weights.index).all()
    if same_labels and weights.index.is_unique and index.is_unique:
        return weights.reindex(index)
    return weights


def row_weights(
    values: np.ndarray | None, weight_type: str | None, answered: np.ndarray, notes: Notes
) -> tuple[np.ndarray, WeightType]:
    """Each row's weight in the likelihood, 0 where it has no answers, and the kind of weights.

    Survey weights w become w · m / Σw, with m the number of answered rows that have w > 0.
    """
    if values is None:
        return answered.astype(float), "none"
    values = np.where(np.isnan(values) & ~answered, 0.0, values)
    for bad, what in (
        (np.isnan(values), "missing (NaN)"),
        (np.isinf(values), "infinite"),
        (values < 0, "negative"),
    ):
        if bad.any():
            raise DataError(
                f"The weight is {what} in {plural(int(bad.sum()), 'row')}, first in data row "
                f"{int(bad.argmax()) + 1}. Weights must be finite and not negative; a weight of "
                "0 leaves a row out."
            )
    values = values * answered + 0.0  # adding 0.0 turns -0.0 into 0.0
    n_positive = int(np.count_nonzero(values))
    if n_positive == 0 and answered.any():
        raise DataError("The weights are all zero, in every row that has answers.")
    if n_zero := int(answered.sum()) - n_positive:
        text = f"Weights: 0 in {plural(n_zero, 'row')}, which add nothing to the fit."
        notes.append(Kind.WEIGHTS.note(text))
    whole = values == np.floor(values)
    if weight_type == "count" or (weight_type is None and whole.all()):
        return _counts(values, whole, assumed=weight_type is None, notes=notes), "count"
    why = "not all whole numbers, so taken as" if weight_type is None else "taken as"
    text = f"Weights: {why} survey weights, and rescaled to sum to {n_positive:,}."
    notes.append(Kind.WEIGHTS.note(text))
    return rescaled(values), "survey"


def rescaled(weights: np.ndarray) -> np.ndarray:
    """Survey weights that sum to the number of them that are positive."""
    if not weights.any():
        return weights
    weights = weights / weights.max()
    return weights * (np.count_nonzero(weights) / np.sort(weights).sum())


def _counts(values: np.ndarray, whole: np.ndarray, *, assumed: bool, notes: Notes) -> np.ndarray:
    survey = option("weight_type", "survey")
    if not whole.all():
        row = int(whole.argmin())
        raise DataError(
            f"Counts must be whole numbers, but data row {row + 1} has {values[row]}. For survey "
            f"weights give {survey}."
        )
    if values.max() > MAX_TOTAL_COUNT or values.sum() > MAX_TOTAL_COUNT:
        raise DataError(
            f"The counts add up to more than the limit of {MAX_TOTAL_COUNT:.0e}. For survey "
            f"weights give {survey}."
        )
    if assumed:
        text = f"Weights: whole numbers, so taken as counts of {int(values.sum()):,} respondents."
        advice, positive = f"If they are survey weights, give {survey}.", values[values > 0]
        if len(positive) >= _MANY and positive.min() >= _MANY:
            sign = f"But none is below {int(positive.min()):,}, so they look like survey weights."
            notes.warn(Kind.COUNTS_ASSUMED.note(f"{text} {sign} {advice}"))
        else:
            notes.append(Kind.COUNTS_ASSUMED.note(f"{text} {advice}"))
    return values
