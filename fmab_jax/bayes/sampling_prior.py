"""The proper prior that the sampler uses: its settings, and the density of each part of a model.

Continuous items and covariates are in standard units (`model.units`) throughout. A free parameter
has the law of its first row in the table, within the range in which the model is valid.
"""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np

from fmab_jax.bayes.prior_roles import roles_of
from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import Factored, continuous_batch, residual_matrices
from fmab_jax.model.items import Item
from fmab_jax.model.prior import Prior, log_student
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import Array, diagonals, namespace


@dataclass(frozen=True, kw_only=True)
class SamplingPrior:
    """The proper prior under which `sample` draws.

    Neither rotation, nor units, nor the order of the items or the components changes it.
    A mixture is drawn, and then standardised as `fit` reports it, if its table leaves that open:

        weights ~ Dirichlet(1 + weight_strength)
        means_i ~ Normal(0, separation² I)
        covariances_i ~ Wishart(ν, I / ν), with ν = factors + 1 + covariance_strength

    On the standardised factors, each item's free loadings are multivariate Student t with scale
    `loading_scale`, and its intercept or each of its thresholds is Student t with scale
    `intercept_scale`, both in logits (for a continuous item, in its standard deviations) and with
    `degrees_of_freedom`. So is the effect of two standard deviations of a covariate, or of a
    category, with scale `effect_scale`. A residual variance, as a share of its item's variance, is
    `residual_scale` / χ²(1). Guessing is Beta(1 + 2 · weight_strength, 1 + 8 · weight_strength).

    A floor or a ceiling is one more share in the weights' Dirichlet law. The skewness, in the
    factors' standard deviations, is uniform in the unit ball. A slope among factors is Student t
    with scale `effect_scale`, and residuals' correlations are LKJ(1 + covariance_strength / 2).
    """

    loading_scale: float = Prior.loading_scale
    intercept_scale: float = Prior.intercept_scale
    degrees_of_freedom: float = Prior.degrees_of_freedom
    weight_strength: float = Prior.weight_strength
    covariance_strength: float = Prior.covariance_strength
    separation: float = 2.0
    effect_scale: float = Prior.effect_scale
    residual_scale: float = 0.2

    def __post_init__(self) -> None:
        shared = vars(penalty_like(self))
        for name, value in vars(self).items():
            if name not in shared and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ModelError(f"{name} must be a finite number above 0; got {value!r}.")
            object.__setattr__(self, name, float(value))


def penalty_like(prior: SamplingPrior) -> Prior:
    """The `Prior` with the same settings, under which the chains' starting point is found."""
    return Prior(**{field.name: getattr(prior, field.name) for field in fields(Prior)})


DEFAULT_SAMPLING_PRIOR = SamplingPrior()


class Hyperparameters(NamedTuple):
    """A prior as plain numbers, so that all share one compiled program."""

    loading_scale: Array
    intercept_scale: Array
    effect_scale: Array
    residual_scale: Array
    degrees_of_freedom: Array
    concentration: Array
    wishart_freedom: Array
    separation: Array
    covariance_strength: Array


def hyperparameters(prior: SamplingPrior, structure: ParameterTable) -> Hyperparameters:
    """The numbers of `prior` for a model of the given structure."""
    return Hyperparameters(
        prior.loading_scale,
        prior.intercept_scale,
        prior.effect_scale,
        prior.residual_scale,
        prior.degrees_of_freedom,
        1 + prior.weight_strength,
        structure.factors + 1 + prior.covariance_strength,
        prior.separation,
        prior.covariance_strength,
    )


def item_log_density(structure: ParameterTable, model: Factored, prior: Hyperparameters) -> Array:
    """The log-density of the slots of the items, less its constant and with its Jacobians."""
    first, direct, *_ = roles_of(structure)
    freedom, total = prior.degrees_of_freedom, 0.0
    if structure.factors:
        squares = (model.loadings * logits_per_loading(structure) / prior.loading_scale) ** 2
        squares = squares * first.loadings
        if structure.equal_loadings:  # each factor's one loading stands alone
            total += log_student(squares, freedom).sum()
        else:
            total += log_student(squares.sum(-1), freedom, first.loadings.sum(-1)).sum()
    for batch in batches(structure.items):
        item, intercepts = batch.item, batch.rows_of(model.intercepts)
        ancillary, counted = batch.ancillary_of(model.ancillary), batch.rows_of(first.intercepts)
        if ancillary is not None and not item.has_intercept:
            counted = np.concatenate([counted, batch.ancillary_of(first.ancillary)])
        locations = item.locations(intercepts, ancillary)
        squares = (locations * (item.unit(structure.link) / prior.intercept_scale)) ** 2
        total += (log_student(squares, freedom) * counted).sum()
        if ancillary is not None:
            marks = batch.ancillary_of(first.ancillary), batch.ancillary_of(direct.ancillary)
            total += _ancillary_log_density(item, intercepts, ancillary, *marks, prior)
    return total


