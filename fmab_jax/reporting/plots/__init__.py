"""Plots of a fitted model, in Matplotlib.

Each function draws on `ax`, or on a new figure sized for the model, and returns the axes. A
component has the same colour and marker in every plot, and the number that `predict` gives it.
"""

from fmab_jax.reporting.plots.checks import criteria, residuals, starts
from fmab_jax.reporting.plots.items import item_curves, loadings, profiles
from fmab_jax.reporting.plots.people import scores

__all__ = ["criteria", "item_curves", "loadings", "profiles", "residuals", "scores", "starts"]
