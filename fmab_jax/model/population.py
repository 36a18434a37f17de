"""One population that is not normal: a skewed trait, and people at the floor or the ceiling.

A skewed trait is t = x + s·√(1 + x²) for a standard normal x, standardised. It lies along one
direction of the factors, and the others stay normal. The factors are therefore linear in the
normals x and in the one further `bend` √(1 + x₁²), and are integrated like any others.
"""

import numpy as np

from fmab_jax.model.factored import Factored
from fmab_jax.model.items import Item
from fmab_jax.model.params import EXTREMES, Params
from fmab_jax.model.sample import answered
from fmab_jax.runtime.matrices import Array, cholesky, namespace, solve

FAR_OUT = {"floor": -60.0, "ceiling": 60.0}  # the predictors of people there
_MEAN_BEND = 1.3545308064813153  # E √(1 + x²)


def with_bend(normals: Array) -> Array:
    """Standard `normals` (..., q) with one more column, √(1 + x₁²)."""
    xp = namespace(normals)
    return xp.concatenate([normals, xp.sqrt(1 + normals[..., :1] ** 2)], axis=-1)


def placements(model: Factored) -> Array:
    """What takes (1, x), or if the model is skewed (1, x, bend), to the factors: (k, q, ·)."""
    xp, means, roots = namespace(model.roots), model.means[..., None], model.roots
    if model.skewness is None:
        return xp.concatenate([means, roots], axis=-1)
    identity = np.eye(roots.shape[-1], dtype=roots.real.dtype)
    direction = solve(roots, model.skewness[..., None, :]) + 1e-12 * identity[0]
    length = xp.sqrt((direction**2).sum(-1, keepdims=True))
    skew = xp.where(direction[..., :1].real < 0, length, -length)
    normal = identity[0] - direction / skew  # of the reflection that takes x₁ to that direction
    turned = roots - (roots @ normal[..., None]) * (normal / normal[..., :1])[..., None, :]
    along = turned[..., :1] / xp.sqrt(1 + (2 - _MEAN_BEND**2) * skew**2)[..., None]
    bend = along * skew[..., None]
    return xp.concatenate([means - _MEAN_BEND * bend, along, turned[..., 1:], bend], axis=-1)


def skewness_length(params: Params) -> float:
    """|s| along the skewed direction, which is at most 1; 0 for a normal trait."""
    if params.skewness is None:
        return 0.0
    return float(np.linalg.norm(solve(cholesky(params.covariances[0]), params.skewness)))


def skewed_factors(model: Factored, normals: np.ndarray) -> np.ndarray:
    """The factors of a skewed `model` at these standard `normals`, both (n, q) (NumPy)."""
    return np.insert(with_bend(normals), 0, 1, axis=1) @ placements(model)[0].T


def placements_pulled_back(gradient: np.ndarray, model: Factored) -> dict[str, np.ndarray]:
    """A `gradient` in the `placements`, as one in the fields that they come from (NumPy)."""
    if model.skewness is None:
        return {"means": gradient[..., 0], "roots": gradient[..., 1:]}

    def slopes(name: str, rank: int) -> np.ndarray:  # by complex steps, which are exact
        field, shape = getattr(model, name), getattr(model, name).shape[-rank:]
        found = [
            (gradient * placements(model._replace(**{name: field + step})).imag).sum((-3, -2, -1))
            for step in 1e-30j * np.eye(np.prod(shape)).reshape(-1, *shape)
        ]
        return 1e30 * np.stack(found, -1).reshape(*found[0].shape, *shape)

    return {
        "means": gradient[..., 0],
        "roots": slopes("roots", 3),
        "skewness": slopes("skewness", 1),
    }


def extreme_shares(model: Params | Factored) -> dict[str, Array]:
    """The shares at the floor and at the ceiling, of those that the model has."""
    return {name: x for name in EXTREMES if (x := getattr(model, name)) is not None}


def extreme_answers(items: tuple[Item, ...], name: str) -> np.ndarray:
    """The answers of someone at the "floor" or the "ceiling"."""
    return np.array([(item.categories - 1) * (name == "ceiling") for item in items])


def at_extreme(patterns: Array, items: tuple[Item, ...], name: str) -> Array:
    """Whether each pattern gives only `extreme_answers`, apart from its gaps."""
    return ((patterns == extreme_answers(items, name)) | ~answered(patterns)).all(-1)


def extreme_logs(params: Params, patterns: np.ndarray) -> dict[str, np.ndarray]:
    """log P(pattern, and in the class at the floor), and the same for the ceiling."""
    with np.errstate(divide="ignore"):
        shares = extreme_shares(params).items()
        return {name: np.log(x * at_extreme(patterns, params.items, name)) for name, x in shares}


def without_extremes(params: Params) -> Params:
    """The model of the people who have factors."""
    return params._replace(floor=None, ceiling=None) if extreme_shares(params) else params
