"""The weak prior that keeps estimates finite."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.matrices import Array, cholesky, inverse, namespace
from fmab_jax.core.params import Factored, expanded, moments
from fmab_jax.core.structure import Structure
from fmab_jax.errors import ModelError

# Where maximum likelihood has no finite answer, a barrier stops an item's loadings near this
# length (in logits). The item is a step function by then, and no rule could integrate a steeper.
BARRIER = 40.0


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A prior on the standardised model, unchanged by rotation and by the order of the items.

    Each item's loadings are multivariate Student t with scale `loading_scale`, and its intercept
    is Student t with scale `intercept_scale`, both in logits and with `degrees_of_freedom`. The
    mixture adds `weight_strength` · Σ log weight + `covariance_strength` · ½ Σ (log det − trace) of
    the covariances, which keep components from emptying, collapsing or swelling. Without the
    trace, a component could shed its weight, grow without limit, and gain prior all the way.
    """

    loading_scale: float = 2.5
    intercept_scale: float = 5.0
    degrees_of_freedom: float = 5.0
    weight_strength: float = 1.0
    covariance_strength: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            may_be_zero = name.endswith("strength")
            valid = isinstance(value, Real) and 0 <= float(value) < math.inf
            if not valid or (value == 0 and not may_be_zero):
                bound = "at least 0" if may_be_zero else "above 0"
                raise ModelError(f"{name} must be a finite number {bound}; got {value!r}.")
            object.__setattr__(self, name, float(value))


DEFAULT_PRIOR = Prior()


class Penalty(NamedTuple):
    """A prior as plain numbers, so that every prior, and none, shares one compiled program."""

    loading_precision: Array
    intercept_precision: Array
    degrees_of_freedom: Array
    weight_strength: Array
    covariance_strength: Array


def penalty_of(prior: Prior | None) -> Penalty:
    """The numbers of `prior`; with None, those of maximum likelihood."""
    if prior is None:
        return Penalty(0.0, 0.0, 1.0, 0.0, 0.0)
    if not isinstance(prior, Prior):
        raise ModelError(f"prior must be a Prior, or None for maximum likelihood; got {prior!r}.")
    return Penalty(
        prior.loading_scale**-2,
        prior.intercept_scale**-2,
        prior.degrees_of_freedom,
        prior.weight_strength,
        prior.covariance_strength,
    )


def item_log_prior(
    intercept_squares: Array, loading_squares: Array, penalty: Penalty, structure: Structure
) -> Array:
    """The items' share of the log-prior, from their squared intercepts and lengths of loadings."""
    xp, freedom = namespace(loading_squares), penalty.degrees_of_freedom
    unit = LINKS[structure.link] ** 2
    intercepts = xp.log(1 + unit * intercept_squares * (penalty.intercept_precision / freedom))
    loadings = xp.log(1 + unit * loading_squares * (penalty.loading_precision / freedom))
    excess = xp.maximum(unit * loading_squares / BARRIER**2 - 1, 0)
    terms = (freedom + 1) * intercepts + (freedom + structure.factors) * loadings + excess**3
    return -0.5 * terms.sum()


def log_prior(model: Factored, penalty: Penalty, structure: Structure) -> Array:
    """The log-prior, up to a constant, that `model` has once it is standardised."""
    xp = namespace(model.loadings)
    mean, covariance = moments(expanded(model))
    identity = xp.eye(structure.factors, dtype=mean.dtype)
    if structure.correlated:
        covariance = covariance * identity
    intercepts = model.intercepts + (model.loadings * mean).sum(1)
    lengths = (model.loadings[:, :, None] * covariance * model.loadings[:, None, :]).sum((1, 2))
    total = item_log_prior(intercepts**2, lengths, penalty, structure)
    total += penalty.weight_strength * model.log_weights.sum()
    if structure.n_roots and (structure.components > 1 or structure.correlated):  # else constant
        roots = model.roots[: structure.n_roots]
        overall = covariance[0] if structure.factors == 1 else _pivots(cholesky(covariance)) ** 2
        log_determinants = xp.log(_pivots(roots) ** 2 / overall + 1e-30).sum()
        traces = (inverse(covariance) * (roots @ roots.mT)).sum()
        total += 0.5 * penalty.covariance_strength * (log_determinants - traces)
    return total


def _pivots(roots: Array) -> Array:
    """The diagonals of triangular matrices."""
    return (roots * namespace(roots).eye(roots.shape[-1], dtype=roots.dtype)).sum(-1)
