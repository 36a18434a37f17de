"""Items that cannot be fitted, or that would wreck a fit."""

from dataclasses import replace
from itertools import islice

import numpy as np

from fmab_jax.data.coding.item_types import TICK_BOX, Reading
from fmab_jax.data.coding.response_patterns import NO, YES, answered, as_floats, samples
from fmab_jax.data.dataset import Data, without_empty_categories
from fmab_jax.data.notes import Notes
from fmab_jax.data.revision import revised
from fmab_jax.data.skip_patterns import skip_warnings
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option

_OVERLAP = 30  # respondents in common, before agreement in spite of unequal gaps is no accident
_ROUNDING = 1e-9  # of a correlation


def prepare_for_fit(data: Data, *, written: bool = False) -> Data:
    """The data without items that do not vary. Warns of those, of copies and of skips.

    One item is enough if it has covariates, or if the model is `written` out as text or a table.
    """
    if data.n == 0:
        raise DataError("Nobody answered any item, so there is nothing to fit.")
    data = without_empty_categories(data)
    constant = _constant_items(data)
    kept = [j for j, name in enumerate(data.item_names) if name not in constant]
    reasons = [
        f"{reason} {listing((name for name in constant if constant[name] == reason), most=30)}"
        for reason in sorted(set(constant.values()))
    ]
    if len(kept) < (1 if data.coding.covariates or written else 2):
        raise _too_few(data, len(kept), reasons)
    notes = Notes()
    for reason in reasons:
        notes.warn(f"Left out of the fit, because {reason}: the answers to an item must differ.")
    if constant:
        data = replace(revised(data, kept), dropped_items=(*data.dropped_items, *constant))
    if copies := _copies(data):
        notes.warn(_copies_message(data, copies))
    for message in skip_warnings(data):
        notes.warn(message)
    fresh = [note for note in notes if note not in data.notes]
    return replace(data, notes=(*data.notes, *fresh)) if fresh else data


def _constant_items(data: Data) -> dict[str, str]:
    """The items that do not vary, each with the reason."""
    items = np.arange(len(data.item_names))
    for rows in samples(np.flatnonzero(data.counts)):
        patterns = data.patterns[np.ix_(rows, items)]
        highest = np.fmax.reduce(patterns, axis=0)
        alike = ~(answered(patterns) & (patterns != highest)).any(axis=0)
        items, highest = items[alike], highest[alike]
    reasons = {}
    for j, answer in zip(items, highest, strict=True):
        said = "gave the same answer to"
        if data.coding.items[j].reading is Reading.TWO:
            said = f"said {'yes' if answer == YES else 'no'} to"
        reason = f"everyone who answered {said}" if answered(answer) else "nobody answered"
        reasons[data.item_names[j]] = reason
    return reasons


def _too_few(data: Data, n_items: int, reasons: list[str]) -> DataError:
    all_yes_no = all(item.reading is Reading.TWO for item in data.coding.items)
    if data.n_rows == 1:
        hint = "There is only one row; rows must be respondents and columns items."
    elif all_yes_no and not (data.patterns[data.counts > 0] == NO).any():
        hint = f"If a blank means no, read the data with {option('item_types', TICK_BOX)}."
    elif reasons:
        hint = "Here " + "; ".join(reasons) + "."
    else:
        hint = f"If each row holds one answer, name the columns with {option('long')}."
    return DataError(
        f"A fit needs at least 2 items whose answers differ, and the data have {n_items}. {hint}"
    )


def _copies(data: Data) -> list[tuple[str, str, bool]]:
    """Each item that correlates perfectly with an earlier one: their names, and whether at +1."""
    rows = np.flatnonzero(data.counts > 0)
    for sample in islice(samples(rows), 2):
        possible = ~(np.abs(_correlations(as_floats(data.patterns[sample]))) < 1 - _ROUNDING)
        if not np.triu(possible, 1).any():
            return []
    columns, counts = np.asfortranarray(data.patterns[rows]).T, data.counts[rows]
    present = answered(columns)
    copies = []
    for j, second in enumerate(columns):
        for i in np.flatnonzero(possible[j, :j]):
            both = present[i] & present[j]
            if counts[both].sum() < _OVERLAP and not np.array_equal(present[i], present[j]):
                continue
            r = _correlations(np.stack([columns[i][both], second[both]], 1).astype(float))[0, 1]
            if abs(r) > 1 - _ROUNDING:
                copies.append((data.item_names[i], data.item_names[j], bool(r > 0)))
                break
    return copies


def _correlations(values: np.ndarray) -> np.ndarray:
    """Of each pair of columns over the rows that have both; NaN where one is constant there."""
    present = answered(values).astype(float)
    values = np.nan_to_num(values - np.fmax.reduce(values, axis=0))
    n, sums = present.T @ present, values.T @ present
    spreads = n * ((values**2).T @ present) - sums**2
    with np.errstate(divide="ignore", invalid="ignore"):
        products = np.where(spreads * spreads.T > 0, spreads * spreads.T, np.nan)
        return np.asarray((n * (values.T @ values) - sums * sums.T) / np.sqrt(products))


def _copies_message(data: Data, copies: list[tuple[str, str, bool]]) -> str:
    """One warning, however many pairs there are."""
    pairs = "; ".join(
        f"{first!r} and {second!r} are {'identical' if same else 'exact opposites'}"
        for first, second, same in copies[:3]
    )
    start = f"The items {pairs} for everyone who answered both"
    if len(copies) > 3:
        start += f" ({len(copies):,} such pairs in all)"
    if data.n < len(data.item_names):
        return (
            f"{start}. With {data.n:,.0f} respondents and {len(data.item_names):,} items that "
            "happens by chance. Are rows and columns swapped? Rows must be respondents."
        )
    advice = f"If an item is a copy, leave it out with {option('items')}."
    if data.n < _OVERLAP:
        return f"{start}. With {data.n:,.0f} respondents that can happen by chance. {advice}"
    return f"{start}, which drives their loadings towards infinity. {advice}"
