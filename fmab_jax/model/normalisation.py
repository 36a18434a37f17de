"""Changes of coordinates that leave the likelihood as it is, and the form that is reported.

Functions that do not say otherwise take NumPy arrays, JAX arrays and tracers alike.
"""

import numpy as np

from fmab_jax.model.factored import factored
from fmab_jax.model.mixture import (
    from_means,
    membership_shares,
    moments,
    weighted_loadings,
)
from fmab_jax.model.params import AXES, Params
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, inverse, namespace


def transformed(params: Params, basis: Array) -> Params:
    """The same model in the factors basis⁻¹ z, for an invertible (q, q) `basis`.

    A basis for each component, (k, q, q), makes the loadings vary. Factor effects, which the
    components share, then follow the mean of the changes.
    """
    undo = inverse(basis)
    covariances = undo @ params.covariances @ undo.mT
    shared, changes = undo if undo.ndim == 2 else undo.mean(0), {}
    if (effects := params.factor_effects) is not None:
        changes["factor_effects"] = (undo if effects.ndim > 2 else shared) @ effects
    if params.factor_regressions is not None:
        changes["factor_regressions"] = undo @ params.factor_regressions @ basis
    if params.skewness is not None:
        changes["skewness"] = shared @ params.skewness
    return params._replace(
        loadings=params.loadings @ basis,
        means=(undo * params.means[:, None]).sum(-1),
        covariances=(covariances + covariances.mT) / 2,
        **changes,
    )


def shifted(params: Params, origin: Array) -> Params:
    """The same model in the factors z − origin; an origin for each component is (k, q)."""
    intercepts = params.intercepts + (params.loadings * origin[..., None, :]).sum(-1)
    return params._replace(intercepts=intercepts, means=params.means - origin)


def recentred(params: Params, centres: np.ndarray) -> Params:
    """The same model, with its covariates measured from `centres` (NumPy)."""
    step = from_means(params, centres)
    changes = {"covariate_means": centres}
    if step.any():
        changes["weights"] = membership_shares(params, centres[None])[0]
        for name, effects in ("means", params.factor_effects), ("intercepts", params.item_effects):
            if effects is not None:
                changes[name] = getattr(params, name) + effects @ step
    return params._replace(**changes)


def standardized(params: Params, structure: ParameterTable) -> Params:
    """The same model with E z = 0 and Var z = I, as far as its table leaves those free.

    A confirmatory model gets only unit variances. Factors that are `centred` or `scaled` get that
    mean or variance in each component, so this also takes a simpler model into a richer
    `structure`. The change of basis is lower triangular (diagonal if confirmatory), so it keeps
    triangular loadings triangular, a pattern of zeros in place, and equal or zero covariances so.
    """
    if not structure.factors:
        return params
    xp, free = namespace(params.loadings), structure.symmetries

    def root(covariance: Array, chosen: np.ndarray) -> Array:
        if not structure.confirmatory:  # all factors are then alike
            return cholesky(covariance)
        variances = diagonals(covariance)  # of 0 where all people lie at one point
        deviations = xp.sqrt(xp.where(chosen & (variances > 0), variances, 1))
        return deviations[..., None] * np.eye(len(chosen), dtype=deviations.dtype)

    if free.centred.any():
        params = shifted(params, params.means * free.centred)
    if free.scaled.any():
        params = transformed(params, root(params.covariances, free.scaled))
    mean, covariance = moments(params)
    moved = shifted(params, mean if free.shiftable.all() else mean * free.shiftable)
    if moved.intercepts.ndim > params.intercepts.ndim and not structure.varying.intercepts:
        moved = moved._replace(intercepts=moved.intercepts[0])  # the components' are equal
    if not free.rescalable.any():
        return moved
    return transformed(moved, root(covariance, free.rescalable))


def triangular(params: Params, structure: ParameterTable, anchors: Array | None = None) -> Params:
    """Rotate an exploratory model so that anchor r loads on the first r factors alone (NumPy).

    The anchors are by default the first q rows whose loadings the components share.
    """
    if structure.confirmatory or structure.factors < 2:
        return params
    anchors = structure.anchor_rows[: structure.factors] if anchors is None else anchors
    block = params.loadings[..., anchors, :]
    block = block if block.ndim == 2 or structure.symmetries.apart.all() else block[0]
    rotated = transformed(params, np.linalg.qr(block.mT)[0])
    rotated.loadings[..., anchors, :] = np.tril(rotated.loadings[..., anchors, :])
    return rotated


def reflected(params: Params, structure: ParameterTable, leanings: np.ndarray) -> Params:
    """Reverse each factor whose `leanings` are negative, if the table allows that (NumPy).

    Leanings are (q,), or (k, q) where the loadings vary. Components then decide together, except
    for the factors that are `apart`.
    """
    sets, apart = structure.symmetries.reflections, structure.symmetries.apart
    together = sets @ np.atleast_2d(leanings).sum(0) @ sets
    leanings = np.where(apart, leanings, together) if apart.any() else together
    signs = np.where(leanings < 0, -1.0, 1.0)
    flipped = transformed(params, signs[..., None] * np.eye(structure.factors))
    return flipped._map(lambda field: field + 0.0)  # turns -0.0 into 0.0


def signed(params: Params, structure: ParameterTable) -> Params:
    """Point each factor so that its loadings sum to a positive number (NumPy)."""
    return reflected(params, structure, params.loadings.sum(-2))


def reordered(params: Params, order: Array) -> Params:
    """The same model with its components in the given order."""
    names = [x for x in params._asdict() if AXES[x][:1] == ("component",) or params._varies(x)]
    changes = {name: getattr(params, name)[order] for name in names}
    if params.membership_effects is not None:
        changes["membership_effects"] = (
            changes["membership_effects"] - changes["membership_effects"][0]
        )
    return params._replace(**changes)


def tidied(params: Params, structure: ParameterTable) -> Params:
    """`params` with the shapes of `structure`, and the intercepts taken into any thresholds."""
    if not structure.varying_fields and params.thresholds is None:
        return params
    model = factored(params)
    if structure.varying_fields:
        model = structure.coordinates.unpack(structure.coordinates.flatten(model))
    tidy = structure.params_of(model)
    kept = "weights", "means", "covariances", "covariate_means"
    return tidy._replace(**{name: getattr(params, name) for name in kept})


def identified(params: Params, structure: ParameterTable) -> Params:
    """The one form in which a model is reported (NumPy).

    It is standardised, triangular unless it is confirmatory, and `signed`. Latent components that
    the table treats alike are in rising order of their mean on the first factor or, where
    intercepts vary, of their items' mean predictor. Continuous items must be in standard units.
    """
    params = signed(triangular(standardized(params, structure), structure), structure)
    if structure.latent_groups:
        if structure.varying.intercepts or not structure.factors:
            heights = (factored(params).intercepts + weighted_loadings(params)).mean(0)
        else:
            heights = params.means[:, 0]
        kinds, order = structure.symmetries.kinds, np.empty(structure.components, int)
        order[np.argsort(kinds, kind="stable")] = np.lexsort((heights, kinds))
        params = reordered(params, order)
    return tidied(params, structure)
