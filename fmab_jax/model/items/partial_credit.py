"""Ratings under the generalised partial credit model.

P(y = c) ∝ exp(c · predictor − the sum of the first c thresholds). Here c is the category's step on
its scale, so a category that nobody chose does not change what the others are worth.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fmab_jax.model.items.base import THRESHOLDS, Categorical, log_softmax, with_zero
from fmab_jax.runtime.matrices import Array, namespace


@dataclass(frozen=True)
class PartialCredit(Categorical):
    """Inside, the thresholds sum to zero, and all but the last are the ancillary parameters."""

    name = "partial_credit"
    links = ("logit",)
    parameter = THRESHOLDS

    @property
    def n_ancillary(self) -> int:
        return self.categories - 2

    def log_chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        logits = self.each(predictor, self.steps) * predictor
        if ancillary is not None:
            logits = logits - with_zero(self._thresholds(ancillary)).cumsum(0)
        return log_softmax(logits)

    def locations(self, intercepts: Array, ancillary: Array) -> Array:
        return self.reported(intercepts, ancillary)[1]

    def ancillary_log_density(self, ancillary: Array, prior: Any) -> Array:
        return 0 * ancillary  # the thresholds are linear in them

    def from_prior(
        self, locations: np.ndarray, prior: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return self.unconstrained(0, locations)

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray | None]:
        return self.unconstrained(0, -np.diff(np.log(self.shares(means)), axis=0))

    def start(
        self, means: np.ndarray, deviation: np.ndarray, residual: np.ndarray, link: str
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        return *self.independent(means, link), 1 / (deviation * residual)

    def reported(self, intercepts: Array, ancillary: Array) -> tuple[Array, Array]:
        thresholds = -self._strides(intercepts) * intercepts
        if ancillary is not None:
            thresholds = thresholds + self._thresholds(ancillary)
        return namespace(intercepts).zeros_like(intercepts), thresholds

    def unconstrained(self, intercepts: Array, values: Array) -> tuple[Array, Array]:
        centre = values.sum(0, keepdims=True) / self.steps[-1]
        ancillary = (values - self._strides(values) * centre)[:-1] if self.n_ancillary else None
        return intercepts - centre, ancillary

    def _strides(self, like: Array) -> np.ndarray:
        return self.each(like, np.diff(self.steps))

    def _thresholds(self, ancillary: Array) -> Array:
        return namespace(ancillary).concatenate([ancillary, -ancillary.sum(0, keepdims=True)])
