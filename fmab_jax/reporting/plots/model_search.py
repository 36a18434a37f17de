"""How far each model of a selection, and each start of a fit, lies from the best."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fmab_jax.errors import ModelError
from fmab_jax.options import choice
from fmab_jax.phrases import plural
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.items import item_rows
from fmab_jax.reporting.plots.short_names import labels_for
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.model_names import MEANINGS, USUAL_OPTIONS
from fmab_jax.selection.selection_table import CHOICES

_MOST_LINES = 4  # of one criterion, that a reader can follow
_CRITERIA: dict[str, Any] = {
    "aic": "-",
    "bic": "--",
    "sabic": "-.",
    "caic": ":",
    "icl": (0, (5, 1, 1, 1, 1, 1)),
}


def criteria(
    selection: Any, *, criterion: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot how far each model's criterion lies above the lowest, by the number of components.

    Each number of factors has a colour, and each choice of `covariance` and `varying` a marker.
    Where that would give too many lines, each model has a named row instead.

    Args:
        selection: what `select` returned. Models that could not be fitted leave a gap.
        criterion: one or more of "aic", "bic", "sabic", "caic" and "icl"; by default the one that
            made the choice, and beside it BIC, or AIC if BIC made it.
        ax: where to draw; by default a new figure.
    """
    if not all(hasattr(selection, name) for name in ("table", "best", "models", "criterion")):
        raise ModelError(f"Expected what `select` returns; got {type(selection).__name__}.")
    if criterion is None:
        criterion = [selection.criterion, "aic" if selection.criterion == "bic" else "bic"]
    asked = criterion if isinstance(criterion, list | tuple) and criterion else [criterion]
    names = list(dict.fromkeys(choice("criterion", name, _CRITERIA) for name in asked))
    table = selection.table.sort_values("components", kind="stable")
    excess = table[names] - table[names].min()
    fills: dict[str, Any] = dict(zip(names, ("full", "none", "left", "right", "top"), strict=False))
    kinds = _kinds(table)
    lines = table.assign(kind=kinds).query("kind != ''").groupby(["factors", "kind"]).ngroups
    if lines > _MOST_LINES or USUAL_OPTIONS.keys() & set(table) or "model" in table:
        return _criteria_in_rows(selection, names, ax)
    ax = style.axes_for(ax, 7.0, 3.8)
    handles: list[Artist] = []
    labels = []
    marked = list(dict.fromkeys(kinds[kinds != ""]))
    for q, rows in table.groupby("factors"):
        if rows[names].notna().any(axis=None):
            look, row_kinds = style.series_style(q - 1), kinds[rows.index]
            for kind in list(dict.fromkeys(row_kinds[row_kinds != ""])) or [""]:
                shown = rows[row_kinds.isin(["", kind])]
                if marked:
                    look["marker"] = (
                        style.series_style(marked.index(kind))["marker"] if kind else "."
                    )
                for name in names:
                    line = {"ls": _CRITERIA[name], "fillstyle": fills[name], **look}
                    ax.plot(shown["components"], excess[name][shown.index], **line)
            key = {"color": look["color"], "lw": 3} if marked else {"ls": "", **look}
            handles.append(Line2D([], [], **key))
            labels.append(plural(q, "factor") if q else "Latent classes")
    for position, text in enumerate(labels_for(marked, noun="model").texts if marked else ()):
        marker = style.series_style(position)["marker"]
        handles.append(Line2D([], [], ls="", color=style.INK, marker=marker))
        labels.append(text)
    for name in names:
        marker, fill = "" if marked else "o", fills[name]
        handles.append(
            Line2D([], [], c=style.INK, ls=_CRITERIA[name], marker=marker, fillstyle=fill)
        )
        labels.append(f"{name.upper()} (lowest {table[name].min():,.1f})")
    best = selection.best
    chosen = selection.table.index[[model is best for model in selection.models]]
    ringed = selection.criterion if selection.criterion in names else names[0]
    handles += ax.plot([best.components], excess[ringed][chosen], "ko", ms=14, mfc="none")
    style.legend(ax, handles, [*labels, "Chosen"], handlelength=2.8, labelspacing=0.8)
    ax.set_xticks(table["components"].unique())
    ax.set_xlabel("Components")
    _distance_axis(ax, float(excess.max(axis=None)), "Criterion above its lowest", linear_to=10)
    return ax


