"""People, as the likelihood sees them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.runtime.matrices import Array, namespace, taken


class Sample(NamedTuple):
    """Distinct kinds of people, and the weight of each.

    Where all items have categories, `patterns` holds their numbers from 0, as int8 with -1 for a
    gap. Otherwise it holds floats, with NaN for a gap.
    """

    patterns: Array  # (m, p)
    counts: Array = None  # (m,)
    covariates: Array = None  # (m, columns), if the model has any
    groups: Array = None  # (m,): each one's known component or -1, if the model has known groups

    def map(self, function: Callable[[Array], Array]) -> "Sample":
        """`function` applied to each array that is there."""
        return Sample(*(None if field is None else function(field) for field in self))

    def at(self, rows: Any) -> "Sample":
        """Only the given rows."""
        return self.map(lambda field: field[rows])


def sample_of(data: Any, *, weightless: bool = False) -> Sample:
    """The patterns of a `Data` that carry weight, or with `weightless` all of them."""
    sample = Sample(data.patterns, data.counts, data.covariates, data.groups)
    used = data.counts > 0
    return sample if weightless or used.all() else sample.at(used)


def answered(patterns: Array) -> Array:
    """Where `patterns` has no gap."""
    return patterns >= 0 if patterns.dtype.kind == "i" else patterns == patterns


def has_gaps(patterns: np.ndarray) -> bool:
    """Whether any answer is missing."""
    return not answered(patterns.min(initial=0))  # the least is -1 or NaN if one is


def answers_to(patterns: Array, columns: np.ndarray, *, gaps: bool = True) -> tuple[Array, Array]:
    """The answers in some `columns`, with 0 in each gap, and where they have no gap."""
    xp, y = namespace(patterns), taken(patterns, columns, axis=1)
    if not gaps:
        return y, xp.ones(y.shape, bool)
    return xp.where(observed := answered(y), y, np.zeros((), y.dtype)), observed
