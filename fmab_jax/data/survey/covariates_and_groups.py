"""Covariates and known groups inside a model: from background columns to patterns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data.coding.item_coding import BackgroundCoding, Coding
from fmab_jax.data.coding.response_patterns import MISSING, group_rows
from fmab_jax.data.dataset import (
    Background,
    Data,
    background_column,
    derived,
    restored,
    without_empty_categories,
)
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import name_key
from fmab_jax.data.notes import Kind, Notes
from fmab_jax.data.survey.background_variables import (
    Variable,
    as_categories,
    as_fitted,
    check_independent,
    variable_of,
    variable_warnings,
)
from fmab_jax.data.survey.weights import rescaled
from fmab_jax.errors import DataError, warn
from fmab_jax.options import as_list
from fmab_jax.phrases import listing, plural


def with_covariates(
    data: Data,
    covariates: Sequence[str] = (),
    known_groups: str | None = None,
    *,
    together: Sequence[Sequence[str]] | None = None,
) -> Data:
    """The data with these background columns beside each pattern, in place of any it had.

    A row that lacks a covariate gets weight 0, and survey weights are rescaled to the others.

    Args:
        covariates: Numbers stay in their units; categories get an indicator of each level but
            the first.
        known_groups: The column of group labels, some of which may be blank.
        together: The sets of covariates that enter one regression, and so must not be collinear.
            By default all of them do.
    """
    names = as_list(covariates)
    if not names and known_groups is None:
        return (
            data
            if data.covariates is data.groups is None
            else without_empty_categories(restored(data))
        )
    said, data = data.notes, restored(data)
    found = {name: variable_of(background_column(data, name)) for name in names}
    columns = list({column.name: column for column in found.values()}.values())
    group = None if known_groups is None else as_categories(background_column(data, known_groups))
    weights, lacking = _weights(data, columns)
    rows = np.flatnonzero(weights)
    if not len(rows):
        raise DataError(f"Nobody has both answers and all of {listing(c.name for c in columns)}.")
    columns = [column.on(rows) for column in columns]
    parts = {column.name: column.matrix()[rows] for column in columns}
    coded = {column.name: column.coding for column in columns}
    sets = (
        None if together is None else tuple(tuple(as_list(regression)) for regression in together)
    )
    for regression in [names] if sets is None else sets:
        if predictors := list(dict.fromkeys(found[name].name for name in regression)):
            terms = [term for name in predictors for term in coded[name].columns]
            check_independent(np.hstack([parts[name] for name in predictors]), terms)
    notes = [lacking] if lacking else []
    if group and (n_blank := int(np.isnan(group.values[rows]).sum())):
        notes.append(
            Kind.COVARIATES.note(
                f"Known groups: {group.name!r} has no label in {plural(n_blank, 'row')}, whose "
                "group is inferred from the answers."
            )
        )
    notes += _warnings([*columns, group], data, rows, said)
    data = _split(data, columns, group and group.on(rows), weights, notes)
    assert data.as_read is not None
    return without_empty_categories(replace(data, as_read=data.as_read._replace(together=sets)))


def with_covariates_of(data: Data, coding: Coding) -> Data:
    """New data, which have no covariates yet, with the covariates and groups of a model."""
    if not coding.covariates and coding.groups is None:
        return data
    present = {name_key(name) for name in (() if data.background is None else data.background)}
    if absent := [c.name for c in coding.covariates if name_key(c.name) not in present]:
        raise DataError(
            f"The new data lack the model's {'covariate' if len(absent) == 1 else 'covariates'} "
            f"{listing(absent)}. Pass a frame or a file that has such columns beside the items."
        )
    columns = [as_fitted(background_column(data, c.name), c) for c in coding.covariates]
    weights, lacking = _weights(data, columns)
    rows = np.flatnonzero(weights)
    columns = [c.like(fitted, rows) for c, fitted in zip(columns, coding.covariates, strict=True)]
    group = None
    if (known := coding.groups) is not None:
        group = Variable(known.name, np.full(data.n_rows, np.nan), known.levels)
        if name_key(known.name) in present:
            group = as_fitted(background_column(data, known.name), known).like(known, rows)
    notes = Notes()
    if lacking:
        notes.warn(lacking)
    return _split(data, columns, group, weights, notes + _warnings(columns, data, rows, ()))


def _warnings(
    variables: Sequence[Variable | None], data: Data, rows: np.ndarray, said: Sequence[str]
) -> list[str]:
    """What is doubtful in the variables, as notes. Warns of those that have not been said."""
    found = [text for v in variables if v for text in variable_warnings(v, data, rows)]
    notes: list[str] = [Kind.COVARIATES.note(f"Covariates: {text}") for text in found]
    warn(*(note for note in notes if note not in said))
    return notes


def lacks_covariates(background: Background, coding: Coding) -> np.ndarray | bool:
    """For each row, whether one of the model's covariates is blank."""
    if not coding.covariates or (frame := background.frame) is None:
        return False
    used = {name_key(covariate.name) for covariate in coding.covariates}
    names = [name for name in frame.columns if name_key(name) in used]
    return frame[names].isna().any(axis=1).to_numpy()


