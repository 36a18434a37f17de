"""Continuous items: Normal(predictor, residual variance). The variance's log is ancillary.

While a model is fitted, these items are standardised (`model.units`).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmab_jax.model.items.base import Item, Parameter
from fmab_jax.model.items.links import special
from fmab_jax.runtime.matrices import Array, namespace

LEAST_VARIANCE = 1e-4  # of a standardised item; a barrier stops a collapse near here
PRIOR_VARIANCE = 0.2  # the prior's mode


@dataclass(frozen=True)
class Continuous(Item):
    name = "continuous"
    parameter = Parameter(
        name="residual_variance",
        field="residual_variances",
        title="Residual variances",
        op="~~",
        unit_power=2,
        bounds=(0, math.inf),
        varies_with="residual_variances",
    )
    closed_form = has_units = decimal = True

    def is_valid(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def statistics(self, y: Array) -> Array:
        return namespace(y).stack([y, y**2], axis=1)

    def table(self, predictor: Array, ancillary: Array, link: str) -> tuple[Array, Array]:
        xp = namespace(predictor)
        precision = xp.broadcast_to(xp.exp(-ancillary), predictor.shape)
        base = self.log_probability(0.0, predictor, ancillary, link)
        return base, xp.concatenate([precision * predictor, -precision / 2])

    def log_probability(self, y: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        squares = (y - predictor[0]) ** 2 * namespace(ancillary).exp(-ancillary[0])
        return -0.5 * (math.log(2 * math.pi) + ancillary[0] + squares)

    def expected(self, predictor: Array, ancillary: Array, link: str) -> Array:
        xp = namespace(predictor)
        return xp.concatenate([predictor, predictor**2 + xp.exp(ancillary)])

    def at_most(self, y: np.ndarray, predictor: np.ndarray, ancillary: Array) -> np.ndarray:
        return special(predictor).ndtr((y - predictor[0]) * np.exp(-ancillary[0] / 2))

    def draw(self, uniform: Array, predictor: Array, ancillary: Array, link: str) -> Array:
        xp = namespace(predictor)
        return predictor[0] + xp.exp(ancillary[0] / 2) * special(uniform).ndtri(uniform + 1e-20)

    def ancillary_log_prior(self, ancillary: Array, penalty: Any) -> Array:
        """Like one more answer at some distance, so that no component can shrink onto ties."""
        xp = namespace(ancillary)
        prior = (
            -0.5 * penalty.covariance_strength * (ancillary + PRIOR_VARIANCE * xp.exp(-ancillary))
        )
        return (prior - 100 * xp.maximum(math.log(LEAST_VARIANCE) - ancillary, 0) ** 3)[0]

    def ancillary_log_density(self, ancillary: Array, prior: Any) -> Array:
        return -0.5 * (ancillary + prior.residual_scale * namespace(ancillary).exp(-ancillary))

    def from_prior(
        self, locations: np.ndarray, prior: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        variances = prior.residual_scale / rng.chisquare(1, locations.shape)
        return self.unconstrained(locations, variances)

    def independent(self, means: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray]:
        return means[:1], np.log(np.maximum(means[1:] - means[:1] ** 2, LEAST_VARIANCE))

    def start(
        self, means: np.ndarray, deviation: np.ndarray, residual: np.ndarray, link: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return means[:1], 2 * np.log(deviation * residual), deviation

    def reported(self, intercepts: Array, ancillary: Array) -> tuple[Array, Array]:
        return intercepts, namespace(ancillary).exp(ancillary)

    def unconstrained(self, intercepts: Array, values: Array) -> tuple[Array, Array]:
        return intercepts, namespace(values).log(values)

    def check(self, values: np.ndarray) -> str | None:
        return "must be above 0" if (values <= 0).any() else None

    def latent_variance(self, ancillary: Array, link: str) -> Array:
        return namespace(ancillary).exp(ancillary[0])
