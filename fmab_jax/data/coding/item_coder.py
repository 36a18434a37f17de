"""The type and the coding of each item, as declared or as its values suggest."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from fmab_jax.data.coding.answer_words import SCALES, numbered
from fmab_jax.data.coding.item_coding import ItemCoding
from fmab_jax.data.coding.item_types import READINGS, TICK_BOX, Reading, checked_type
from fmab_jax.data.coding.missing_codes import first_row, warn_of_code
from fmab_jax.data.coding.ratings import MAX_CATEGORIES, Rating, Ratings, scale_of
from fmab_jax.data.coding.yes_no import LEAVE_OUT, Codebook
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import clean_text, in_order, is_number, name_key, shown, token
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, option

_DETECTED = (-5, 10)  # numbers are taken for ratings unasked only between these


class Coder:
    """The options `item_types` and `categories`, applied column by column."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[Column],
        book: Codebook,
        item_types: Any,
        categories: Any,
    ) -> None:
        self.book, self.ratings = book, Ratings({c: book.seen(c) for c in columns})
        by_item = item_types if isinstance(item_types, Mapping) else {}
        asked = {table.find(name, "item_types"): kind for name, kind in by_item.items()}
        common = None if by_item is item_types else item_types
        self.common_type = None if common is None else _model_type(common)
        self.types = {column: _model_type(kind) for column, kind in asked.items()}
        self.tick_boxes = [column for column in columns if asked.get(column, common) == TICK_BOX]
        for column in filter(book.is_tick_box, self.tick_boxes):
            book.yes_by_column[column] = min(book.seen(column))
        self.orders: dict[Column, dict[str, str]] = {}
        if isinstance(categories, Mapping):
            self.orders = {
                table.find(k, "categories"): category_list(categories[k]) for k in categories
            }
        self.declared = list(self.types | self.orders)
        if categories is not None and not isinstance(categories, Mapping):
            order = category_list(categories)
            self.orders = {column: order for column in columns if self._follows(column, order)}
            if not self.orders:
                raise DataError(
                    f"{option('categories')} lists {listing(order.values())}, which are not the "
                    "answers of any item with more than yes and no."
                )

    def _follows(self, column: Column, order: Mapping[str, str]) -> bool:
        """Whether one list of categories, given for all items, is meant for this column."""
        declared, seen = self.types.get(column, self.common_type), self.book.seen(column)
        if declared and READINGS[declared] not in (Reading.ORDERED, Reading.UNORDERED):
            return False
        listed = [value for value in seen if _listed_as(column, value, order)]
        if len(listed) < len(seen) and self.book.coding(column):
            return False
        return 2 * sum(column.tally[v] for v in listed) > sum(column.tally[v] for v in seen)

    def rating(self, column: Column) -> Rating | None:
        """The column's values in the order of `categories`, or else in their own."""
        if (order := self.orders.get(column)) is None:
            return self.ratings.of(column)
        ranks = {value: Fraction(rank) for rank, value in enumerate(order)}
        found = {value: _listed_as(column, value, order) for value in self.book.seen(column)}
        places = {value: ranks[listed] for value, listed in found.items() if listed}
        codes = {_listed_as(column, code, order): code for code in column.labels}
        empty = {codes.get(v, v): rank for v, rank in ranks.items() if rank not in places.values()}
        empty = {value: rank for value, rank in empty.items() if value not in places}
        return Rating(places, tuple(in_order(found.keys() - places.keys())), empty=empty)

    def suggested(self, column: Column) -> Reading | None:
        """Ratings or real numbers, if the values look like either, stray ones aside."""
        if column in self.orders:
            return Reading.ORDERED
        numbers = {value: n for value in self.book.seen(column) if (n := _count(column, value))}
        decimals = [n for value, n in numbers.items() if "." in value]
        if len(decimals) >= 3 and 10 * sum(decimals) >= sum(numbers.values()):
            mostly_numbers = 2 * len(numbers) > len(self.book.seen(column))
            return Reading.REAL if mostly_numbers else None
        rating = self.ratings.of(column)
        if rating is None or rating.size < 3:
            return None
        lowest, highest = rating.ends
        usual = _DETECTED[0] <= lowest and highest <= _DETECTED[1] and (lowest, highest) != (-1, 1)
        return Reading.ORDERED if usual or not rating.numeric else None

    def codings(self, columns: Sequence[Column]) -> dict[Column, ItemCoding]:
        """The coding of each of these items. Refuses one whose type or values are in doubt."""
        types = {column: self.types.get(column, self.common_type) for column in columns}
        pairs = {c: self.book.coding(c, any_codes=True) for c in columns if c not in self.orders}
        readings = {
            c: READINGS[name] if name else Reading.TWO if pairs.get(c) else self.suggested(c)
            for c, name in types.items()
        }
        usual = max(Reading, key=list(readings.values()).count)
        codings = {}
        for column, reading in readings.items():
            if not types[column] and column not in self.orders and reading is not Reading.TWO:
                reading = self._beside(column, reading, usual)
            assert reading is not None
            name, pair = types[column] or reading.default_type, pairs.get(column)
            if column in self.orders and reading not in (Reading.ORDERED, Reading.UNORDERED):
                raise DataError(
                    f"{option('categories')} does not apply to {column.name!r}, a {name} item."
                )
            if reading is Reading.TWO:
                if pair is None:
                    raise self.book.refusal(column)
                if column in self.tick_boxes:
                    unticked = ("", *sorted(self.book.seen(column) & {*pair.no}))
                    pair = pair._replace(values=(unticked, pair.yes))
                codings[column] = pair._replace(type=name)
            elif reading.has_categories:
                codings[column] = self._with_categories(column, name, pair)
            else:
                missing = tuple(sorted(self.book.missing[column]))
                codings[column] = ItemCoding.plain(name)._replace(missing=missing)
        return codings

    def _beside(self, column: Column, likely: Reading | None, usual: Reading) -> Reading:
        """How to read an undeclared column that is not yes/no, given most of the other items."""
        seen = self.book.seen(column)
        if likely is Reading.ORDERED and usual is Reading.TWO and len(seen) == 3:
            counts = [column.tally[value] for value in seen]
            if min(counts) < max(2, sum(counts) / 20):  # a slip, more likely than a rating
                likely = None
        if likely is None and usual is Reading.REAL and any(map(is_number, seen)):
            likely = usual
        if likely is None and usual is Reading.ORDERED and (rating := self.ratings.of(column)):
            likely = usual if rating.size < 3 else None
        if likely is None or column in self.book.yes_by_column:
            raise self.refusal(column)
        return likely

    def refusal(self, column: Column) -> DataError:
        """Why the column's type cannot be told, and the option that would settle it."""
        seen, rating = self.book.seen(column), self.ratings.of(column)
        if len(seen) <= 3 or (rating and rating.size < 3) or self.book.holds_yes_or_no(column):
            return self.book.refusal(column)
        if rating and rating.strays and self.suggested(column):
            return self._stray(column, rating)
        if 2 * sum(map(is_number, seen)) <= len(seen):
            return _unordered(column, seen)
        return DataError(
            f"{_holds(column, seen)}, which are not yes/no answers, decimals, or ratings between "
            f"{_DETECTED[0]} and {_DETECTED[1]}. Say what they are with {option('item_types')}: "
            f"one of {listing(READINGS)}. {LEAVE_OUT}"
        )

    def _with_categories(self, column: Column, name: str, pair: ItemCoding | None) -> ItemCoding:
        seen, rating = self.book.seen(column), self.rating(column)
        if pair and len(column.labels.keys() - self.book.missing[column]) <= 2:
            ranks = pair.meanings()
            rating = Rating({value: Fraction(ranks[value]) for value in seen})
        must_be_ordered = READINGS[name] is Reading.ORDERED
        if rating and rating.strays and (must_be_ordered or column in self.orders):
            raise self._stray(column, rating)
        ordered = rating is not None and not rating.strays
        steps = {value: i for i, value in enumerate(in_order(seen))}
        if rating and ordered:
            empty = {v: p for v, p in rating.empty.items() if v not in self.book.missing[column]}
            steps = rating._replace(empty=empty if len(empty) < MAX_CATEGORIES else {}).steps()
        if (size := len({steps[value] for value in seen})) > MAX_CATEGORIES:
            raise DataError(
                f"Column {column.name!r} has {max(size, column.n_distinct - 1):,} or more "
                f"different answers, past the limit of {MAX_CATEGORIES} categories. Merge some, or "
                f"read it as numbers with {option('item_types', Reading.REAL.default_type)}."
            )
        if must_be_ordered and not ordered:
            raise _unordered(column, seen)
        places = sorted(set(steps.values()))
        category_values = [in_order(v for v in steps if steps[v] == place) for place in places]
        texts = _texts(column) | self.orders.get(column, {}) | column.label_texts
        labels = [texts.get(group[-1], group[-1]) for group in category_values]
        if len(set(labels)) < len(labels):
            labels = [
                f"{label} ({group[0]})"
                for label, group in zip(labels, category_values, strict=True)
            ]
        missing = tuple(sorted(self.book.missing[column]))
        values = _spellings(column, category_values)
        return ItemCoding(name, values, tuple(labels), tuple(places), missing, ordered)

    def _stray(self, column: Column, rating: Rating) -> DataError:
        first = rating.strays[0]
        label = f" ({column.label_texts[first]!r})" if first in column.label_texts else ""
        others = ", ".join(map(shown, rating.strays[1:6]))
        return DataError(
            f"{_holds(column, [*rating.places, *rating.strays])}, but {shown(first)}{label}, "
            f"first in data row {first_row(column, first)}, does not belong to its scale"
            f"{others and f', nor {others}'}. If it stands for a missing answer, declare it with "
            f"{self.book.missing_remedy(column, first)}. If it is an answer, list all the answers "
            f"in order with {option('categories')}."
        )


