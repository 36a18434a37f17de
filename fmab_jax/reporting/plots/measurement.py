"""How well each item fits, and how precisely the items measure."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fmab_jax.errors import ModelError
from fmab_jax.options import choice
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.items import item_rows
from fmab_jax.reporting.plots.labels import labels_for, plain


def item_fit(result: Any, item: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each item's RMSEA or, for one `item`, its observed and expected answers at each total score.

    Args:
        result: what `item_fit` returned.
        item: an item's name. Any known groups are pooled.
        ax: where to draw; by default a new figure.
    """
    if not hasattr(result, "curves"):
        raise ModelError(f"Expected what `item_fit` returns; got {type(result).__name__}.")
    if item is not None:
        return _one_item(result, choice("item", item, result.item_names), ax)
    ax, flagged = item_rows(ax, result.item_names, 0.19), result.adjusted_p_value < 0.05
    handles: list[Artist] = []
    for own, face in ((flagged, style.INK), (~flagged, "white")):
        handles += ax.plot(result.rmsea[own], np.flatnonzero(own), "o", color=style.INK, mfc=face)
    ax.set(xlim=(-0.002, max(ax.get_xlim()[1], 0.06)), xlabel="RMSEA of S-X2")
    style.legend(ax, handles, ["below 0.05", "0.05 or above"], title="Adjusted p")
    return ax


def _one_item(result: Any, item: str, ax: Axes | None) -> Axes:
    own = result.curves[result.curves["item"] == item]
    own = own.assign(**{name: own[name] * own["people"] for name in ("observed", "expected")})
    categories = list(own.groupby("category", sort=False))
    categories = categories[len(categories) == 2 :]  # of two, the second says it all
    ax = style.axes_for(ax, 7.2, 3.8)
    handles: list[Artist] = []
    for position, (_, rows) in enumerate(categories):
        sums = rows.groupby("total")[["people", "observed", "expected"]].sum()
        people, colour = sums["people"], style.series_style(position)["color"]
        handles += ax.plot(sums.index, sums["expected"] / people, color=colour)
        areas = 6 + 50 * people / people.max()
        ax.scatter(sums.index, sums["observed"] / people, areas, color=colour, alpha=0.6, lw=0)
    handles += [Line2D([], [], color=style.INK, ls=ls, marker=m) for ls, m in ("- ", " o")]
    labels = labels_for([name for name, _ in categories], noun="category", width=28).texts
    title = labels_for(result.item_names, width=36).texts[result.item_names.index(item)]
    ax.set_title(title, loc="left", fontsize="medium", **plain(title))
    ax.set(ylim=(-0.02, 1.02), xlabel="Total score", ylabel="Share of people")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax, handles, [*labels, "Expected", "Observed"])
    return ax


def information(result: Any, *, ax: Axes | None = None) -> Axes:
    """The information of all the items along each factor, from what `reliability` returned.

    Where it is I, a score has a standard error of about 1/√I.
    """
    if not hasattr(result, "information"):
        raise ModelError(f"Expected what `reliability` returns; got {type(result).__name__}.")
    frame, ax = result.information, style.axes_for(ax, 7.2, 3.6)
    names = [x if isinstance(x, str) else f"{x[0]} in group {x[1]}" for x in frame.columns]
    handles: list[Artist] = []
    for position, (_, curve) in enumerate(frame.items()):
        look = {"markevery": (3 * position % 10, 10), "ms": 4.5, **style.series_style(position)}
        handles += ax.plot(frame.index, curve.to_numpy(), **look)
    ax.set(xlim=frame.index[[0, -1]], xlabel="Value of the factor", ylabel="Information")
    ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    style.legend(ax, handles, labels_for(names, noun="factor", width=36).texts)
    return ax
