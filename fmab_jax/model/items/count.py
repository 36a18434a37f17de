"""Counts: Poisson(exp(predictor))."""

from dataclasses import dataclass

import jax
import numpy as np

from fmab_jax.model.items.base import Item
from fmab_jax.model.items.links import special
from fmab_jax.runtime.matrices import Array, namespace

_HIGHEST = 40.0  # log-rate; it keeps the outermost nodes finite


@dataclass(frozen=True)
class Count(Item):
    name = "count"

    def is_valid(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y) & (y >= 0) & (y == np.floor(y))

    def statistics(self, y: Array) -> Array:
        return y[:, None]

    def table(self, predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
        return -self.expected(predictor, ancillary, link)[0], predictor

    def constant(self, y: Array) -> Array:
        return -special(y).gammaln(y + 1)

    def log_probability(self, y: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        return y * predictor[0] - self.expected(predictor, ancillary, link)[0] + self.constant(y)

    def expected(self, predictor: Array, ancillary: Array, link: str) -> Array:
        xp = namespace(predictor)
        return xp.exp(xp.minimum(predictor, _HIGHEST))

    def at_most(self, y: np.ndarray, predictor: np.ndarray, ancillary: Array) -> np.ndarray:
        return special(predictor).pdtr(np.floor(y), self.expected(predictor, ancillary, "")[0])

    def draw(self, uniform: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        rate = self.expected(predictor, ancillary, link)[0]
        if namespace(rate) is np:
            return _quantile(uniform, rate)
        like = jax.ShapeDtypeStruct(uniform.shape, uniform.dtype)
        return jax.pure_callback(_quantile, like, uniform, rate, vmap_method="broadcast_all")

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, None]:
        return np.log(np.maximum(means, 1e-9)), None

    def scores(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return np.log(y + 0.5 + means / 4)[:, None]


def _quantile(uniform: np.ndarray, rate: np.ndarray) -> np.ndarray:
    from scipy.stats import norm, poisson

    # SciPy is slow for large rates and then gives NaN, but there the normal law serves.
    large = rate > 1e6
    normal = np.round(rate + np.sqrt(rate) * norm.ppf(uniform + 1e-20))
    counts = np.where(large, normal, poisson.ppf(uniform, np.where(large, 1, rate)))
    return np.maximum(counts, 0).astype(uniform.dtype)
