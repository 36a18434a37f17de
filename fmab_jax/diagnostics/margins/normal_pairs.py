"""The two-way tables of continuous items, which are jointly normal in each component (NumPy).

Nodes cannot give them where the residuals covary, or where an item has none.
"""

from itertools import combinations

import numpy as np

from fmab_jax.diagnostics.margins.crosstab import Crosstab, NodeModel
from fmab_jax.model.factored import Factored, continuous_batch, residual_matrices
from fmab_jax.model.items import Item

_POINTS = 32  # of the integral over the correlation


def covariances_of(model: Factored, items: tuple[Item, ...], slopes: np.ndarray) -> np.ndarray:
    """The continuous items' (k, items, items), from a `NodeModel`'s `slopes` (rows, k, q)."""
    batch = continuous_batch(items)
    if model.residual_covariances is None:
        model = model._replace(residual_covariances=np.zeros((1, len(slopes), len(slopes))))
    loadings = slopes[batch.rows[0]].swapaxes(0, 1)
    return loadings @ loadings.mT + residual_matrices(model, batch)


def normal_tables(
    crosstab: Crosstab, model: NodeModel, weights: np.ndarray, asked: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """Each pair's expected table, for kinds of people with these `weights` (r, k).

    `model` has all the components, and `asked` (r, p) the items that each kind answered.
    """
    items, batch = crosstab.params.items, continuous_batch(crosstab.params.items)
    covariances = covariances_of(crosstab.model, items, model.coefficients[:, 0, :, 1:])
    deviations = np.sqrt(covariances.diagonal(0, 1, 2))
    cuts = [
        (crosstab.cuts[j][:, None, None] - model.coefficients[row, ..., 0]) / deviation
        for j, row, deviation in zip(batch.columns, batch.rows[0], deviations.T, strict=True)
    ]
    tables = {}
    for (a, j), (b, m) in combinations(enumerate(batch.columns), 2):
        correlations = covariances[:, a, b] / (deviations[:, a] * deviations[:, b])
        chances = _rectangles(cuts[a], cuts[b], correlations.clip(-1, 1))
        tables[j, m] = (chances * weights * (asked[:, j] & asked[:, m])[:, None]).sum((2, 3))
    return tables


def _rectangles(first: np.ndarray, second: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The chances (cells, cells, r, k) between standard cuts (·, r, k), by Plackett's identity."""
    from scipy.special import ndtr

    x, y, top = first[:, None], second[None], np.arcsin(correlations)
    excess = np.zeros(np.broadcast_shapes(x.shape, y.shape))
    for node, weight in zip(*np.polynomial.legendre.leggauss(_POINTS), strict=True):
        angle = top * (node + 1) / 2
        distance = (x**2 + y**2 - 2 * x * y * np.sin(angle)) / np.cos(angle) ** 2
        excess += weight * top / (4 * np.pi) * np.exp(-distance / 2)
    for axis in (0, 1):
        excess = np.diff(excess, axis=axis, prepend=0, append=0)
    one, other = (np.diff(ndtr(cuts), axis=0, prepend=0, append=1) for cuts in (first, second))
    return np.maximum(one[:, None] * other + excess, 0)
