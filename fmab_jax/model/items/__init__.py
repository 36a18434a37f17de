"""The item types. Each is one file here, and `base.Item` says what it provides."""

import importlib
import pkgutil

from fmab_jax.model.items.base import (
    ANCILLARY_FIELDS,
    TYPES,
    Categorical,
    Item,
    Parameter,
    parameters,
)
from fmab_jax.model.items.binary import Binary
from fmab_jax.model.items.links import LINKS

for _module in pkgutil.iter_modules(__path__):  # a type enters `TYPES` when it is defined
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = [
    "ANCILLARY_FIELDS",
    "LINKS",
    "TYPES",
    "Binary",
    "Categorical",
    "Item",
    "Parameter",
    "parameters",
]
