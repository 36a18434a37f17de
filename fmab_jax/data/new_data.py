"""`read_like`: new data for a fitted model, read as the data of the fit were."""

from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data.coding.answers import code_answers
from fmab_jax.data.coding.column_matching import item_columns, warn_of_unknown, with_model_names
from fmab_jax.data.coding.frames import as_index
from fmab_jax.data.coding.item_coding import Coding
from fmab_jax.data.coding.item_selection import find_id
from fmab_jax.data.coding.long_form import long_columns, widen
from fmab_jax.data.coding.missing_codes import (
    background_missing,
    declared_missing,
    missing_tokens,
)
from fmab_jax.data.coding.yes_no import Codebook
from fmab_jax.data.dataset import Background, Data, assemble
from fmab_jax.data.files.decoding import reading_notes
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.table import Column, Table
from fmab_jax.data.files.values import name_key
from fmab_jax.data.notes import Notes
from fmab_jax.data.reader import load, refuse_options
from fmab_jax.data.recoding import check_origin, data_like
from fmab_jax.data.survey.covariates_and_groups import lacks_covariates, with_covariates_of
from fmab_jax.data.survey.design import Design, design_of, design_weight_type, in_subpopulation
from fmab_jax.data.survey.weights import check_weight_type, names_a_column, weight_values
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing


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
        return data_like(source, coding, known)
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
        table = with_model_names(table, coding, notes, aside=(id_column, weight_column))
        items = item_columns(table, coding, known, notes)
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
        warn_of_unknown([c.name for c in unknown if book.seen(c) and book.coding(c)], notes)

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
        cluster, strata = (table.lookup(n) if n else None for n in (coding.cluster, coding.strata))
        with suppress(DataError):
            return design_of(cluster, strata, notes, missing)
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
