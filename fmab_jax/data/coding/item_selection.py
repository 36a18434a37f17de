"""Which columns are the items: those that the user names, or else those that look like items."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from fmab_jax.data.coding.item_coder import Coder
from fmab_jax.data.coding.item_types import READINGS, Reading
from fmab_jax.data.coding.ratings import MAX_CATEGORIES, USUAL_CODES
from fmab_jax.data.coding.yes_no import Codebook
from fmab_jax.data.files.column_names import is_background_name, is_id_name, is_weight_name, stem
from fmab_jax.data.files.table import Column, Table, check_size, locate
from fmab_jax.data.files.values import ANSWERS, WORDS, is_number, name_key
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, option

# Background variables often have as few values as a rating, so one such word in a name is enough.
_BACKGROUND_WORD = re.compile(
    r"(?<![a-z])(age(gro?u?p|cat|band)?|edu(c|cation|cat|level)?|schooling|degree|income|marital|"
    r"race|ethnic(ity)?|region|religion|occupation|id)(?![a-z])"
)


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


def choose_items(columns: Sequence[Column], coder: Coder, notes: Notes) -> list[Column]:
    """The declared items, and the yes/no columns; failing those, the ratings or the decimals.

    A column that is nearly an item is refused, and the others are reported.
    """
    book = coder.book
    undeclared = [column for column in columns if column not in coder.declared]
    by_name = [
        c for c in undeclared if c not in book.yes_by_column and _is_named_otherwise(c, book)
    ]
    free = [column for column in undeclared if column not in by_name]
    pairs = [column for column in free if book.coding(column) and column not in coder.orders]
    stems = Counter(stem(column.name) for column in pairs)
    spoilt = [c for c in free if c not in pairs and _is_spoilt_item(c, book, stems)]
    reading, found = _graded_items(free, pairs, spoilt, coder)
    if not found:
        reading = Reading.TWO
        found = pairs or [column for column in free if book.coding(column, any_codes=True)]
        for column in spoilt:
            rating = coder.rating(column)
            is_graded = coder.suggested(column) and (rating is None or rating.size > 3)
            if column not in found and not is_graded:
                raise coder.refusal(column)
    others = [column for column in undeclared if column not in found]
    if empty := _empty_strangers([*found, *coder.declared], coder):
        notes.append(f"Left out, as empty: {listing((c.name for c in empty), most=30)}.")
        found = [column for column in found if column not in empty]
    items = [column for column in columns if column in found or column in coder.declared]
    if not items:
        if all(map(book.coding, others)):
            raise DataError(f"No column looks like an item. Name the items with {option('items')}.")
        unread = [column for column in others if not book.coding(column)]
        raise coder.refusal(min(unread, key=lambda c: (c in by_name, len(c.tally))))
    _report(others, by_name, reading, coder, notes)
    if odd := [column.name for column in _odd_ones(found, reading, coder) if book.seen(column)]:
        notes.warn(
            f"Taken as items, though not numbered or scaled like the others: {listing(odd)}. If "
            f"they are background variables, choose the items with {option('items')}."
        )
    return items


def _is_named_otherwise(column: Column, book: Codebook) -> bool:
    return (
        is_background_name(column.name)
        or (is_weight_name(column.name) and book.seen(column) == {"1"})
        or looks_like_weights(column, book)
    )


def _empty_strangers(items: Sequence[Column], coder: Coder) -> list[Column]:
    """Columns with no answers that are not named like the items: `town` beside `q1` and `q2`."""
    empty = [c for c in items if not coder.book.seen(c) and c not in coder.declared]
    stems = Counter(stem(c.name) for c in items if stem(c.name) is not None or c not in empty)
    if 2 * stems.pop(None, 0) >= len(items) - len(empty):  # their names tell nothing
        return []
    return [column for column in empty if stems[stem(column.name)] < 2]


def _graded_items(
    free: Sequence[Column], pairs: Sequence[Column], spoilt: Sequence[Column], coder: Coder
) -> tuple[Reading, list[Column]]:
    """The items and how most are read, unless they are to be the yes/no columns alone."""
    asked = READINGS[coder.common_type] if coder.common_type else None
    varying = [column for column in pairs if len(coder.book.seen(column)) > 1]
    free = [c for c in free if c in pairs or not _BACKGROUND_WORD.search(name_key(c.name))]
    if asked is Reading.TWO:
        return asked, []
    if asked not in (None, Reading.ORDERED):
        return asked, [column for column in free if _could_be(column, asked, coder)]
    found = {column: coder.suggested(column) for column in free if column not in pairs}
    if asked:
        found = {c: asked for c in found if (r := coder.rating(c)) and 1 < r.size <= MAX_CATEGORIES}
    reading = max((Reading.ORDERED, Reading.REAL), key=list(found.values()).count)
    graded = [column for column in found if found[column] is reading]
    if reading is Reading.ORDERED:
        graded = _on_shared_scales(graded, coder)
    stems = Counter(stem(column.name) for column in graded)
    kin = [c for c in free if c not in graded and stem(c.name) and stems[stem(c.name)] > 1]
    kin = [c for c in kin if c in pairs or c in spoilt or _could_be(c, Reading.REAL, coder)]
    if asked or any(column in coder.orders for column in graded):
        return reading, graded and [*graded, *kin, *(pairs if len(varying) > 1 else ())]
    rivals = varying + [column for column in spoilt if not found.get(column)]
    outnumbered = len(graded) <= len(rivals) or len(graded) + len(coder.declared) < 2
    # Yes/no items come first, but for a few ratings in which only two answers were given.
    if outnumbered or (len(varying) > 1 and not (spoilt and {*varying} <= {*kin})):
        return reading, []
    return reading, graded + kin


def _could_be(column: Column, reading: Reading, coder: Coder) -> bool:
    seen = coder.book.seen(column)
    if reading.has_categories:
        return 0 < len(seen) <= MAX_CATEGORIES
    return 2 * sum(map(is_number, seen)) > len(seen)


def _on_shared_scales(columns: Sequence[Column], coder: Coder) -> list[Column]:
    """The ratings that are numbered like another, or whose scale is much like another's."""
    stems = Counter(stem(column.name) for column in columns)
    overhangs = _overhangs(columns, coder)
    return [c for c in columns if (stem(c.name) and stems[stem(c.name)] > 1) or overhangs[c] <= 1]


