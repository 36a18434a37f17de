"""A `Data` that is already read, brought to the coding of a fitted model."""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fmab_jax.data.coding.answers import code_answers
from fmab_jax.data.coding.column_matching import item_columns, names_by_position, warn_of_unknown
from fmab_jax.data.coding.item_coding import Coding, ItemCoding
from fmab_jax.data.coding.item_types import Reading
from fmab_jax.data.coding.response_patterns import (
    MISSING,
    NO,
    YES,
    answered,
    as_floats,
    category_indices,
    distinct_rows,
)
from fmab_jax.data.dataset import Data, restored
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import is_number, name_key
from fmab_jax.data.notes import Notes
from fmab_jax.data.revision import (
    with_background_missing,
    with_design,
    with_items,
    with_reversed,
    with_subpopulation,
)
from fmab_jax.data.survey.covariates_and_groups import lacks_covariates, with_covariates_of
from fmab_jax.errors import DataError
from fmab_jax.phrases import option

_FAIR_SIZE = 30  # people, before it is odd that nobody chose the lowest category of any item


def data_like(data: Data, coding: Coding, known: set[str]) -> Data:
    notes = Notes()
    named = data.coding.named or data.coding.columns == coding.columns
    names = names_by_position(data.item_names, named, coding, notes)
    table = Table([Column(name, (), np.empty(0, int)) for name in names], 0)
    columns = item_columns(table := table.under_names(coding.item_names), coding, known, notes)
    extra = [c.name for c in table.columns if c not in columns and name_key(c.name) not in known]
    warn_of_unknown(extra, notes)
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
