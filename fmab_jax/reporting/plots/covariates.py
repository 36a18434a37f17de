"""How the components' shares depend on a covariate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fmab_jax.errors import DataError, ModelError
from fmab_jax.model.mixture import membership_shares
from fmab_jax.model.params import Params
from fmab_jax.model.sample import sample_of
from fmab_jax.options import choice
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.short_names import labels_for, name_ticks
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.intervals import PROBABILITY, intervals_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit


def shares(
    fit: Fit,
    covariate: str | None = None,
    uncertainty: Any = None,
    *,
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each component's predicted share along one covariate, with the others at their means.

    Args:
        fit: a model with `membership_on`.
        covariate: one of those covariates; by default the first.
        uncertainty: what `standard_errors` or `bootstrap` returned, for 95 % intervals.
        data: the people whose range of a number is shown; by default those it was fitted to.
        ax: where to draw; by default a new figure.
    """
    if not structure_of(fit).membership_on:
        raise ModelError("The shares plot needs a model with membership_on, and this has none.")
    name = fit.membership_on[0] if covariate is None else covariate
    choice("covariate", name, fit.membership_on)
    coded = next(entry for entry in fit.coding.covariates if entry.name == name)
    owners = [entry.name for entry in fit.coding.covariates for _ in entry.columns]
    columns = np.flatnonzero(np.array(owners) == name)
    x: np.ndarray
    if coded.levels:
        x, values = np.arange(len(coded.levels)), np.eye(len(coded.levels))[:, 1:]
    else:
        seen = np.unique(sample_of(data_of(fit, data)).covariates[:, columns[0]])
        if not len(seen):
            raise DataError(f"Nobody has both answers and a value of {name!r}.")
        x = seen if len(seen) <= 2 else np.linspace(seen[0], seen[-1], 100)
        values = x[:, None]
    means = fit.params.covariate_means
    rows = np.tile(np.zeros(len(owners)) if means is None else means, (len(x), 1))
    rows[:, columns] = values

    def predicted(params: Params) -> np.ndarray:
        return membership_shares(params, rows)

    points, k, apart = predicted(fit.params), fit.components, bool(coded.levels) or len(x) <= 2
    limits = (
        () if uncertainty is None else intervals_of(fit, uncertainty, predicted, PROBABILITY)[1:]
    )
    ax = style.axes_for(ax, 7.2, 3.8)
    handles, width = [], (np.ptp(x) or 1) / max(len(x) - 1, 1)
    for i in range(k):
        look, band = style.component_style(i), [limit[:, i] for limit in limits]
        if apart:
            places = x + 0.4 * width * (i - (k - 1) / 2) / k
            handles += ax.plot(places, points[:, i], ls="", **look)
            if band:
                ax.vlines(places, band[0], band[1], color=look["color"], linewidth=1.3)
        else:
            handles += ax.plot(x, points[:, i], markevery=(5 + 7 * i % 20, 20), ms=5, **look)
            if band:
                ax.fill_between(x, band[0], band[1], color=look["color"], alpha=0.18, linewidth=0)
    if apart:
        ax.set(xlim=(x[0] - width / 2, x[-1] + width / 2), xticks=x)
    if coded.levels:
        labels = labels_for(coded.levels, noun="level", width=24)
        slant = {"rotation": 30, "ha": "right"} if labels.inches * len(x) > 4.5 else {}
        name_ticks(ax, "x", labels, range(len(x)), **slant)
    held = ", with the other covariates at their means" if len(fit.membership_on) > 1 else ""
    style.name_axes(ax, x=labels_for([name], noun="covariate").texts[0] + held)
    ax.set(ylim=(0, 1), ylabel="Predicted share" + (", with 95% interval" if limits else ""))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax, handles, style.component_labels(fit))
    return ax
