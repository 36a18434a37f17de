"""The records of a coding to JSON and back, checked against their annotations."""

from dataclasses import is_dataclass
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints


@cache
def _fields(kind: Any) -> dict[str, Any]:
    """The annotations of a dataclass or a named tuple; none for anything else."""
    return get_type_hints(kind) if is_dataclass(kind) or hasattr(kind, "_fields") else {}


def to_json(value: Any) -> Any:
    kind: Any = type(value)
    if fields := _fields(kind):
        return {name: to_json(getattr(value, name)) for name in fields}
    return [to_json(entry) for entry in value] if isinstance(value, tuple) else value


def from_json(kind: Any, value: Any) -> Any:
    """`value` as a `kind`: a record, `tuple[X, ...]`, `X | None`, or a str, an int or a bool."""
    if isinstance(kind, UnionType):
        return None if value is None else from_json(get_args(kind)[0], value)
    if get_origin(kind) is tuple:
        if isinstance(value, list):
            return tuple(from_json(get_args(kind)[0], entry) for entry in value)
    elif fields := _fields(kind):
        return kind(*(from_json(fields[name], value[name]) for name in fields))
    elif type(value) is kind:
        return value
    raise TypeError(f"the coding has a {type(value).__name__} where a {kind.__name__} belongs")
