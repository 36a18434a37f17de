"""The weak prior that keeps estimates finite."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from numbers import Real
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import Factored, continuous_batch, merged_items, residual_matrices
from fmab_jax.model.items import Item
from fmab_jax.model.items.continuous import LEAST_VARIANCE, PRIOR_VARIANCE
from fmab_jax.model.mixture import mixture_moments
from fmab_jax.model.population import extreme_shares
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.differences import value_and_slopes
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, inverse, namespace

# Where maximum likelihood has no finite answer, a barrier stops an item's loadings near this
# length (in logits). The item is a step function by then, and no rule could integrate a steeper.
BARRIER = 40.0
# Another stops intercepts and thresholds, before an optimiser can profit from their rounding error.
_FURTHEST = 500.0
_LEAST_VARIANCE = 1e-30  # added to the factors', so that one which has none can be standardised


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The weak prior with which `fit` keeps its estimates finite.

    It is stated on the standardised model, and neither rotation nor the items' order changes it.
    Each item's loadings are multivariate Student t with scale `loading_scale`, and its intercept
    or each of its thresholds is Student t with scale `intercept_scale`, both in logits (for a
    continuous item, in its standard deviations) and with `degrees_of_freedom`. So is the effect
    of two standard deviations of a covariate, or of a category, with scale `effect_scale`.

    The mixture adds `weight_strength` · Σ log weight + `covariance_strength` · ½ Σ (log det −
    trace) of the covariances, which keep components from emptying, collapsing or swelling. Without
    the trace, a component could shed its weight, grow without limit, and gain prior all the way.
    The first strength also keeps an item's thresholds apart, and the second its residual variance
    above zero. Guessing g adds `weight_strength` · (2 log g + 8 log (1 − g)).

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression(), prior=fmab.Prior(loading_scale=1))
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


_NO_PENALTY = Penalty(0.0, 0.0, 1.0, 0.0, 0.0, 0.0)  # which leaves only the barriers


def penalty_of(prior: Prior | None) -> Penalty:
    """The numbers of `prior`; with None, those of maximum likelihood."""
    if prior is None:
        return _NO_PENALTY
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


def log_prior(model: Factored, penalty: Penalty, structure: ParameterTable) -> Array:
    """The log-prior, up to a constant, that `model` has once it is standardised."""
    return log_prior_and_gradient(model, penalty, structure)[0]


def log_prior_and_gradient(
    model: Factored, penalty: Penalty, structure: ParameterTable
) -> tuple[Array, Factored]:
    """`log_prior` and its gradient, for a `model` whose fields may have the same leading axes.

    The gradient is written out, so that a fit can take it in NumPy and compile nothing for it.
    """
    xp, identity = namespace(model.log_weights), np.eye(structure.factors, dtype=model.means.dtype)
    weights, covariances = xp.exp(model.log_weights), model.roots @ model.roots.mT
    mean, covariance = mixture_moments(weights, model.means, covariances)
    kept = identity if structure.confirmatory else 1
    covariance = covariance * kept + _LEAST_VARIANCE * identity
    terms = [item_prior(model, mean, covariance, penalty, structure)]
    has_covariances = structure.n_roots and not structure.regressed and penalty is not _NO_PENALTY
    if has_covariances and (structure.components > 1 or structure.confirmatory):  # else constant
        terms.append(_covariance_prior(model, covariance, penalty, structure))
    if structure.symmetries.loose_origin.any():
        terms.append(_origin_prior(mean, covariance, penalty, structure))
    if structure.covariates and penalty is not _NO_PENALTY:
        terms.append(_effect_prior(model, covariance, penalty, structure))
    if structure.correlated_residuals:
        terms.append(_residual_prior(model, penalty, structure))
    if structure.floor or structure.ceiling:
        terms.append(_extreme_prior(model, penalty))
    values: Any = zip(*(term[:3] for term in terms), strict=True)
    value, on_mean, on_covariance = map(partial(reduce, add), values)
    slopes = {name: xp.zeros_like(x) for name, x in model._asdict().items() if x is not None}
    for term in terms:
        slopes |= {name: slopes[name] + x for name, x in term.on_fields.items() if x is not None}

    # The mean and the covariance of the whole mixture pass their slopes on to its components.
    on_mean, on_covariance = on_mean[..., None, :], (on_covariance * kept)[..., None, :, :]
    centred = model.means - mean[..., None, :]
    pulls = (on_covariance * centred[..., None, :]).sum(-1)
    gains = (model.means * on_mean + centred * pulls).sum(-1)
    gains += (on_covariance * covariances).sum((-2, -1))
    slopes["log_weights"] = weights * gains + penalty.weight_strength
    slopes["means"] = weights[..., None] * (on_mean + 2 * pulls)
    on_roots = 2 * weights[..., None, None] * (on_covariance @ model.roots)
    slopes["roots"] = on_roots + slopes["roots"]
    return value + penalty.weight_strength * model.log_weights.sum(-1), model._replace(**slopes)


class Term(NamedTuple):
    """A part of the log-prior, and its slopes."""

    value: Array
    on_mean: Array  # of the factors over the whole mixture, as is the next
    on_covariance: Array
    on_fields: dict[str, Array]  # of `Factored`, while those two stay as they are


def item_prior(
    model: Factored, mean: Array, covariance: Array, penalty: Penalty, structure: ParameterTable
) -> Term:
    """The prior of the items, where the factors have this `mean` and `covariance`."""
    xp, loadings, shares = namespace(model.log_weights), model.loadings, _shares(structure)
    mean, dtype = mean[..., None, None, :], loadings.dtype
    value, on_intercepts, on_ancillary = _location_prior(
        model.intercepts + (loadings * mean).sum(-1), model.ancillary, penalty, structure
    )

    logits = (structure.units[:, None] ** 2).astype(dtype)
    projected = (loadings[..., None] * covariance[..., None, None, :, :]).sum(-2)
    squares = logits * (projected * loadings).sum(-1)
    terms, slopes = _student(squares, penalty.loading_precision, penalty, structure.factors)
    excess, counted = xp.maximum(squares / BARRIER**2 - 1, 0), shares.loadings.astype(dtype)
    value += (counted * (terms - 0.5 * excess**3)).sum((-2, -1))
    slopes = (counted * logits * (slopes - 1.5 * excess**2 / BARRIER**2))[..., None]

    on_loadings = 2 * slopes * projected + on_intercepts[..., None] * mean
    return Term(
        value,
        (on_intercepts[..., None] * loadings).sum((-3, -2)),
        ((slopes * loadings)[..., None] * loadings[..., None, :]).sum((-4, -3)),
        {"intercepts": on_intercepts, "loadings": on_loadings, "ancillary": on_ancillary},
    )


def _location_prior(
    intercepts: Array, ancillary: Array, penalty: Penalty, structure: ParameterTable
) -> tuple[Array, Array, Array]:
    """The prior of the intercepts and the items' ancillary parameters, and its slopes in both."""
    xp, kinds, shares = namespace(intercepts), batches(structure.items), _shares(structure)
    if penalty is _NO_PENALTY and xp is np and ancillary is None:
        logits = structure.units[:, None] * intercepts
        if np.abs(logits).max() < _FURTHEST:
            return 0.0, np.zeros_like(intercepts), None
    intercepts, ancillary = (
        x if x is None else xp.moveaxis(x, -2, 0) for x in (intercepts, ancillary)
    )
    value, parts = 0.0, []
    for batch in kinds:
        item, rows = batch.item, batch.item.predictors
        places, counted = batch.rows_of(intercepts), batch.rows_of(shares.intercepts)
        if item.n_ancillary:
            places = xp.concatenate([places, batch.ancillary_of(ancillary)])
            counted = np.concatenate([counted, batch.ancillary_of(shares.ancillary)])
        counted = np.expand_dims(counted, tuple(range(2, places.ndim))).astype(places.dtype)
        prior = partial(_prior_of_items, item, counted, penalty, structure.link)
        terms, slopes = value_and_slopes(prior, places)
        value += terms.sum((0, -1))
        parts.append((slopes[:rows], slopes[rows:] if item.n_ancillary else None))
    intercepts, ancillary = (
        x if x is None else xp.moveaxis(x, 0, -2) for x in merged_items(kinds, parts)
    )
    return value, intercepts, ancillary


