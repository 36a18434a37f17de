"""Applying a coding to the cells of a column."""

from collections.abc import Sequence

import numpy as np

from fmab_jax.data.coding.item_coding import ItemCoding
from fmab_jax.data.coding.item_types import Reading
from fmab_jax.data.coding.missing_codes import bad_cell, likely_missing_codes, warn_of_code
from fmab_jax.data.coding.numeric_cells import measurements
from fmab_jax.data.coding.response_patterns import MISSING, as_floats
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import is_number, shown, token
from fmab_jax.data.notes import Notes
from fmab_jax.phrases import listing, option


def code_answers(
    columns: Sequence[Column | None],
    codings: Sequence[ItemCoding],
    n_rows: int,
    notes: Notes,
    idle: np.ndarray | bool = False,
) -> np.ndarray:
    """The answers, rows × items, stored by column. None is a column of gaps.

    In `idle` rows, which have no weight, a rating that the coding lacks is a gap, as in a fit.
    """
    compact = all(coding.reading.has_categories for coding in codings)
    no_words = not any(coding.labels for coding in codings)  # so a word is no item's answer
    gap = np.int8(MISSING) if compact else np.nan
    answers = np.full((n_rows, len(columns)), gap, order="F")
    suspects: dict[str, list[str]] = {}
    remarks: dict[str, list[str]] = {}
    for j, (column, coding) in enumerate(zip(columns, codings, strict=True)):
        if column is None:
            continue
        if coding.reading.has_categories:
            lookup = _categories(column, coding, idle, remarks)
            lookup = lookup if compact else as_floats(lookup)
        else:
            counts = coding.reading is Reading.COUNTS
            lookup = measurements(column, coding.missing, counts=counts, everywhere=no_words)
            for code in likely_missing_codes(lookup):
                suspects.setdefault(code, []).append(column.name)
            lookup = 0.0 - lookup if coding.reversed else lookup
        np.take(lookup, column.codes, out=answers[:, j], mode="clip")
    for remark, names in remarks.items():
        notes.warn(f"In {listing(names)}, {remark}.")
    for code, names in suspects.items():
        is_an_answer_too = any(c and c.name not in names and code in c.tally for c in columns)
        warn_of_code(code, names, notes, everywhere=not is_an_answer_too)
    return answers


def _categories(
    column: Column, coding: ItemCoding, idle: np.ndarray | bool, remarks: dict[str, list[str]]
) -> np.ndarray:
    """The category of each of the column's levels. `remarks` gains its name under each warning."""
    meanings, lookup = coding.meanings(), np.full(len(column.levels), MISSING, np.int8)
    empty = {value: category for category in coding.empty for value in category.values}
    for level in np.flatnonzero(column.frequencies).tolist():
        code = token(column.levels[level]) or ""
        if code in coding.missing or not (code or code in meanings):
            continue
        label, remark = column.labels.get(code, ""), ""
        is_known = label and not is_number(label) and (label in meanings or label in empty)
        value = label if is_known else code
        if value in meanings:
            lookup[level] = meanings[value]
            if meanings.get(code, meanings[value]) != meanings[value]:
                remark = (
                    f"the code {shown(code)} has the label {shown(label)}, but to the model it "
                    f"means {coding.labels[meanings[code]]!r}. The label was followed"
                )
        elif coding.reading is Reading.TWO:
            raise bad_cell(column, code, f"but its coding is {coding.describe()}")
        elif np.all((column.codes != level) | idle):
            continue
        elif value in empty:
            lookup[level] = nearest = np.abs(np.subtract(coding.steps, empty[value].step)).argmin()
            remark = (
                f"nobody in the fitted data chose {empty[value].label!r}, so that answer was "
                f"scored as its neighbour {coding.labels[nearest]!r}"
            )
        else:
            has = f"a category that the model never saw: it has {listing(coding.labels, most=20)}"
            advice = f"recode it, or list it in {option('categories')} when the model is made"
            raise bad_cell(column, code, has, advice)
        if remark:
            remarks.setdefault(remark, []).append(column.name)
    return lookup
