"""Yes/no items that can be guessed, the three-parameter model: P(yes) = g + (1 − g) F(predictor).

The ancillary parameter is a square root of the odds of g. So g = 0 is an ordinary point, at which
it can be fixed or an optimiser can come to rest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fmab_jax.model.items.base import Cumulative, Parameter
from fmab_jax.model.items.links import LINKS, log_upper, quantile
from fmab_jax.runtime.matrices import Array, namespace

# The prior is like so many more answers from people who can only guess. Its mode is 0.2.
_LUCKY, _UNLUCKY = 2.0, 8.0
_LEAST_ODDS = 1e-12  # keeps the prior finite where g is fixed at 0
_START = 0.15


@dataclass(frozen=True)
class Guessing(Cumulative):
    steps: tuple[int, ...] = (0, 1)

    name = "guessing"
    parameter = Parameter(
        name="guessing", field="guessing", title="Guessing", bounds=(0, 1), reaches_bound=True
    )
    log_concave = False

    def log_chances(self, predictor: Array, ancillary: Array, link: str) -> Array:
        xp = namespace(predictor)
        return xp.where(self.each(predictor) == 0, *_log_no_and_yes(predictor, ancillary, link))

    def table(self, predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
        log_no, log_yes = _log_no_and_yes(predictor, ancillary, link)
        return log_no[0], log_yes - log_no

    def ancillary_log_prior(self, ancillary: Array, penalty: Any) -> Array:
        return penalty.weight_strength * _log_pseudo_answers(ancillary)[0]

    def ancillary_log_density(self, ancillary: Array, prior: Any) -> Array:
        """g is beta, and its slope in `ancillary` is 2 · ancillary / (1 + ancillary²)²."""
        xp = namespace(ancillary)
        jacobian = 0.5 * xp.log(ancillary**2 + _LEAST_ODDS) - 2 * xp.log1p(ancillary**2)
        return (prior.concentration - 1) * _log_pseudo_answers(ancillary) + jacobian

    def from_prior(
        self, locations: np.ndarray, prior: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        strength = prior.concentration - 1
        chances = rng.beta(1 + strength * _LUCKY, 1 + strength * _UNLUCKY, locations.shape)
        return self.unconstrained(locations, chances)

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray]:
        yes = np.clip(means, 1e-9, 1 - 1e-9)
        guessing = np.minimum(_START, yes / 2)
        return self.unconstrained(quantile((yes - guessing) / (1 - guessing), link), guessing)

    def start(
        self, means: np.ndarray, deviation: np.ndarray, residual: np.ndarray, link: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        intercepts, ancillary = self.independent(means, "probit")
        scale = LINKS["probit"] / LINKS[link] / residual
        return intercepts * scale, ancillary, scale

    def reported(self, intercepts: Array, ancillary: Array) -> tuple[Array, Array]:
        return intercepts, ancillary**2 / (1 + ancillary**2)

    def unconstrained(self, intercepts: Array, values: Array) -> tuple[Array, Array]:
        # JAX's slope of √0 is infinite, which would make every gradient NaN.
        xp, above = namespace(values), values > 0
        return intercepts, above * xp.sqrt(xp.where(above, values, 1) / (1 - values))

    def check(self, values: np.ndarray) -> str | None:
        return "must be at least 0 and below 1" if ((values < 0) | (values >= 1)).any() else None


def _log_no_and_yes(predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
    """With the odds of g, P(no) = (1 − F) / (1 + odds) and P(yes) = (odds + F) / (1 + odds)."""
    xp, odds = namespace(predictor), ancillary**2
    floor = float(np.finfo(predictor.dtype).tiny) ** 0.4  # its inverse square is still finite
    knows, log_total = xp.exp(log_upper(-predictor, link)), xp.log1p(odds)
    return log_upper(predictor, link) - log_total, xp.log(odds + knows + floor) - log_total


def _log_pseudo_answers(ancillary: Array) -> Array:
    xp, odds = namespace(ancillary), ancillary**2
    return _LUCKY * xp.log(odds + _LEAST_ODDS) - (_LUCKY + _UNLUCKY) * xp.log1p(odds)
