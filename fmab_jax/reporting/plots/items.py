"""Plots with a row for each item."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fmab_jax.data import Coding
from fmab_jax.integration.answer_profiles import answer_profiles
from fmab_jax.model.params import Params
from fmab_jax.reporting.answer_scale import answer_scale
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.short_names import labels_for, name_ticks, worded
from fmab_jax.results.intervals import Bounds, intervals_of, normal_intervals, variation_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit

_MOST_JOINED = 30  # items whose points are joined into a profile
_TALLEST = 30.0  # inches


def profiles(fit: Fit, uncertainty: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot what the members of each component answer, on average over their factors.

    Yes/no items show the probability of yes, and others the mean answer. Items without a common
    scale are standardised. With what `standard_errors` or `bootstrap` returned, each point gets
    a 95 % interval. Any covariates are at their means.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression(), factors=0, components=2)
        >>> fmab.plots.profiles(fit, fmab.standard_errors(fit)).figure.savefig("profiles.pdf")
    """
    scale = answer_scale(fit, range(len(structure_of(fit).items)))

    def values(params: Params) -> np.ndarray:
        return scale.of(answer_profiles(params, fit.link))

    points, p, k = values(fit.params), len(scale.names), fit.components
    limits = _limits(fit, uncertainty, values, scale.limits)
    ax = item_rows(ax, scale.names, 0.19 if uncertainty is None else 0.15 + 0.03 * k, fit.coding)
    line = 1.0 if p <= _MOST_JOINED and k <= style.DISTINCT_COLOURS else 0.0
    handles = []
    for i in range(k):
        look = style.component_style(i)
        rows = np.arange(p) + (uncertainty is not None) * 0.5 * (i - (k - 1) / 2) / k
        _intervals(ax, rows, limits[:, i], look["color"])
        handles += ax.plot(points[:, i], rows, lw=line, ms=6 if p <= 150 else 2, **look)
    style.answer_axis(ax, "x", scale, _remark(uncertainty, limits))
    style.legend(ax, handles, style.component_labels(fit))
    return ax


def loadings(fit: Fit, uncertainty: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the loadings.

    With what `standard_errors` or `bootstrap` returned, each gets a 95 % interval. Those that are
    fixed at zero are left out. Where they vary, each component has its own.
    """
    names = style.factor_labels(fit, "loadings")
    structure, varies = structure_of(fit), fit.params._varies("loadings")
    (p, q), free = structure.pattern.shape, structure.pattern
    points = fit.params.loadings.reshape(-1, p, q)
    limits = _limits(fit, uncertainty, attrgetter("loadings"))
    if uncertainty is not None and variation_of(fit, uncertainty) is None:  # errors typed in
        limits = np.stack(normal_intervals(fit.params.loadings, uncertainty.loadings)[1:], -1)
    limits = limits.reshape(*points.shape, 2)
    each = free.sum(1, keepdims=True) * len(points)  # points in a row
    ax = item_rows(ax, fit.row_names, 0.11 + 0.08 * each.max(), fit.coding)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    for r, i in np.ndindex(q, len(points)):
        look = style.series_style(r)
        if varies:
            look["color"] = style.component_style(i)["color"]
        place = (free.cumsum(1)[:, r] - 1) * len(points) + i
        rows = np.arange(p) + 0.75 * (place - (each[:, 0] - 1) / 2) / np.maximum(each[:, 0], 1)
        shown = free[:, r]
        _intervals(ax, rows[shown], limits[i, shown, r], look["color"])
        ax.plot(points[i, shown, r], rows[shown], ls="", ms=5 if p <= 150 else 2, **look)
    # One vast interval must not squeeze all the estimates into a corner.
    low, high = min(points.min(), 0), max(points.max(), 0)
    (left, right), span = ax.get_xlim(), (high - low) or 1.0
    ax.set_xlim(max(left, low - 1.5 * span), min(right, high + 1.5 * span))
    linked = all(fit.link in item.links for item in structure.items)
    unit = f"{fit.link} scale" if linked else "on each item's own scale"
    on = f" on {names[0]}" if q == 1 else ""
    style.name_axes(ax, x=f"Loading{on} ({unit}){_remark(uncertainty, limits[:, free])}")
    handles: list[Artist] = []
    labels = []
    if q > 1:
        labels += names
        for r in range(q):
            look = style.series_style(r) | ({"color": style.INK} if varies else {})
            handles.append(Line2D([], [], ls="", **look))
    if varies:
        labels += style.component_labels(fit)
        for i in range(len(points)):
            handles.append(Line2D([], [], lw=3, color=style.component_style(i)["color"]))
    if handles:
        style.legend(ax, handles, labels)
    return ax


def _limits(
    fit: Fit, uncertainty: Any, function: Callable[[Params], np.ndarray], bounds: Bounds = None
) -> np.ndarray:
    """The 95 % intervals of `function`, along a last axis; NaN where there is none."""
    if uncertainty is None:
        return np.full((*function(fit.params).shape, 2), np.nan)
    return np.stack(intervals_of(fit, uncertainty, function, bounds)[1:], -1)


def _intervals(ax: Axes, rows: np.ndarray, limits: np.ndarray, colour: str) -> None:
    if (known := np.isfinite(limits).all(1)).any():
        ax.hlines(rows[known], *limits[known].T, color=colour, linewidth=1.3)


def _remark(uncertainty: Any, limits: np.ndarray) -> str:
    absent = int(np.isnan(limits).any(-1).sum())
    remark = f", with 95% interval{f' (none for {absent})' if absent else ''}"
    return "" if uncertainty is None else remark


def item_rows(
    ax: Axes | None, names: Sequence[str], inches_each: float, coding: Coding | None = None
) -> Axes:
    """Axes with a row for each name, from the top down, and with any wording in `coding`."""
    longer, p = worded(coding, names) if coding else list(names), len(names)
    labels = labels_for(names) if longer == list(names) else labels_for(longer, width=60)
    ax = style.axes_for(ax, 6.8 + labels.inches, min(max(1.2 + p * inches_each, 2.8), _TALLEST))
    ax.set_ylim(p - 0.5, -0.5)
    name_ticks(ax, "y", labels, range(p))
    for j in range(0, p if p <= 150 else 0, 2):
        ax.axhspan(j - 0.5, j + 0.5, color=style.GREY, alpha=0.12, linewidth=0, zorder=0)
    ax.tick_params(axis="x", top=p > _MOST_JOINED, labeltop=p > _MOST_JOINED)
    return ax
