"""The report's plots, as captioned images that need no other file."""

import base64
import io
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from fmab_jax.reporting import plots
from fmab_jax.reporting.analysis import Analysis, Remarks
from fmab_jax.reporting.plots.fonts import plain
from fmab_jax.reporting.plots.people import draw_scores
from fmab_jax.reporting.plots.rivals import draw_rivals
from fmab_jax.reporting.plots.style import Sheet
from fmab_jax.reporting.plots.trajectories import occasions
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit

_DPI = 150
_COMPRESSION = 3  # zlib's level; its usual 6 takes a third longer, and saves an eighth
_MOST_PAIRS = 6  # all pairs of up to four factors
_PANELS, _MOST_PANELS = 12, 36  # items with category curves, in one picture and in all
Draw = Callable[..., object]


class Picture(NamedTuple):
    """A plot as a PNG, which looks the same in every browser and in print."""

    png: str  # in base 64
    width: int  # in CSS pixels
    title: str
    caption: str


def pictures(analysis: Analysis, remarks: Remarks) -> dict[str, list[Picture]]:
    """The pictures for each part of the page, whatever Matplotlib style the caller has set."""
    parts: dict[str, list[Picture]] = {}
    with matplotlib.style.context("default"):
        for part, title, caption, draw in _plan(analysis):
            if image := remarks.attempt(f"The plot “{title}”", partial(_image, draw)):
                parts.setdefault(part, []).append(Picture(*image, title, caption))
    return parts


def _image(draw: Draw) -> tuple[str, int]:
    """The PNG and its width. The canvas draws it once, where `savefig` would draw it twice."""
    figure, buffer = Sheet(dpi=_DPI, layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    FigureCanvasAgg(figure).print_png(
        buffer, metadata={"Software": None}, pil_kwargs={"compress_level": _COMPRESSION}
    )
    return base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth())


def _plan(analysis: Analysis) -> Iterator[tuple[str, str, str, Draw]]:
    fit, uncertainty = analysis.fit, analysis.uncertainty
    if (verdict := analysis.verdict) and verdict.mixture and verdict.rival:
        caption = (
            "How each model spreads the people along the trait that best predicts their total. "
            "BIC weighs whole patterns of answers, so two models can differ more than their totals "
            "show."
        )
        draw: Draw = partial(draw_rivals, verdict.mixture, verdict.rival)
        yield "verdict", "Groups, or one population", caption, draw
    if analysis.found and len((selection := analysis.found.selection).named) > 1:
        caption = "Lower is better. Models within about 2 of each other are hard to tell apart."
        draw = partial(plots.criteria, selection, criterion=selection.criterion)
        yield "selection", "Criteria", caption, draw
    if fit.components > 1 or not fit.factors:
        caption = "What the members of each component answer, on average."
        yield "groups", "Profiles", caption, partial(plots.profiles, fit, uncertainty)
    if occasions(fit):
        caption = "The mean answer over time: in the model, as lines, and as observed, as points."
        yield "groups", "Growth", caption, partial(plots.growth, fit, uncertainty)
    if fit.factors:
        yield from (("groups", *picture) for picture in _of_people(fit))
        yield from (("items", *picture) for picture in _of_items(fit, uncertainty))
    if analysis.reliability is not None:
        caption = "Scores are most precise where the information is highest."
        yield "items", "Information", caption, partial(plots.information, analysis.reliability)
    if analysis.item_fit is not None:
        caption = "How far each item's answers lie from those expected at each total score."
        yield "checks", "Item fit", caption, partial(plots.item_fit, analysis.item_fit)
    for name in fit.membership_on:
        caption = "The share of people whom the model expects in each component."
        yield "effects", f"Shares by {name}", caption, partial(plots.shares, fit, name, uncertainty)
    caption = (
        "A value above 4 marks a pair of items whose joint answers the model misses. In a large "
        "sample, even a slight miss gives a large value."
    )
    if fit.known_groups:
        caption += " Each pair shows the group in which it fits worst."
    yield "checks", "Bivariate residuals", caption, partial(plots.residuals, fit)
    caption = "The more starts end at the best value, the less likely it is that a better exists."
    yield "checks", "Starts", caption, partial(plots.starts, fit)


def _of_people(fit: Fit) -> Iterator[tuple[str, str, Draw]]:
    scored, q = fit._posterior(None), fit.factors
    pairs = [list(pair) for pair in itertools.combinations(range(q), min(q, 2))]
    if len(pairs) > _MOST_PAIRS:
        pairs = [[min(r, q - 2), min(r, q - 2) + 1] for r in range(0, q, 2)]
    caption = "Scores spread less than the factors themselves do."
    if fit.components > 1:
        caption = f"People are coloured by their most probable component. {caption}"
    for shown in pairs:
        title = f"Scores on {' and '.join(fit.factor_names[r] for r in shown)}"
        yield title, caption, partial(draw_scores, fit, *scored, shown)


def _of_items(fit: Fit, uncertainty: Any) -> Iterator[tuple[str, str, Draw]]:
    caption = "The further a loading lies from 0, the more the item says about the factor."
    yield "Loadings", caption, partial(plots.loadings, fit, uncertainty)
    for name in itertools.compress(fit.factor_names, structure_of(fit).pattern.sum(0)):
        caption = "How the answers change along the factor."
        yield f"Item curves on {name}", caption, partial(plots.item_curves, fit, factor=name)
    rated = [j for j, item in enumerate(fit.params.items) if item.categories > 2]
    for labels, alike in itertools.groupby(
        rated[:_MOST_PANELS], lambda j: fit.coding.items[j].labels
    ):
        names = [fit.item_names[j] for j in alike]
        caption = (
            f"The probability of each of the {len(labels)} answers, along the factor on which the "
            "item loads most."
        )
        if len(rated) > _MOST_PANELS:
            caption += f" Only the first {_MOST_PANELS} ratings are drawn."
        for start in range(0, len(names), _PANELS):
            yield "Category curves", caption, partial(_panels, fit, names[start : start + _PANELS])


def _panels(fit: Fit, names: list[str], *, ax: Axes) -> None:
    """The category curves of items with the same categories, in the place of `ax`."""
    figure, columns = ax.figure, min(len(names), 3)
    rows = -(-len(names) // columns)
    assert isinstance(figure, Sheet)
    ax.remove()
    legends: list[tuple[Any, list[str]]] = []
    for position, name in enumerate(names):
        panel = plots.category_curves(fit, name, ax=figure.add_subplot(rows, columns, position + 1))
        if position % columns:
            panel.set(ylabel="", yticklabels=[])
        if legend := panel.get_legend():
            keys = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
            legend.remove()
            legends.append(keys)
    fullest = max(legends, key=lambda keys: len(keys[1]))
    for text in figure.legend(*fullest, loc="outside right upper", frameon=False).get_texts():
        text.set(fontsize="small", **plain(text.get_text()))
    figure.set_size_inches(2.2 + 2.4 * columns, 0.2 + 1.9 * rows)
