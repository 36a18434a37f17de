"""Ratings under the graded model: P(y ≥ c) = F(predictor − threshold_c), thresholds rising.

Inside, the thresholds' mean is taken into the intercept, and the ancillary parameters are the
logs of the gaps between them. They then stay in order whatever the optimiser does.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fmab_jax.model.items.base import THRESHOLDS, Cumulative, with_zero
from fmab_jax.model.items.links import LINKS, log_upper, tails
from fmab_jax.runtime.matrices import Array, namespace, product

_BEYOND = 1e3  # stands for the infinite thresholds at either end


@dataclass(frozen=True)
class Ordinal(Cumulative):
    name = "ordinal"
    parameter = THRESHOLDS

    @property
    def n_ancillary(self) -> int:
        return self.categories - 2

    def log_chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        edges = self._edges(predictor, ancillary)
        return _log_between(edges[:-1], edges[1:], predictor, link)

    def chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        if link != "logit":
            return super().chances(predictor, ancillary, link)
        xp, edges = namespace(predictor), self._edges(predictor, ancillary)
        above, below = tails(edges - predictor, link)  # one `exp` for each threshold, and no `log`
        return above[:-1] * below[1:] * -xp.expm1(edges[:-1] - edges[1:])

    def log_probability(self, y: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        edges = self._edges(predictor, ancillary)
        chosen = y == self.each(edges)
        lower, upper = (chosen * edges[:-1]).sum(0), (chosen * edges[1:]).sum(0)
        return _log_between(lower, upper, predictor[0], link)

    def locations(self, intercepts: Array, ancillary: Array) -> Array:
        return self.reported(intercepts, ancillary)[1]

    def ancillary_log_prior(self, ancillary: Array, penalty: Any) -> Array:
        """Like half an answer in each narrow category, which keeps its thresholds apart."""
        xp = namespace(ancillary)
        return 0.5 * penalty.weight_strength * xp.log(-xp.expm1(-xp.exp(ancillary))).sum(0)

    def ancillary_log_density(self, ancillary: Array, prior: Any) -> Array:
        return ancillary  # the Jacobian of the gaps

    def from_prior(
        self, locations: np.ndarray, prior: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return self.unconstrained(0, np.sort(locations, 0))

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray | None]:
        return self.unconstrained(0, self.cuts(means, link))

    def start(
        self, means: np.ndarray, deviation: np.ndarray, residual: np.ndarray, link: str
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        scale = LINKS["probit"] / LINKS[link] / residual
        return *self.unconstrained(0, self.cuts(means, "probit") * scale), scale

    def reported(self, intercepts: Array, ancillary: Array) -> tuple[Array, Array]:
        thresholds = -intercepts
        if ancillary is not None:
            thresholds = _centred_thresholds(ancillary) - intercepts
        return namespace(intercepts).zeros_like(intercepts), thresholds

    def unconstrained(self, intercepts: Array, values: Array) -> tuple[Array, Array]:
        xp = namespace(values)
        ancillary = (
            xp.log(xp.maximum(values[1:] - values[:-1], 1e-12)) if self.n_ancillary else None
        )
        return intercepts - values.mean(0, keepdims=True), ancillary

    def check(self, values: np.ndarray) -> str | None:
        return "must rise within each ordinal item" if (np.diff(values, axis=0) < 0).any() else None

    def _edges(self, predictor: Array, ancillary: Array) -> Array:
        """The centred thresholds, between two that are out of reach."""
        xp = namespace(predictor)
        if ancillary is None:
            return self.each(predictor, (-_BEYOND, 0, _BEYOND))
        inner = _centred_thresholds(ancillary)
        return xp.concatenate([inner[:1] - _BEYOND, inner, inner[-1:] + _BEYOND])


def _centred_thresholds(ancillary: Array) -> Array:
    # A product with a small matrix compiles and differentiates faster than a cumulative sum.
    gaps = namespace(ancillary).exp(ancillary).reshape(len(ancillary), -1)
    sums = _centred_sums(len(ancillary)).astype(ancillary.dtype)
    return product(sums, gaps).reshape(-1, *ancillary.shape[1:])


@cache
def _centred_sums(gaps: int) -> np.ndarray:
    sums = with_zero(np.tri(gaps))
    return sums - sums.mean(0)


def _log_between(lower: Array, upper: Array, predictor: Array, link: str) -> Array:
    """log (F(upper − predictor) − F(lower − predictor)), with no digits lost in either tail."""
    xp = namespace(predictor)
    low, high = lower - predictor, upper - predictor
    if link == "logit":
        width = xp.log(-xp.expm1(xp.minimum(lower - upper, -1e-30)))
        return log_upper(low, link) + log_upper(-high, link) + width
    mirrored = low + high < 0
    near, far = (log_upper(xp.where(mirrored, -b, a), link) for a, b in ((low, high), (high, low)))
    return near + xp.log(-xp.expm1(xp.minimum(far - near, -1e-30)))
