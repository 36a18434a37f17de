"""A `Data` with fewer items, or with other weights, types, missing codes or design."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data.coding.frames import as_frame
from fmab_jax.data.coding.item_coding import ItemCoding, MissingCodes
from fmab_jax.data.coding.item_selection import check_distinct, item_list
from fmab_jax.data.coding.item_types import READINGS, Reading, checked_type
from fmab_jax.data.coding.missing_codes import missing_tokens
from fmab_jax.data.coding.response_patterns import answered, as_floats, category_indices
from fmab_jax.data.dataset import (
    Data,
    assemble,
    background_column,
    restored,
    without_empty_categories,
)
from fmab_jax.data.files.table import locate
from fmab_jax.data.files.values import is_number
from fmab_jax.data.notes import Kind, Notes, without
from fmab_jax.data.survey.covariates_and_groups import with_covariates
from fmab_jax.data.survey.design import design_of, design_weight_type, in_subpopulation
from fmab_jax.data.survey.weights import (
    check_weight_type,
    names_a_column,
    weight_values,
)
from fmab_jax.errors import DataError
from fmab_jax.options import as_list
from fmab_jax.phrases import option


def revised(
    data: Data,
    positions: Sequence[int],
    *,
    weights: np.ndarray | None = None,
    weight_type: str | None = None,
) -> Data:
    """The same rows with the items at `positions`, and with other weights if any are given."""
    return _derived_like(
        data, with_items(restored(data), positions, weights=weights, weight_type=weight_type)
    )


def with_items(
    data: Data,
    positions: Sequence[int],
    *,
    weights: np.ndarray | None = None,
    weight_type: str | None = None,
) -> Data:
    """What `revised` does, for data that are as they were read."""
    reweighted = weights is not None or weight_type is not None
    rescaled = reweighted or data.weight_type == "survey"  # to the rows that remain
    stale = (Kind.WEIGHTS, Kind.COUNTS_ASSUMED) if rescaled else ()
    if weights is None and "none" not in (data.weight_type, weight_type):
        weights, weight_type = data.row_weights, weight_type or data.weight_type
    coding, answers = data.coding.subset(positions), data.patterns[:, list(positions)]
    new = assemble(
        np.asfortranarray(category_indices(answers) if coding.has_categories else answers),
        coding,
        weights,
        weight_type,
        without(data.notes, Kind.EMPTY_ROWS, *stale),
        rows=data.row_pattern,
        index=data.index,
        _background=data._background,
        subpopulation=data.subpopulation,
        dropped_items=data.dropped_items,
        design=data.design,
    )
    return replace(new, notes=tuple(dict.fromkeys(new.notes)))


def _derived_like(old: Data, new: Data) -> Data:
    """`new`, which is as read, with the covariates and groups that `old` had."""
    covariates, groups = [c.name for c in old.coding.covariates], old.coding.groups
    if not covariates and not groups:
        return without_empty_categories(new)
    together = old.as_read.together if old.as_read else None
    return with_covariates(new, covariates, groups and groups.name, together=together)


def read_again(data: Data, items: Any, weights: Any, weight_type: str | None) -> Data:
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
        positions = [locate(item, names, "items") for item in item_list(items, names)]
        check_distinct([names[j] for j in positions])
        coding = replace(coding, selected=tuple(names[j] for j in positions))
    if weights is not None or weight_type == "count":
        weight_type = design_weight_type(data.design, True, weight_type)
    if names_a_column(weights):
        weights = background_column(data, weights, "weights")
        coding = replace(coding, weights=weights.name)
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


def with_types(data: Data, item_types: Any) -> Data:
    """The same answers under other types. Categories can become the numbers that code them."""
    names, types = data.item_names, list(data.item_types)
    if isinstance(item_types, Mapping):
        for name, item_type in item_types.items():
            if name not in data.dropped_items:
                types[locate(name, names, "item_types")] = checked_type(item_type)
    elif item_types is not None:
        types = [checked_type(item_types)] * len(names)
    if tuple(types) == data.item_types:
        return data
    plain = restored(data)
    pairs = zip(types, plain.categories, strict=True)
    if any(READINGS[name] is Reading.TWO and len(labels) > 2 for name, labels in pairs):
        plain = replace(
            without_empty_categories(plain), as_read=None
        )  # two of them may be all that were chosen
    items = tuple(map(_retyped, names, plain.coding.items, types))
    patterns = plain.patterns
    for j, (old, new) in enumerate(zip(plain.coding.items, items, strict=True)):
        if old.reading.has_categories and not new.reading.has_categories:
            patterns = as_floats(patterns).copy() if patterns is plain.patterns else patterns
            numbers = np.append(_category_numbers(old), np.nan)  # the last entry serves gaps
            patterns[:, j] = numbers[category_indices(plain.patterns[:, j])]
    retyped = replace(plain, patterns=patterns, coding=replace(plain.coding, items=items))
    if patterns is not plain.patterns:
        retyped = with_items(retyped, range(len(names)))
    return _derived_like(data, retyped)


def _retyped(name: str, item: ItemCoding, item_type: str) -> ItemCoding:
    reading = READINGS[item_type]
    if reading is item.reading:
        return item._replace(type=item_type)
    as_numbers = not reading.has_categories
    if not item.reading.has_categories:
        why = f"it was read as {item.reading.value}. Read the source again with that type"
    elif as_numbers and np.isnan(_category_numbers(item)).any():
        why = "its categories are not one number each. Code them as numbers in the source"
    elif reading is Reading.COUNTS and item.reversed:
        why = f"counts cannot be reversed. Leave it out of {option('reverse')}"
    elif reading is Reading.COUNTS and any(n < 0 or n % 1 for n in _category_numbers(item)):
        why = "a count is a whole number, and not negative"
    elif as_numbers:
        return ItemCoding.plain(item_type)._replace(missing=item.missing, reversed=item.reversed)
    elif reading is Reading.TWO and len(item.labels) != 2:
        why = f"it has {len(item.labels)} categories"
    elif reading is not Reading.UNORDERED and not item.ordered:
        why = f"its categories have no order. Read the source again with {option('categories')}"
    elif reading is Reading.TWO:
        return ItemCoding(item_type, item.values, missing=item.missing, reversed=item.reversed)
    else:
        return item._replace(type=item_type)
    raise DataError(f"The item {name!r} cannot become {item_type}: {why}.")


def _category_numbers(item: ItemCoding) -> np.ndarray:
    """The number that the source wrote for each category, or NaN; negated in a reversed item."""
    written = ([float(value) for value in values if is_number(value)] for values in item.values)
    numbers = np.array([found[0] if len(found) == 1 else np.nan for found in written])
    return 0.0 - numbers if item.reversed else numbers


def with_reversed(data: Data, reverse: Any) -> Data:
    """The data with these items scored the other way round."""
    if not as_list(reverse):
        return data
    plain, names = restored(data), data.item_names
    items, patterns = list(plain.coding.items), plain.patterns.copy()
    asked = [item for item in item_list(reverse, names) if item not in data.dropped_items]
    for j in {locate(item, names, "reverse") for item in asked}:
        if items[j].reading in (Reading.UNORDERED, Reading.COUNTS):
            raise DataError(
                f"{option('reverse')} names {names[j]!r}, but {items[j].reading.value} cannot be "
                "reversed. Leave it out of the list."
            )
        top, answers = max(len(items[j].labels) - 1, 0), patterns[:, j]
        patterns[:, j] = np.where(answered(answers), top - answers, answers)
        items[j] = items[j].turned()
    coding = replace(plain.coding, items=tuple(items))
    new = with_items(replace(plain, patterns=patterns, coding=coding), range(len(names)))
    return _derived_like(data, new)


def with_design(data: Data, cluster: Any, strata: Any) -> Data:
    """The data with clusters or strata from their background. One that is not given is kept."""
    had = data.coding.cluster, data.coding.strata
    names = (had[0] if cluster is None else cluster, had[1] if strata is None else strata)
    if names == had:
        return data
    first, second = (
        None if name is None else background_column(data, name, role)
        for name, role in zip(names, ("cluster", "strata"), strict=True)
    )
    notes = without(data.notes, Kind.DESIGN)
    design = design_of(first, second, notes)
    coding = replace(
        data.coding, cluster=first.name if first else None, strata=second.name if second else None
    )
    data = replace(data, design=design, coding=coding, notes=tuple(notes))
    if data.weight_type != "count":
        return data
    assumed = Kind.COUNTS_ASSUMED.among(notes)
    weight_type = design_weight_type(design, data.row_weights, None if assumed else "count")
    return revised(data, range(len(data.item_names)), weight_type=weight_type)


def with_subpopulation(data: Data, subpopulation: Any) -> Data:
    """The data with no weight outside the `subpopulation`, nor outside one that they had."""
    if subpopulation is None:
        return data
    name, notes = None, Notes(data.notes)
    if names_a_column(subpopulation):
        subpopulation = background_column(data, subpopulation, "subpopulation")
        if (name := subpopulation.name) == data.coding.subpopulation:
            return data
    included = in_subpopulation(
        subpopulation, data.n_rows, None if data.coding.id else data.index, notes
    )
    if data.subpopulation is not None:
        name, included = None, data.subpopulation & included
    coding = replace(data.coding, subpopulation=name)
    data = replace(data, subpopulation=included, coding=coding, notes=tuple(notes))
    return revised(data, range(len(data.item_names)))


def with_background_missing(data: Data, missing: Any) -> Data:
    """The data with these codes blank in their background columns."""
    if not as_list(missing):
        return data
    if not isinstance(missing, Mapping) or not set(missing).isdisjoint(data.item_names):
        raise DataError(
            f"{option('missing')} does not apply to the items of a Data, which is already read. "
            "It takes a dict by background column."
        )
    stored = {entry.name: entry.codes for entry in data.coding.background_missing}
    new = restored(data)
    for name, declared in missing.items():
        column, codes = background_column(new, name, "missing"), missing_tokens(declared)
        values = as_frame([column], None, {column: codes})
        assert new.background is not None and values is not None
        background = copy(new._background)
        background.frame = frame = new.background.copy(deep=False)
        frame[column.name] = values[column.name].array
        new = replace(new, _background=background)
        stored[column.name] = tuple(sorted(codes.union(stored.get(column.name, ()))))
    entries = tuple(MissingCodes(*entry) for entry in stored.items())
    return _derived_like(data, replace(new, coding=replace(new.coding, background_missing=entries)))
