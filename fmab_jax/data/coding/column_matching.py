"""Which columns of new data are a model's items: by name, or else by position."""

import difflib
from collections.abc import Sequence
from dataclasses import replace

from fmab_jax.data.coding.item_coding import Coding
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import name_key
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, plural


def _layout(width: int, coding: Coding) -> tuple[str, ...] | None:
    """The names of columns known only by position: the items, or all that the fit was given."""
    layouts = [coding.item_names, coding.selected]
    if coding.long is None:
        layouts.insert(2 if coding.named else 0, coding.columns)
    return next((names for names in layouts if len(names) == width), None)


def names_by_position(
    names: Sequence[str], named: bool, coding: Coding, notes: Notes
) -> Sequence[str]:
    """The model's names for these columns, where either side has no names of its own."""
    layout = _layout(len(names), coding)
    if named:
        shared = {*map(name_key, names)} & {*map(name_key, coding.item_names)}
        if coding.named or shared or layout is None:
            return names
        notes.warn(
            f"The model was fitted to unnamed columns, so {listing(names)} were matched to its "
            "items by position. Check their order."
        )
    elif layout is None:
        raise DataError(
            f"The new data have {plural(len(names), 'unnamed column')}, but the model has "
            f"{plural(len(coding.item_names), 'item')}: {listing(coding.item_names)}. Give one "
            "column for each, in that order, or name the columns."
        )
    return layout


def with_model_names(
    table: Table, coding: Coding, notes: Notes, aside: Sequence[Column | None]
) -> Table:
    columns = [column for column in table.columns if column not in aside]
    if not table.named and _layout(len(columns), coding) is None:
        columns = table.columns
        if not table.bare and not columns[-1].tally and _layout(len(columns), coding) is None:
            columns = columns[:-1]  # a separator at the end of each line
    names = names_by_position([column.name for column in columns], table.named, coding, notes)
    if not table.named:
        for column in table.columns:
            column.name += " (not an item)"
    for column, name in zip(columns, names, strict=True):
        column.name = name
    return replace(table)  # forgets look-ups under the old names


def item_columns(
    table: Table, coding: Coding, known: set[str], notes: Notes
) -> list[Column | None]:
    """Each item's column. A short form may lack some, unless they seem to be misspelled."""
    columns = [table.lookup(name) for name in coding.item_names]
    # A column that is exactly one item's name cannot stand in for another that differs in case.
    columns = [
        None
        if c and c.name != name and (c.name in coding.item_names or columns.count(c) > 1)
        else c
        for c, name in zip(columns, coding.item_names, strict=True)
    ]
    absent = [name for name, c in zip(coding.item_names, columns, strict=True) if c is None]
    unknown = [c.name for c in table.columns if c not in columns and name_key(c.name) not in known]
    alike = [match for name in absent[:8] for match in difflib.get_close_matches(name, unknown)]
    if alike or not any(columns):
        raise _lacking(absent, alike + unknown)
    if absent:
        others = f" The model does not know the columns {listing(unknown)}." if unknown else ""
        notes.warn(
            f"The new data lack {len(absent)} of the model's {len(columns)} items, which were "
            f"taken as not answered: {listing(absent)}.{others}"
        )
    return columns


def _lacking(absent: list[str], unknown: list[str]) -> DataError:
    seen = f" Columns that the model does not know: {listing(dict.fromkeys(unknown))}."
    return DataError(
        f"The new data lack the model's {'item' if len(absent) == 1 else 'items'} "
        f"{listing(absent)}.{seen if unknown else ''} Rename a column, or add an empty one for an "
        "item that was not asked."
    )


def warn_of_unknown(names: list[str], notes: Notes) -> None:
    if names:
        notes.warn(
            f"Not used, because the model has no such items: {listing(names, most=30)}. "
            "To use them, fit the model again."
        )