def _prior_of_items(
    item: Item, counted: np.ndarray, penalty: Penalty, link: str, places: Array
) -> Array:
    """Each item's term. The first axis has its intercepts, then its ancillary parameters."""
    xp, rows = namespace(places), item.predictors
    ancillary = places[rows:] if item.n_ancillary else None
    squares = (item.unit(link) * item.locations(places[:rows], ancillary)) ** 2
    terms = _student(squares, penalty.intercept_precision, penalty)[0]
    terms -= 0.5 * xp.maximum(squares / _FURTHEST**2 - 1, 0) ** 3
    total = (counted[: len(terms)] * terms).sum(0)
    if ancillary is not None:
        total += counted[rows:].max(0) * item.ancillary_log_prior(ancillary, penalty)
    return total


def _covariance_prior(
    model: Factored, covariance: Array, penalty: Penalty, structure: ParameterTable
) -> Term:
    """½ Σ (log det − trace) over the distinct covariance matrices, once they are standardised."""
    xp, q, strength = namespace(covariance), structure.factors, penalty.covariance_strength
    counted = _shares(structure).variances.astype(covariance.dtype)
    precision, pivots = inverse(covariance), diagonals(model.roots)
    overall = diagonals(covariance)
    if q > 1 and not structure.confirmatory:
        overall = diagonals(cholesky(xp.nan_to_num(covariance))) ** 2
    roots = model.roots * counted[..., None]
    scatter = (roots @ roots.mT).sum(-3)
    logs = (counted * xp.log(pivots**2 / overall[..., None, :] + 1e-30)).sum((-2, -1))
    on_pivots = (counted * pivots / (pivots**2 + 1e-30))[..., None] * np.eye(q, dtype=pivots.dtype)
    return Term(
        0.5 * strength * (logs - (precision * scatter).sum((-2, -1))),
        0,
        0.5 * strength * (precision @ scatter @ precision - counted.sum(0) * precision),
        {"roots": strength * (on_pivots - precision[..., None, :, :] @ roots)},
    )