def _ancillary_log_density(
    item: Item,
    intercepts: Array,
    ancillary: Array,
    counted: np.ndarray,
    direct: np.ndarray,
    prior: Hyperparameters,
) -> Array:
    """That of the slots of items' ancillary parameters. `direct` ones lose the item's Jacobian."""
    xp = namespace(ancillary)
    if not item.has_intercept:  # the values are locations, and their Jacobian is all that is left
        counted = counted & ~direct
    ancillary = xp.where(counted, ancillary, 1)  # a fixed value may lie on its bound
    total = (item.ancillary_log_density(ancillary, prior) * counted).sum()
    for value in np.flatnonzero((counted & direct).any((1, 2))):
        step = xp.zeros_like(ancillary).at[value].set(1)
        slopes = jax.jvp(
            lambda ancillary: item.reported(intercepts, ancillary)[1], (ancillary,), (step,)
        )[1]
        total -= (xp.log(abs(slopes[value])) * (counted & direct)[value]).sum()
    return total


def effect_log_density(structure: ParameterTable, model: Factored, prior: Hyperparameters) -> Array:
    """The log-density of the effects, less its constant."""
    first, terms = roles_of(structure).first, []
    if (effects := model.membership_effects) is not None:
        # Twice the scatter is a difference's square if k = 2, and singles out no component.
        counted = first.membership_effects | (np.arange(len(effects)) == 0)[:, None]
        centred = (effects - (effects * counted).sum(0) / counted.sum(0)) * counted
        terms.append((2 * (centred**2).sum(0), counted.sum(0) - 1))
    if (effects := model.factor_effects) is not None:
        terms.append(((effects**2 * first.factor_effects).sum(1), first.factor_effects.sum(1)))
    if (effects := model.item_effects) is not None:
        logits = effects * structure.units[:, None, None].astype(effects.dtype)
        terms.append((logits**2 * first.item_effects, 1))
    if (slopes := model.factor_regressions) is not None:
        terms.append((slopes**2 * first.factor_regressions, 1))
    freedom, scale = prior.degrees_of_freedom, prior.effect_scale
    return sum(log_student(x / scale**2, freedom, size).sum() for x, size in terms)


def residual_log_density(
    structure: ParameterTable, model: Factored, prior: Hyperparameters
) -> Array:
    """That of the slots of residual covariances: each is a correlation times both deviations."""
    xp, batch = namespace(model.ancillary), continuous_batch(structure.items)
    covariances = roles_of(structure).first.residual_covariances
    uses = (covariances.sum(1) + covariances.sum(2))[:, batch.rows[0]]
    logs = xp.log(diagonals(residual_matrices(model, batch)))
    return residual_correlation_log_density(structure, model, prior) - 0.5 * (uses * logs).sum()


def residual_correlation_log_density(
    structure: ParameterTable, model: Factored, prior: Hyperparameters
) -> Array:
    """LKJ's law, at most 0, for each matrix of residuals that has a covariance of its own."""
    xp = namespace(model.ancillary)
    counted = roles_of(structure).first.residual_covariances.any((1, 2))
    matrices = residual_matrices(model, continuous_batch(structure.items))
    scales = xp.exp(-0.5 * xp.log(diagonals(matrices)))
    logs = xp.linalg.slogdet(matrices * scales[..., None] * scales[..., None, :])[1]
    return 0.5 * prior.covariance_strength * (logs * counted).sum(-1)


def weight_concentrations(structure: ParameterTable, prior: Hyperparameters) -> Array:
    """(k,): given that some shares are equal, their sums follow Dirichlet's law with these."""
    return 1 + roles_of(structure).sharing * (prior.concentration - 1)


def correlation_log_density(
    structure: ParameterTable, roots: Array, prior: Hyperparameters
) -> Array:
    """(..., k): the LKJ law that Wishart's gives the correlations of each constrained matrix.

    It is at most 0. Each set of factors that may correlate has its own marginal law.
    """
    xp, roles = namespace(roots), roles_of(structure)
    parts = diagonals(roots) ** 2, (roots**2).sum(-1)
    unexplained, variances = (xp.where(roles.counted, x, 1) for x in parts)
    powers = (prior.wishart_freedom - roles.linked - 1) / 2
    return (powers * xp.log(unexplained / variances)).sum(-1)


def logits_per_loading(structure: ParameterTable) -> np.ndarray:
    """What a unit of each loading's slot is worth in logits: the most, if it serves several."""
    slots, units = structure.coordinates.slots.loadings, np.ones(structure.coordinates.size + 1)
    of_entries = structure.row_multipliers[structure.positions.loadings[:, : slots.shape[1]]]
    np.maximum.at(units, slots, structure.units[:, None, None] * of_entries)
    return units[slots]
