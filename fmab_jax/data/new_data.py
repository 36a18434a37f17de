"""`read_like`: new data for a fitted model, read as the data of the fit were."""

import difflib
import itertools
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data.coding.answers import code_answers
from fmab_jax.data.coding.frames import as_index
from fmab_jax.data.coding.item_coding import Coding, ItemCoding
from fmab_jax.data.coding.item_selection import find_id
from fmab_jax.data.coding.item_types import Reading
from fmab_jax.data.coding.long_form import long_columns, widen
from fmab_jax.data.coding.missing_codes import (
    background_missing,
    blanked,
    declared_missing,
    missing_tokens,
)
from fmab_jax.data.coding.response_patterns import (
    MISSING,
    NO,
    YES,
    answered,
    as_floats,
    category_indices,
    distinct_rows,
)
from fmab_jax.data.coding.yes_no import Codebook
from fmab_jax.data.dataset import Background, Data, assemble, restored
from fmab_jax.data.files.decoding import reading_notes
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import is_number, name_key
from fmab_jax.data.notes import Notes
from fmab_jax.data.reader import load, refuse_options
from fmab_jax.data.revision import (
    with_background_missing,
    with_design,
    with_items,
    with_reversed,
    with_subpopulation,
)
from fmab_jax.data.survey.covariates_and_groups import lacks_covariates, with_covariates_of
from fmab_jax.data.survey.design import Design, design_of, design_weight_type, in_subpopulation
from fmab_jax.data.survey.weights import check_weight_type, names_a_column, weight_values
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option, plural

_FAIR_SIZE = 30  # people, before it is odd that nobody chose the lowest category of any item


def read_like(
    source: Any,
    coding: Coding,
    *,
    ignore: Iterable[str] = (),
    survey: bool = False,
    weights: Any = None,
    weight_type: str | None = None,
    missing: Any = None,
    id: str | int | None = None,
    long: Sequence[str] | None = None,
    **layout: Any,
) -> Data:
    """The items of `coding`, in its order and with its categories, covariates and groups.

    Named columns are matched by name and others by position. The id, weight, design, subpopulation
    and long-form columns of the fit are used again if they are there. `ignore` names columns
    to pass over without a warning, and `survey` says that the fit's weights were survey weights,
    even if they are whole numbers. The other options are those of `read`.
    """
    options = FileOptions(**layout, missing=missing_tokens(missing))
    known = {name_key(name) for name in (*coding.columns, *coding.selected, *ignore)}
    if isinstance(source, Data):
        others = {"weights": weights, "weight_type": weight_type, "missing": missing}
        refuse_options("a Data, which is already read", options, id=id, long=long, **others)
        return _from_data(source, coding, known)
    check_weight_type(weight_type, has_weights=weights is not None)
    with reading_notes() as notes:
        stored_missing = {code for item in coding.items for code in item.missing}
        options = replace(options, missing=options.missing | stored_missing)
        table = load(source, options, notes, all_items=False).under_names(coding.columns)
        if long is None and coding.long and _is_long(table, coding):
            long = coding.long
        if long is not None:
            keys = long_columns(table, long)
            id = None if id is not None and table.lookup(id) is keys[0] else id
            table = widen(table, keys, coding.item_names, notes)

        id_column = None if id is None else table.find(id, "id")
        weight_column = table.find(weights, "weights") if names_a_column(weights) else None
        table = _named(table, coding, notes, aside=(id_column, weight_column))
        items = _match(table, coding, known, notes)
        rest = [c for c in table.columns + table.person_columns if c not in items]
        if id_column is None and long is None:
            id_column = table.lookup(coding.id) if coding.id else None
            if id_column is None and table.index is None:
                id_column = find_id(table, rest)
        if weights is None and weight_type is None and coding.weights:
            weight_column = _usable(table.lookup(coding.weights), notes)
            weight_type = "survey" if survey and weight_column else None
        rest = [column for column in rest if column not in (id_column, weight_column)]
        unknown = [c for c in rest if name_key(c.name) not in known and c in table.columns]
        book = Codebook(table, unknown, None, missing)
        _warn_unknown([c.name for c in unknown if book.seen(c) and book.coding(c)], notes)

        declared = declared_missing(table, missing)
        codings = tuple(
            item._replace(missing=tuple(sorted({*item.missing, *(declared[c] if c else ())})))
            for c, item in zip(items, coding.items, strict=True)
        )
        blanks = {
            column: frozenset(entry.codes)
            for entry in coding.background_missing
            if (column := table.lookup(entry.name))
        }
        for column, codes in background_missing(table, missing, rest).items():
            blanks[column] = codes | blanks.get(column, frozenset())
        design = _design(table, coding, blanks, notes)
        weight_type = design_weight_type(design, weight_column or weights, weight_type)
        if weight_column or weights is not None:
            weights = weight_values(
                weight_column or weights, weight_type, table.n_rows, table.index
            )
        index = table.index if id_column is None else as_index(id_column)
        bare = table.bare and table.index is None and not (coding.covariates or coding.groups)
        background = Background([] if bare else rest, index, blanks)
        idle = lacks_covariates(background, coding) | (weights is not None and weights == 0)
        domain = table.lookup(coding.subpopulation) if coding.subpopulation else None
        if (included := in_subpopulation(domain, table.n_rows, None, notes)) is not None:
            idle = idle | ~included
        answers = code_answers(items, codings, table.n_rows, notes, idle)
        plain = replace(coding, items=codings, covariates=(), groups=None, component_names=())
        plain = plain if domain else replace(plain, subpopulation=None)
        plain = plain if design else replace(plain, cluster=None, strata=None)
        data = assemble(
            *(answers, plain, weights, weight_type, notes),
            index=index,
            design=design,
            subpopulation=included,
            _background=background,
        )
        return check_origin(with_covariates_of(data, coding))


