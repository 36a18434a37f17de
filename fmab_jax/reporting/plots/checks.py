"""Where the model misses the answers: by pair of items, and by item."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from fmab_jax.diagnostics.residuals import LARGE_RESIDUAL, pair_tables, residuals_of
from fmab_jax.errors import ModelError
from fmab_jax.options import choice
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.fonts import plain
from fmab_jax.reporting.plots.items import item_rows
from fmab_jax.reporting.plots.short_names import labels_for, name_ticks
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.result import Fit

_BANDS = (0.0, 1.0, LARGE_RESIDUAL, 10.0, 30.0, 100.0)
_SHADES = ("#EEF1F4", "#CFD8E0", "#FEC44F", "#EC7014", "#993404", "#3D1402")  # light to dark


def residuals(fit: Fit, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the largest (O − E)²/E among the cells of each pair of items.

    Values above 4, which suggest misfit, are in warm colours. A pair that nobody answered is blank.
    """
    observed, expected = pair_tables(fit, data_of(fit, data))
    p = len(observed)
    if p < 2:
        raise ModelError("Bivariate residuals need at least two items.")
    hidden = ~np.tri(p, k=-1, dtype=bool) | (observed.sum((2, 3)) == 0)
    largest = np.ma.masked_array(residuals_of(observed, expected).max((2, 3)), hidden)[1:, :-1]
    labels = labels_for(fit.item_names, width=32)
    side = np.clip(0.42 * p if p <= 15 else 0.14 * p, 2.6 if p <= 15 else 5.5, 14) + labels.inches
    ax = style.axes_for(ax, side + 1.9, side + 0.4)
    norm = BoundaryNorm([*_BANDS, np.finfo(float).max], len(_SHADES))
    extent = (-0.5, p - 1.5, p - 0.5, 0.5)
    colours = ListedColormap(_SHADES)
    ax.imshow(largest, colours, norm, aspect="auto", interpolation="nearest", extent=extent)
    name_ticks(ax, "y", labels, range(1, p))
    slant = {"rotation": 45 if p <= 15 else 90, "rotation_mode": "anchor"}
    name_ticks(ax, "x", labels, range(p - 1), ha="right", va="center", **slant)
    ax.spines[:].set_visible(False)
    if ax.bbox.width / ax.figure.dpi / p >= 0.3:
        for row, column in np.argwhere(~hidden):
            value = largest[row - 1, column]
            text = f"{value:.1f}" if value < 10 else f"{value:.0f}" if value < 1e4 else ">9999"
            ink = "white" if value >= _BANDS[4] else style.INK
            ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, color="white"))
            ax.text(column, row, text, color=ink, ha="center", va="center", fontsize="x-small")
    ranges = [f"{low:g} to {high:g}" for low, high in pairwise(_BANDS)]
    keys = [Patch(color=shade) for shade in _SHADES]
    style.legend(ax, keys, [*ranges, f"over {_BANDS[-1]:g}"], title="Largest (O − E)²/E")
    return ax


def item_fit(result: Any, item: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each item's RMSEA, or one `item`'s observed and expected answers at each total score.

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
    for shown, face in ((flagged, style.INK), (~flagged, "white")):
        handles += ax.plot(
            result.rmsea[shown], np.flatnonzero(shown), "o", color=style.INK, mfc=face
        )
    ax.set(xlim=(-0.002, max(ax.get_xlim()[1], 0.06)), xlabel="RMSEA of S-X2")
    style.legend(ax, handles, ["below 0.05", "0.05 or above"], title="Adjusted p")
    return ax


def _one_item(result: Any, item: str, ax: Axes | None) -> Axes:
    curves = result.curves[result.curves["item"] == item]
    curves = curves.assign(
        **{name: curves[name] * curves["people"] for name in ("observed", "expected")}
    )
    categories = list(curves.groupby("category", sort=False))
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
