"""Other views of one fit: rotated factors, and the items on their customary scales."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.params import moments, signed, standardized, transformed
from fmab_jax.core.rotation import METHODS, Rotation, rotated
from fmab_jax.display import factor_names
from fmab_jax.errors import ModelError
from fmab_jax.estimation.result import Fit, structure_of
from fmab_jax.options import by_item, choice

if TYPE_CHECKING:
    import pandas as pd


def rotate(fit: Fit, method: str = "varimax", *, target: Any = None, oblique: bool = False) -> Fit:
    """The same model with its factors rotated: a `Fit` that works wherever the original does.

    Loadings, means, covariances and scores turn together, and so do standard errors computed from
    the result. The likelihood and the memberships do not change.

    Args:
        fit: an exploratory model.
        method: "varimax" (uncorrelated factors), "oblimin" (correlated) or "target".
        target: for "target", the items × factors loadings to approach; NaN leaves one open.
        oblique: for "target", whether the factors may correlate.
    """
    if structure_of(fit).correlated:
        raise ModelError("A confirmatory model cannot be rotated: its zeros fix the factors.")
    if (choice("method", method, METHODS) == "target") != (target is not None):
        raise ModelError("method='target' and target= go together.")
    if oblique and method == "varimax":
        raise ModelError("Varimax is orthogonal. Use method='oblimin' for correlated factors.")
    if target is not None:
        target = _checked_target(target, fit)
    rotation = Rotation(method, bool(oblique) or method == "oblimin", target)
    params = rotated(standardized(fit.params), rotation)
    if target is None:  # the factors in falling order of their sum of squared loadings
        order = np.argsort(-(params.loadings**2).sum(0), kind="stable")
        params = signed(transformed(params, np.eye(fit.factors)[:, order]))
    else:  # a target of zeros leaves a factor's sign open
        open_sign = ~np.nan_to_num(target).any(0) & (params.loadings.sum(0) < 0)
        params = transformed(params, np.diag(np.where(open_sign, -1.0, 1.0)))
    return replace(fit, params=params, rotation=rotation)


def item_parameters(fit: Fit) -> "pd.DataFrame":
    """One row an item, on the three scales in common use.

    - `intercept`, `slope_F1`, ...: the model's own, with link P(yes) = intercept + slopes · z.
    - `standardized_loading_F1`, ...: of a continuous response with unit variance, as in linear
      factor analysis.
    - `irt_discrimination` a and `irt_difficulty` b, with link P(yes) = a (z − b). With several
      factors, z is the standardised combination of them along which the item is steepest.
    """
    import pandas as pd

    structure_of(fit)
    intercepts, loadings = fit.params[:2]
    correlations = moments(fit.params)[1]
    discrimination = np.sqrt(((loadings @ correlations) * loadings).sum(1))
    if fit.factors == 1:
        discrimination = loadings[:, 0]
    names = factor_names(fit.factors)
    unit = bernoulli.standardized_loadings(loadings, fit.link, correlations)
    with np.errstate(divide="ignore", invalid="ignore"):  # a flat item has no difficulty
        difficulty = -intercepts / discrimination
    columns = {
        "intercept": intercepts,
        **{f"slope_{name}": column for name, column in zip(names, loadings.T, strict=True)},
        **{f"standardized_loading_{n}": column for n, column in zip(names, unit.T, strict=True)},
        "irt_discrimination": discrimination,
        "irt_difficulty": difficulty,
    }
    return pd.DataFrame(columns, index=pd.Index(fit.item_names, name="item"))


def _checked_target(target: Any, fit: Fit) -> np.ndarray:
    try:
        target = np.array(by_item(target, fit.item_names), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"target must be a table of numbers: {error}") from error
    shape = fit.params.loadings.shape
    if target.shape != shape:
        raise ModelError(f"target has shape {target.shape}, but the loadings have {shape}.")
    if np.isinf(target).any() or np.isnan(target).all(0).sum() > (fit.factors > 1):
        raise ModelError("target must be finite or NaN, and give values for the factors.")
    return target
