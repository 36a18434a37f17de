"""Unordered categories: a softmax, in which each category but the first has its own predictor."""

from dataclasses import dataclass

import numpy as np

from fmab_jax.model.items.base import Categorical, log_softmax, with_zero
from fmab_jax.runtime.matrices import Array


@dataclass(frozen=True)
class Nominal(Categorical):
    name = "nominal"
    links = ("logit",)

    @property
    def predictors(self) -> int:
        return self.categories - 1

    @property
    def ordered(self) -> bool:
        return self.categories == 2

    def log_chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        return log_softmax(with_zero(predictor))

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, None]:
        logs = np.log(self.shares(means))
        return logs[1:] - logs[0], None

    def scores(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each category's log-odds against the first, to first order, with rare ones damped."""
        shares = self.shares(means) + 0.1
        return self.statistics(y) / shares[1:] - (y == 0)[:, None] / shares[0]