def _design(
    table: Table, coding: Coding, missing: Mapping[Column, Set[str]], notes: Notes
) -> Design | None:
    """The fit's design, unless it is incomplete here: scoring rows does not need it."""
    names = [name for name in (coding.cluster, coding.strata) if name]
    if not (present := [name for name in names if table.lookup(name)]):
        return None
    if present == names:
        units = (table.lookup(n) if n else None for n in (coding.cluster, coding.strata))
        cluster, strata = (column and blanked(column, missing.get(column)) for column in units)
        with suppress(DataError):
            return design_of(cluster, strata, notes)
    notes.warn(
        f"The survey design ({listing(names)}) has blanks or lacks a column here, so it was not "
        "used. Scores and predictions do not depend on it."
    )
    return None


def _is_long(table: Table, coding: Coding) -> bool:
    has_keys = all(map(table.lookup, coding.long or ()))
    return has_keys and (table.named or len(table.columns) != len(coding.item_names))


def _usable(column: Column | None, notes: Notes) -> Column | None:
    """The fit's weight column, unless it is faulty: scoring rows does not need it."""
    if column is None:
        return None
    try:
        values = weight_values(column, None, len(column.codes), None)
        if np.isfinite(values).all() and values.min() >= 0 and values.any():
            return column
    except DataError:
        pass
    notes.warn(
        f"The column {column.name!r} has weights that are missing, negative, unreadable or all "
        "zero, so every row counts once. Scores and predictions do not depend on weights."
    )
    return None


def _layout(width: int, coding: Coding) -> tuple[str, ...] | None:
    """The names of columns known only by position: the items, or all that the fit was given."""
    layouts = [coding.item_names, coding.selected]
    if coding.long is None:
        layouts.insert(2 if coding.named else 0, coding.columns)
    return next((names for names in layouts if len(names) == width), None)


def _by_position(names: Sequence[str], named: bool, coding: Coding, notes: Notes) -> Sequence[str]:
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


def _named(table: Table, coding: Coding, notes: Notes, aside: Sequence[Column | None]) -> Table:
    columns = [column for column in table.columns if column not in aside]
    if not table.named and _layout(len(columns), coding) is None:
        columns = table.columns
        if not table.bare and not columns[-1].tally and _layout(len(columns), coding) is None:
            columns = columns[:-1]  # a separator at the end of each line
    names = _by_position([column.name for column in columns], table.named, coding, notes)
    if not table.named:
        for column in table.columns:
            column.name += " (not an item)"
    for column, name in zip(columns, names, strict=True):
        column.name = name
    return replace(table)  # forgets look-ups under the old names


def _match(table: Table, coding: Coding, known: set[str], notes: Notes) -> list[Column | None]:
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


def _warn_unknown(names: list[str], notes: Notes) -> None:
    if names:
        notes.warn(
            f"Not used, because the model has no such items: {listing(names, most=30)}. "
            "To use them, fit the model again."
        )


def _from_data(data: Data, coding: Coding, known: set[str]) -> Data:
    notes = Notes()
    named = data.coding.named or data.coding.columns == coding.columns
    names = _by_position(data.item_names, named, coding, notes)
    table = Table([Column(name, (), np.empty(0, int)) for name in names], 0)
    columns = _match(table := table.under_names(coding.item_names), coding, known, notes)
    extra = [c.name for c in table.columns if c not in columns and name_key(c.name) not in known]
    _warn_unknown(extra, notes)
    absent = [j for j, column in enumerate(columns) if column is None]
    added = itertools.count(len(names))
    positions = [table.columns.index(column) if column else next(added) for column in columns]
    if absent:
        data = _with_unanswered(restored(data), coding.subset(absent))
    data = check_origin(recoded(data, positions, coding))
    if data.item_names == coding.item_names and not notes:
        return data
    renamed = replace(data.coding, item_names=coding.item_names)
    return replace(data, item_names=coding.item_names, coding=renamed, notes=(*data.notes, *notes))


