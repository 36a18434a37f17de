"""What all plots share: their axes, colours, markers and legends."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from fmab_jax.errors import ModelError
from fmab_jax.model.population import extreme_shares
from fmab_jax.options import choice
from fmab_jax.phrases import percent
from fmab_jax.reporting.answer_scale import AnswerScale
from fmab_jax.reporting.plots.fonts import plain
from fmab_jax.reporting.plots.short_names import labels_for
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit

INK, GREY = "#222222", "#999999"
# Both palettes are colour-blind safe. Components have Okabe and Ito's to themselves; factors,
# items and anything else take Paul Tol's muted one.
_COMPONENT_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#555555")
_SERIES_COLOURS = ("#332288", "#CC6677", "#999933", "#882255", "#44AA99", "#AA4499", "#117733")
_MARKERS = "os^DvPX*<h>"  # for when a colour comes round again, and for print in grey
DISTINCT_COLOURS = len(_COMPONENT_COLOURS)


class Sheet(Figure):
    """A figure outside pyplot that takes whatever size the plot drawn on it asks for."""


def axes_for(ax: Axes | None, width: float, height: float) -> Axes:
    """The caller's axes, or new ones on a figure of this many inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise ModelError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    elif isinstance(ax.figure, Sheet):
        ax.figure.set_size_inches(width, height)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def component_style(component: int) -> dict[str, Any]:
    """The colour and marker of a component."""
    return _style(_COMPONENT_COLOURS, component)


def series_style(position: int) -> dict[str, Any]:
    """The colour and marker of a series that is not a component."""
    return _style(_SERIES_COLOURS, position)


def component_tags(fit: Fit) -> list[str]:
    """Each component's number, or its known group's label."""
    return labels_for(fit.component_labels, noun="group", width=24).texts


def component_labels(fit: Fit) -> list[str]:
    """Such as "Component 0 (40%)", or "north (40%)"."""
    start = "" if isinstance(fit.component_labels[0], str) else "Component "
    return [
        f"{start}{tag} ({percent(share)})"
        for tag, share in zip(component_tags(fit), overall_shares(fit), strict=True)
    ]


def overall_shares(fit: Fit) -> np.ndarray:
    """The components' shares of all the people, including any at the floor or the ceiling."""
    return fit.shares * (1 - sum(extreme_shares(fit.params).values()))


def factor_labels(fit: Fit, plot: str) -> list[str]:
    """The factors' names, for a `plot` that needs some."""
    if not structure_of(fit).factors:
        raise ModelError(
            f"The {plot} plot needs factors, and a model with factors=0 has none. Use profiles."
        )
    return labels_for(fit.factor_names, noun="factor", width=28).texts


def factor_position(fit: Fit, option: str, name: object) -> int:
    """The column of the factor called `name`, such as "F2"."""
    return fit.factor_names.index(choice(option, name, fit.factor_names))


def name_axes(ax: Axes, **titles: str) -> None:
    """Give the `x` and `y` axes titles that may hold users' text."""
    for side, title in titles.items():
        getattr(ax, f"set_{side}label")(title, **plain(title))


def answer_axis(ax: Axes, side: str, scale: AnswerScale, remark: str = "") -> None:
    """Make the "x" or "y" axis one of answers."""
    title = scale.title + remark
    if len(title) > (60 if side == "x" else 44):
        title = title.replace(", ", ",\n", 1)
    name_axes(ax, **{side: title})
    if scale.limits:
        low, high = scale.limits
        ax.set(**{f"{side}lim": (low - 0.02 * (high - low), high + 0.02 * (high - low))})
    if scale.ticks:
        labels = labels_for(list(scale.ticks.values()), noun="category", width=36)
        room = max(54 // len(labels.texts), 8) if side == "x" else 18
        texts = [textwrap.fill(text, room, break_long_words=False) for text in labels.texts]
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_ticks(list(scale.ticks), texts, fontsize="small", **labels.properties)


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> Legend:
    """A legend to the right of the axes, where it hides nothing."""
    box = ax.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        **options,
    )
    for text in box.get_texts():
        text.set(**plain(text.get_text()))
    return box


def _style(colours: Sequence[str], i: int) -> dict[str, Any]:
    return {"color": colours[i % len(colours)], "marker": _MARKERS[i % len(_MARKERS)]}
