"""What BFGS knows of the Hessian: a first guess from the scores, and its inverse as it learns."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from fmab_jax.estimation.plan import Plan
from fmab_jax.model.batches import batches
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.parameter_table import ParameterTable

# (vectors, owners) -> a positive definite guess at minus the Hessian in each lane, dense or sparse
Curvature = Callable[[np.ndarray, np.ndarray], Iterable[Any]]

MOST_DENSE = 400  # entries of the vector; with more, the items' blocks stand for the matrix
_LEAST_PATTERNS, _PATTERNS_AN_ENTRY = 512, 4  # whose scores are enough for a guess


def score_curvature(plan: Plan, samples: Sequence[Sample]) -> Curvature:
    """Curvature from the outer products of some people's scores, on coarse shared nodes.

    A ridge stands in for the prior, and covers the directions in which the objective is flat.
    """
    structure, plan = plan.structure, plan._replace(scheme="shared")
    enough = max(_LEAST_PATTERNS, _PATTERNS_AN_ENTRY * min(structure.coordinates.size, MOST_DENSE))
    objective = plan.objective([_thinned(s, enough) for s in samples], plan.rule(plan.sizes()[0]))

    def guess(vector: np.ndarray, owner: int) -> Any:
        ridge = np.where(structure.coordinates.on_items, 0.1, 2.0) / (1 + vector**2 / 16)
        if len(vector) <= MOST_DENSE:
            (matrix,) = objective.information(vector[None], np.array([owner]))
            return matrix + np.diag(ridge + 1e-5 * matrix.diagonal())
        from scipy import sparse

        items = _items_of_entries(structure)
        members = sparse.csr_array((np.ones(len(items)), (np.arange(len(items)), items)))
        rows, columns = (members @ members.T).nonzero()
        parts = objective.scores_in_parts(vector, objective.samples[owner])
        values = sum(counts @ (scores[:, rows] * scores[:, columns]) for counts, scores in parts)
        values += (rows == columns) * (ridge[rows] + 1e-5 * values)
        return sparse.csc_array((values, (rows, columns)))

    return lambda vectors, owners: map(guess, vectors, owners)


def _thinned(sample: Sample, size: int) -> Sample:
    """About `size` patterns, taken at even steps and weighted to stand for them all."""
    if len(sample.counts) <= 2 * size:
        return sample
    roots = np.sqrt(sample.counts)
    chances = np.minimum(1, size * roots / roots.sum())
    chosen = np.diff(np.floor(0.5 + chances.cumsum()), prepend=0) > 0
    return sample.at(chosen)._replace(counts=sample.counts[chosen] / chances[chosen])


def _items_of_entries(structure: ParameterTable) -> np.ndarray:
    """The item of each entry of the vector. An entry of no item counts as one of its own."""
    items, slots = (
        len(structure.items) + np.arange(structure.coordinates.size),
        structure.coordinates.slots,
    )
    for batch in batches(structure.items):
        for field in (*map(batch.rows_of, slots[:2]), batch.ancillary_of(slots.ancillary)):
            if field is not None:
                found = np.nonzero(field >= 0)
                items[field[found]] = batch.columns[found[1]]
    return items


def inverse_of(matrix: Any, damping: float, stiff: np.ndarray, free: np.ndarray) -> "Inverse":
    """The inverse of `matrix` + `damping` on the `free` entries, stiffened in some directions."""
    stiff = stiff * free * np.sqrt(matrix.diagonal().max())
    if not (np.isfinite(matrix.sum()) and np.isfinite(stiff).all()):
        return LowRankInverse(lambda vector: vector)
    if isinstance(matrix, np.ndarray):
        both = free[:, None] & free
        matrix = np.where(
            both, matrix + damping * np.eye(len(free)) + stiff.T @ stiff, np.eye(len(free))
        )
        return DenseInverse(both * np.linalg.inv(matrix))
    from scipy import sparse
    from scipy.sparse.linalg import splu

    kept, fixed = (sparse.diags_array(1.0 * flags) for flags in (free, ~free))
    inverse = LowRankInverse(splu((kept @ matrix @ kept + damping * kept + fixed).tocsc()).solve)
    for direction in stiff:  # by Sherman and Morrison's formula
        moved = inverse @ direction
        inverse.add(moved, -moved / (2 * (1 + direction @ moved)))
    return inverse


class DenseInverse:
    """A symmetric matrix, held whole."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self._matrix @ vector

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        """Add a bᵀ + b aᵀ."""
        self._matrix += np.array([a, b]).T @ np.array([b, a])


class LowRankInverse:
    """A symmetric matrix, held as a function that applies its start, and the terms added since."""

    def __init__(self, start: Callable[[np.ndarray], np.ndarray]) -> None:
        self._start, self._terms = start, list[np.ndarray]()

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return sum(((pair @ vector)[::-1] @ pair for pair in self._terms), self._start(vector))

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        """Add a bᵀ + b aᵀ."""
        self._terms.append(np.array([a, b]))


Inverse = DenseInverse | LowRankInverse
