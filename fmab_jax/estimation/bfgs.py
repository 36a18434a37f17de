"""The quasi-Newton finish: damped BFGS on many lanes in step.

The devices evaluate the objective; the small BFGS bookkeeping stays in NumPy. That needs no
compiling, stays in double precision on any device, and lets a finished lane drop out at once.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fmab_jax.estimation.curvature import MOST_DENSE, Curvature, inverse_of
from fmab_jax.estimation.objective import Objective
from fmab_jax.model.table.directions import rescalings
from fmab_jax.progress import Tick, no_tick
from fmab_jax.runtime.threads import one_blas_thread

GRADIENT_TOLERANCE = 1e-4  # on |gradient| / √n, which is about in standard errors
RANKING_TOLERANCE = 1e-3  # enough to compare starts
_MEMORY = 2**27  # bytes for one batch's inverse Hessians
_RESTART_EVERY = 100
_DAMPING = 0.3  # times the steepest slope, which a wary lane adds to a fresh curvature
_WARY_RESTARTS = 3  # after which a lane trusts what it learns, as it must along a curved ridge
_SHORT_STEP, _SHORT_IF_WARY = 1e-5, 0.02  # shares of Newton's step that call for a restart
_FAR, _NEARER = 0.5, 10  # a wary lane this far off, in |gradient| / √n, restarts this much nearer


class Status(IntEnum):
    """Why a lane stopped."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2  # no step along a fresh direction goes up
    NOT_FINITE = 3


class Climb(NamedTuple):
    """Where each lane ended."""

    vectors: np.ndarray  # (lanes, d)
    values: np.ndarray  # (lanes,), -inf where not finite
    gradients: np.ndarray  # (lanes,): the largest |gradient| / √n
    status: np.ndarray  # (lanes,)
    inverses: np.ndarray  # (lanes,): the `Inverse` that BFGS learnt, or None if it was not kept

    def at(self, lanes: np.ndarray) -> "Climb":
        """Only the given lanes."""
        return Climb(*(field[lanes] for field in self))

    def put(self, lanes: np.ndarray, other: "Climb") -> None:
        """Overwrite the given lanes with those of `other`."""
        for field, values in zip(self, other, strict=True):
            field[lanes] = values


def unclimbed(vectors: np.ndarray) -> Climb:
    """Lanes that have yet to be evaluated, all ranked alike."""
    lanes = len(vectors)
    status = np.full(lanes, Status.ITERATION_LIMIT)
    return Climb(vectors, np.zeros(lanes), np.zeros(lanes), status, np.full(lanes, None))


def joined(climbs: list[Climb]) -> Climb:
    """The lanes of several climbs, one after another."""
    return Climb(*map(np.concatenate, zip(*climbs, strict=True)))