def _criteria_in_rows(selection: Any, names: list[str], ax: Axes | None) -> Axes:
    """A row for each fitted model, with the models of a kind together."""
    table = selection.table.assign(best=[model is selection.best for model in selection.models])
    table = table[table[names].notna().any(axis=1)]
    order = table["kind"].map(list(MEANINGS).index)
    table = table.assign(order=order).sort_values(["order", "factors", "components"])
    excess, rows = table[names] - table[names].min(), np.arange(len(table))
    ax = item_rows(ax, table["name"].tolist(), 0.21)
    for edge in np.flatnonzero(np.diff(table["order"])):
        ax.axhline(edge + 0.5, color=style.GREY, linewidth=0.8)
    handles: list[Artist] = []
    for position, name in enumerate(names):
        look: dict[str, Any] = style.series_style(position) | {"zorder": 3 - position / 10}
        handles += ax.plot(
            excess[name], rows, ls="", fillstyle="none" if position else None, **look
        )
    ringed = selection.criterion if selection.criterion in names else names[0]
    best = table["best"].to_numpy()
    handles += ax.plot(excess[ringed][best], rows[best], "ko", ms=13, mfc="none")
    labels = [f"{name.upper()} (lowest {table[name].min():,.1f})" for name in names]
    style.legend(ax, handles, [*labels, "Chosen"], labelspacing=0.8)
    most = float(excess.max(axis=None))
    _distance_axis(ax, most, "Criterion above its lowest", linear_to=10, side="x")
    return ax


def _kinds(table: Any) -> Any:
    """What tells each model from others of its size; blank for one that has no such rivals."""
    kinds = []
    for row in table.to_dict("records"):
        choices = {name: row[name] for name in CHOICES if row.get(name, "none") != "none"}
        words = [
            f"{x} covariances" if n == "covariance" else f"{x} vary" for n, x in choices.items()
        ]
        if row["components"] == 1 or ("varying" not in row and not row["factors"]):
            words = []
        elif "varying" in row and not words:
            words = ["nothing varies"]
        kinds.append(", ".join(words))
    return table.assign(kind=kinds)["kind"]


def starts(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot how far below the best log-likelihood each finished start ended.

    A best value that only one start reached may be a local maximum.
    """
    structure_of(fit)
    tried, values, at_best = fit.starts
    if not np.isfinite(values).any():
        raise ModelError("This model's parameters were given, not fitted, so it has no starts.")
    below, ranks = values[0] - np.array(values), np.arange(1, len(values) + 1)
    below[at_best:].sort()  # under a prior, the search ranks them by their posterior
    ax = style.axes_for(ax, 7.0, 3.4)
    handles, labels = [], []
    for part, face, words in (
        (slice(at_best), style.INK, "reached the best"),
        (slice(at_best, None), "white", "ended elsewhere"),
    ):
        if len(ranks[part]):
            handles += ax.plot(ranks[part], below[part], "o", color=style.INK, mfc=face)
            labels.append(f"{len(ranks[part])} {words}")
    style.legend(ax, handles, labels, title=f"Best: {values[0]:,.3f}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlim(0.5, len(values) + 0.5)
    ax.set_xlabel(f"Starts run to the end, best first ({len(values):,} of {tried:,} tried)")
    known = below[np.isfinite(below)]
    _distance_axis(ax, known.max(), "Log-likelihood below the best", linear_to=1, least=known.min())
    ax.invert_yaxis()
    return ax


def _distance_axis(
    ax: Axes, most: float, label: str, *, linear_to: float, least: float = 0.0, side: str = "y"
) -> None:
    """An axis from the best value, on which large distances do not hide the small ones."""
    top, axis = max(most, linear_to), ax.yaxis if side == "y" else ax.xaxis
    limits = min(least, 0) - 0.07 * top, 1.07 * top
    if most > 10 * linear_to:
        getattr(ax, f"set_{side}scale")("symlog", linthresh=linear_to)
        limits = min(1.2 * least, 0) - 0.15 * linear_to, 1.5 * top
        steps = (1, 2, 5) if most < (300 if side == "y" else 100) * linear_to else (1,)
        ticks = [step * linear_to * 10**power for power in range(12) for step in steps]
        axis.set_ticks([0, linear_to / 2, *(tick for tick in ticks if tick < 1.5 * top)])
        axis.set_major_formatter("{x:,.10g}")
        label += f"\n(log scale past {linear_to:g})"
    ax.set(**{f"{side}lim": limits, f"{side}label": label})
    axis.grid(color=style.GREY, alpha=0.25)
