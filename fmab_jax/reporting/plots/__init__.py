"""Plots of a fitted model, in Matplotlib.

Each function draws on `ax`, or on a new figure sized for the model, and returns the axes. A
component has the same colour and marker in every plot, and the number or label that `predict`
gives it.
"""

from fmab_jax.reporting.plots.checks import item_fit, residuals
from fmab_jax.reporting.plots.covariates import shares
from fmab_jax.reporting.plots.curves import category_curves, information, item_curves
from fmab_jax.reporting.plots.items import loadings, profiles
from fmab_jax.reporting.plots.model_search import criteria, starts
from fmab_jax.reporting.plots.people import scores
from fmab_jax.reporting.plots.trajectories import growth

__all__ = [
    "category_curves",
    "criteria",
    "growth",
    "information",
    "item_curves",
    "item_fit",
    "loadings",
    "profiles",
    "residuals",
    "scores",
    "shares",
    "starts",
]
