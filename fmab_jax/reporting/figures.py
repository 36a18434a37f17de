"""The report's plots, as captioned images that need no other file."""

import base64
import io
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import matplotlib.style
from matplotlib.axes import Axes

from fmab_jax.display import factor_names
from fmab_jax.reporting import plots
from fmab_jax.reporting.analysis import Analysis, Remarks
from fmab_jax.reporting.plots.people import draw_scores
from fmab_jax.reporting.plots.style import Sheet

_DPI = 150
_MOST_PAIRS = 6  # all pairs of up to four factors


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


def _image(draw: Callable[..., Axes]) -> tuple[str, int]:
    figure, buffer = Sheet(layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth())


def _plan(analysis: Analysis) -> Iterator[tuple[str, str, str, Callable[..., Axes]]]:
    selection, fit, uncertainty, _ = analysis
    names, q = factor_names(fit.factors), fit.factors
    if len(selection.fits) > 1:
        caption = "Lower is better. Models within about 2 of each other are hard to tell apart."
        yield "selection", "Criteria", caption, partial(plots.criteria, selection)
    scored = fit._posterior(None)
    pairs = [list(pair) for pair in itertools.combinations(range(q), min(q, 2))]
    if len(pairs) > _MOST_PAIRS:
        pairs = [[min(r, q - 2), min(r, q - 2) + 1] for r in range(0, q, 2)]
    for shown in pairs:
        caption = (
            "People are coloured by their most probable component. Those who gave the same "
            "answers share a score, and scores spread less than the factors themselves do."
        )
        title = f"Scores on {' and '.join(names[r] for r in shown)}"
        yield "groups", title, caption, partial(draw_scores, fit, *scored, shown)
    caption = "The chance that a member of each component says yes to each item."
    yield "groups", "Profiles", caption, partial(plots.profiles, fit)
    caption = "The further a loading lies from 0, the more the item says about the factor."
    yield "items", "Loadings", caption, partial(plots.loadings, fit, uncertainty)
    for name in names:
        caption = "How the chance of yes changes along the factor."
        draw = partial(plots.item_curves, fit, factor=name)
        yield "items", f"Item curves on {name}", caption, draw
    caption = (
        "A value above 4 marks a pair of items whose joint answers the model misses. In a large "
        "sample, even a slight miss gives a large value."
    )
    yield "checks", "Bivariate residuals", caption, partial(plots.residuals, fit)
    caption = "The more starts end at the best value, the less likely it is that a better exists."
    yield "checks", "Starts", caption, partial(plots.starts, fit)
