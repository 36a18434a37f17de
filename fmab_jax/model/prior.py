"""The weak prior that keeps estimates finite."""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import Factored
from fmab_jax.model.forms import mixture_moments
from fmab_jax.model.structure import Structure
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, inverse, namespace

# Where maximum likelihood has no finite answer, a barrier stops an item's loadings near this
# length (in logits). The item is a step function by then, and no rule could integrate a steeper.
BARRIER = 40.0
# Another stops intercepts and thresholds, before an optimiser can profit from their rounding error.
_FURTHEST = 500.0


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A prior on the standardised model, unchanged by rotation and by the order of the items.

    Each item's loadings are multivariate Student t with scale `loading_scale`, and its intercept
    or each of its thresholds is Student t with scale `intercept_scale`, both in logits (for a
    continuous item, in its standard deviations) and with `degrees_of_freedom`. So is the effect
    of two standard deviations of a covariate, or of a category, with scale `effect_scale`.

    The mixture adds `weight_strength` · Σ log weight + `covariance_strength` · ½ Σ (log det −
    trace) of the covariances, which keep components from emptying, collapsing or swelling. Without
    the trace, a component could shed its weight, grow without limit, and gain prior all the way.
    The first strength also keeps an item's thresholds apart, and the second its residual variance
    above zero.
    """

    loading_scale: float = 2.5
    intercept_scale: float = 5.0
    degrees_of_freedom: float = 5.0
    weight_strength: float = 1.0
    covariance_strength: float = 1.0
    effect_scale: float = 2.5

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
    effect_precision: Array


def penalty_of(prior: Prior | None) -> Penalty:
    """The numbers of `prior`; with None, those of maximum likelihood."""
    if prior is None:
        return Penalty(0.0, 0.0, 1.0, 0.0, 0.0, 0.0)
    if not isinstance(prior, Prior):
        raise ModelError(f"prior must be a Prior, or None for maximum likelihood; got {prior!r}.")
    return Penalty(
        prior.loading_scale**-2,
        prior.intercept_scale**-2,
        prior.degrees_of_freedom,
        prior.weight_strength,
        prior.covariance_strength,
        prior.effect_scale**-2,
    )


def log_prior(model: Factored, penalty: Penalty, structure: Structure) -> Array:
    """The log-prior, up to a constant, that `model` has once it is standardised."""
    xp = namespace(model.log_weights)
    covariances = model.roots @ model.roots.mT
    mean, covariance = mixture_moments(xp.exp(model.log_weights), model.means, covariances)
    if structure.correlated:
        covariance = covariance * np.eye(structure.factors, dtype=mean.dtype)
    total = item_log_prior(model, mean, covariance, penalty, structure)
    total += penalty.weight_strength * model.log_weights.sum()
    if structure.n_roots and (structure.components > 1 or structure.correlated):  # else constant
        distinct = slice(structure.n_roots)
        overall = covariance[0] if structure.factors == 1 else diagonals(cholesky(covariance)) ** 2
        log_determinants = xp.log(diagonals(model.roots[distinct]) ** 2 / overall + 1e-30).sum()
        traces = (inverse(covariance) * covariances[distinct]).sum()
        total += 0.5 * penalty.covariance_strength * (log_determinants - traces)
    if not structure.shiftable.all():  # the data say little about where such a factor's origin is
        offset = mean * ~structure.shiftable
        total -= 0.5 * penalty.covariance_strength * (offset @ inverse(covariance) @ offset)
    if structure.covariates:
        total += _effects_log_prior(model, covariance, penalty, structure)
    return total


def item_log_prior(
    model: Factored, mean: Array, covariance: Array, penalty: Penalty, structure: Structure
) -> Array:
    """The items' share of the log-prior, where the factors have this `mean` and `covariance`."""
    xp, loadings = namespace(model.log_weights), model.loadings
    shares = _shares(structure)
    intercepts, total = model.intercepts, 0.0
    if structure.factors:
        intercepts = intercepts + (loadings * mean).sum(-1)
        squares = (loadings[..., None] * covariance * loadings[..., None, :]).sum((-2, -1))
        squares = _times(structure.units[:, None] ** 2, squares)
        terms = _log_t(squares, penalty.loading_precision, penalty, structure.factors)
        terms -= 0.5 * xp.maximum(squares / BARRIER**2 - 1, 0) ** 3
        total += _times(shares.loadings, terms).sum()
    for batch in batches(structure.items):
        own = batch.own_of(model.own)
        locations = batch.item.locations(batch.rows_of(intercepts), own)
        squares = _times(np.array(batch.item.unit(structure.link) ** 2), locations**2)
        terms = _log_t(squares, penalty.intercept_precision, penalty)
        terms -= 0.5 * xp.maximum(squares / _FURTHEST**2 - 1, 0) ** 3
        total += _times(shares.intercepts[batch.rows[0]], terms).sum()
        if own is not None:
            total += _times(shares.own[batch.own[0]], batch.item.own_log_prior(own, penalty)).sum()
    return total


def _effects_log_prior(
    model: Factored, covariance: Array, penalty: Penalty, structure: Structure
) -> Array:
    terms = []
    if (effects := model.membership_effects) is not None:
        # Twice the scatter is a difference's square if k = 2, and singles out no component.
        terms.append((2 * ((effects - effects.mean(0)) ** 2).sum(0), len(effects) - 1))
    if (effects := model.factor_effects) is not None:
        terms.append(((effects * (inverse(covariance) @ effects)).sum(0), len(effects)))
    if (effects := model.item_effects) is not None:
        terms.append((_times(structure.units[:, None] ** 2, effects**2), 1))
    return sum(_log_t(x, penalty.effect_precision, penalty, size).sum() for x, size in terms)


def _log_t(squares: Array, precision: Array, penalty: Penalty, dimension: int = 1) -> Array:
    """The log-density, less its constant, of Student t vectors with these squared lengths."""
    freedom = penalty.degrees_of_freedom
    return (
        -0.5 * (freedom + dimension) * namespace(squares).log(1 + squares * (precision / freedom))
    )


def _times(factors: np.ndarray, values: Array) -> Array:
    """A product that adds nothing to a program where the `factors` are all 1."""
    return values if (factors == 1).all() else factors.astype(values.dtype) * values


class _Shares(NamedTuple):
    """1 / the number of entries that are one parameter, so that each counts once in the prior."""

    intercepts: np.ndarray  # (rows, K)
    loadings: np.ndarray  # (rows, K)
    own: np.ndarray  # (own parameters, K)


@lru_cache(maxsize=256)
def _shares(structure: Structure) -> _Shares:
    def repeats(slots: np.ndarray | None) -> np.ndarray:
        slots = np.zeros(0, int) if slots is None else slots
        counts = np.bincount(slots[slots >= 0], minlength=1)
        return np.where(slots >= 0, counts[np.maximum(slots, 0)], 1)

    intercepts, loadings, own = map(repeats, structure.slots[:3])
    return _Shares(1 / intercepts, 1 / loadings.max(-1, initial=1), 1 / own)
