"""One row for each answer -> one row for each person."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data.coding.frames import as_index
from fmab_jax.data.files.table import Column, Table, check_size
from fmab_jax.data.files.values import clean_text, token
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, option


def long_columns(table: Table, long: Any) -> list[Column]:
    names = long.split(",") if isinstance(long, str) else as_list(long)
    columns = [table.find(name, "long") for name in names]
    if len(columns) != 3 or len(set(columns)) != 3:
        raise DataError(f"{option('long')} takes three different columns: person, item, answer.")
    return columns


def widen(table: Table, keys: list[Column], items: Any, notes: Notes) -> Table:
    """People in order of appearance. An answer with no row is missing."""
    person, item, answer = keys
    (people, ids), (which, names) = _groups(person), _groups(item)
    placed = (people >= 0) & (which >= 0)
    if not placed.all():
        answered = np.array([token(cell) is not None for cell in answer.levels])[answer.codes]
        if (lost := answered & ~placed).any():
            raise DataError(
                f"Data row {int(lost.argmax()) + 1} has an answer but no {person.name!r} or no "
                f"{item.name!r}. Fill it in or remove the row."
            )
    check_size(len(ids), len(names), all_items=items is None)
    rows = np.flatnonzero(placed)
    cells = people[rows] * len(names) + which[rows]
    distinct, repeats = np.unique(cells, return_counts=True)
    if (repeats > 1).any():
        i, j = divmod(int(distinct[repeats.argmax()]), len(names))
        raise DataError(
            f"{person.name!r} {ids[i]} has more than one row for the item {names[j]!r}. Keep one "
            "row for each person and item, and give each occasion an id of its own."
        )
    levels = [*answer.levels, None]
    codes = np.full((len(names), len(ids)), len(levels) - 1, np.min_scalar_type(len(levels)))
    codes[which[rows], people[rows]] = answer.codes[rows]
    columns = [
        replace(answer, name=names[j], levels=levels, codes=codes[j], original=None)
        for j in _item_order(people[rows], which[rows], names)
    ]
    known = np.flatnonzero(people >= 0)
    first = known[np.unique(people[known], return_index=True)[1]]
    rest = [column for column in table.columns if column not in keys]
    steady = [c for c in rest if (c.codes[first][people[known]] == c.codes[known]).all()]
    notes.append(f"Long form: {len(rows):,} rows gave {len(ids):,} people and {len(names)} items.")
    if varying := [column.name for column in rest if column not in steady]:
        notes.append(f"Left out, as not constant within a person: {listing(varying, most=30)}.")
    return Table(
        columns,
        len(ids),
        index=as_index(person.take(first)),
        person_columns=[column.take(first) for column in steady],
    )


def _groups(column: Column) -> tuple[np.ndarray, list[str]]:
    """Each row's group, numbered by first appearance (-1 if blank), and the groups' names."""
    levels, first = np.unique(column.codes, return_index=True)
    groups: dict[str, int] = {}
    lookup = np.full(len(column.levels), -1, np.int64)
    for level in levels[np.argsort(first)]:
        if token(cell := column.levels[level]) is not None:
            lookup[level] = groups.setdefault(clean_text(cell), len(groups))
    return lookup[column.codes], list(groups)


def _item_order(people: np.ndarray, which: np.ndarray, names: list[str]) -> list[int]:
    """The order in which everyone's items come, if there is one; else by name, q2 before q10."""
    by_person = np.argsort(people, kind="stable")
    people, which = people[by_person], which[by_person]
    fullest = which[people == np.bincount(people, minlength=1).argmax()].tolist()
    order = list(dict.fromkeys([*fullest, *range(len(names))]))
    rank = np.argsort(order)[which]
    if ((np.diff(rank) > 0) | (np.diff(people) > 0)).all():
        return order
    return sorted(order, key=lambda j: re.sub(r"\d+", lambda n: n[0].zfill(20), names[j]))
