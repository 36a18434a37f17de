"""The plain options that many functions share: their checks, and their forms."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from fmab_jax.errors import ModelError


def whole_number(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ModelError(
            f"{name}={value} is past the limit of {most:,}, which guards time and memory."
        )
    return int(value)


def choice(name: str, value: object, allowed: Iterable[str]) -> str:
    """`value`, if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def proportion(name: str, value: object) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ModelError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def by_item(table: Any, item_names: Sequence[str]) -> Any:
    """A table with one row an item. A frame whose rows are named is put in the items' order."""
    names = [str(name) for name in getattr(table, "axes", [()])[0]]
    if not set(names) & set(item_names):
        return table
    if absent := [name for name in item_names if name not in names]:
        raise ModelError(f"The table is indexed by item, but has no row for {', '.join(absent)}.")
    return table.iloc[[names.index(name) for name in item_names]]


def as_list(value: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    if value is None:
        return []
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return [value]
    return as_list(value.tolist()) if hasattr(value, "tolist") else list(value)
