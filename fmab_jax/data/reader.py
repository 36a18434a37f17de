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
from fmab_jax.data.coding.item_coding import Coding, ItemCoding, MissingCodes
from fmab_jax.data.coding.item_selection import (
    choose_items,
    looks_like_weights,
)
from fmab_jax.data.coding.long_form import long_columns, widen
from fmab_jax.data.coding.missing_codes import background_missing, missing_tokens
from fmab_jax.data.coding.yes_no import Codebook
from fmab_jax.data.column_roles import Roles, roles_of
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
    source, in_model = source if isinstance(source, WithBackground) else (source, ())
    options = FileOptions(encoding, separator, header, sheet, missing_tokens(missing))
    if isinstance(source, Data):
        others = {"yes": yes, "id": id, "long": long, "categories": categories}
        refuse_options("a Data, which is already read", options, **others)
        data = with_background_missing(source, missing)
        for_all = item_types if isinstance(item_types, str) else None  # of the chosen items only
        data = with_types(with_design(data, cluster, strata), None if for_all else item_types)
        data = with_subpopulation(with_reversed(data, reverse), subpopulation)
        data = with_types(read_again(data, items, weights, weight_type), for_all)
        return _check_subpopulation(data)
    check_weight_type(weight_type, has_weights=weights is not None)
    unweighted = weights is None and weight_type is None

    with reading_notes() as notes:
        all_items = all(v is None for v in (items, id, long, cluster, strata))
        all_items = all_items and not any(map(names_a_column, (weights, subpopulation)))
        table = load(source, options, notes, all_items=all_items)
        by_column = [x for x in (missing, yes, item_types, categories) if isinstance(x, Mapping)]
        table = table.under_names(
            _names_in([items, weights, id, cluster, strata, in_model, *map(list, by_column)])
        )
        source_columns = [column.name for column in table.columns]
        keys = None if long is None else long_columns(table, long)
        if keys is not None:
            id = None if id is not None and table.lookup(id) is keys[0] else id
            table = widen(table, keys, items, notes)
            source_columns += [column.name for column in table.columns]

        roles = roles_of(table, items, weights, id, cluster, strata, subpopulation, in_model)
        if roles.id is None and keys is None:
            roles = roles.with_found_id(table)
        included = in_subpopulation(
            roles.subpopulation or subpopulation, table.n_rows, table.index, notes
        )
        book = Codebook(table, roles.candidates, yes, missing)
        coder = Coder(table, roles.candidates, book, item_types, categories)
        if unweighted:
            refuse = items is None and keys is None
            _check_undeclared_weights(table, roles, coder, notes, refuse=refuse)
        chosen = roles.candidates
        if items is None and not table.bare and keys is None:
            chosen = _found_items(table, roles.free, coder, notes)
        codings = _codings(table, chosen, coder, notes)

        index, rest = _index(table, roles.id, notes, named=id is not None), roles.free
        if roles.id is not None and index is table.index:
            rest, roles = [*rest, roles.id], roles._replace(id=None)
        rest = rest + roles.background + table.person_columns
        rest = [column for column in rest if column not in codings and column is not roles.weights]
        blanks = background_missing(table, missing, rest)
        coding = _coding(table, source_columns, keys, roles, codings, blanks)
        design = design_of(roles.cluster, roles.strata, notes, blanks)
        weight_type = design_weight_type(design, weights, weight_type)
        if weights is not None:
            weights = weight_values(
                roles.weights or weights, weight_type, table.n_rows, table.index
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
    return _check_count_table(data, in_model) if unweighted else data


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


def _found_items(table: Table, free: list[Column], coder: Coder, notes: Notes) -> list[Column]:
    wanted = (*coder.declared, *coder.book.yes_by_column)
    if records := [c for c in platform_records(table.columns) if c in free and c not in wanted]:
        left_out = listing((column.name for column in records), most=30)
        notes.append(f"Left out, as a survey platform's own records: {left_out}.")
    return choose_items([column for column in free if column not in records], coder, notes)


def _codings(
    table: Table, items: list[Column], coder: Coder, notes: Notes
) -> dict[Column, ItemCoding]:
    """Each item's coding, with notes on what was assumed."""
    if not items:
        raise DataError("The data have no columns left to be items.")
    if idle := [column.name for column in coder.declared if column not in items]:
        raise DataError(
            f"{option('item_types')} or {option('categories')} names {listing(idle)}, which is not "
            "among the items."
        )
    codings = coder.codings(items)
    check_size(table.n_rows, len(codings), all_items=True)
    name, uses = Counter(column.name for column in codings).most_common(1)[0]
    if uses > 1:
        raise repeated_name(name)
    coder.book.report(codings, notes)
    remark_on(codings, coder, notes)
    return codings


def _index(table: Table, ids: Column | None, notes: Notes, *, named: bool) -> Any:
    """The rows' ids. A frame keeps its index, unless a column was `named` in its place."""
    if ids is None:
        return table.index
    if named or table.index is None:
        notes.append(f"The column {ids.name!r} holds the ids.")
        return as_index(ids)
    notes.append(
        f"Left out {ids.name!r}, which holds ids. Rows keep the frame's index unless you give "
        f"{option('id')}."
    )
    return table.index


def _coding(
    table: Table,
    source_columns: list[str],
    keys: list[Column] | None,
    roles: Roles,
    codings: dict[Column, ItemCoding],
    blanks: dict[Column, frozenset[str]],
) -> Coding:
    def name_of(column: Column | None) -> str | None:
        return None if column is None else column.name

    names = tuple(column.name for column in codings)
    wording = tuple("" if column.wording == column.name else column.wording for column in codings)
    return Coding(
        names,
        tuple(codings.values()),
        columns=tuple(source_columns),
        selected=names,
        named=table.named,
        id=name_of(roles.id),
        weights=name_of(roles.weights),
        long=None if keys is None else tuple(column.name for column in keys),
        cluster=name_of(roles.cluster),
        strata=name_of(roles.strata),
        background_missing=tuple(MissingCodes(c.name, tuple(sorted(blanks[c]))) for c in blanks),
        subpopulation=name_of(roles.subpopulation),
        wording=wording if any(wording) else (),
    )


def _check_subpopulation(data: Data) -> Data:
    if data.subpopulation is not None and not data.n:
        raise DataError(f"Nobody in {option('subpopulation')} has answers and a weight above 0.")
    return data


def _weights_advice(name: str) -> str:
    return (
        f"To weight the rows by it, give {option('weights', name)}; to ignore it, "
        f"{option('weight_type', 'none')}."
    )


def _check_undeclared_weights(
    table: Table, roles: Roles, coder: Coder, notes: Notes, *, refuse: bool
) -> None:
    used = (*(roles.items or ()), *coder.declared, *roles.in_model)
    used += (roles.cluster, roles.strata, roles.subpopulation)
    for column in roles.free + table.person_columns:
        if column not in used and looks_like_weights(column, coder.book):
            problem = f"The column {column.name!r} looks like counts or weights"
            if refuse:
                raise DataError(f"{problem}. {_weights_advice(column.name)}")
            text = f"{problem}, but was not used. {_weights_advice(column.name)}"
            notes.warn(Kind.UNUSED_WEIGHTS.note(text))


def _check_count_table(data: Data, in_model: Sequence[str]) -> Data:
    """Most of the possible patterns, each once, beside whole numbers: counts by another name."""
    possible = math.prod(map(len, data.categories))
    each_once = possible and len(data.patterns) == data.n_rows >= max(4, (possible + 1) // 2)
    is_settled = data.design or Kind.UNUSED_WEIGHTS.among(data.notes)
    if not each_once or is_settled or data.background is None:
        return data
    notes = Notes(data.notes)
    for name, values in data.background.items():
        if name in in_model or is_background_name(str(name)) or values.dtype.kind not in "iuf":
            continue
        if ((values >= 0) & (values % 1 == 0)).all():
            notes.warn(
                f"No pattern of answers occurs twice, so {name!r} may hold counts, but it was not "
                f"used. {_weights_advice(str(name))}"
            )
    return replace(data, notes=tuple(notes))