def _count(column: Column, value: str) -> int:
    return column.tally[value] if is_number(value) else 0


def _model_type(name: Any) -> str:
    is_box = isinstance(name, str) and name == TICK_BOX
    return Reading.TWO.default_type if is_box else checked_type(name)


def category_list(categories: Any) -> dict[str, str]:
    """The tokens of a `categories` list, each with its text."""
    listed = categories.split(",") if isinstance(categories, str) else as_list(categories)
    order = {token(value) or "": clean_text(value) for value in listed}
    if isinstance(categories, set | frozenset) or "" in order or len(order) < max(len(listed), 2):
        raise DataError(
            f"{option('categories')} must be a list of two or more different answers, lowest "
            f"first, or a dict of such lists by item; got {categories!r}. Where a blank means no, "
            f"give {option('item_types', TICK_BOX)} instead."
        )
    return order


def _listed_as(column: Column, value: str, order: Mapping[str, str]) -> str | None:
    """The entry of `order` that is this value, its label, or its number or words."""
    spellings = (value, column.labels.get(value), *numbered(value))
    return next((spelling for spelling in spellings if spelling in order), None)


def _texts(column: Column) -> dict[str, str]:
    """Each value as it is written in the source; numbers in their shortest form."""
    cells = sorted(clean_text(column.levels[i]) for i in np.flatnonzero(column.frequencies))
    cells += map(clean_text, getattr(column.original, "categories", ()))
    found = ((token(cell), cell) for cell in cells[::-1])
    return {value: value if is_number(value) else cell for value, cell in found if value}


