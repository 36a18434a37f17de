"""Yes/no items: P(yes) = F(predictor)."""

from dataclasses import dataclass

import numpy as np

from fmab_jax.model.items.base import Cumulative
from fmab_jax.model.items.links import LINKS, log_upper, tails
from fmab_jax.runtime.matrices import Array, namespace


@dataclass(frozen=True)
class Binary(Cumulative):
    steps: tuple[int, ...] = (0, 1)

    name = "binary"

    def log_chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        return log_upper(predictor * self.each(predictor, (1, -1)), link)

    def chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        # XLA would fuse a concatenation with the `exp` in `tails` into a loop it cannot vectorise.
        return namespace(predictor).where(self.each(predictor) == 0, *tails(predictor, link))

    def table(self, predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
        log_no = log_upper(predictor, link)
        log_odds = predictor if self.is_canonical(link) else log_upper(-predictor, link) - log_no
        return log_no[0], log_odds

    def log_probability(self, y: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        return log_upper((1 - 2 * y) * predictor[0], link)

    def expected(self, predictor: Array, ancillary: Array, link: str) -> Array:
        return tails(predictor, link)[1]

    def is_canonical(self, link: str) -> bool:
        return link == "logit"

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, None]:
        return -self.cuts(means, link), None

    def start(
        self, means: np.ndarray, deviation: np.ndarray, residual: np.ndarray, link: str
    ) -> tuple[np.ndarray, None, np.ndarray]:
        scale = LINKS["probit"] / LINKS[link] / residual
        return -self.cuts(means, "probit") * scale, None, scale
