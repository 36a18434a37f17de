"""The record that `read` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fmab_jax.data.coding import Coding


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    item_names: tuple[str, ...]
    patterns: np.ndarray
    row_pattern: np.ndarray
    row_weights: np.ndarray
    counts: np.ndarray
    weight_type: str
    coding: Coding
    notes: tuple[str, ...] = ()
    index: Any = None
    background: Any = None
    dropped_items: tuple[str, ...] = ()

    @property
    def n(self) -> float:
        return float(self.counts.sum())

    @property
    def n_rows(self) -> int:
        return len(self.row_pattern)
