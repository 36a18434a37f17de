"""`read`: the one reader behind the API and the command line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fmab_jax.data.answers import Codebook, code_answers, missing_tokens
from fmab_jax.data.coding import Coding, ItemCoding
from fmab_jax.data.columns import as_frame, as_index
from fmab_jax.data.dataset import Data, assemble, revised
from fmab_jax.data.files import from_file, is_file
from fmab_jax.data.layout import FileOptions
from fmab_jax.data.long_form import long_columns, widen
from fmab_jax.data.names import is_background_name
from fmab_jax.data.roles import choose_items, find_id, looks_like_weights
from fmab_jax.data.sources import from_memory
from fmab_jax.data.table import Column, Notes, Table, check_size, locate, repeated_name
from fmab_jax.data.values import as_list, listing, option
from fmab_jax.data.weights import check_weight_type, names_a_column, weight_values
from fmab_jax.errors import DataError


def read(
    source: Any,
    *,
    items: Any = None,
    weights: Any = None,
    missing: Any = None,
    weight_type: str | None = None,
    yes: Any = None,
    id: str | int | None = None,
    long: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: bool | int | str | None = None,
    sheet: str | int | None = None,
) -> Data:
    """Read yes/no answers. What would need a guess raises `DataError`, naming the option.

    Args:
        source: An array, a pandas or Polars frame, a list of rows, a dict of columns, a `Data`,
            or a file: CSV, TSV, .dat, Excel, SPSS, Stata, SAS or Parquet.
        items: The item columns, by name or by position from 0. By default those that hold
            yes/no answers; the others are reported and kept in `Data.background`.
        weights: A column, or one number for each row.
        missing: Codes for a missing answer besides blank, NA, NaN and ".": one, a list, or a
            dict by item.
        weight_type: "count" (the default for whole numbers), "survey" (rescaled to sum to the
            number of rows), or "none" to ignore a column that is named like weights.
        yes: The value that means yes: one, one for each item, or a dict by item. Of 1 and 2,
            the default is 2.
        id: The column of ids, which become `Data.index`.
        long: The person, item and answer columns of data with one answer in each row.
        encoding: Of a text file, where it cannot be told.
        separator: Of a text file: one character, "tab" or "space".
        header: The row of column names, counted from 1, or False if there is none.
        sheet: Of a workbook: its name, or its number from 1.
    """
    options = FileOptions(encoding, separator, header, sheet, missing_tokens(missing))
    if isinstance(source, Data):
        refuse_options(
            "a Data, which is already read", options, missing=missing, yes=yes, id=id, long=long
        )
        return _revise(source, items, weights, weight_type)
    check_weight_type(weight_type, has_weights=weights is not None)
    notes = Notes()
    all_items = items is None and id is None and long is None and not names_a_column(weights)
    table = load(source, options, notes, all_items=all_items)
    source_columns = [column.name for column in table.columns]
    keys = None if long is None else long_columns(table, long)
    if keys is not None:
        id = None if id is not None and table.lookup(id) is keys[0] else id
        table = widen(table, keys, items, notes)
        source_columns += [column.name for column in table.columns]

    weight_column = table.find(weights, "weights") if names_a_column(weights) else None
    id_column = None if id is None else table.find(id, "id")
    free = [column for column in table.columns if column not in (weight_column, id_column)]
    chosen = None if items is None else _named_items(table, items, free)
    if id_column is None and keys is None:
        id_column = find_id(table, [column for column in free if column not in (chosen or ())])
        free = [column for column in free if column is not id_column]
    book = Codebook(table, chosen or free, yes, missing)
    if weights is None and weight_type is None:
        unused = [c for c in free + table.person_columns if c not in (chosen or ())]
        _check_undeclared_weights(unused, book, notes, refuse=chosen is None and keys is None)
    if chosen is None and not table.bare and keys is None:
        codings = choose_items(free, book, notes)
    else:
        codings = _all_as_items(chosen or free, book)
    check_size(table.n_rows, len(codings), all_items=True)
    names = tuple(column.name for column in codings)
    if len(set(names)) < len(names):
        raise repeated_name(Counter(names).most_common(1)[0][0])
    book.report(codings, notes)

    index = table.index
    if id_column is not None and (id is not None or index is None):
        index = as_index(id_column)
        notes.append(f"The column {id_column.name!r} holds the ids.")
    elif id_column is not None:
        free.append(id_column)
        notes.append(
            f"Left out {id_column.name!r}, which holds ids. Rows keep the frame's index unless "
            f"you give {option('id')}."
        )
    others = [c for c in free + table.person_columns if c not in codings and c is not weight_column]
    coding = Coding(
        names,
        tuple(codings.values()),
        columns=tuple(source_columns),
        selected=names,
        named=table.named,
        id=id_column.name if id_column and index is not table.index else None,
        weights=weight_column.name if weight_column else None,
        long=None if keys is None else tuple(column.name for column in keys),
    )
    if weights is not None:
        weights = weight_values(weight_column or weights, weight_type, table.n_rows, table.index)
    answers = code_answers(list(codings), coding.items, table.n_rows)
    background = None if table.bare and table.index is None else as_frame(others, index)
    data = assemble(
        answers, coding, weights, weight_type, notes, index=index, background=background
    )
    return _check_count_table(data) if weights is None and weight_type is None else data


def load(source: Any, options: FileOptions, notes: Notes, *, all_items: bool) -> Table:
    """The raw table in a file or an object; never empty."""
    if is_file(source):
        table = from_file(source, options, notes)
    else:
        refuse_options("data that are not in a file", options)
        table = from_memory(source, all_items=all_items)
    if not table.columns or not table.n_rows:
        raise DataError(f"The data have no {'columns' if table.n_rows else 'rows of answers'}.")
    return table


def refuse_options(what: str, options: FileOptions, **others: Any) -> None:
    """An option that could have no effect is a mistake, not something to pass over."""
    given = {name: getattr(options, name) for name in ("encoding", "separator", "header", "sheet")}
    for name, value in (given | others).items():
        if value is not None and as_list(value):
            raise DataError(f"{option(name)} does not apply to {what}.")


def _item_list(items: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(items, slice):
        items = names[items]
    elif isinstance(items, str) and items not in names:
        items = items.split(",")
    elif isinstance(items, set | frozenset):
        items = sorted(items, key=lambda item: locate(item, names, "items"))
    if not (listed := as_list(items)):
        raise DataError(f"{option('items')} is empty. Name the items, or leave the option out.")
    check_size(0, len(listed), all_items=True)
    return listed


def _check_distinct(names: list[str]) -> None:
    if repeated := [name for name, n in Counter(names).items() if n > 1]:
        raise DataError(f"{option('items')} names {listing(repeated)} more than once.")


def _named_items(table: Table, items: Any, free: list[Column]) -> list[Column]:
    names = [column.name for column in table.columns]
    chosen = [table.find(item, "items") for item in _item_list(items, names)]
    _check_distinct([column.name for column in chosen])
    if taken := [column.name for column in chosen if column not in free]:
        raise DataError(
            f"{option('items')} names {listing(taken)}, which holds weights, ids or background."
        )
    return chosen


def _all_as_items(columns: list[Column], book: Codebook) -> dict[Column, ItemCoding]:
    codings = {}
    for column in columns:
        if (coding := book.coding(column)) is None:
            raise book.refusal(column)
        codings[column] = coding
    if not codings:
        raise DataError("The data have no columns left to be items.")
    return codings


def _weights_advice(name: str) -> str:
    return (
        f"To weight the rows by it, give {option('weights', name)}; to ignore it, "
        f"{option('weight_type', 'none')}."
    )


def _check_undeclared_weights(
    columns: list[Column], book: Codebook, notes: Notes, *, refuse: bool
) -> None:
    for column in columns:
        if looks_like_weights(column, book):
            problem = f"The column {column.name!r} looks like counts or weights"
            if refuse:
                raise DataError(f"{problem}. {_weights_advice(column.name)}")
            notes.warn(f"{problem}, but was not used. {_weights_advice(column.name)}")


def _check_count_table(data: Data) -> Data:
    """Most of the possible patterns, each once, beside whole numbers: counts by another name."""
    each_once = len(data.patterns) == data.n_rows >= max(4, 2 ** len(data.item_names) / 2)
    if data.background is None or not each_once or any("looks like" in n for n in data.notes):
        return data
    notes = Notes(data.notes)
    for name, values in data.background.items():
        if is_background_name(str(name)) or values.dtype.kind not in "iuf":
            continue
        if ((values >= 0) & (values % 1 == 0)).all():
            notes.warn(
                f"No pattern of answers occurs twice, so {name!r} may hold counts, but it was not "
                f"used. {_weights_advice(str(name))}"
            )
    return replace(data, notes=tuple(notes))


def _revise(data: Data, items: Any, weights: Any, weight_type: str | None) -> Data:
    """A `Data` with fewer items or other weights."""
    if names_a_column(weights) and weights == data.coding.weights:
        weights = None
    if weights is None and weight_type == data.weight_type:
        weight_type = None
    if items is None and weights is None and weight_type is None:
        return data
    has_weights = weights is not None or (data.weight_type != "none" and weight_type != "none")
    check_weight_type(weight_type, has_weights=has_weights)
    if weights is None and (data.weight_type, weight_type) == ("survey", "count"):
        raise DataError("These weights are already rescaled. Read the source again as counts.")
    names, coding = data.item_names, data.coding
    positions = list(range(len(names)))
    if items is not None:
        positions = [locate(item, names, "items") for item in _item_list(items, names)]
        _check_distinct([names[j] for j in positions])
        coding = replace(coding, selected=tuple(names[j] for j in positions))
    if names_a_column(weights):
        known = [] if data.background is None else list(data.background.columns)
        name = known[locate(weights, known, "weights")]
        weights = Column.of(name, data.background[name].tolist())  # type: ignore[index]
        coding = replace(coding, weights=name)
    elif weights is not None or weight_type == "none":
        coding = replace(coding, weights=None)
    if weights is not None:
        weights = weight_values(
            weights, weight_type, data.n_rows, None if data.coding.id else data.index
        )
        if data.weight_type != "none":
            notes = Notes(data.notes)
            notes.warn(
                f"The new weights replace the {data.weight_type} weights that the data had. "
                "To keep both, pass their product with data.row_weights."
            )
            data = replace(data, notes=tuple(notes))
    return revised(
        replace(data, coding=coding), positions, weights=weights, weight_type=weight_type
    )
