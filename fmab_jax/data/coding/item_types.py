"""The names of the item types, and how the answers of each are read."""

from enum import Enum
from typing import Any

from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option


class Reading(Enum):
    TWO = "yes/no answers"
    ORDERED = "ordered categories"
    UNORDERED = "unordered categories"
    REAL = "real numbers"
    COUNTS = "counts"

    @property
    def has_categories(self) -> bool:
        return self not in (Reading.REAL, Reading.COUNTS)

    @property
    def default_type(self) -> str:
        """The type that an item gets when it is found to be read this way."""
        return next(name for name, reading in READINGS.items() if reading is self)


READINGS = {
    "binary": Reading.TWO,
    "guessing": Reading.TWO,
    "ordinal": Reading.ORDERED,
    "partial_credit": Reading.ORDERED,
    "nominal": Reading.UNORDERED,
    "continuous": Reading.REAL,
    "count": Reading.COUNTS,
}


TICK_BOX = "tick_box"  # no type of its own: a yes/no item in which a blank means no


def checked_type(name: Any) -> str:
    if not isinstance(name, str) or name not in READINGS:
        raise DataError(
            f"{option('item_types')} takes one of {listing(READINGS)}, or a dict of them by item; "
            f"got {name!r}."
        )
    return str(name)
