"""Rotating the factors toward simple structure or toward a target (NumPy)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmab_jax.core.matrices import cholesky
from fmab_jax.core.params import Factored, Params, factored, moments, transformed
from fmab_jax.errors import ModelError

METHODS = ("varimax", "oblimin", "target")
_Criterion = Callable[[np.ndarray], tuple[float, np.ndarray]]  # loadings -> value, gradient


class Rotation(NamedTuple):
    """How a fit's factors were rotated."""

    method: str
    oblique: bool
    target: np.ndarray | None = None  # (p, q); NaN leaves a loading unspecified


def rotated(params: Params, rotation: Rotation, *, near: np.ndarray | None = None) -> Params:
    """Standardised, uncorrelated `params`, rotated to the minimum of the rotation's criterion.

    The search starts from several rotations, or only from the one closest to the loadings `near`.
    """
    loadings, q = params.loadings, params.loadings.shape[1]
    if near is None:
        rng = np.random.default_rng(0)
        starts = [np.eye(q), *np.linalg.qr(rng.normal(size=(12, q, q)))[0]]
    else:
        starts = [procrustes(loadings, near)]
    criterion = _criterion(rotation, float(np.sqrt((loadings**2).mean())) or 1.0)
    ends = [_descend(loadings, start, criterion, rotation.oblique) for start in starts]
    lowest = min(value for value, _ in ends)
    basis = next(basis for value, basis in ends if value <= lowest + 1e-9)
    if np.linalg.cond(basis) > 1e6:
        raise ModelError(
            "The oblique rotation makes two factors the same. Use fewer factors, or another target."
        )
    return transformed(params, basis)


def on_unrotated_nodes(params: Params) -> Factored:
    """Rotated `params`, factorised so that the quadrature nodes turn with the factors.

    People then get the same memberships as before the rotation, to rounding error.
    """
    q = params.loadings.shape[1]
    basis = cholesky(moments(params)[1])
    basis = basis @ np.linalg.qr((params.loadings[:q] @ basis).T)[0]
    basis = basis * np.where((params.loadings @ basis).sum(0) < 0, -1, 1)
    return factored(params)._replace(roots=basis @ cholesky(transformed(params, basis).covariances))


def procrustes(loadings: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that brings `loadings` closest to `target`."""
    left, _, right = np.linalg.svd(loadings.T @ target)
    return left @ right


def _criterion(rotation: Rotation, scale: float) -> _Criterion:
    """The function to minimise, on a scale that does not depend on the size of the loadings."""

    def criterion(loadings: np.ndarray) -> tuple[float, np.ndarray]:
        unit = loadings / scale
        squares = unit**2
        if rotation.target is not None:
            gradient = np.nan_to_num(unit - rotation.target / scale)
            value = (gradient**2).sum() / 2
        else:
            if rotation.method == "varimax":
                others = squares.mean(0) - squares
            else:  # direct oblimin with γ = 0, also called quartimin
                others = squares.sum(1, keepdims=True) - squares
            value, gradient = (squares * others).sum() / 4, unit * others
        return value / len(unit), gradient / (scale * len(unit))

    return criterion


def _descend(
    loadings: np.ndarray, axes: np.ndarray, criterion: _Criterion, oblique: bool
) -> tuple[float, np.ndarray]:
    """Jennrich's gradient projection. Returns the minimum and the basis that reaches it.

    The columns of `axes` are the new factors in terms of the old; they keep unit length.
    """

    def evaluate(axes: np.ndarray) -> tuple[float, np.ndarray]:
        if not oblique:
            value, slope = criterion(loadings @ axes)
            turn = axes.T @ loadings.T @ slope
            return value, axes @ (turn - turn.T) / 2
        inverse = np.linalg.inv(axes)
        turned = loadings @ inverse.T
        value, slope = criterion(turned)
        gradient = -(turned.T @ slope @ inverse).T
        return value, gradient - axes * (axes * gradient).sum(0)

    value, gradient = evaluate(axes)
    length = 1.0
    for _ in range(5000):
        size = (gradient**2).sum()
        if size < 1e-22 or length < 1e-12:
            break
        trial = axes - length * gradient
        if oblique:
            trial /= np.linalg.norm(trial, axis=0)
        else:
            trial = procrustes(np.eye(len(axes)), trial)
        new_value, new_gradient = evaluate(trial)
        # Once values are equal to rounding, a smaller gradient is the only sign of progress.
        level = abs(new_value - value) < 1e-14 and (new_gradient**2).sum() < size
        if value - new_value > 0.3 * length * size + 1e-14 or level:
            axes, value, gradient, length = trial, new_value, new_gradient, 2 * length
        else:
            length /= 2
    return value, np.linalg.inv(axes).T