def _spellings(
    column: Column, category_values: Sequence[Sequence[str]]
) -> tuple[tuple[str, ...], ...]:
    """Each category's values, with their labels, numbers and words where those are its alone."""
    taken = {value for group in category_values for value in group}
    others = [
        {part for value in group for part in (column.labels.get(value), *numbered(value)) if part}
        for group in category_values
    ]
    return tuple(
        tuple(in_order({*group} | {v for v in more - taken if sum(v in o for o in others) == 1}))
        for group, more in zip(category_values, others, strict=True)
    )


def _holds(column: Column, values: Iterable[str]) -> str:
    listed = in_order(values)
    more = ", …" if len(listed) > 12 else ""
    return f"Column {column.name!r} holds the values {', '.join(map(shown, listed[:12]))}{more}"


def _unordered(column: Column, seen: Iterable[str]) -> DataError:
    return DataError(
        f"{_holds(column, seen)}, whose order is not known. List them from lowest to highest with "
        f"{option('categories')}, or give {option('item_types', Reading.UNORDERED.default_type)} "
        f"if they have no order. {LEAVE_OUT}"
    )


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
        rating = None if item.ordered or not item.labels else coder.rating(column)
        if rating and rating.numeric and rating.strays:  # a nominal item has no scale to stray from
            warn_of_code(rating.strays[0], [column.name], notes, everywhere=False)
    _warn_of_order(codings, coder, notes)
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


def _warn_of_order(codings: Mapping[Column, ItemCoding], coder: Coder, notes: Notes) -> None:
    """One warning for the items whose codes or declared order go against their wording."""
    ordered = {c: item for c, item in codings.items() if item.reading is Reading.ORDERED}
    orders, example = {}, ""
    for column, item in ordered.items():
        if order := _order_by_wording(item.labels, is_asked=column in coder.orders):
            held = column.tally.keys() | column.labels.keys()
            codes = [in_order({*values} & held or values)[0] for values in item.values]
            labels = {name_key(label): label for label in item.labels}
            orders[column.name] = [labels.get(codes[c], codes[c]) for c in order]
            texts = [
                f"{code} = {label!r}" if is_number(code) and code != label else repr(label)
                for code, label in zip(codes, item.labels, strict=True)
            ]
            by_wording = " < ".join(repr(item.labels[c]) for c in order)
            example = example or f"as {' < '.join(texts)}, but its wording says {by_wording}"
    if orders:
        first = next(iter(orders.values()))
        is_common = list(orders.values()).count(first) == len(ordered)
        notes.warn(
            f"The codes or the declared order of {listing(orders)} contradict the wording: "
            f"{next(iter(orders))!r} was read {example}. To follow the wording, give "
            f"{option('categories', first if is_common else orders)}."
        )


def _order_by_wording(labels: Sequence[str], *, is_asked: bool) -> list[int] | None:
    """The categories as their words, or else their numbers, order them; None if as they stand.

    A scale of words may run either way, unless it seems merely to have been sorted.
    """
    keys = [name_key(label) for label in labels]
    parts = [numbered(key) for key in keys]
    scale = scale_of({words for _, words in parts})
    ranks: dict[int, float] = {}
    if scale is not None:
        ranks = {c: SCALES[scale][w] for c, (_, w) in enumerate(parts) if w in SCALES[scale]}
        is_sorted = not is_asked and keys == sorted(keys) and not any(n for n, _ in parts)
        if [*ranks.values()] == sorted(ranks.values(), reverse=True) and not is_sorted:
            return None
    elif not is_asked and all(number for number, _ in parts):
        ranks = {c: float(number or 0) for c, (number, _) in enumerate(parts)}
    moved = dict(zip(ranks, sorted(ranks, key=ranks.__getitem__), strict=True))
    order = [moved.get(c, c) for c in range(len(labels))]
    return None if order == sorted(order) else order
