"""Working out each column's coding, and applying a coding to a column."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fmab_jax.data.coding import ItemCoding
from fmab_jax.data.patterns import MISSING
from fmab_jax.data.table import Column, Notes, Table
from fmab_jax.data.values import (
    ANSWERS,
    NO_WORDS,
    OPPOSITE,
    PLAIN_NO,
    PLAIN_YES,
    WORDS,
    YES_WORDS,
    as_list,
    listing,
    option,
    shown,
    token,
)
from fmab_jax.errors import DataError

_UNKNOWN = -2
_NUMERIC_PARTNERS = {"0": ("1",), "1": ("0", "2"), "2": ("1",)}


def missing_tokens(missing: Any) -> frozenset[str]:
    """Every code in a `missing=` option, whichever item it is for."""
    groups = missing.values() if isinstance(missing, Mapping) else [missing]
    return frozenset(t for group in groups for t in map(token, as_list(group)) if t is not None)


def declared_missing(table: Table, missing: Any) -> dict[Column, frozenset[str]]:
    """Each column's missing codes: the file's own, and the user's by code or by label."""
    per_item = isinstance(missing, Mapping)
    own = (
        {table.find(k, "missing"): missing_tokens(missing[k]) for k in missing} if per_item else {}
    )
    common = frozenset() if per_item else missing_tokens(missing)
    declared = {}
    for column in table.columns:
        codes = own.get(column, common)
        by_label = {code for code, label in column.labels.items() if label in codes}
        declared[column] = codes | by_label | column.missing
    return declared


class Codebook:
    """The options `yes` and `missing`, and the habits of the table, applied column by column."""

    def __init__(self, table: Table, columns: Sequence[Column], yes: Any, missing: Any) -> None:
        self.missing = declared_missing(table, missing)
        self.yes: str | None = None
        self.own_yes: dict[Column, str] = {}
        if isinstance(yes, Mapping):
            self.own_yes = {table.find(name, "yes"): _yes_token(yes[name]) for name in yes}
        elif len(values := as_list(yes)) == 1:
            self.yes = _yes_token(values[0])
        elif len(values) == len(columns):
            self.own_yes = dict(zip(columns, map(_yes_token, values), strict=True))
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

    def coding(self, column: Column) -> ItemCoding | None:
        """The column's coding, or None if its values are not those of a yes/no item."""
        seen, yes = self.seen(column), self.own_yes.get(column, self.yes)
        if yes in self.missing[column]:
            raise DataError(f"{shown(yes)} cannot be both {option('yes')} and {option('missing')}.")
        sides = None if yes is None else self._as_told(column, seen, yes)
        told = column in self.own_yes or yes in seen
        if sides is None and not told:
            sides = self._by_labels(column, seen) if self.is_labelled(column) else self._usual(seen)
        if sides is None:
            return None
        labelled = [side | {column.labels[c] for c in side if c in column.labels} for side in sides]
        ambiguous = (labelled[0] & labelled[1]) | {""}
        yes_values, no_values = (
            tuple(sorted(side | (more - ambiguous - sides[0] - sides[1])))
            for side, more in zip(sides, labelled, strict=True)
        )
        return ItemCoding(yes_values, no_values, tuple(sorted(self.missing[column])))

    def is_labelled(self, column: Column) -> bool:
        return not WORDS.isdisjoint(column.labels.values())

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
        vouched = (column in self.own_yes or codes != {yes}) and not codes.isdisjoint(seen)
        if len(rest) > 1 or not (vouched or rest <= set(partners)):
            return None
        return codes, rest or set(partners[:1]) - codes

    def refusal(self, column: Column) -> DataError:
        """Why this column is no yes/no item, and the option that would make it one."""
        seen, yes = self.seen(column), self.own_yes.get(column, self.yes)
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
        leave_out = f"If it is not an item, choose the items with {option('items')}."
        if column in self.own_yes and yes not in seen and yes not in column.labels.values():
            return DataError(f"{start}, and not the {shown(yes or '')} that {option('yes')} names.")
        if not strays or (len(seen) <= 2 and len(strays) == len(seen)):
            return DataError(f"{start}. Say which means yes with {option('yes')}. {leave_out}")
        if len(strays) > 6 and 2 * len(strays) > sum(column.tally[v] for v in seen & expected):
            return DataError(f"{start}, which are not yes/no answers. {leave_out}")
        label = f" ({column.labels[strays[0]]!r})" if strays[0] in column.labels else ""
        two = f"If these are its two answers, give {option('yes')}. " if len(seen) == 2 else ""
        return DataError(
            f"{start}, but an item has two answers. If {shown(strays[0])}{label}, first in data "
            f"row {_first_row(column, strays[0])}, stands for a missing answer, declare it with "
            f"{option('missing', strays[0])}. {two}{leave_out}"
        )

    def report(self, codings: Mapping[Column, ItemCoding], notes: Notes) -> None:
        """Note the defaults that were taken; refuse a `yes` that had no effect."""
        if self.yes is not None and not any(self.yes in c.yes for c in codings.values()):
            plain = self.yes in PLAIN_YES and all(c.is_plain for c in codings.values())
            flipped = self.yes == "false" and any("0" in c.yes for c in codings.values())
            if not plain and not flipped:
                raise DataError(f"{option('yes')} is {shown(self.yes)}, which no item holds.")
        untold = {
            column: coding
            for column, coding in codings.items()
            if self.own_yes.get(column, self.yes) not in coding.yes and self.seen(column)
        }
        if any(map(self.is_labelled, untold)):
            notes.append("Yes and no were taken from the file's value labels.")
        guessed = [c.name for c in untold if "2" in untold[c].yes and not self.is_labelled(c)]
        if not guessed:
            return
        default = f"2 was taken as yes and 1 as no. If 1 means yes, give {option('yes', '1')}."
        if any("0" in self.seen(column) for column in codings):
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


def _first_row(column: Column, value: str) -> int:
    present = np.flatnonzero(column.frequencies)
    levels = [i for i in present if token(column.levels[i]) == value]
    return int(np.argmax(np.isin(column.codes, levels))) + 1


def code_answers(
    columns: Sequence[Column | None], codings: Sequence[ItemCoding], n_rows: int
) -> np.ndarray:
    """The answers as int8, rows × items, stored by column. None is a column of gaps."""
    answers = np.full((n_rows, len(columns)), MISSING, np.int8, order="F")
    for j, (column, coding) in enumerate(zip(columns, codings, strict=True)):
        if column is None:
            continue
        meanings, lookup = coding.meanings(), np.full(len(column.levels), MISSING, np.int8)
        for level in np.flatnonzero(column.frequencies):
            value = token(column.levels[level])
            if value is None or value in coding.missing:
                continue
            label = column.labels.get(value, "")
            by_label = label in meanings and not label.isdecimal()
            lookup[level] = meanings.get(label if by_label else value, _UNKNOWN)
            if lookup[level] == _UNKNOWN:
                raise DataError(
                    f"Column {column.name!r} holds {shown(value)} in data row "
                    f"{_first_row(column, value)}, but its coding is {coding.describe()}. If that "
                    f"stands for a missing answer, declare it with {option('missing', value)}; "
                    "if not, recode the column."
                )
        np.take(lookup, column.codes, out=answers[:, j], mode="clip")
    return answers
