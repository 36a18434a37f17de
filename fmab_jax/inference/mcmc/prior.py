"""The proper prior that the sampler uses, and how to simulate from it (NumPy)."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.matrices import Array
from fmab_jax.core.params import Params, standardized
from fmab_jax.core.prior import Prior
from fmab_jax.core.structure import Structure
from fmab_jax.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class SamplingPrior:
    """A proper prior, unchanged by rotation and by the order of the items or the components.

    A mixture is drawn, and then standardised to mean 0 and variance 1:

        weights ~ Dirichlet(1 + weight_strength)
        means_i ~ Normal(0, separation² I)
        covariances_i ~ Wishart(ν, I / ν), with ν = factors + 1 + covariance_strength

    On the standardised factors, each item's free loadings are multivariate Student t with scale
    `loading_scale`, and its intercept is Student t with scale `intercept_scale`, both in logits
    and with `degrees_of_freedom`.
    """

    loading_scale: float = Prior.loading_scale
    intercept_scale: float = Prior.intercept_scale
    degrees_of_freedom: float = Prior.degrees_of_freedom
    weight_strength: float = Prior.weight_strength
    covariance_strength: float = Prior.covariance_strength
    separation: float = 2.0

    def __post_init__(self) -> None:
        if not isinstance(self.separation, Real) or not 0 < self.separation < math.inf:
            raise ModelError(
                f"separation must be a finite number above 0; got {self.separation!r}."
            )
        for name, value in {**vars(penalty_like(self)), "separation": self.separation}.items():
            object.__setattr__(self, name, float(value))


def penalty_like(prior: SamplingPrior) -> Prior:
    """The `Prior` with the same settings, under which the chains' starting point is found."""
    return Prior(**{name: value for name, value in vars(prior).items() if name != "separation"})


DEFAULT_SAMPLING_PRIOR = SamplingPrior()


class Hyperparameters(NamedTuple):
    """A prior as plain numbers in the link's units, so that all share one compiled program."""

    loading_scale: Array
    intercept_scale: Array
    degrees_of_freedom: Array
    concentration: Array
    wishart_freedom: Array
    separation: Array


def hyperparameters(prior: SamplingPrior, structure: Structure) -> Hyperparameters:
    """The numbers of `prior` for a model of the given structure."""
    unit = LINKS[structure.link]
    return Hyperparameters(
        prior.loading_scale / unit,
        prior.intercept_scale / unit,
        prior.degrees_of_freedom,
        1 + prior.weight_strength,
        structure.factors + 1 + prior.covariance_strength,
        prior.separation,
    )


def draw_params(
    prior: SamplingPrior,
    structure: Structure,
    free_loadings: np.ndarray | None,
    rng: np.random.Generator,
) -> Params:
    """One standardised model from the prior, in an arbitrary rotation and order."""
    p, q, k = structure[:3]
    numbers = hyperparameters(prior, structure)
    freedom, wishart = numbers.degrees_of_freedom, numbers.wishart_freedom
    roots = np.zeros((1, q, q))
    if structure.n_roots:  # Bartlett's decomposition
        pivots = np.sqrt(rng.chisquare(wishart - np.arange(q), (structure.n_roots, 1, q)))
        roots = np.tril(rng.normal(size=(structure.n_roots, q, q)), -1) + pivots * np.eye(q)
    mixture = Params(
        np.zeros(p),
        np.zeros((p, q)),
        rng.dirichlet(np.full(k, numbers.concentration)),
        rng.normal(0, numbers.separation, (k, q)),
        np.broadcast_to(roots @ roots.mT / wishart, (k, q, q)),
    )
    scales = numbers.loading_scale * np.sqrt(freedom / rng.chisquare(freedom, (p, 1)))
    loadings = scales * rng.normal(size=(p, q))
    return standardized(mixture, correlated=structure.correlated)._replace(
        intercepts=numbers.intercept_scale * rng.standard_t(freedom, p),
        loadings=loadings if free_loadings is None else loadings * free_loadings,
    )
