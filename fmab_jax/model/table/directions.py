"""The directions of the vector that change a model, and those that only change its coordinates."""

from functools import lru_cache

import numpy as np

from fmab_jax.model.factored import Factored
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.differences import STEP
from fmab_jax.runtime.matrices import Array, namespace


def idle_directions(structure: ParameterTable, vectors: np.ndarray) -> np.ndarray:
    """What shifts or rescales the factors, or scales all the weights: (lanes, directions, d).

    Those that the table's restrictions undo come last.
    """
    model, (shifts, shears) = structure.coordinates.unpack(vectors), _idle(structure)
    count = _count_idle(structure)
    changes = Factored(*(x if x is None else np.zeros((count, *x.shape)) for x in model))
    for i, r in enumerate(shifts):
        changes.intercepts[i], changes.means[i, ..., r] = model.loadings[..., r], -1
    for i, (r, s) in enumerate(shears, len(shifts)):
        changes.loadings[i, ..., s] = model.loadings[..., r]
        changes.means[i, ..., r] = -model.means[..., s]
        changes.roots[i, :, :, r] = -model.roots[:, :, s]
        if model.factor_effects is not None:
            changes.factor_effects[i, :, :, r] = -model.factor_effects[:, :, s]
        if model.skewness is not None:
            changes.skewness[i, :, r] = -model.skewness[:, s]
        if model.factor_regressions is not None:
            changes.factor_regressions[i, :, :, r] = -model.factor_regressions[:, :, s]
            changes.factor_regressions[i, ..., s] += model.factor_regressions[..., r]
    changes.log_weights[len(shifts) + len(shears) :] = 1

    def moved(step: float) -> np.ndarray:
        fields = (x if x is None else x + step * d for x, d in zip(model, changes, strict=True))
        return structure.coordinates.flatten(Factored(*fields))

    found, forbidden = (moved(STEP) - moved(-STEP)).swapaxes(0, 1), structure.forbidden[0]
    return np.hstack(
        [found / (2 * STEP), np.broadcast_to(forbidden, (len(found), *forbidden.shape))]
    )


def rescalings(structure: ParameterTable, vectors: np.ndarray) -> np.ndarray:
    """How the items change when the factors are shifted or rescaled, as unit vectors.

    The mixture can undo each such change, so a fit loses nothing by moving at right angles to
    them all. The result is (lanes, changes, d).
    """
    shifts, shears = _idle(structure)
    count = len(shifts) + len(shears)
    changes = idle_directions(structure, vectors)[:, :count] * structure.coordinates.on_items
    return changes / (np.linalg.norm(changes, axis=2, keepdims=True) + 1e-12)


def anchors_for(loadings: Array, structure: ParameterTable) -> Array:
    """q rows whose loadings point in the most different directions (NumPy or JAX).

    Zeros on these fix the rotation firmly. Zeros on the first q items do not, if those items
    measure the same factor.
    """
    xp, rows = namespace(loadings), structure.anchor_rows
    rest = (loadings if loadings.ndim == 2 else loadings[0])[rows]
    rest = rest / xp.sqrt(1 + (rest**2).sum(1, keepdims=True))
    anchors, taken = [], xp.zeros(len(rows), bool)
    for _ in range(structure.factors):
        lengths = xp.where(taken, -1, (rest**2).sum(1))
        anchors.append(best := lengths.argmax())
        taken = taken | (xp.arange(len(rows)) == best)
        rest = rest - xp.outer(rest @ rest[best], rest[best]) / xp.maximum(lengths[best], 1e-30)
    return xp.asarray(rows)[xp.stack(anchors)]


def movable(structure: ParameterTable, anchors: np.ndarray | None = None) -> np.ndarray:
    """The entries of the vector that are free once zeros on the `anchors` fix the rotation."""
    free, q = np.ones(structure.coordinates.size, bool), structure.factors
    if not structure.confirmatory and q > 1:
        anchors = structure.anchor_rows[:q] if anchors is None else anchors
        rows, factors = np.triu_indices(q, 1)
        free[structure.coordinates.slots.loadings[anchors[rows], :, factors]] = False
    return free


def free_directions(structure: ParameterTable, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Orthonormal rows, one for each parameter, that span all changes of the model itself.

    They are the directions of the `free` entries, less the idle ones.
    """
    (idle,) = idle_directions(structure, vector[None])
    return np.linalg.svd(idle[:, free])[2][len(idle) :] @ np.eye(len(vector))[free]


@lru_cache(maxsize=256)
def count_parameters(structure: ParameterTable) -> int:
    """The number of free parameters, once the factors' location, scale and rotation are fixed."""
    return int(movable(structure).sum()) - _count_idle(structure) - len(structure.forbidden[0])


def _count_idle(structure: ParameterTable) -> int:
    shifts, shears = _idle(structure)
    return len(shifts) + len(shears) + int(structure.free.shares.any())


@lru_cache(maxsize=256)
def _idle(structure: ParameterTable) -> tuple[list[int], list[tuple[int, int]]]:
    """The factors that can be shifted, and the pairs (r, s) for which s can be added to r."""
    shifts = np.flatnonzero(structure.symmetries.shiftable).tolist()
    rescalable = np.flatnonzero(structure.symmetries.rescalable).tolist()
    return shifts, [
        (r, s) for r in rescalable for s in range(r + 1) if r == s or not structure.confirmatory
    ]