def _residual_prior(model: Factored, penalty: Penalty, structure: ParameterTable) -> Term:
    """What takes the prior and the barrier of single residual variances to whole matrices."""
    xp, batch = namespace(model.ancillary), continuous_batch(structure.items)
    linked = structure.present.residual_covariances.any(0)
    chosen = np.flatnonzero(np.take(linked | linked.T, batch.rows[0], 0).any(1))
    matrices = residual_matrices(model, batch)[..., chosen, :][..., chosen]
    apart = structure.differs("residual_covariances").any() or structure.varying.residual_variances
    strength = 0.5 * penalty.covariance_strength / (1 if apart else structure.components)
    precision, variances = inverse(matrices), diagonals(matrices)
    excess = xp.maximum(xp.log(abs(LEAST_VARIANCE * diagonals(precision))), 0)
    logs = xp.linalg.slogdet(matrices)[1] - xp.log(variances).sum(-1)
    traces = (diagonals(precision) - 1 / variances).sum(-1)
    value = -strength * (logs + PRIOR_VARIANCE * traces) - 100 * (excess**3).sum(-1)

    pushes = strength * PRIOR_VARIANCE + 300 * excess**2 / diagonals(precision)
    slopes = (precision * pushes[..., None, :]) @ precision - strength * precision
    on_logs = diagonals(slopes) * variances + strength * (1 - PRIOR_VARIANCE / variances)
    count, width = model.ancillary.shape[-2:]
    to_ancillary = np.eye(count, dtype=slopes.dtype)[:, batch.ancillary[0, chosen]]
    to_rows = np.eye(len(structure.row_items), dtype=slopes.dtype)[:, batch.rows[0, chosen]]
    on_ancillary = to_ancillary @ on_logs.mT
    on_fields = {
        "ancillary": on_ancillary if width > 1 else on_ancillary.sum(-1, keepdims=True),
        "residual_covariances": 2 * xp.tril(to_rows @ slopes @ to_rows.T, -1),
    }
    return Term(value.sum(-1), 0, 0, on_fields)


def _extreme_prior(model: Factored, penalty: Penalty) -> Term:
    """The shares at the floor and the ceiling count as weights do."""
    xp, strength = namespace(model.log_weights), penalty.weight_strength
    shares = {name: x + 1e-30 for name, x in extreme_shares(model).items()}
    rest, k = 1 - sum(shares.values()), model.log_weights.shape[-1]
    value = strength * (k * xp.log(rest) + sum(map(xp.log, shares.values())))
    return Term(value, 0, 0, {name: strength * (1 / x - k / rest) for name, x in shares.items()})


