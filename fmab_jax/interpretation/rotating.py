"""`rotate`: the same fit with its factors turned."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.normalisation import reflected, standardized, tidied, transformed
from fmab_jax.model.rotation import METHODS, OBLIQUE, Rotation, loading_units, rotated
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.table.parts import refuse
from fmab_jax.options import by_item, choice
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit


def rotate(fit: Fit, method: str = "varimax", *, target: Any = None, oblique: bool = False) -> Fit:
    """Return the same model with its factors rotated, as a `Fit` that works like the original.

    Loadings, means, covariances, factor effects and scores turn together, and so do standard
    errors computed from the result. The likelihood and the memberships do not change. Where all
    loadings vary, each component is rotated by itself.

    Args:
        fit: an exploratory model.
        method: "varimax" (uncorrelated factors), "oblimin" or "geomin" (correlated), or "target".
            Geomin takes the standardised loadings, with ε = 0.01.
        target: for "target", the items × factors loadings to approach; NaN leaves one open.
        oblique: for "target", whether the factors may correlate.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression(), factors=2)
        >>> loadings = fmab.rotate(fit, "oblimin").params.loadings
    """
    structure = _rotatable(fit)
    if (choice("method", method, METHODS) == "target") != (target is not None):
        raise ModelError("method='target' and target= go together.")
    if oblique and method == "varimax":
        raise ModelError("Varimax is orthogonal. Use method='oblimin' for correlated factors.")
    if target is not None:
        target = _checked_target(target, fit)
    rotation = Rotation(method, bool(oblique) or method in OBLIQUE, target)
    params = rotated(standardized(fit.params, structure), rotation, fit.link)
    if target is None:
        order = _order(params.loadings / loading_units(params), fit.shares, structure)
        params = transformed(params, np.eye(fit.factors)[order].mT)
    leanings = (params.loadings / loading_units(params)).sum(-2)
    if target is not None:  # only a target of zeros leaves a factor's sign open
        leanings = leanings * ~np.nan_to_num(target).any(0)
    params = tidied(reflected(params, structure, leanings), structure)
    return replace(fit, params=params, rotation=rotation)


def _rotatable(fit: Fit) -> ParameterTable:
    structure = structure_of(fit)
    if not structure.factors:
        raise ModelError("A model with factors=0 has no factors to rotate.")
    refuse(structure, "rotate", "regressions", "restrictions")
    if structure.confirmatory:
        raise ModelError(
            "A confirmatory model, with named factors or free_loadings, cannot be rotated: its "
            "zeros fix the factors. Give factors= as a number to explore."
        )
    free = structure.symmetries
    if not (free.rescalable | free.scaled).all():
        raise ModelError(
            "The model's table sets the units of its factors, which a rotation would change. Free "
            "the variances or loadings that it fixes."
        )
    tied = (free.scaled & ~free.apart).any()
    if tied and not np.allclose(fit.params.covariances, np.eye(fit.factors)):
        raise ModelError(
            "With factor effects and loadings that all vary, a model can be rotated only if its "
            "factors are uncorrelated and have variance 1 in every component."
        )
    return structure


def _order(loadings: np.ndarray, shares: np.ndarray, structure: ParameterTable) -> np.ndarray:
    """The factors in falling order of their sum of squared loadings.

    Of components that turn apart the largest decides, and the others' factors are matched to its.
    """
    from scipy.optimize import linear_sum_assignment

    apart = structure.symmetries.apart.any()
    leading = loadings[shares.argmax()] if apart else loadings.reshape(-1, structure.factors)
    order = np.argsort(-(leading**2).sum(0), kind="stable")
    if not apart:
        return order
    likeness = np.abs(leading[:, order].T @ loadings)
    return np.array([linear_sum_assignment(matrix, maximize=True)[1] for matrix in likeness])


def _checked_target(target: Any, fit: Fit) -> np.ndarray:
    try:
        target = np.array(by_item(target, fit.row_names), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"target must be a table of numbers: {error}") from error
    shape = fit.params.loadings.shape[-2:]
    if target.shape != shape:
        raise ModelError(f"target has shape {target.shape}, but the loadings have {shape}.")
    if np.isinf(target).any() or np.isnan(target).all(0).sum() > (fit.factors > 1):
        raise ModelError("target must be finite or NaN, and give values for the factors.")
    return target
