"""What all plots share: their axes, colours, markers and legends."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from fmab_jax.display import factor_names
from fmab_jax.errors import ModelError
from fmab_jax.estimation.result import Fit
from fmab_jax.options import choice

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


def component_label(fit: Fit, component: int) -> str:
    """Such as "Component 0 (40%)"."""
    weight = fit.params.weights[component]
    return f"Component {component} ({weight:.{0 if 0.01 <= weight <= 0.99 or weight == 1 else 1}%})"


def factor_position(fit: Fit, option: str, name: object) -> int:
    """The column of the factor called `name`, such as "F2"."""
    names = factor_names(fit.factors)
    return names.index(choice(option, name, names))


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> Legend:
    """A legend to the right of the axes, where it hides nothing."""
    return ax.legend(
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


def _style(colours: Sequence[str], i: int) -> dict[str, Any]:
    return {"color": colours[i % len(colours)], "marker": _MARKERS[i % len(_MARKERS)]}
