"""What a statistics package says about a column: labels, missing codes and measurement level."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import clean_text, in_order, name_key, token

_NUMBERING = re.compile(r"^\s*[(\[]?-?\d+\s*[.):=\]-]\s*(?=[^\d\s])")  # the "1. " of "1. Yes"
FEW_CODES = 12


def apply_labels(
    column: Column,
    labels: Mapping[Any, Any],
    missing: Sequence[tuple[Any, Any]] = (),
    measure: str | None = None,
) -> None:
    """Add value labels, ranges of missing codes, and "nominal", "ordinal" or "scale"."""
    for code, label in labels.items():
        if (value := token(code)) is not None and (text := clean_text(label)):
            column.label_texts[value] = text
            column.labels[value] = name_key(_NUMBERING.sub("", text))
    if missing:
        _declare_missing(column, missing)
    values = column.tally.keys() - column.missing
    column.categorical = _are_categories(values, column.labels, measure)
    if column.categorical and measure == "ordinal":
        column.order = tuple(in_order((values | column.labels.keys()) - column.missing))


def _declare_missing(column: Column, ranges: Sequence[tuple[Any, Any]]) -> None:
    import pandas as pd

    cells = pd.Series(column.original)
    gaps = np.any([cells.between(*ends).to_numpy(bool, na_value=False) for ends in ranges], axis=0)
    codes = {*cells[gaps], *(low for low, high in ranges if low == high)}
    column.missing = frozenset(filter(None, map(token, codes)))
    column.original = cells.mask(gaps).array


def _are_categories(values: set[str], labels: Mapping[str, str], measure: str | None) -> bool:
    """Labels outrank the measurement level, which programs fill in without asking."""
    named = sum(token(labels[value]) != value for value in values & labels.keys())
    if named:
        return named == len(values) if measure == "scale" else 2 * named > len(values)
    are_codes = 0 < len(values) <= FEW_CODES and all(v.lstrip("-").isalnum() for v in values)
    return are_codes and measure in ("nominal", "ordinal")