def _with_unanswered(data: Data, more: Coding) -> Data:
    """The data with `more` items after their own, which nobody answered."""
    names, items = data.item_names + more.item_names, data.coding.items + more.items
    gaps = np.full((len(data.patterns), len(more.items)), np.nan)
    patterns = np.hstack([as_floats(data.patterns), gaps])
    coding = replace(data.coding, item_names=names, items=items, wording=())
    data = replace(data, item_names=names, coding=coding, patterns=patterns)
    return with_items(data, range(len(names)))


def recoded(data: Data, positions: list[int], coding: Coding) -> Data:
    """The items at `positions`, with the categories, covariates and design of `coding`."""
    in_place = positions == list(range(len(data.item_names)))
    parts = ("items", "covariates", "groups", "cluster", "strata", "subpopulation")
    if in_place and all(getattr(data.coding, part) == getattr(coding, part) for part in parts):
        return data
    data = _with_columns_of(restored(data), coding)
    data = data if in_place else with_items(data, positions)
    pairs = zip(data.item_names, data.coding.items, coding.items, strict=True)
    opposed = [name for name, a, b in pairs if a.reading is b.reading and a.reversed != b.reversed]
    data, notes = restored(with_reversed(data, opposed)), Notes()
    items = tuple(map(_target, coding.item_names, data.patterns.T, data.coding.items, coding.items))
    if items != data.coding.items:
        columns = [_as_column(data, j, name, items[j]) for j, name in enumerate(coding.item_names)]
        idle = (data.row_weights == 0) | lacks_covariates(data._background, coding)
        patterns, rows = distinct_rows(code_answers(columns, items, data.n_rows, notes, idle))
        data = replace(data, coding=replace(data.coding, items=items), notes=(*data.notes, *notes))
        data = replace(data, patterns=patterns, row_pattern=rows)
        data = with_items(data, range(len(items)))
    return with_covariates_of(data, coding)


def check_origin(data: Data) -> Data:
    """Warn if answers that a model counts from 0 seem to be counted from 1."""
    from_zero = [
        j
        for j, item in enumerate(data.coding.items)
        if len(item.values) >= 3 and item.values == ItemCoding.plain(item.type, item.steps).values
    ]
    answers = data.patterns[:, from_zero]
    if (answers == 0).any() or data.counts[answered(answers).any(axis=1)].sum() < _FAIR_SIZE:
        return data
    message = (
        "The model's categories are coded from 0, but no item with three or more of them has a 0 "
        "in these data. If the data are coded from 1, every answer was read one category too "
        "high: subtract 1 from them, or give `Fit.from_params` their categories=."
    )
    notes = Notes(note for note in data.notes if note != message)
    notes.warn(message)
    return replace(data, notes=tuple(notes))


def _with_columns_of(data: Data, coding: Coding) -> Data:
    """The data with the fit's design and background missing codes, where those columns are."""
    present = set(() if data.background is None else data.background)
    unmet = [e for e in coding.background_missing if e not in data.coding.background_missing]
    data = with_background_missing(data, {name: codes for name, codes in unmet if name in present})
    if data.subpopulation is None and coding.subpopulation in present:
        data = with_subpopulation(data, coding.subpopulation)
    if data.design is None:
        with suppress(DataError):  # scoring rows does not need a design
            data = with_design(data, coding.cluster, coding.strata)
    return restored(data)


def _target(name: str, answers: np.ndarray, as_read: ItemCoding, fitted: ItemCoding) -> ItemCoding:
    """The model's coding. Yes and no stay as they were read, unless the model contradicts that."""
    if not as_read.reading is fitted.reading is Reading.TWO:
        return fitted
    meanings = fitted.meanings()
    gaps = () if "" in as_read.no else ("",)  # which a tick box takes for no
    answers = category_indices(answers)
    for answer, values in ((YES, as_read.yes), (NO, as_read.no), (MISSING, gaps)):
        said = {meanings[value] for value in values if value in meanings}
        if (said - {answer}) and (answers == answer).any():
            raise DataError(
                f"The item {name!r} was read with {as_read.describe()}, but the model has "
                f"{fitted.describe()}. Pass the file or frame itself, or read it with the "
                f"model's {option('yes')} and {option('missing')}."
            )
    return as_read


def _as_column(data: Data, j: int, name: str, fitted: ItemCoding) -> Column:
    """An item's raw values again, in a spelling that the model knows if there is one."""
    as_read, answers = data.coding.items[j], data.patterns[:, j]
    if not as_read.reading.has_categories:
        numbers, codes = np.unique(-answers if as_read.reversed else answers, return_inverse=True)
        return Column(name, numbers, codes[data.row_pattern])
    known = {*fitted.meanings(), *(value for empty in fitted.empty for value in empty.values)}
    # As in a file, each category has a code, and may have a label that counts for more.
    spelled = [sorted(v, key=lambda s: (s not in known, not is_number(s))) for v in as_read.values]
    labels = {v[0]: s for v in spelled for s in v if s in known and not is_number(s)}
    levels = [None, *(v[0] if v else None for v in spelled)]
    return Column(name, levels, category_indices(answers)[data.row_pattern] + 1, labels=labels)
