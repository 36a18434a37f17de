"""Samples laid out on the devices, so that a kernel can run on many lanes at once.

Starts, resamples, simulation replicates and chains are all such lanes, and all go through here.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from fmab_jax.estimation.kernels import Constants
from fmab_jax.integration.likelihood import in_blocks
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.route import Route
from fmab_jax.integration.tiles import Tiles
from fmab_jax.model.sample import Sample, answered
from fmab_jax.runtime.devices import Argument, lane_width, share, takes_turns
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import float_type

_LEAST_CAPACITY = 1024  # patterns
_CELLS_AN_ITEM = 4  # reading an answer costs about as much as so many cells
_BATCHED_PRODUCTS = 4  # a CPU is slow at many lanes of products, which so count this many times


class Layout:
    """`samples` in blocks that suit so many `cells` for each pattern, and about so many `lanes`."""

    def __init__(
        self,
        samples: Sequence[Sample],
        rule: Rule | Tiles,
        route: Route,
        *,
        cells: int,
        lanes: int,
        precision: str,
    ) -> None:
        self.rule, self.route, self.precision = rule, route, precision
        longest = max(len(sample.counts) for sample in samples)
        capacity = max(_LEAST_CAPACITY, 1 << (longest - 1).bit_length())
        self.rows = min(_block_rows(cells, route), capacity)
        self.blocks = -(-longest // self.rows)
        rounded = 1 << (max(longest, self.rows) - 1).bit_length()
        work = rounded * (cells + _CELLS_AN_ITEM * len(route.items))
        self.width = lane_width(work * (_BATCHED_PRODUCTS if route.products else 1), lanes)
        self.in_turn = takes_turns(capacity * cells)

        # Patterns with gaps go together, because a block without any is cheaper.
        same = all(sample.patterns is samples[0].patterns for sample in samples)
        distinct = samples[:1] if same else samples
        orders = [np.argsort(answered(s.patterns).all(1), kind="stable") for s in distinct]
        orders *= len(samples) // len(orders)

        def table(fields: Sequence[Any]) -> tuple[Any, bool]:
            """One field of every sample, in blocks, and whether all lanes share it."""
            if fields[0] is None:
                return None, True
            shared = same and all(field is fields[0] for field in fields)
            blocks = [
                in_blocks(for_device(field, precision)[order], self.rows, capacity)
                for field, order in zip(fields[:1] if shared else fields, orders, strict=False)
            ]
            return (share(blocks[0], precision) if shared else np.stack(blocks)), shared

        self._tables = [table(fields) for fields in zip(*samples, strict=True)]
        used = shared_count(self.blocks, precision)
        self._constants = Constants(used, share(in_precision(rule, precision), precision), route)

    def arguments(
        self, owners: np.ndarray, by_lane: Sequence[Any], *shared: Any, route: Route | None = None
    ) -> list[Argument]:
        """A kernel's arguments: those `by_lane`, the `shared` ones, and the `owners`' data."""
        lanes = np.arange(len(owners))
        return [
            *((in_precision(value, self.precision), lanes) for value in by_lane),
            *((value, None) for value in shared),
            *((table, None if same else owners) for table, same in self._tables),
            (self._constants._replace(route=route or self.route), None),
        ]


def in_precision(tree: Any, precision: str) -> Any:
    """A tree of NumPy arrays, with its floats in `precision`."""
    dtype = float_type(precision)
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


def for_device(field: np.ndarray, precision: str) -> np.ndarray:
    """A field of a `Sample`, in the type that the kernels take."""
    return np.asarray(field, float_type(precision) if field.dtype.kind == "f" else np.int8)


@lru_cache(maxsize=256)  # placing a number on a device takes as long as a small pass
def shared_count(count: int, precision: str) -> Array:
    """A whole number on every device."""
    return share(np.int32(count), precision)


def _block_rows(cells: int, route: Route) -> int:
    """Patterns in a block. On a CPU they fit a core's cache, or if none would, its memory.

    An accelerator runs the blocks one after another, so it gets as few as its memory allows.
    """
    if jax.default_backend() != "cpu":
        room, least, most = 2**24, 32, 2**16
    elif 0 < route.ways < 1024:  # many people should share each way to answer a cluster
        return 1024
    else:
        room, least, most = 2**14 if cells <= 256 else 2**20, 32, 128
    return int(np.clip(2 ** int(np.log2(max(room // cells, 1))), least, most))
