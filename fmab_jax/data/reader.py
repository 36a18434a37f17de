"""`read`: the one reader behind the API and the command line."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fmab_jax.data.coding.answers import code_answers
from fmab_jax.data.coding.frames import as_index
from fmab_jax.data.coding.item_coder import Coder, remark_on
from fmab_jax.data.coding.item_coding import Coding, MissingCodes
from fmab_jax.data.coding.item_selection import choose_items, find_id, looks_like_weights
from fmab_jax.data.coding.long_form import long_columns, widen
from fmab_jax.data.coding.missing_codes import background_missing, blanked, missing_tokens
from fmab_jax.data.coding.yes_no import Codebook
from fmab_jax.data.dataset import Background, Data, assemble, without_empty_categories
from fmab_jax.data.files.column_names import is_background_name
from fmab_jax.data.files.decoding import reading_notes
from fmab_jax.data.files.exports import platform_records
from fmab_jax.data.files.formats import from_file, is_file
from fmab_jax.data.files.in_memory import from_memory
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.table import Column, Table, check_size, repeated_name
from fmab_jax.data.notes import Kind, Notes
from fmab_jax.data.revision import (
    check_distinct,
    item_list,
    read_again,
    with_background_missing,
    with_design,
    with_reversed,
    with_subpopulation,
    with_types,
)
from fmab_jax.data.survey.design import design_of, design_weight_type, in_subpopulation
from fmab_jax.data.survey.weights import check_weight_type, names_a_column, weight_values
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, option


class WithBackground(NamedTuple):
    """A source and the columns that a model takes as covariates or groups, and not as items."""

    source: Any
    names: Sequence[str]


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
    item_types: Any = None,
    categories: Any = None,
    cluster: str | int | None = None,
    strata: str | int | None = None,
    reverse: Any = None,
    subpopulation: Any = None,
) -> Data:
    """Read answers into a `Data`. What would need a guess raises `DataError`, naming the option.

    Args:
        source: An array, a pandas or Polars frame, a list of rows, a dict of columns, a `Data`,
            or a file: CSV, TSV, .dat, Excel, SPSS, Stata, SAS, R (.rds, .rda) or Parquet, which
            may be compressed or be the one data file in a zip or tar archive.
        items: The item columns, by name or by position from 0; `slice("q1", "q9")` is those two
            and all between. By default those that hold yes/no answers, or else ratings, or else
            decimals; the others are reported and kept in `Data.background`.
        weights: A column, or one number for each row.
        missing: Codes for a missing answer besides blank, NA, NaN and ".": one or a list for all
            items, or a dict by column, which may name background columns too.
        weight_type: "count" (the default for whole numbers), "survey" (rescaled to sum to the
            number of rows), or "none" to ignore a column that is named like weights.
        yes: The value that means yes: one, one for each item, or a dict by item. Of 1 and 2,
            the default is 2.
        id: The column of ids, which become `Data.index`.
        long: The person, item and answer columns of data with one answer in each row.
        encoding: Of a text, SPSS, Stata, SAS or R file, where it cannot be told.
        separator: Of a text file: one character, "tab", "space", or "none" to read each
            character as a column.
        header: The row of column names, counted from 1, or False if there is none.
        sheet: A workbook's sheet or an R file's table: its name, or its number from 1.
        item_types: "binary", "guessing", "tick_box" (a blank is no), "ordinal", "partial_credit",
            "nominal", "continuous" or "count": one for all items, or a dict by item. Without
            `items`, a dict's items join those detected. The ratings of a `Data`, such as `bfi()`,
            can be read again as the numbers that code them.
        categories: The answers from lowest to highest: one list, or a dict by item.
        cluster: The column of a survey's clusters, which may be numbered within strata.
        strata: The column of a survey's strata.
        reverse: The items to score the other way round, here and in new data for the model.
        subpopulation: The rows to analyse, as a column or an array of yes and no. The others keep
            their place in the design, and still get scores.

    Examples:
        >>> import fmab_jax as fmab
        >>> answers = {"q1": [1, 2, 3, 9], "q2": [3, 2, 1, 2], "age": [34, 51, 28, 45]}
        >>> fmab.read(answers, items=["q1", "q2"], missing=9, reverse=["q2"])
        Data(4 rows, 2 items, 4 patterns, n = 4)
    """
    source, roles = source if isinstance(source, WithBackground) else (source, ())
    options = FileOptions(encoding, separator, header, sheet, missing_tokens(missing))
    if isinstance(source, Data):
        others = {"yes": yes, "id": id, "long": long, "categories": categories}
        refuse_options("a Data, which is already read", options, **others)
        data = with_background_missing(source, missing)
        for_all = item_types if isinstance(item_types, str) else None  # of the chosen items only
        data = with_types(with_design(data, cluster, strata), None if for_all else item_types)
        data = with_subpopulation(with_reversed(data, reverse), subpopulation)
        return _check_subpopulation(
            with_types(read_again(data, items, weights, weight_type), for_all)
        )
    check_weight_type(weight_type, has_weights=weights is not None)
    with reading_notes() as notes:
        all_items = all(v is None for v in (items, id, long, cluster, strata))
        all_items = all_items and not any(map(names_a_column, (weights, subpopulation)))
        table = load(source, options, notes, all_items=all_items)
        by_column = [x for x in (missing, yes, item_types, categories) if isinstance(x, Mapping)]
        table = table.under_names(
            _names_in([items, weights, id, cluster, strata, roles, *map(list, by_column)])
        )
        source_columns = [column.name for column in table.columns]
        keys = None if long is None else long_columns(table, long)
        if keys is not None:
            id = None if id is not None and table.lookup(id) is keys[0] else id
            table = widen(table, keys, items, notes)
            source_columns += [column.name for column in table.columns]

        weight_column = table.find(weights, "weights") if names_a_column(weights) else None
        id_column = None if id is None else table.find(id, "id")
        free = [column for column in table.columns if column not in (weight_column, id_column)]
        units = [
            None if name is None else table.find(name, role)
            for role, name in (("cluster", cluster), ("strata", strata))
        ]
        domain = (
            table.find(subpopulation, "subpopulation") if names_a_column(subpopulation) else None
        )
        included = in_subpopulation(domain or subpopulation, table.n_rows, table.index, notes)
        background = [column for column in free if column in (*units, domain)]
        free = [column for column in free if column not in background]
        chosen = None if items is None else _named_items(table, items, free)
        with_role = [c for c in map(table.lookup, roles) if c not in (chosen or ())]
        background = [column for column in free if column in with_role] + background
        free = [column for column in free if column not in with_role]
        if id_column is None and keys is None:
            id_column = find_id(table, [column for column in free if column not in (chosen or ())])
            free = [column for column in free if column is not id_column]
        book = Codebook(table, chosen or free, yes, missing)
        coder = Coder(table, chosen or free, book, item_types, categories)
        if weights is None and weight_type is None:
            used = (*(chosen or ()), *coder.declared, *units, domain, *with_role)
            unused = [c for c in free + table.person_columns if c not in used]
            _check_undeclared_weights(unused, book, notes, refuse=chosen is None and keys is None)
        if chosen is None and not table.bare and keys is None:
            wanted = (*coder.declared, *book.yes_by_column)
            records = [c for c in platform_records(table.columns) if c in free and c not in wanted]
            if records:
                left_out = listing((column.name for column in records), most=30)
                notes.append(f"Left out, as a survey platform's own records: {left_out}.")
            chosen = choose_items([c for c in free if c not in records], coder, notes)
        _check_items(chosen or free, coder)
        codings = coder.codings(chosen or free)
        check_size(table.n_rows, len(codings), all_items=True)
        names = tuple(column.name for column in codings)
        if len(set(names)) < len(names):
            raise repeated_name(Counter(names).most_common(1)[0][0])
        book.report(codings, notes)
        remark_on(codings, coder, notes)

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
        rest = free + background + table.person_columns
        rest = [column for column in rest if column not in codings and column is not weight_column]
        blanks = background_missing(table, missing, rest)
        coding = Coding(
            names,
            tuple(codings.values()),
            columns=tuple(source_columns),
            selected=names,
            named=table.named,
            id=id_column.name if id_column and index is not table.index else None,
            weights=weight_column.name if weight_column else None,
            long=None if keys is None else tuple(column.name for column in keys),
            cluster=units[0].name if units[0] else None,
            strata=units[1].name if units[1] else None,
            background_missing=tuple(
                MissingCodes(c.name, tuple(sorted(blanks[c]))) for c in blanks
            ),
            subpopulation=domain.name if domain else None,
            wording=_wording(list(codings)),
        )
        units = [column and blanked(column, blanks.get(column)) for column in units]
        design = design_of(units[0], units[1], notes)
        weight_type = design_weight_type(design, weights, weight_type)
        if weights is not None:
            weights = weight_values(
                weight_column or weights, weight_type, table.n_rows, table.index
            )
        answers = code_answers(list(codings), coding.items, table.n_rows, notes)
    rest = [] if table.bare and table.index is None else rest
    data = assemble(
        *(answers, coding, weights, weight_type, notes),
        index=index,
        design=design,
        subpopulation=included,
        _background=Background(rest, index, blanks),
    )
    data = with_reversed(without_empty_categories(_check_subpopulation(data)), reverse)
    return _check_count_table(data, roles) if weights is None and weight_type is None else data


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
    layout = {name: getattr(options, name) for name in ("encoding", "separator", "header", "sheet")}
    for name, value in (layout | others).items():
        if value is not None and as_list(value):
            raise DataError(f"{option(name)} does not apply to {what}.")


def _names_in(value: Any) -> Iterator[str]:
    """All that may name a column in the value of an option."""
    if isinstance(value, str):
        yield from (value, *value.split(","))
    elif isinstance(value, slice):
        yield from _names_in([value.start, value.stop])
    elif isinstance(value, Collection) and getattr(value, "ndim", 1) == 1:
        yield from (name for part in value for name in _names_in(part))


def _wording(items: list[Column]) -> tuple[str, ...]:
    wording = tuple("" if column.wording == column.name else column.wording for column in items)
    return wording if any(wording) else ()


def _check_subpopulation(data: Data) -> Data:
    if data.subpopulation is not None and not data.n:
        raise DataError(f"Nobody in {option('subpopulation')} has answers and a weight above 0.")
    return data


def _named_items(table: Table, items: Any, free: list[Column]) -> list[Column]:
    names = [column.name for column in table.columns]
    chosen = [table.find(item, "items") for item in item_list(items, names)]
    check_distinct([column.name for column in chosen])
    if taken := [column.name for column in chosen if column not in free]:
        raise DataError(
            f"{option('items')} names {listing(taken)}, which holds weights, ids, the design or "
            "background."
        )
    return chosen


def _check_items(items: list[Column], coder: Coder) -> None:
    if not items:
        raise DataError("The data have no columns left to be items.")
    if idle := [column.name for column in coder.declared if column not in items]:
        raise DataError(
            f"{option('item_types')} or {option('categories')} names {listing(idle)}, which is not "
            "among the items."
        )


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
            text = f"{problem}, but was not used. {_weights_advice(column.name)}"
            notes.warn(Kind.UNUSED_WEIGHTS.note(text))


def _check_count_table(data: Data, roles: Sequence[str]) -> Data:
    """Most of the possible patterns, each once, beside whole numbers: counts by another name."""
    possible = math.prod(map(len, data.categories))
    each_once = possible and len(data.patterns) == data.n_rows >= max(4, (possible + 1) // 2)
    is_settled = data.design or Kind.UNUSED_WEIGHTS.among(data.notes)
    if not each_once or is_settled or data.background is None:
        return data
    notes = Notes(data.notes)
    for name, values in data.background.items():
        if name in roles or is_background_name(str(name)) or values.dtype.kind not in "iuf":
            continue
        if ((values >= 0) & (values % 1 == 0)).all():
            notes.warn(
                f"No pattern of answers occurs twice, so {name!r} may hold counts, but it was not "
                f"used. {_weights_advice(str(name))}"
            )
    return replace(data, notes=tuple(notes))
