"""Rotating the factors toward simple structure or toward a target (NumPy)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.batches import row_items
from fmab_jax.model.items.links import LATENT_VARIANCES
from fmab_jax.model.mixture import moments
from fmab_jax.model.normalisation import transformed
from fmab_jax.model.params import Params
from fmab_jax.runtime.matrices import cholesky

METHODS = ("varimax", "oblimin", "geomin", "target")
OBLIQUE = ("oblimin", "geomin")
_GEOMIN_EPSILON = 0.01
_RANDOM_STARTS, _GEOMIN_STARTS = 12, 30  # geomin has many local minima
_Criterion = Callable[[np.ndarray], tuple[float, np.ndarray]]  # loadings -> value, gradient


class Rotation(NamedTuple):
    """How a fit's factors were rotated."""

    method: str
    oblique: bool
    target: np.ndarray | None = None  # (rows, q); NaN leaves a loading unspecified


def rotated(
    params: Params, rotation: Rotation, link: str = "logit", *, near: np.ndarray | None = None
) -> Params:
    """Standardised, uncorrelated `params`, rotated to the minimum of the rotation's criterion.

    The search starts from several rotations, or only from the one closest to the loadings `near`.
    Where all loadings vary, each component turns by itself. Where some do, all turn together.
    """
    shape, units = params.loadings.shape, loading_units(params)
    if rotation.method == "geomin":  # whose ε is meant for standardised loadings
        units = _response_deviations(params, link)
    blocks = len(params.weights) if _turn_apart(params) else 1

    def in_blocks(table: np.ndarray | None) -> Any:
        if table is None:
            return [None] * blocks
        return np.broadcast_to(table / units, shape).reshape(blocks, -1, shape[-1])

    bases = [
        _best_basis(loadings, rotation._replace(target=target), start)
        for loadings, target, start in zip(
            *map(in_blocks, (params.loadings, rotation.target, near)), strict=True
        )
    ]
    return transformed(params, np.array(bases) if blocks > 1 else bases[0])


def loading_units(params: Params) -> np.ndarray:
    """(rows, 1): the deviation of each item that has units of its own, and 1 for the others.

    Loadings are compared in these units, so that a rotation does not depend on the user's.
    """
    has_units = np.array([item.has_units for item in params.items])[row_items(params.items)]
    if not has_units.any():
        return np.ones((len(has_units), 1))
    return np.where(has_units[:, None], _response_deviations(params, "logit"), 1)


def _response_deviations(params: Params, link: str) -> np.ndarray:
    """(rows, 1): of each continuous answer, or of the continuous response behind any other."""
    items = [params.items[j] for j in row_items(params.items)]
    noise: Any = [LATENT_VARIANCES[link if link in item.links else "logit"] for item in items]
    if params.residual_variances is not None:
        noise = np.where([item.has_units for item in items], params.residual_variances, noise)
    explained = ((params.loadings @ _standardised_covariance(params)) * params.loadings).sum(-1)
    return np.sqrt((params.weights[:, None] * (explained + noise)).sum(0))[:, None]


def unrotated_roots(params: Params) -> np.ndarray:
    """Roots of rotated covariances, with which the quadrature nodes turn with the factors.

    People then get the same memberships as before the rotation, to rounding error.
    """
    apart, q = _turn_apart(params), params.means.shape[1]
    basis, loadings = (
        cholesky(_standardised_covariance(params)),
        params.loadings / loading_units(params),
    )
    stacked = loadings if apart else loadings.reshape(-1, q)
    anchors = stacked[:, :q] if apart else stacked[np.argsort(~_shared(params), kind="stable")[:q]]
    basis = basis @ np.linalg.qr((anchors @ basis).mT)[0]
    basis = basis * np.where((stacked @ basis).sum(-2, keepdims=True) < 0, -1, 1)
    return basis @ cholesky(transformed(params, basis).covariances)


def procrustes(loadings: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that brings `loadings` closest to `target`."""
    left, _, right = np.linalg.svd(loadings.T @ target)
    return left @ right


def _shared(params: Params) -> np.ndarray:
    """Whether each row's loadings are the same in all components."""
    loadings = np.array(params.loadings, ndmin=3)
    gaps = np.ptp(loadings, axis=0).max(1, initial=0)
    return gaps <= 1e-12 * np.abs(loadings).max((0, 2), initial=0)


def _turn_apart(params: Params) -> bool:
    """Whether nothing ties the factors of one component to those of another."""
    return params.factor_effects is None and _shared(params).sum() < params.means.shape[1]


def _standardised_covariance(params: Params) -> np.ndarray:
    """The covariance that is standardised: each component's if they turn apart, or the total."""
    return params.covariances if _turn_apart(params) else moments(params)[1]


def _best_basis(loadings: np.ndarray, rotation: Rotation, near: np.ndarray | None) -> np.ndarray:
    q = loadings.shape[1]
    if near is None:
        rng = np.random.default_rng(0)
        count = _GEOMIN_STARTS if rotation.method == "geomin" else _RANDOM_STARTS
        starts = [np.eye(q), *np.linalg.qr(rng.normal(size=(count, q, q)))[0]]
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
    return basis


def _geomin(loadings: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean over items of the geometric mean of their squared loadings, each raised by ε."""
    squares = loadings**2 + _GEOMIN_EPSILON
    means = np.exp(np.log(squares).mean(1, keepdims=True))
    return means.mean(), 2 * means * loadings / squares / loadings.size


def _criterion(rotation: Rotation, scale: float) -> _Criterion:
    """The function to minimise. But for geomin, the size of the loadings does not matter to it."""
    if rotation.method == "geomin":
        return _geomin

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
            change = new_gradient - gradient
            bend = ((trial - axes) * change).sum()  # Barzilai and Borwein's step follows from it
            length = bend / (change**2).sum() if bend > 0 else 2 * length
            axes, value, gradient = trial, new_value, new_gradient
        else:
            length /= 2
    return value, np.linalg.inv(axes).T
