"""The raw table that every source is turned into before anything is interpreted."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data.files.values import clean_text, name_key, token
from fmab_jax.errors import DataError, UnknownColumnError
from fmab_jax.phrases import listing, option

if TYPE_CHECKING:
    import pandas as pd

MAX_COLUMNS = 20 * limits.MAX_ITEMS
_TALLIED = 200  # a column with more distinct cells is no item; only its commonest are looked at


class Heading(str):
    """A column's name in a survey's export, with what else the rows of its heading say."""

    wording = ""
    former: tuple[str, ...] = ()  # the name that each row alone gives it, as in release 0.1


@dataclass(eq=False)
class Column:
    """Row i holds `levels[codes[i]]`, so each distinct cell is interpreted only once."""

    name: str
    levels: Any  # a list or an array
    codes: np.ndarray
    original: Any = None  # the typed values, where the source had types
    labels: dict[str, str] = field(default_factory=dict)  # value labels, as tokens
    missing: frozenset[str] = frozenset()  # missing codes that the file itself declares
    label_texts: dict[str, str] = field(default_factory=dict)  # the value labels as written
    categorical: bool = False  # the source marks the values as categories
    order: tuple[str, ...] = ()  # the tokens of ordered categories, lowest first
    wording: str = ""  # the question, or the variable's label

    @classmethod
    def of(cls, name: str, cells: Iterable[Any]) -> Column:
        """A column from Python values of any type."""
        seen: dict[Any, int] = {}
        codes = [seen.setdefault(_hashable(cell), len(seen)) for cell in cells]
        return cls(name, list(seen), np.array(codes, np.int32))

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.levels))

    @cached_property
    def n_distinct(self) -> int:
        return int(np.count_nonzero(self.frequencies))

    @cached_property
    def tally(self) -> Counter[str]:
        """How often each token occurs, gaps aside."""
        tally: Counter[str] = Counter()
        for level in np.argsort(-self.frequencies)[: min(self.n_distinct, _TALLIED)]:
            if (value := token(self.levels[level])) is not None:
                tally[value] += int(self.frequencies[level])
        return tally

    def take(self, rows: np.ndarray | slice) -> Column:
        original = None if self.original is None else self.original[rows]
        return replace(self, codes=self.codes[rows], original=original)


def _hashable(cell: Any) -> Any:
    if isinstance(cell, float | np.floating):
        return None if cell != cell else cell
    if cell is None or cell is np.ma.masked:
        return None
    return cell if isinstance(cell, str | bytes | int | np.generic) else str(cell)


@dataclass(eq=False)
class Table:
    columns: list[Column]
    n_rows: int
    named: bool = True  # False: columns are known by position only
    bare: bool = False  # an array, in which every column is an item unless the user says not
    index: pd.Index | None = None
    person_columns: list[Column] = field(default_factory=list)  # of long form; never items

    def lookup(self, name: Any) -> Column | None:
        """The column of this name; failing that, the one that differs in case or spacing."""
        found = self._by_name.get(clean_text(name)) or self._by_key.get(name_key(name), [])
        if len(found) > 1:
            raise repeated_name(found[0].name)
        return found[0] if found else None

    def find(self, name: Any, role: str) -> Column:
        """The column that the option `role` names, or counts from 0."""
        everything = self.columns + self.person_columns
        return self.lookup(name) or everything[locate(name, [c.name for c in everything], role)]

    def under_names(self, used: Iterable[Any]) -> Table:
        """The table with its columns' former names, if one of the `used` is only such a name."""
        unknown = {*map(name_key, used)} - self._by_key.keys()
        for former in former_names([column.name for column in self.columns]):
            if not unknown.isdisjoint(map(name_key, former)):
                pairs = zip(self.columns, former, strict=True)
                return replace(self, columns=[replace(c, name=name) for c, name in pairs])
        return self

    @cached_property
    def _by_name(self) -> dict[str, list[Column]]:
        return self._grouped(str)

    @cached_property
    def _by_key(self) -> dict[str, list[Column]]:
        return self._grouped(name_key)

    def _grouped(self, key: Any) -> dict[str, list[Column]]:
        groups: dict[str, list[Column]] = {}
        for column in self.columns + self.person_columns:
            groups.setdefault(key(column.name), []).append(column)
        return groups


def former_names(names: Sequence[str]) -> list[list[str]]:
    """For each row of an export's heading, these columns' names under that row alone."""
    formers = [getattr(name, "former", ()) for name in names]
    return [
        [(former and former[row]) or name for name, former in zip(names, formers, strict=True)]
        for row in range(max(map(len, formers), default=0))
    ]


def locate(name: Any, names: Sequence[str], role: str) -> int:
    """Where `name` stands among `names`: by spelling, or for an integer by position."""
    if clean_text(name) in names:
        return names.index(clean_text(name))
    for spellings in names, *former_names(names):
        if (keys := list(map(name_key, spellings))).count(name_key(name)) == 1:
            return keys.index(name_key(name))
    is_position = isinstance(name, int | np.integer) and not isinstance(name, bool)
    if is_position and -len(names) <= name < len(names):
        return int(name) % len(names)
    close = difflib.get_close_matches(clean_text(name), names, n=1, cutoff=0.75)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    known = listing(names, most=12) or "the columns"
    message = f"{option(role)} names {name!r}, which is not among {known}.{hint}"
    raise UnknownColumnError(message, name, names)


def repeated_name(name: str) -> DataError:
    return DataError(f"More than one column is called {name!r}. Give each its own name.")


def default_names(n: int) -> tuple[str, ...]:
    return tuple(f"item{j + 1}" for j in range(n))


def check_size(n_rows: int, n_columns: int, *, all_items: bool = False) -> None:
    """Refuse a table past the limits. Call it before the table's cells are copied."""
    widest, noun = (limits.MAX_ITEMS, "items") if all_items else (MAX_COLUMNS, "columns")
    if n_rows > limits.MAX_ROWS:
        raise DataError(
            f"The data have {n_rows:,} rows; the limit is {limits.MAX_ROWS:,}. Pass a table of "
            f"the distinct patterns, with their counts in {option('weights')}."
        )
    if n_columns > widest:
        raise DataError(
            f"The data have {n_columns:,} {noun}; the limit is {widest:,}. Rows must be "
            f"respondents and columns items; {option('items')} picks some of them."
        )
    if n_rows * n_columns > limits.MAX_ANSWERS:
        raise DataError(
            f"The data have {n_rows:,} rows of {n_columns:,} {noun}; the limit is "
            f"{limits.MAX_ANSWERS:,} cells. Use fewer of either, or a table of counts."
        )
