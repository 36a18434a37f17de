"""The user's names for the axes of a model's arrays."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from fmab_jax.data import Coding
from fmab_jax.errors import ModelError
from fmab_jax.model.items import TYPES, Item
from fmab_jax.phrases import listing


def items_of(coding: Coding) -> tuple[Item, ...]:
    """The type and categories of each item."""
    return tuple(_item(item.type, item.steps) for item in coding.items)


@cache  # items that are one object compare at once
def _item(name: str, steps: tuple[int, ...]) -> Item:
    return TYPES[name](steps)


def row_names(coding: Coding) -> tuple[str, ...]:
    """The rows of the loadings: an item's name, or "name: category" if it has several rows."""
    return tuple(
        name if item.predictors == 1 else f"{name}: {label}"
        for name, item, coded in zip(coding.item_names, items_of(coding), coding.items, strict=True)
        for label in (coded.labels[1:] if item.predictors > 1 else [""])
    )


def component_labels(coding: Coding, components: int) -> tuple[Any, ...]:
    """The user's names, numbers from 0, known groups' labels, or classes' "label: number"."""
    if coding.component_names:
        return coding.component_names
    if coding.groups is None:
        return tuple(range(components))
    levels = coding.groups.levels
    classes = range(components // len(levels))
    return levels if len(classes) < 2 else tuple(f"{x}: {i}" for x in levels for i in classes)


def names_of_factors(factors: Any) -> tuple[str, ...]:
    """The keys of `factors`, or F1, F2 and so on."""
    if not isinstance(factors, Mapping):
        return tuple(f"F{r + 1}" for r in range(factors))
    names = tuple(map(str, factors))
    if len(set(names)) < len(names) or not all(name.strip() for name in names):
        raise ModelError(f"Each factor needs a name of its own; got {listing(names)}.")
    return names


def covariate_names(coding: Coding) -> tuple[str, ...]:
    """The effects' columns: a number's name, or "name: level" for each level but the first."""
    return tuple(column for covariate in coding.covariates for column in covariate.columns)
