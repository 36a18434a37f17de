"""Items of one kind, gathered so that their type's methods serve them all at once."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.model.items import Item
from fmab_jax.runtime.matrices import Array, namespace, taken


class Batch(NamedTuple):
    """Where the items of one kind stand among the answers and the parameters."""

    item: Any  # an `Item`
    columns: np.ndarray  # (items,), in the answers
    rows: np.ndarray  # (predictors, items), in the intercepts and the loadings
    ancillary: np.ndarray  # (n_ancillary, items), in the items' ancillary parameters

    def rows_of(self, field: Array) -> Array:
        """(rows, ...) to (predictors, items, ...)."""
        return taken(field, self.rows)

    def ancillary_of(self, field: Array) -> Array:
        """(ancillary parameters, ...) to (n_ancillary, items, ...), or None if there are none."""
        return taken(field, self.ancillary) if self.ancillary.size else None


@lru_cache(maxsize=256)
def batches(items: tuple[Item, ...], keys: tuple[Hashable, ...] = ()) -> tuple[Batch, ...]:
    """The items by kind, and within a kind by their `keys` if there are any."""
    by_kind: dict[Hashable, list[int]] = {}
    for j, item in enumerate(items):
        by_kind.setdefault((item, keys and keys[j]), []).append(j)
    first_row = np.cumsum([0, *(item.predictors for item in items)])
    first_ancillary = np.cumsum([0, *(item.n_ancillary for item in items)])
    found = []
    for columns in map(np.array, by_kind.values()):
        item = items[columns[0]]
        rows, ancillary = (
            np.arange(count)[:, None] for count in (item.predictors, item.n_ancillary)
        )
        found.append(
            Batch(item, columns, first_row[columns] + rows, first_ancillary[columns] + ancillary)
        )
    return tuple(found)


@lru_cache(maxsize=256)
def row_items(items: tuple[Item, ...]) -> np.ndarray:
    """The item that each row of the intercepts and the loadings belongs to."""
    return np.repeat(np.arange(len(items)), [item.predictors for item in items])


def merged(parts: Sequence[Array | None], places: Sequence[np.ndarray]) -> Array:
    """The inverse of `rows_of` or `ancillary_of`: each batch's part, at its `places`; or None."""
    flat = [part.reshape(-1, *part.shape[2:]) for part in parts if part is not None]
    if not flat:
        return None
    whole = flat[0] if len(flat) == 1 else namespace(flat[0]).concatenate(flat)
    return taken(whole, np.argsort(np.concatenate([place.ravel() for place in places])))