def _origin_prior(
    mean: Array, covariance: Array, penalty: Penalty, structure: ParameterTable
) -> Term:
    """A standard normal law for the mean of a factor whose origin the data say little about."""
    loose, strength = structure.symmetries.loose_origin, penalty.covariance_strength
    pull = (inverse(covariance) * (mean * loose)[..., None, :]).sum(-1)
    on_covariance = 0.5 * strength * pull[..., None] * pull[..., None, :]
    value = -0.5 * strength * (pull * mean * loose).sum(-1)
    return Term(value, -strength * pull * loose, on_covariance, {})


def _effect_prior(
    model: Factored, covariance: Array, penalty: Penalty, structure: ParameterTable
) -> Term:
    """Student t laws for the effects of each covariate."""
    value: Array = 0.0
    on_covariance: Array = 0.0
    on_fields, precision, shares = {}, penalty.effect_precision, _shares(structure)
    if (effects := model.membership_effects) is not None:
        # Twice the scatter is a difference's square if k = 2, and singles out no component.
        centred = effects - effects.mean(-2, keepdims=True)
        squares = 2 * (centred**2).sum(-2, keepdims=True)
        terms, slopes = _student(squares, precision, penalty, structure.components - 1)
        value += terms.sum((-2, -1))
        on_fields["membership_effects"] = 4 * slopes * centred
    if (effects := model.factor_effects) is not None:
        pulls = inverse(covariance)[..., None, :, :] @ effects
        squares = (effects * pulls).sum(-2, keepdims=True)
        terms, slopes = _student(squares, precision, penalty, structure.factors)
        value += (shares.factor_effects * terms).sum((-3, -2, -1))
        slopes = shares.factor_effects * slopes * pulls
        on_fields["factor_effects"], on_covariance = 2 * slopes, -(slopes @ pulls.mT).sum(-3)
    if (effects := model.item_effects) is not None:
        logits = (structure.units[:, None, None] ** 2).astype(effects.dtype)
        terms, slopes = _student(logits * effects**2, precision, penalty)
        value += (shares.item_effects * terms).sum((-3, -2, -1))
        on_fields["item_effects"] = 2 * shares.item_effects * slopes * logits * effects
    return Term(value, 0, on_covariance, on_fields)


def _student(
    squares: Array, precision: Array, penalty: Penalty, dimension: int = 1
) -> tuple[Array, Array]:
    """`log_student` under the `penalty`, and its slope in the `squares`."""
    freedom = penalty.degrees_of_freedom
    slopes = -0.5 * (freedom + dimension) * precision / (freedom + precision * squares)
    return log_student(precision * squares, freedom, dimension), slopes


def log_student(squares: Array, freedom: Array, dimension: Array = 1) -> Array:
    """The log-density, less its constant, of Student t vectors with these squared lengths."""
    return -0.5 * (freedom + dimension) * namespace(squares).log(1 + squares / freedom)


class _Shares(NamedTuple):
    """How much each entry counts, so that a parameter counts once, and a fixed value not at all."""

    intercepts: np.ndarray  # (rows, K)
    loadings: np.ndarray  # (rows, K)
    ancillary: np.ndarray  # (ancillary parameters, K)
    variances: np.ndarray  # (k, q)
    factor_effects: np.ndarray  # (k or 1, 1, m)
    item_effects: np.ndarray  # (rows, k or 1, m)


@lru_cache(maxsize=256)
def _shares(structure: ParameterTable) -> _Shares:
    def shares(slots: np.ndarray | None) -> np.ndarray:
        slots = np.zeros((0, 0), int) if slots is None else slots
        counts = np.bincount(slots[slots >= 0], minlength=1)
        return np.where(slots >= 0, 1 / np.maximum(counts[np.maximum(slots, 0)], 1), 0)

    slots, loadings = structure.coordinates.slots, shares(structure.coordinates.slots.loadings)
    least = np.where(loadings > 0, loadings, 1).min(-1, initial=1) * loadings.any(-1)
    distinct = np.arange(structure.components) < structure.n_roots
    return _Shares(
        shares(slots.intercepts),
        least,
        shares(slots.ancillary),
        distinct[:, None] * structure.present.covariances.diagonal(0, 1, 2),
        shares(slots.factor_effects).max(-2, keepdims=True, initial=0),
        shares(slots.item_effects),
    )
