"""Blocks of a model that the vector holds as users see them, because they are constrained.

The computations want log gaps between thresholds, log variances and Cholesky roots, in which a
fixed value or a tie is not linear. Each block turns its `values` into that form, or into NaN where
they are not valid. They come as (..., blocks, *one block), in NumPy or JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmab_jax.model.items import Item
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, inverse, namespace, solve

_VANISHING = -27.0  # the log of a gap or a variance that is as good as 0
_COMFORTABLE = -2.0  # the least such log in a mended item
_LEAST_EIGENVALUE = 0.05  # of a mended covariance matrix, in standard units


class ItemValues(NamedTuple):
    """The thresholds, or other values, of items of one kind."""

    places: np.ndarray  # (blocks, values)
    item: Item

    def forward(self, values: Array) -> Array:
        result, xp = self._unconstrained(values), namespace(values)
        valid = (abs(self.inverse(result) - values) < 1e-5 * (1 + abs(values))).all(-1)
        valid &= (result[..., int(not self.item.has_intercept) :] > _VANISHING).all(-1)
        return xp.where(valid[..., None], result, np.nan)

    def inverse(self, result: Array) -> Array:
        xp = namespace(result)
        result, first = xp.moveaxis(result, -1, 0), int(not self.item.has_intercept)
        ancillary = result[first:] if self.item.n_ancillary else None
        return xp.moveaxis(self.item.reported(first * result[:1], ancillary)[1], 0, -1)

    def mended(self, values: np.ndarray) -> np.ndarray:
        result, first = self._unconstrained(values), int(not self.item.has_intercept)
        ancillary = np.nan_to_num(result[..., first:], nan=0, posinf=0)
        result[..., first:] = np.maximum(ancillary, _COMFORTABLE)
        return self.inverse(result)

    def _unconstrained(self, values: Array) -> Array:
        xp = namespace(values)
        values = xp.moveaxis(values, -1, 0)
        intercepts, ancillary = self.item.unconstrained(0 * values[:1], values)
        parts = [] if self.item.has_intercept else [intercepts]
        return xp.moveaxis(
            xp.concatenate(parts if ancillary is None else [*parts, ancillary]), 0, -1
        )


class Covariances(NamedTuple):
    """Covariance matrices, given by their lower triangles."""

    places: np.ndarray  # (blocks, q, q)

    def forward(self, values: Array) -> Array:
        """Cholesky's method, which here gives NaN where LAPACK's would raise an error."""
        xp, rest, columns = namespace(values), values, []
        for r in range(values.shape[-1]):
            columns.append(rest[..., r] / xp.sqrt(rest[..., r, r, None] + 1e-30))
            rest = xp.tril(rest - columns[-1][..., None] * columns[-1][..., None, :])
        return xp.stack(columns, axis=-1)

    def inverse(self, result: Array) -> Array:
        return namespace(result).tril(result @ result.mT)

    def mended(self, values: np.ndarray) -> np.ndarray:
        sizes, axes = np.linalg.eigh(values)
        return np.tril(axes * np.maximum(sizes, _LEAST_EIGENVALUE)[..., None, :] @ axes.mT)


class RootRows(NamedTuple):
    """Rows of Cholesky roots whose factor has a fixed variance. The vector gives a direction."""

    places: np.ndarray  # (blocks, q)
    deviations: np.ndarray  # (blocks, 1)
    pivots: np.ndarray  # (blocks, q): marks the diagonal, which is 1 in the direction

    def forward(self, values: Array) -> Array:
        lengths = namespace(values).sqrt((values**2).sum(-1, keepdims=True))
        return values * self.deviations.astype(values.dtype) / lengths

    def inverse(self, result: Array) -> Array:
        with np.errstate(all="ignore"):
            return result / (result * self.pivots).sum(-1, keepdims=True)

    def mended(self, values: np.ndarray) -> np.ndarray:
        return values


class Paths(NamedTuple):
    """Regressions among factors: z = (I − B)⁻¹ (intercepts + effects · x + residuals)."""

    places: np.ndarray  # (k, q, ·): B beside the root, the means and any effects

    def forward(self, values: Array) -> Array:
        slopes, rest, system = self._split(values)
        return namespace(values).concatenate([slopes, inverse(system) @ rest], axis=-1)

    def inverse(self, result: Array) -> Array:
        """A root that comes out triangular is kept, so that its columns keep their signs."""
        xp, (slopes, rest, system) = namespace(result), self._split(result)
        root, rest = xp.split(system @ rest, [slopes.shape[-1]], axis=-1)
        lower = (abs(xp.triu(root, 1)) < 1e-8).all((-2, -1), keepdims=True)
        root = xp.where(lower, root, cholesky(xp.nan_to_num(root @ root.mT)))
        return xp.concatenate([slopes, root, rest], axis=-1)

    def mended(self, values: np.ndarray) -> np.ndarray:
        return values

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        q = values.shape[-2]
        return values[..., :q], values[..., q:], np.eye(q, dtype=values.dtype) - values[..., :q]


class Skewness(NamedTuple):
    """The direction of skewness. A sine keeps its length at most 1, and lets it rest there."""

    places: np.ndarray  # (1, q, q + 1): the root beside the direction

    def forward(self, values: Array) -> Array:
        return self._stretched(values, namespace(values).sin)

    def inverse(self, result: Array) -> Array:
        xp = namespace(result)
        return self._stretched(result, lambda length: xp.arcsin(xp.minimum(length, 1)))

    def mended(self, values: np.ndarray) -> np.ndarray:
        return values

    def _stretched(self, values: Array, change: Callable[[Array], Array]) -> Array:
        xp, root, direction = namespace(values), values[..., :-1], values[..., -1]
        length = xp.sqrt((solve(root, direction) ** 2).sum(-1, keepdims=True) + 1e-20)
        return xp.concatenate([root, (direction * change(length) / length)[..., None]], axis=-1)


class Extremes(NamedTuple):
    """The share at the floor or the ceiling, as a² / (1 + a²), so that it can rest at 0."""

    places: np.ndarray  # (blocks, 1)

    def forward(self, values: Array) -> Array:
        return values**2 / (1 + values**2)

    def inverse(self, result: Array) -> Array:
        return namespace(result).sqrt(abs(result / (1 - result)))

    def mended(self, values: np.ndarray) -> np.ndarray:
        return values


Block = ItemValues | Covariances | RootRows | Paths | Skewness | Extremes


def suits_roots(free: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each covariance matrix has the same zeros as its root, and no other fixed covariance.

    That is so where the factors fall into sets, within which all of them may correlate.
    """
    linked = free | free.mT | np.eye(free.shape[-1], dtype=bool)
    flat = (diagonals(values) == 0) & ~free.diagonal(0, -2, -1)
    unsuited = (
        (linked @ linked != linked)
        | (np.tril(values, -1) != 0)
        | (flat[..., None] & linked & (free | free.mT))
    )
    return ~unsuited.any((-2, -1))
