"""The cells of a column as the labels of groups, levels, clusters or strata."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import clean_text, is_number, token
from fmab_jax.phrases import listing, plural


class Labels(NamedTuple):
    """A column as the names of groups, levels, clusters or strata."""

    rows: np.ndarray  # each row's position among the names, or -1 for a blank
    names: list[str]
    warnings: list[str]


def labels(column: Column, known: Sequence[str] = ()) -> Labels:
    """Spellings that are one answer to an item are one label, but that 1.1 is not 1.10.

    Text that is a declared category, or one of the `known` labels, is always a label of its own.
    """
    counts, present = column.frequencies.tolist(), np.flatnonzero(column.frequencies).tolist()
    gaps, values = {None, *column.missing}, {i: token(column.levels[i]) for i in present}
    texts = {i: clean_text(column.levels[i]) for i in present}
    present.sort(key=lambda i: (-counts[i], texts[i]))
    distinct = Counter(values[i] or "" for i in present if values[i] not in gaps)
    has_words = not all(map(is_number, distinct))
    case_matters = has_words and len(distinct) == 1  # as in the genotypes AA, Aa and aa
    keys: dict[int, str] = {}
    for i in present:
        text = texts[i]
        is_text = isinstance(column.levels[i], str) and text and values[i] not in gaps - {None}
        # A frame has its own mark for a gap, so there the text NA is North America or Namibia.
        is_code = text == "NA" and has_words and column.original is not None
        if is_text and (column.categorical or text in known or is_code):
            keys[i] = f"as written: {text}"
        elif (value := values[i]) and value not in gaps:
            keys[i] = text if case_matters or (is_number(value) and "." in value) else value
    names: dict[str, str] = {}
    for i, key in keys.items():  # the commonest spelling names the label
        is_plain = not has_words and column.original is None and texts[i] not in known
        is_alone = distinct[values[i] or ""] == 1 or key == values[i]
        names.setdefault(key, (values[i] or "") if is_plain and is_alone else texts[i])
    positions, lookup = {key: j for j, key in enumerate(names)}, np.full(len(column.levels), -1)
    lookup[list(keys)] = [positions[key] for key in keys.values()]
    warnings = []
    if merged := [i for i, key in keys.items() if has_words and texts[i] != names[key]]:
        pairs = "; ".join(f"{texts[i]!r} as {names[keys[i]]!r}" for i in merged[:3])
        warnings.append(
            f"Column {column.name!r} spells a label in several ways, which were taken as one: "
            f"{pairs}. If they differ, rename one of them."
        )
    n_lost = sum(counts[i] for i in present if texts[i] == "NA" and i not in keys)
    if n_lost and any(re.fullmatch("[A-Z]{2,4}", name) for name in names.values()):
        warnings.append(
            f"Column {column.name!r} holds 'NA' in {plural(n_lost, 'row')}, which was taken for "
            f"blank. If it is a label like {listing(names.values(), most=2)}, rename it."
        )
    return Labels(lookup[column.codes], list(names.values()), warnings)
