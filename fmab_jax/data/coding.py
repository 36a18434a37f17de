"""Which raw values mean yes, no and missing, as a model remembers them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from fmab_jax.data.patterns import MISSING, NO, YES
from fmab_jax.data.table import default_names
from fmab_jax.data.values import PLAIN_NO, PLAIN_YES


class ItemCoding(NamedTuple):
    """One item's values, as `values.token` spells them."""

    yes: tuple[str, ...] = ("1",)
    no: tuple[str, ...] = ("0",)
    missing: tuple[str, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether the values mean what they say, so that 1, true and yes are all alike."""
        return PLAIN_YES.issuperset(self.yes) and PLAIN_NO.issuperset(self.no)

    def meanings(self) -> dict[str, int]:
        yes, no = (PLAIN_YES, PLAIN_NO) if self.is_plain else (self.yes, self.no)
        return (
            dict.fromkeys(yes, YES) | dict.fromkeys(no, NO) | dict.fromkeys(self.missing, MISSING)
        )

    def describe(self) -> str:
        parts = zip(self._fields, self, strict=True)
        return ", ".join(f"{meaning} = {'/'.join(values)}" for meaning, values in parts if values)


@dataclass(frozen=True)
class Coding:
    """How the data of a fit were read, so that new data are read alike. Holds no answers."""

    item_names: tuple[str, ...]
    items: tuple[ItemCoding, ...]
    columns: tuple[str, ...] = ()  # every column of the source, in its order
    selected: tuple[str, ...] = ()  # the items as read, before any was dropped
    named: bool = True  # whether the source had column names
    id: str | None = None
    weights: str | None = None
    long: tuple[str, ...] | None = None

    @classmethod
    def plain(cls, item_names: Iterable[str]) -> Coding:
        """1 is yes and 0 is no, for each of these items."""
        names = tuple(item_names)
        named = names != default_names(len(names))
        return cls(names, (ItemCoding(),) * len(names), names, names, named)

    def subset(self, positions: Iterable[int]) -> Coding:
        """The coding of some of the items, in the order given."""
        kept = list(positions)
        return replace(
            self,
            item_names=tuple(self.item_names[j] for j in kept),
            items=tuple(self.items[j] for j in kept),
        )

    def describe(self) -> str:
        """One line, or one for each way in which items are coded."""
        groups: dict[str, list[str]] = {}
        for name, item in zip(self.item_names, self.items, strict=True):
            groups.setdefault(item.describe(), []).append(name)
        if len(groups) == 1:
            return next(iter(groups))
        lines = []
        for text, names in groups.items():
            more = f" and {len(names) - 6} more" if len(names) > 6 else ""
            lines.append(f"{text} ({', '.join(names[:6])}{more})")
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        """Lists, strings and booleans that `from_json` turns back into this coding."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["items"] = [{k: list(v) for k, v in item._asdict().items()} for item in self.items]
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items()}

    @classmethod
    def from_json(cls, obj: Any) -> Coding:
        """Raises KeyError, TypeError or ValueError if `obj` is not what `to_json` gives."""
        names = _strings(obj["item_names"])
        items = tuple(
            ItemCoding(*(_strings(item[part]) for part in ItemCoding._fields))
            for item in obj["items"]
        )
        if len(items) != len(names) or len(set(names)) != len(names):
            raise ValueError("the coding needs one entry for each item, under a name of its own")
        if any(not item.yes or set(item.yes) & set(item.no) for item in items):
            raise ValueError("the coding of an item has no yes, or a value that is yes and no")
        long = None if obj["long"] is None else _strings(obj["long"])
        if long is not None and len(long) != 3:
            raise ValueError("long form needs three column names")
        optional = (obj["id"], obj["weights"])
        if not isinstance(obj["named"], bool) or not all(
            isinstance(v, str | None) for v in optional
        ):
            raise TypeError("the coding's named, id or weights entry has the wrong type")
        columns, selected = _strings(obj["columns"]), _strings(obj["selected"])
        return cls(names, items, columns, selected, obj["named"], obj["id"], obj["weights"], long)


def _strings(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise TypeError("the coding has something else where a list of strings belongs")
    return tuple(values)