@one_blas_thread()
def maximise(
    objective: Objective,
    curvature: Curvature,
    vectors: np.ndarray,
    owners: np.ndarray,
    free: np.ndarray,
    *,
    evaluations: int,
    tolerance: float = GRADIENT_TOLERANCE,
    inverses: np.ndarray | None = None,
    keep: bool = False,
    wary: bool = False,
    tick: Tick = no_tick,
) -> Climb:
    """Climb from each vector, moving only its `free` entries, in batches sized to memory.

    No accepted step lowers the objective by more than its rounding error. A lane has converged
    when its gradient is within `tolerance` and a Newton step would gain next to nothing.

    A climb that is told to `keep` its `inverses` can hand them to the next, on a similar objective.
    A `wary` one distrusts a curvature that was taken far from the top. It needs fewer steps, but
    makes none of the long ones that carry a random start to another optimum.
    """
    size = max(1, _MEMORY // (8 * min(vectors.shape[1], MOST_DENSE) * vectors.shape[1]))
    climbs = []
    for start in range(0, len(vectors), size):
        batch = slice(start, start + size)
        lanes = _Lanes(objective, curvature, vectors[batch], owners[batch], free[batch], wary)
        if inverses is not None:
            lanes.inverse[:], lanes.age[:] = inverses[batch], inverses[batch].astype(bool)
        climb = lanes.run(evaluations, tolerance, tick)
        climbs.append(climb if keep else climb._replace(inverses=np.full(len(lanes.x), None)))
    return joined(climbs)


class _Lanes:
    """The BFGS state of one batch."""

    def __init__(
        self,
        objective: Objective,
        curvature: Curvature,
        vectors: np.ndarray,
        owners: np.ndarray,
        free: np.ndarray,
        wary: bool,
    ) -> None:
        self.objective, self.curvature, self.owners, self.free = objective, curvature, owners, free
        self.x = vectors.copy()
        self.wary = np.full(len(vectors), _WARY_RESTARTS if wary else 0)  # restarts that are left
        self.value, self.gradient = self._evaluate(self.x, np.arange(len(vectors)))
        self.inverse = np.full(len(vectors), None)
        self.length = np.ones(len(vectors))  # of the next trial step, as a share of Newton's
        self.age = np.zeros(len(vectors), dtype=int)  # steps accepted since the last restart
        self.first_slope = np.zeros(len(vectors))  # the steepest at that restart, if `wary`
        self.eps = float(np.finfo(objective.dtype).eps)

    def run(self, evaluations: int, tolerance: float, tick: Tick) -> Climb:
        scale = np.sqrt(np.maximum(self.objective.sizes[self.owners], 1))
        tolerances = np.maximum(tolerance, 20 * self.eps * scale)
        status = np.where(np.isfinite(self.value), Status.ITERATION_LIMIT, Status.NOT_FINITE)
        live = np.flatnonzero(np.isfinite(self.value))
        if evaluations:
            self._restart(live[~self.inverse[live].astype(bool)])
        for remaining in range(evaluations, -1, -1):
            gradient = self.gradient[live]
            direction = self._newton(live, gradient)
            small = np.abs(gradient).max(1) <= tolerances[live] * scale[live]
            spent = (gradient * direction).sum(1) <= 1000 * tolerances[live] ** 2
            status[live[small & spent]] = Status.CONVERGED
            stuck = (self.length[live] < 1e-9) & (self.age[live] == 0)
            status[live[stuck]] = np.where(small[stuck], Status.CONVERGED, Status.STALLED)
            going = status[live] == Status.ITERATION_LIMIT
            tick(int((~going).sum()))
            live = live[going]
            if not remaining or not len(live):
                break
            self._step(live, direction[going])
            self._restart(live[self._stale(live, scale[live])])
        tick(len(live))
        return Climb(self.x, self.value, np.abs(self.gradient).max(1) / scale, status, self.inverse)

    def _stale(self, lanes: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Which lanes need a fresh curvature."""
        age, first = self.age[lanes], self.first_slope[lanes]
        short = self.length[lanes] < np.where(self.wary[lanes] > 0, _SHORT_IF_WARY, _SHORT_STEP)
        nearer = (first > _FAR * scale) & (_NEARER * np.abs(self.gradient[lanes]).max(1) < first)
        return (age >= _RESTART_EVERY) | (short & (age > 0)) | nearer

    def _evaluate(self, vectors: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.objective(vectors, self.owners[lanes])
        finite = np.isfinite(value) & np.isfinite(gradient).all(1)
        moving = finite[:, None] & self.free[lanes]
        return np.where(finite, value, -np.inf), np.where(moving, gradient, 0)

    def _newton(self, lanes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each lane's inverse times its vector; 0 where it has none."""
        products = np.zeros_like(vectors)
        for row, inverse in enumerate(self.inverse[lanes]):
            if inverse:
                products[row] = inverse @ vectors[row]
        return products

    def _restart(self, lanes: np.ndarray) -> None:
        if not len(lanes):
            return
        matrices = self.curvature(self.x[lanes], self.owners[lanes])
        # The objective is flat along curves, and BFGS would stride along their old tangents.
        idle = rescalings(self.objective.structure, self.x[lanes])
        self.first_slope[lanes] = np.abs(self.gradient[lanes]).max(1) * (self.wary[lanes] > 0)
        self.wary[lanes] -= 1
        damping = _DAMPING * self.first_slope[lanes]
        self.inverse[lanes] = list(map(inverse_of, matrices, damping, idle, self.free[lanes]))
        self.length[lanes], self.age[lanes] = 1, 0

    def _step(self, lanes: np.ndarray, direction: np.ndarray) -> None:
        """Try one step in each lane: keep it and learn from it, or shorten the next."""
        x, value, gradient = self.x[lanes], self.value[lanes], self.gradient[lanes]
        reach = (np.abs(direction) / (1 + 0.25 * np.abs(x))).max(1)
        length = np.minimum(self.length[lanes], 1 / np.maximum(reach, 1e-30))
        step = length[:, None] * direction
        new_value, new_gradient = self._evaluate(x + step, lanes)
        slope, new_slope = (gradient * step).sum(1), (new_gradient * step).sum(1)

        # Near the top, values differ by less than their rounding error, and the slope decides.
        gain, noise = new_value - value, 8 * self.eps * (1 + np.abs(value))
        good = np.where(np.abs(gain) > noise, gain > 1e-4 * slope, new_slope > -0.9 * slope)
        good &= slope > 0
        shortfall = np.maximum(slope - gain, np.maximum(np.abs(slope), 1e-300))
        shorter = length * np.clip(0.5 * slope / shortfall, 0.1, 0.5)
        # A short step is lengthened by degrees: in a curved valley a full one would fail again.
        self.length[lanes] = np.where(good, np.minimum(1, 2 * length), shorter)

        kept = lanes[good]
        self.x[kept] += step[good]
        self.value[kept], self.gradient[kept] = new_value[good], new_gradient[good]
        self.age[kept] += 1
        expected = length[:, None] * gradient
        self._learn(kept, step[good], (gradient - new_gradient)[good], expected[good])

    def _learn(
        self, lanes: np.ndarray, step: np.ndarray, change: np.ndarray, expected: np.ndarray
    ) -> None:
        """The BFGS update, with Powell's damping where the objective is not concave."""
        seen, assumed = (step * change).sum(1), (step * expected).sum(1)
        share = (0.8 * assumed / np.maximum(assumed - seen, 0.8 * assumed))[:, None]
        change = share * change + (1 - share) * expected
        scaled = step / (step * change).sum(1, keepdims=True)
        moved = self._newton(lanes, change)
        half = 0.5 * (step + (change * moved).sum(1, keepdims=True) * scaled) - moved
        for inverse, *pair in zip(self.inverse[lanes], half, scaled, strict=True):
            inverse.add(*pair)
