"""Putting a replicate into the same labels, signs and rotation as a reference (NumPy).

Models are in the user's units, and nothing here depends on them.
"""

import numpy as np

from fmab_jax.integration.answer_profiles import answer_profiles, profile_rows
from fmab_jax.model.factored import factored
from fmab_jax.model.mixture import weighted_loadings
from fmab_jax.model.normalisation import (
    recentred,
    reflected,
    reordered,
    standardized,
    tidied,
    triangular,
)
from fmab_jax.model.params import Params
from fmab_jax.model.predictor import factor_means, linear_predictor
from fmab_jax.model.rotation import Rotation, loading_units, rotated
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.results.record import Record, structure_of

_PER_DEVIATION = 0.4  # how far a shift of one standard deviation can move a probability


def aligned(
    params: Params,
    reference: Params,
    structure: ParameterTable,
    *,
    rotation: Rotation | None = None,
) -> Params:
    """`params`, in any coordinates, as the equivalent model that is reported like `reference`.

    Latent components are matched with the reference's, and membership effects are then against its
    first. The factors become triangular, or stay as they are in a confirmatory model, or are
    rotated by the reference's own `rotation`. Then they get its signs, in each component if they
    are `apart`.
    """
    if reference.covariate_means is not None:
        params = recentred(params, reference.covariate_means)
    params = standardized(params, structure)
    scales = loading_units(reference)[:, 0]
    if structure.latent_groups:
        params = reordered(params, _matching(params, reference, structure, scales))
    if rotation is not None:
        params = rotated(params, rotation, structure.link, near=reference.loadings)
    else:
        params = _triangular_like(params, reference, structure)
    leanings = (params.loadings * reference.loadings / scales[:, None] ** 2).sum(-2)
    return tidied(reflected(params, structure, leanings), structure)


def like_fit(params: Params, fit: Record) -> Params:
    """`params`, `aligned` with the estimates of `fit`."""
    return aligned(params, fit.params, structure_of(fit), rotation=fit.rotation)


def _triangular_like(params: Params, reference: Params, structure: ParameterTable) -> Params:
    """Where components with loadings of their own turn together, only one can be triangular."""
    if (
        structure.confirmatory
        or structure.factors < 2
        or structure.symmetries.apart.all()
        or not structure.symmetries.scaled.all()
    ):
        return triangular(params, structure)
    above = np.abs(np.triu(reference.loadings[:, : structure.factors], 1)).sum((1, 2))
    order = np.argsort(above)
    return reordered(triangular(reordered(params, order), structure), np.argsort(order))


def _variances(model: Params) -> np.ndarray:
    """The variance that the factors give each linear predictor in each component, (k, rows)."""
    return np.maximum(((model.loadings @ model.covariances) * model.loadings).sum(2), 0)


def _matching(
    params: Params, reference: Params, structure: ParameterTable, scales: np.ndarray
) -> np.ndarray:
    """The order of `params`' components that best matches `reference`'s.

    Components are compared by their weights and by what they do to the items, which no rotation
    changes. Those that the table tells apart keep their places.
    """
    from scipy.optimize import linear_sum_assignment

    items_differ = any(structure.varying) or structure.regressed or structure.pairs
    describe = _by_answers if items_differ else _by_predictors
    sizes = np.abs(_slopes(reference, scales)).max((0, 1), initial=1e-300) / _PER_DEVIATION
    ours, theirs = (
        np.column_stack(
            [
                *describe(model, structure, scales),
                model.weights,
                *(_slopes(model, scales) / sizes).T.swapaxes(1, 2),
            ]
        )
        for model in (reference, params)
    )
    kinds, costs = structure.symmetries.kinds, ((ours[:, None] - theirs) ** 2).sum(2)
    return linear_sum_assignment(np.where(kinds[:, None] == kinds, costs, np.inf))[1]


def _slopes(params: Params, scales: np.ndarray) -> np.ndarray:
    """The covariates' effects on each predictor, (k, rows, m), if they differ by component."""
    model, k = factored(params), len(params.weights)
    if not (params._varies("factor_effects") or params._varies("item_effects")):
        return np.zeros((k, len(scales), 0))
    steps = np.eye(
        (model.item_effects if model.factor_effects is None else model.factor_effects).shape[-1]
    )
    moved = linear_predictor(model, factor_means(model, steps), steps)
    return (moved - linear_predictor(model, model.means)).T / scales[:, None]


def _by_predictors(
    model: Params, structure: ParameterTable, scales: np.ndarray
) -> list[np.ndarray]:
    """The centre and spread of each linear predictor, for components that share their items."""
    unit = scales * (np.linalg.norm(model.loadings / scales[:, None]) or 1)
    return [weighted_loadings(model).T / unit, np.sqrt(_variances(model)) / unit]


def _by_answers(model: Params, structure: ParameterTable, scales: np.ndarray) -> list[np.ndarray]:
    """The profiles, which stay finite where logits do not, and how the answers vary together."""
    profiles = answer_profiles(model, structure.link)
    for row, (j, category) in enumerate(profile_rows(structure.items)):
        if structure.items[j].has_units:
            profiles[row] *= _PER_DEVIATION / scales[structure.row_items == j]
        elif category is None:
            profiles[row] = _PER_DEVIATION * np.log1p(profiles[row])
    residuals = (np.pi**2 / 3) / structure.units**2
    if model.residual_variances is not None:
        residuals = np.where(
            np.isnan(model.residual_variances), residuals, model.residual_variances
        )
    deviations = np.sqrt(_variances(model) + residuals)
    loadings = model.loadings / deviations[..., None]
    correlations = loadings @ model.covariances @ loadings.mT
    if model.residual_covariances is not None:
        correlations += model.residual_covariances / deviations[..., None] / deviations[:, None]
    correlations = correlations.reshape(len(deviations), -1)
    spreads = np.log(deviations) * [structure.items[j].has_units for j in structure.row_items]
    return [
        profiles.T,
        _PER_DEVIATION * spreads,
        _PER_DEVIATION * correlations / np.sqrt(len(scales)),
    ]