def covariate_rows(coding: Coding, values: Any) -> np.ndarray:
    """Chosen values of covariates as rows like those of `Data.covariates`; NaN where not given.

    `values` is a frame, or a dict whose entries are single values or lists of one length.
    """
    import pandas as pd

    if not isinstance(values, Mapping | pd.DataFrame | pd.Series):
        raise DataError("The values of covariates must be a dict or a frame, by covariate.")
    chosen = {str(name): as_list(cells) or [None] for name, cells in values.items()}
    lengths = {len(cells) for cells in chosen.values()} - {1}
    if len(lengths) > 1:
        raise DataError(f"The covariates have from {min(lengths)} to {max(lengths)} values.")
    rows = np.arange(max(lengths, default=1))
    by_key = {name_key(covariate.name): covariate for covariate in coding.covariates}
    by_name = {covariate.name: covariate for covariate in coding.covariates}
    parts = {c: np.full((len(rows), len(c.columns)), np.nan) for c in coding.covariates}
    for name, cells in chosen.items():
        fitted: BackgroundCoding | None = by_name.get(name) or by_key.get(name_key(name))
        if fitted is None:
            raise DataError(
                f"The model has no covariate {name!r}; it has {listing(by_name) or 'none'}."
            )
        column = as_fitted(Column.of(name, cells), fitted)
        parts[fitted][:] = column.like(fitted, np.arange(len(cells))).matrix()
    return np.hstack([np.empty((len(rows), 0)), *parts.values()])


def _weights(data: Data, columns: Sequence[Variable]) -> tuple[np.ndarray, str]:
    """The rows' weights once those that lack a covariate are left out, and a note of them."""
    gaps = {column.name: np.isnan(column.values) & (data.row_weights > 0) for column in columns}
    names = [name for name, gap in gaps.items() if gap.any()]
    if not names:
        return data.row_weights, ""
    lacking = np.any([gaps[name] for name in names], axis=0)
    weights = data.row_weights * ~lacking
    note = f"Covariates: left out for lack of {' or '.join(map(repr, names))}: "
    note += plural(int(lacking.sum()), "row")
    if data.weight_type == "count":
        note += f", of {plural(int(data.row_weights[lacking].sum()), 'respondent')}"
    if data.weight_type == "survey":
        weights = rescaled(weights)
        note += f". The weights now sum to {np.count_nonzero(weights):,}"
    return weights, Kind.COVARIATES.note(f"{note}.")


def _split(
    data: Data,
    columns: Sequence[Variable],
    group: Variable | None,
    weights: np.ndarray,
    notes: Sequence[str],
) -> Data:
    """One pattern for each combination of answers, covariates and group."""
    keys = [data.row_pattern, *(c.values for c in columns), *([group.values] if group else [])]
    row_pattern, example = group_rows(keys, data.n_rows)
    covariates = groups = None
    if columns:
        covariates = np.hstack([c._replace(values=c.values[example]).matrix() for c in columns])
    if group:
        groups = np.nan_to_num(group.values[example], nan=MISSING).astype(np.intp)
    coding = replace(
        data.coding,
        covariates=tuple(column.coding for column in columns),
        groups=group.coding if group else None,
    )
    return derived(
        data,
        data.patterns[data.row_pattern[example]],
        row_pattern,
        weights,
        coding=coding,
        covariates=covariates,
        groups=groups,
        notes=(*data.notes, *notes),
    )
