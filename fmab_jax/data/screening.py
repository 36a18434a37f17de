"""Items that cannot be fitted, or that would wreck a fit."""

from dataclasses import replace

import numpy as np

from fmab_jax.data.dataset import Data, revised
from fmab_jax.data.patterns import MISSING, NO, YES
from fmab_jax.data.table import Notes
from fmab_jax.data.values import listing, option
from fmab_jax.errors import DataError

_OVERLAP = 30  # respondents in common, before agreement in spite of unequal gaps is no accident
_SAMPLE = 2_000


def prepare_for_fit(data: Data) -> Data:
    """The data without items that do not vary. Warns of those, and of items that are copies."""
    if data.n == 0:
        raise DataError("Nobody answered any item, so there is nothing to fit.")
    weighted = data.counts > 0
    patterns = data.patterns if weighted.all() else data.patterns[weighted]
    has_yes, has_no = (patterns == YES).any(axis=0), (patterns == NO).any(axis=0)
    names, kept = np.array(data.item_names, object), np.flatnonzero(has_yes & has_no)
    reasons = [
        f"{reason} {listing(names[which], most=30)}"
        for which, reason in (
            (has_yes & ~has_no, "everyone who answered said yes to"),
            (has_no & ~has_yes, "everyone who answered said no to"),
            (~has_yes & ~has_no, "nobody answered"),
        )
        if which.any()
    ]
    if len(kept) < 2:
        raise _too_few(data, len(kept), reasons, only_yes=not has_no.any())
    notes = Notes()
    for reason in reasons:
        notes.warn(f"Left out of the fit, because {reason}: an item must have both answers.")
    if reasons:
        dropped = (*data.dropped_items, *names[~(has_yes & has_no)])
        data = replace(revised(data, kept.tolist()), dropped_items=dropped)
    for message in _copies(data):
        notes.warn(message)
    fresh = [note for note in notes if note not in data.notes]
    return replace(data, notes=(*data.notes, *fresh)) if fresh else data


def _too_few(data: Data, n_items: int, reasons: list[str], *, only_yes: bool) -> DataError:
    if data.n_rows == 1:
        hint = "There is only one row; rows must be respondents and columns items."
    elif only_yes:
        hint = "If a blank means no, fill the blanks with 0."
    elif reasons:
        hint = "Here " + "; ".join(reasons) + "."
    else:
        hint = f"If each row holds one answer, name the columns with {option('long')}."
    return DataError(
        f"A fit needs at least 2 items with both yes and no answers, and the data have {n_items}. "
        + hint
    )


def _copies(data: Data) -> list[str]:
    """A message for each item that repeats or mirrors an earlier one wherever both are answered.

    With answers as ±1 and gaps as 0, two items are such a pair when |sᵢ·sⱼ| = |sᵢ|·|sⱼ|.
    """
    rows = np.flatnonzero(data.counts > 0)
    sample = data.patterns[rows[:: max(1, len(rows) // _SAMPLE)]]
    signs = (sample == YES).astype(np.float32) - (sample == NO)
    possible = np.abs(signs.T @ signs) == np.abs(signs).T @ np.abs(signs)
    if not np.triu(possible, 1).any():
        return []
    columns, counts = np.asfortranarray(data.patterns[rows]).T, data.counts[rows]
    messages = []
    for j, second in enumerate(columns):
        for i in np.flatnonzero(possible[j, :j]):
            both = (columns[i] != MISSING) & (second != MISSING)
            same_gaps = np.array_equal(columns[i] == MISSING, second == MISSING)
            agree = columns[i][both] == second[both]
            enough = same_gaps or (counts[both].sum() >= _OVERLAP and np.ptp(second[both]) > 0)
            if enough and (agree.all() or not agree.any()):
                messages.append(
                    f"The items {data.item_names[i]!r} and {data.item_names[j]!r} are "
                    f"{'identical' if agree.all() else 'exact opposites'} for everyone who "
                    "answered both, which drives their loadings towards infinity. Leave one out "
                    f"with {option('items')}."
                )
                break
    return messages