def _overhangs(columns: Sequence[Column], coder: Coder) -> dict[Column, float]:
    """By how many steps each column's numbers reach past those of the column most like it."""
    ratings = {column: coder.rating(column) for column in columns}
    ends = {column: r.ends for column, r in ratings.items() if r and r.numeric and r.places}
    scales = Counter(ends.values())
    overhangs = dict.fromkeys(columns, 0.0)
    for column, (low, high) in ends.items():
        others = [scale for scale, n in scales.items() if n > (scale == (low, high))]
        reach = (max(float(a - low), 0) + max(float(high - b), 0) for a, b in others)
        overhangs[column] = min(reach, default=0.0 if len(columns) == 1 else np.inf)
    return overhangs


def _odd_ones(items: Sequence[Column], reading: Reading, coder: Coder) -> list[Column]:
    """Items with no number among numbered ones, and ratings that have a scale to themselves."""
    stems = Counter(stem(column.name) for column in items)
    if reading is Reading.TWO:
        numbered = 0 < 2 * stems[None] <= len(items) - stems[None]
        are_odd = numbered and stems.most_common(1)[0][1] >= 3
        return [column for column in items if are_odd and stem(column.name) is None]
    alone = [c for c in items if stem(c.name) is None or stems[stem(c.name)] == 1]
    if 2 * len(alone) <= len(items):
        return alone
    if reading is not Reading.ORDERED:
        return []
    overhangs = _overhangs(items, coder)
    wordings = Counter(frozenset(column.labels.values()) for column in items)
    most_share = 2 * max(wordings.values()) > len(items)
    return [
        column
        for column in alone
        if overhangs[column] or (most_share and wordings[frozenset(column.labels.values())] == 1)
    ]


def _report(
    others: Sequence[Column],
    by_name: Sequence[Column],
    reading: Reading,
    coder: Coder,
    notes: Notes,
) -> None:
    named = [c for c in by_name if reading is not Reading.TWO or coder.book.coding(c)]
    if unlike := [column for column in others if column not in named]:
        why = "holding yes/no answers" if reading is Reading.TWO else "looking like the items"
        how = f"To choose the items yourself, give {option('items')}."
        if graded := [c.name for c in unlike if c not in by_name and coder.suggested(c)]:
            how = (
                f"To bring in ratings or measurements, such as {listing(graded, most=3)}, list all "
                f"the items in {option('items')}, or name these in {option('item_types')}."
            )
        notes.warn(f"Left out, as not {why}: {listing((c.name for c in unlike), most=30)}. {how}")
    if named:
        notes.warn(
            "Left out, as named like background variables: "
            f"{listing((column.name for column in named), most=30)}. "
            f"They can still be covariates. To use them as items, list them in {option('items')}."
        )


def _is_spoilt_item(column: Column, book: Codebook, stems: Counter[str | None]) -> bool:
    """Whether the column is more like an item with stray values than like background."""
    seen = book.seen(column)
    pair = {"1", "2"} if book.one_two else {"0", "1"}
    known = seen & (pair | WORDS | {book.yes, book.partner})
    if column in book.yes_by_column or (book.is_labelled(column) and len(seen) <= 6):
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
        or all(value.startswith("-") for value in strays - {*map(str, USUAL_CODES)})
        or (is_like_the_items and len(strays) <= 3)
    )


def item_list(items: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(items, slice):
        items = names[_by_position(items, names)]
    elif isinstance(items, str) and items not in names:
        items = items.split(",")
    elif isinstance(items, set | frozenset):
        items = sorted(items, key=lambda item: locate(item, names, "items"))
    if not (listed := as_list(items)):
        raise DataError(f"{option('items')} is empty. Name the items, or leave the option out.")
    check_size(0, len(listed), all_items=True)
    return listed


def _by_position(run: slice, names: Sequence[str]) -> slice:
    """A slice whose ends may be names. As in pandas, a named end is included."""
    start, stop, step = run.start, run.stop, run.step
    plain = int | np.integer | None
    if not isinstance(step, plain) or step == 0:
        raise DataError(f"{option('items')} has a step of {step!r}. Give a whole number.")
    if not isinstance(start, plain):
        start = locate(start, names, "items")
    if not isinstance(stop, plain):
        beyond = locate(stop, names, "items") + (1 if step is None or step > 0 else -1)
        stop = beyond if beyond >= 0 else None
    return slice(start, stop, step)


def check_distinct(names: list[str]) -> None:
    if repeated := [name for name, n in Counter(names).items() if n > 1]:
        raise DataError(f"{option('items')} names {listing(repeated)} more than once.")
