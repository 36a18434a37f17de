"""What the user should know of how the items with more than yes and no were read."""

import re
from collections.abc import Mapping

from fmab_jax.data.answers.coding import ItemCoding
from fmab_jax.data.answers.item_types import Reading
from fmab_jax.data.answers.itemwise import Coder
from fmab_jax.data.files.table import Column, Notes
from fmab_jax.data.files.values import is_number, listing, option, shown

_USUAL_CODE = re.compile(r"-\d|-?(9+[6-9]?|7{2,}|8{2,})(\.9+)?")


def remark_on(codings: Mapping[Column, ItemCoding], coder: Coder, notes: Notes) -> None:
    """Note the types that were detected and the holes in scales; warn of doubtful values."""
    n_pairs = sum(item.reading is Reading.TWO for item in codings.values())
    detected: dict[str, list[str]] = {}
    holes, thirds = [], []
    for column, item in codings.items():
        if item.reading is Reading.TWO:
            continue
        if not (coder.common_type or column in coder.types or column in coder.orders):
            detected.setdefault(f"{item.type} items ({item.reading.value})", []).append(column.name)
            if len(item.labels) == 3 and 2 * n_pairs > len(codings):
                thirds.append(column.name)
        if item.reading is Reading.ORDERED and item.steps and item.steps[-1] >= len(item.steps):
            holes.append(column.name)
        if code := _likely_missing_code(column, item, coder):
            notes.warn(
                f"Column {column.name!r} holds {shown(code)}, which was taken as an answer. If it "
                f"stands for a missing one, declare it with {option('missing', code)}."
            )
    for kind, names in detected.items():
        notes.append(
            f"Taken as {kind}: {listing(names, most=30)}. For another type give "
            f"{option('item_types')}."
        )
    if thirds:
        notes.warn(
            f"Taken as ratings among yes/no items, as they have three answers: {listing(thirds)}. "
            f"If the third stands for a missing answer, declare it with {option('missing')}."
        )
    if holes:
        notes.append(
            f"Nobody chose a category inside the scale of {listing(holes, most=30)}. The others "
            "keep their places."
        )


def _likely_missing_code(column: Column, item: ItemCoding, coder: Coder) -> str | None:
    """In an item that has no scale to stray from, a value such as -99 far from all the others."""
    if item.reading.has_categories:
        rating = None if item.ordered else coder.rating(column)
        return rating.strays[0] if rating and rating.numeric and rating.strays else None
    values = [value for value in coder.book.seen(column) if is_number(value)]
    codes = [value for value in values if _USUAL_CODE.fullmatch(value)]
    rest = [float(value) for value in values if value not in codes]
    if len(rest) < 3:
        return None
    lowest, highest = min(rest), max(rest)
    margin = max(highest - lowest, 3)
    far = [code for code in codes if not lowest - margin <= float(code) <= highest + margin]
    return min(far, default=None)
