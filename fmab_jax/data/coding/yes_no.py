"""Which values of a column mean yes, no and missing."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from fmab_jax.data.coding.answer_words import is_no_answer, says_yes
from fmab_jax.data.coding.item_coding import ItemCoding
from fmab_jax.data.coding.item_types import TICK_BOX, Reading
from fmab_jax.data.coding.missing_codes import declared_missing, first_row
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import (
    ANSWERS,
    NO_WORDS,
    OPPOSITE,
    PLAIN_NO,
    PLAIN_YES,
    WORDS,
    YES_WORDS,
    shown,
    token,
)
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, option

LEAVE_OUT = f"If it is not an item, choose the items with {option('items')}."
_NUMERIC_PARTNERS = {"0": ("1",), "1": ("0", "2"), "2": ("1",)}


class Codebook:
    """The options `yes` and `missing`, and the habits of the table, applied column by column."""

    def __init__(self, table: Table, columns: Sequence[Column], yes: Any, missing: Any) -> None:
        self.columns, self.missing = columns, declared_missing(table, missing)
        self.yes: str | None = None
        self.yes_by_column: dict[Column, str] = {}
        if isinstance(yes, Mapping):
            self.yes_by_column = {table.find(name, "yes"): _yes_token(yes[name]) for name in yes}
        elif len(values := as_list(yes)) == 1:
            self.yes = _yes_token(values[0])
        elif len(values) == len(columns):
            self.yes_by_column = dict(zip(columns, map(_yes_token, values), strict=True))
        elif values:
            raise DataError(
                f"{option('yes')} has {len(values)} values for {len(columns)} columns. Give one "
                f"value, or one for each of {option('items')}, or a dict by item."
            )
        seen = [self.seen(column) for column in columns]
        few = [s for s in seen if s <= {"0", "1", "2"} and len(s) < 3 and s - {"1"}]
        few = few or [s for s in seen if len(s) <= 5]
        self.one_two = sum("2" in s and "0" not in s for s in few) > sum("0" in s for s in few)
        partners = Counter(min(s - {self.yes}) for s in seen if len(s) == 2 and self.yes in s)
        self.partner = max(
            sorted(partners), key=lambda t: (t in ANSWERS, partners[t]), default=None
        )

    def seen(self, column: Column) -> set[str]:
        return column.tally.keys() - self.missing[column]

    def missing_remedy(self, column: Column, value: str) -> str:
        """`missing=` for all items, unless the value may be an answer on another item's scale."""
        holders = [other for other in self.columns if value in other.tally]
        is_safe = is_no_answer(value) or all(
            self.seen(other) <= self.seen(column) for other in holders
        )
        return option("missing", value if is_safe else {column.name: value})

    def is_tick_box(self, column: Column) -> bool:
        """Whether the column holds one answer and blanks, as a ticked option is exported."""
        seen = self.seen(column)
        return len(seen - PLAIN_NO) == len(seen) == 1 and column.tally.total() < len(column.codes)

    def coding(self, column: Column, *, any_codes: bool = False) -> ItemCoding | None:
        """The column's coding, or None if its values are not those of a yes/no item.

        Labels such as "Yes, I have" give the direction of 0/1 and 1/2. With `any_codes`, for a
        column that is known to be an item, they also make yes and no of other codes.
        """
        seen, yes = self.seen(column), self.yes_by_column.get(column, self.yes)
        if yes in self.missing[column]:
            raise DataError(f"{shown(yes)} cannot be both {option('yes')} and {option('missing')}.")
        sides = None if yes is None else self._as_told(column, seen, yes)
        told = column in self.yes_by_column or yes in seen
        if sides is None and not told:
            sides = self._by_labels(column, seen) if self.is_labelled(column) else self._usual(seen)
            if sides or any_codes:
                sides = self._by_phrases(column) or sides
        if sides is None:
            return None
        labelled = [side | {column.labels[c] for c in side if c in column.labels} for side in sides]
        ambiguous = (labelled[0] & labelled[1]) | {""}
        yes_values, no_values = (
            tuple(sorted(side | (more - ambiguous - sides[0] - sides[1])))
            for side, more in zip(sides, labelled, strict=True)
        )
        return ItemCoding(
            values=(no_values, yes_values), missing=tuple(sorted(self.missing[column]))
        )

    def is_labelled(self, column: Column) -> bool:
        return not WORDS.isdisjoint(column.labels.values())

    def holds_yes_or_no(self, column: Column) -> bool:
        """Whether most of the column's answers are words such as yes and no."""
        words = [value for value in self.seen(column) if column.labels.get(value, value) in WORDS]
        return 2 * sum(column.tally[value] for value in words) > sum(column.tally.values())

    def _by_phrases(self, column: Column) -> tuple[set[str], set[str]] | None:
        """Yes and no by the wording of two labels, or of two answers."""
        seen, labels = self.seen(column), column.labels
        codes = seen if len(seen) == 2 else seen | labels.keys() - self.missing[column]
        if len(codes) != 2:
            return None
        first, second = codes
        verdict = says_yes(labels.get(first, first), labels.get(second, second))
        return None if verdict is None else ({first}, {second}) if verdict else ({second}, {first})

    def _usual(self, seen: set[str]) -> tuple[set[str], set[str]] | None:
        if seen <= {"1", "2"} and ("2" in seen or self.one_two):
            return {"2"}, {"1"}
        if seen <= {"0", "1"}:
            return {"1"}, {"0"}
        one_is_unclear = "1" in seen and not seen & {"0", "true", "false"}  # 1 beside "no"
        if not seen <= PLAIN_YES | PLAIN_NO or one_is_unclear:
            return None
        yes, no = seen & PLAIN_YES, seen & PLAIN_NO
        return yes or {OPPOSITE.get(t, "1") for t in no}, no or {OPPOSITE.get(t, "0") for t in yes}

    def _by_labels(self, column: Column, seen: set[str]) -> tuple[set[str], set[str]] | None:
        labels = {c: label for c, label in column.labels.items() if c not in self.missing[column]}
        yes = {code for code, label in labels.items() if label in YES_WORDS}
        no = {code for code, label in labels.items() if label in NO_WORDS}
        rest = seen - yes - no
        if yes and no:
            return None if rest else (yes, no)
        if len(rest) == 1 and rest | yes | no in ({"0", "1"}, {"1", "2"}):
            return yes or rest, no or rest
        return None if rest else (yes or {"yes"}, no or {"no"})

    def _as_told(
        self, column: Column, seen: set[str], yes: str
    ) -> tuple[set[str], set[str]] | None:
        if yes in WORDS and seen and seen <= WORDS:
            same = seen & (YES_WORDS if yes in YES_WORDS else NO_WORDS)
            return same | {yes}, seen - same or {OPPOSITE[yes]}
        if yes in ("true", "false") and seen <= {"0", "1"}:
            yes = "1" if yes == "true" else "0"
        codes = {code for code, label in column.labels.items() if label == yes} or {yes}
        rest = seen - codes
        partners = [self.partner] if self.partner else []
        partners += _NUMERIC_PARTNERS.get(yes, ())[:: -1 if self.one_two else 1]
        partners += [OPPOSITE[yes]] if yes in WORDS else []
        vouched = (column in self.yes_by_column or codes != {yes}) and not codes.isdisjoint(seen)
        if len(rest) > 1 or not (vouched or rest <= set(partners)):
            return None
        return codes, rest or set(partners[:1]) - codes

    def refusal(self, column: Column) -> DataError:
        """Why this column is no yes/no item, and the option that would make it one."""
        seen, yes = self.seen(column), self.yes_by_column.get(column, self.yes)
        common = sorted(seen, key=lambda value: (-column.tally[value], value))
        expected = {"1", "2"} if self.one_two else {"0", "1"}
        if self.is_labelled(column):
            expected = {code for code, label in column.labels.items() if label in WORDS}
        elif seen & WORDS:
            expected = set(WORDS)
        elif yes in seen:
            expected = {yes, self.partner or next(value for value in common if value != yes)}
        strays = [value for value in common if value not in expected]
        listed = ", ".join(map(shown, sorted(common[:6]))) + (", …" if len(seen) > 6 else "")
        start = f"Column {column.name!r} holds the values {listed}"
        if column in self.yes_by_column and yes not in seen and yes not in column.labels.values():
            return DataError(f"{start}, and not the {shown(yes or '')} that {option('yes')} names.")
        if self.is_tick_box(column):
            boxes = {other.name: TICK_BOX for other in self.columns if self.is_tick_box(other)}
            advice = option("item_types", TICK_BOX if len(boxes) == len(self.columns) else boxes)
            return DataError(
                f"Column {column.name!r} holds only {listed} and blanks. If a blank means no, as "
                f"in a tick box, give {advice}. {LEAVE_OUT}"
            )
        if not strays or (len(seen) <= 2 and len(strays) == len(seen)):
            return DataError(f"{start}. Say which means yes with {option('yes')}. {LEAVE_OUT}")
        if len(strays) > 6 and 2 * len(strays) > sum(column.tally[v] for v in seen & expected):
            return DataError(f"{start}, which are not yes/no answers. {LEAVE_OUT}")
        label = f" ({column.labels[strays[0]]!r})" if strays[0] in column.labels else ""
        other = f"If it is an answer, give {option('item_types')} or {option('categories')}."
        if len(seen) == 2:
            other = f"If these are its two answers, give {option('yes')}."
        return DataError(
            f"{start}, but a yes/no item has two. If {shown(strays[0])}{label}, first in data "
            f"row {first_row(column, strays[0])}, stands for a missing answer, declare it with "
            f"{self.missing_remedy(column, strays[0])}. {other} {LEAVE_OUT}"
        )

    def report(self, codings: Mapping[Column, ItemCoding], notes: Notes) -> None:
        """Note the defaults that were taken; refuse a `yes` that had no effect."""
        codings = {c: item for c, item in codings.items() if item.reading is Reading.TWO}
        if self.yes is not None and not any(self.yes in c.yes for c in codings.values()):
            plain = self.yes in PLAIN_YES and {c.is_plain for c in codings.values()} == {True}
            flipped = self.yes == "false" and any("0" in c.yes for c in codings.values())
            if not plain and not flipped:
                raise DataError(f"{option('yes')} is {shown(self.yes)}, which no item holds.")
        untold = {
            column: coding
            for column, coding in codings.items()
            if self.yes_by_column.get(column, self.yes) not in coding.yes and self.seen(column)
        }
        labelled = [c for c in untold if c.labels and (self.is_labelled(c) or self._by_phrases(c))]
        if labelled:
            notes.append("Yes and no were taken from the file's value labels.")
        ones_and_twos = [c for c in untold if "2" in untold[c].yes and c not in labelled]
        guessed = [column.name for column in ones_and_twos]
        if not guessed:
            return
        default = f"2 was taken as yes and 1 as no. If 1 means yes, give {option('yes', '1')}."
        if unclear := [c for c in ones_and_twos if c.labels.keys() & {"1", "2"}]:
            texts = unclear[0].labels | unclear[0].label_texts
            quoted = " and ".join(f"{code} = {texts[code]!r}" for code in "12" if code in texts)
            notes.warn(
                f"The value labels of {listing(c.name for c in unclear)}, such as {quoted}, do not "
                f"say which answer is yes, so {default}"
            )
        elif any("1" in untold[column].yes and "2" in untold[column].no for column in labelled):
            notes.warn(
                f"Other items are labelled 1 = yes, but {listing(guessed)} have no labels: there "
                f"{default}"
            )
        elif any("0" in self.seen(column) for column in codings):
            notes.warn(
                f"Some items are coded 0/1, but {listing(guessed)} 1/2: there {default} If a "
                f"column is not an item, choose the items with {option('items')}."
            )
        else:
            which = "The items are" if len(guessed) == len(untold) else f"{listing(guessed)}:"
            notes.append(f"{which} coded 1/2; {default}")


def _yes_token(value: Any) -> str:
    if (text := token(value)) is None:
        raise DataError(f"{option('yes')} is {value!r}, which stands for a missing answer.")
    return text
