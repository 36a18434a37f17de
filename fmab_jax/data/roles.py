"""Which columns are the items, when the user has not said."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fmab_jax.data.answers import Codebook
from fmab_jax.data.coding import ItemCoding
from fmab_jax.data.names import is_background_name, is_id_name, is_weight_name, stem
from fmab_jax.data.table import Column, Notes, Table
from fmab_jax.data.values import ANSWERS, WORDS, is_number, listing, option
from fmab_jax.errors import DataError

_USUAL_MISSING_CODES = frozenset({"7", "8", "9", "77", "88", "97", "98", "99", "999", "9999"})


def find_id(table: Table, columns: Sequence[Column]) -> Column | None:
    """A column that is named like an id, or that numbers the rows of a file with no header."""
    if table.bare:
        return None
    for column in sorted(columns, key=lambda column: column.name == "row"):
        repeats_answers = column.tally.keys() <= ANSWERS and column.n_distinct < table.n_rows
        if is_id_name(column.name) and not repeats_answers:
            return column
    if not table.named and columns and columns[0] is table.columns[0] and table.n_rows > 3:
        first = columns[0]
        if first.n_distinct == table.n_rows and _is_rising(first):
            return first
    return None


def _is_rising(column: Column) -> bool:
    try:
        return bool((np.diff(np.array(column.levels, float)[column.codes]) > 0).all())
    except (TypeError, ValueError):
        return True  # distinct text


def looks_like_weights(column: Column, book: Codebook) -> bool:
    """Named like a count or a weight, and holding numbers that are not the table's answers."""
    values = column.tally.keys()
    if not is_weight_name(column.name) or not any(map(is_number, values)) or values & WORDS:
        return False
    seen = values - book.missing.get(column, frozenset())
    as_items = {"1", "2"} if book.one_two else {"0", "1"}
    could_be_item = not column.name.casefold().startswith(("count", "freq")) or "0" in seen
    return seen != {"1"} and not (seen <= as_items and could_be_item)


def choose_items(
    columns: Sequence[Column], book: Codebook, notes: Notes
) -> dict[Column, ItemCoding]:
    """The yes/no columns. One that is nearly so is refused; the others are reported."""
    codings = {column: book.coding(column) for column in columns}
    by_name = [
        column
        for column in columns
        if column not in book.own_yes
        and (
            is_background_name(column.name)
            or (is_weight_name(column.name) and book.seen(column) == {"1"})
            or looks_like_weights(column, book)
        )
    ]
    items = {c: coding for c, coding in codings.items() if coding and c not in by_name}
    stems = Counter(stem(column.name) for column in items)
    others = [column for column in columns if codings[column] is None]
    for column in others:
        if column not in by_name and _is_spoilt_item(column, book, stems):
            raise book.refusal(column)
    if not items:
        if not others:
            raise DataError(f"No column looks like an item. Name the items with {option('items')}.")
        raise book.refusal(min(others, key=lambda c: (c in by_name, len(c.tally))))
    if others:
        names = listing((column.name for column in others), most=30)
        notes.warn(
            f"Left out, as not holding yes/no answers: {names}. "
            f"To choose the items yourself, give {option('items')}."
        )
    if binary := [column.name for column in by_name if codings[column]]:
        notes.warn(
            f"Left out, as named like background variables: {listing(binary, most=30)}. "
            f"To use them as items, list them in {option('items')}."
        )
    if 0 < 2 * stems[None] <= len(items) - stems[None] and stems.most_common(1)[0][1] >= 3:
        odd = [c.name for c in items if stem(c.name) is None and book.seen(c)]
        if odd:
            notes.warn(
                f"Taken as items, though not numbered like the others: {listing(odd)}. If they "
                f"are background variables, choose the items with {option('items')}."
            )
    return items


def _is_spoilt_item(column: Column, book: Codebook, stems: Counter[str | None]) -> bool:
    """Whether the column is more like an item with stray values than like background."""
    seen = book.seen(column)
    pair = {"1", "2"} if book.one_two else {"0", "1"}
    known = seen & (pair | WORDS | {book.yes, book.partner})
    if column in book.own_yes or (book.is_labelled(column) and len(seen) <= 6):
        return True
    if not known or (known == {"f"} and "m" in seen):  # F for female, not for false
        return False
    strays = seen - known
    share = sum(column.tally[value] for value in known) / len(column.codes)
    is_like_the_items = stem(column.name) is not None and stems[stem(column.name)] > 1
    if len(strays) > 10:
        return share >= 0.8
    return (
        share >= 0.8
        or (len(strays) <= 3 and (len(known) > 1 or bool(known & WORDS)))
        or all(value in _USUAL_MISSING_CODES or value.startswith("-") for value in strays)
        or (is_like_the_items and len(strays) <= 3)
    )
