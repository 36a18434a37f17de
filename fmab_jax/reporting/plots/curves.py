"""How the answers, and their information, change along a factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fmab_jax.errors import ModelError
from fmab_jax.integration.answer_profiles import profile_rows
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import factored
from fmab_jax.model.predictor import linear_predictor
from fmab_jax.phrases import listing
from fmab_jax.reporting.answer_scale import answer_scale
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.fonts import plain
from fmab_jax.reporting.plots.short_names import labels_for
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit

_MOST_CURVES = 12  # that a legend can tell apart
_DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def item_curves(
    fit: Fit,
    *,
    items: str | Sequence[str] | None = None,
    factor: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the probability of yes, or the mean answer, along one factor.

    Other factors are at 0, and any covariates at their means. An item whose parameters vary has
    a curve for each component.

    Args:
        fit: a fitted or loaded model.
        items: the names of the items to draw; by default those that load on the factor. Of more
            than 12 curves, only the highest, lowest, steepest and flattest are named.
        factor: the name of the factor; by default the first.
        ax: where to draw; by default a new figure.
    """
    style.factor_labels(fit, "item_curves")
    structure = structure_of(fit)
    r = 0 if factor is None else style.factor_position(fit, "factor", factor)
    loaded = np.unique(structure.row_items[structure.pattern[:, r]]).tolist()
    scale = answer_scale(fit, loaded if items is None else _positions(fit, "items", items))
    z, answers = _answers_along(fit, r)
    curves, labels = scale.of(answers), labels_for(scale.names, width=36)
    heights = curves.mean((1, 2))
    named = dict.fromkeys(np.argsort(-heights, kind="stable").tolist(), "")
    if len(curves) > _MOST_CURVES:
        named = _extremes(heights, np.abs(np.diff(curves)).max((1, 2)))
    ax = style.axes_for(ax, 6.4 + max(labels.inches, 1.2), 4.4)
    others = [curve for j, curve in enumerate(curves) if j not in named]
    grey = [_draw(ax, z, curve, color=style.GREY, linewidth=0.6, alpha=0.5) for curve in others]
    handles: list[Artist] = []
    texts = [labels.texts[j] + remark for j, remark in named.items()]
    for position, j in enumerate(named):
        look = {"markevery": (position * 29 % 100, 100), "ms": 4.5, **style.series_style(position)}
        handles.append(_draw(ax, z, curves[j], **look))
    if grey:
        handles.append(grey[0])
        texts.append(f"{len(grey)} other items")
    _add_dashes(fit, curves, handles, texts)
    if np.ptp(means := fit.params.means[:, r]) > 1e-9:
        _mark_means(ax, fit, means, gap=np.ptp(z) / 35)
        handles.append(Line2D([], [], color=style.INK, linestyle=":"))
        texts.append("Mean of a group" if fit.known_groups else "Mean of a component")
    _factor_axis(ax, fit, r, z)
    style.answer_axis(ax, "y", scale)
    style.legend(ax, handles, texts)
    return ax


def category_curves(
    fit: Fit, item: str, *, factor: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the probability of each of one item's categories along a factor.

    Other factors are at 0, and any covariates at their means.

    Args:
        fit: a fitted or loaded model.
        item: the item's name.
        factor: the name of the factor; by default the one on which the item loads most.
        ax: where to draw; by default a new figure.
    """
    style.factor_labels(fit, "category_curves")
    structure, (j, *more) = structure_of(fit), _positions(fit, "item", item)
    kind = structure.items[j]
    if more or not kind.categories:
        raise ModelError(
            f"category_curves needs one item that has categories; got {item!r}"
            + ("." if more else f", which is {kind.name}. Use item_curves.")
        )
    sizes = np.abs(fit.params.loadings[..., structure.row_items == j, :]).reshape(-1, fit.factors)
    r = sizes.max(0).argmax() if factor is None else style.factor_position(fit, "factor", factor)
    z, answers = _answers_along(fit, int(r))
    curves = answers[[owner == j for owner, _ in profile_rows(structure.items)]]
    labels = labels_for(fit.coding.items[j].labels, noun="category", width=28)
    ax = style.axes_for(ax, 5.6 + max(labels.inches, 1.2), 3.8)
    colours = colormaps["viridis"](np.linspace(0, 0.8, kind.categories))
    handles: list[Artist] = []
    for c, curve in enumerate(curves):
        colour = colours[c] if kind.ordered else style.series_style(c)["color"]
        handles.append(_draw(ax, z, curve, color=colour))
    texts = list(labels.texts)
    _add_dashes(fit, curves, handles, texts)
    _factor_axis(ax, fit, int(r), z)
    ax.set(ylim=(-0.02, 1.02), ylabel="Probability")
    title = labels_for(fit.item_names, width=36).texts[j]
    ax.set_title(title, loc="left", fontsize="medium", **plain(title))
    style.legend(ax, handles, texts)
    return ax


def _answers_along(fit: Fit, r: int) -> tuple[np.ndarray, np.ndarray]:
    """Values z of factor r, and the rows of `answer_profiles` there: (rows, 1 or k, z)."""
    model, means = factored(fit.params), fit.params.means[:, r]
    z = np.linspace(min(-3, means.min() - 0.5), max(3, means.max() + 0.5), 601)
    predictors = np.moveaxis(
        linear_predictor(model, z[:, None, None] * np.eye(fit.factors)[r]), 0, -1
    )
    found: dict[int, np.ndarray] = {}
    for batch in batches(fit.params.items):
        item, ancillary = batch.item, batch.ancillary_of(model.ancillary)
        arguments = (
            batch.rows_of(predictors),
            None if ancillary is None else ancillary[..., None],
            fit.link,
        )
        values = item.chances(*arguments) if item.categories else item.expected(*arguments)[:1]
        found.update(zip(batch.columns, values.swapaxes(0, 1), strict=True))
    return z, np.concatenate([found[j] for j in sorted(found)])


def _differ(curves: np.ndarray) -> bool:
    return not np.allclose(curves, curves[..., :1, :])


def _draw(ax: Axes, z: np.ndarray, curves: np.ndarray, **look: Any) -> Line2D:
    """One curve, or a dashed one for each component. Returns the first."""
    shown = curves if _differ(curves) else curves[:1]
    lines = [ax.plot(z, y, ls=_DASHES[i % len(_DASHES)], **look)[0] for i, y in enumerate(shown)]
    return lines[0]


def _add_dashes(fit: Fit, curves: np.ndarray, handles: list[Artist], texts: list[str]) -> None:
    """The legend's key to the components, if they have curves of their own."""
    for i, label in enumerate(style.component_labels(fit) if _differ(curves) else ()):
        handles.append(Line2D([], [], color=style.INK, ls=_DASHES[i % len(_DASHES)]))
        texts.append(label)


def _factor_axis(ax: Axes, fit: Fit, r: int, z: np.ndarray) -> None:
    others = fit.factors > 1 and structure_of(fit).pattern.sum(1).max() > 1
    ax.set_xlim(z[0], z[-1])
    name = style.factor_labels(fit, "curves")[r]
    style.name_axes(ax, x=f"{name}, with the other factors at 0" if others else name)


def _mark_means(ax: Axes, fit: Fit, means: np.ndarray, gap: float) -> None:
    """A named line at each component's mean. Names that would touch are stacked."""
    level, previous, tags = 0, -np.inf, style.component_tags(fit)
    gap *= max(1, max(map(len, tags)) * 0.6)
    for i in np.argsort(means, kind="stable").tolist():
        level, previous = (level + 1) % 4 if means[i] - previous < gap else 0, means[i]
        colour = style.component_style(i)["color"]
        ax.axvline(means[i], color=colour, linestyle=":", linewidth=1.2, zorder=1)
        place = (means[i], 1), (0, 3 + 10 * level), ax.get_xaxis_transform(), "offset points"
        ax.annotate(tags[i], *place, color=colour, ha="center", **plain(tags[i]))


def _positions(fit: Fit, option: str, items: Any) -> list[int]:
    names = [str(name) for name in np.atleast_1d(np.asarray(items, dtype=object))]
    unknown = [name for name in names if name not in fit.item_names]
    if unknown or not names:
        raise ModelError(
            f"{option} must be among the model's items ({listing(fit.item_names)}); "
            f"got {listing(unknown) if unknown else 'none'}."
        )
    return [fit.item_names.index(name) for name in dict.fromkeys(names)]


def _extremes(heights: np.ndarray, steepness: np.ndarray) -> dict[int, str]:
    """The curves worth naming among many, and why."""
    reasons: dict[int, list[str]] = {}
    for word, j in (
        ("highest", heights.argmax()),
        ("lowest", heights.argmin()),
        ("steepest", steepness.argmax()),
        ("flattest", steepness.argmin()),
    ):
        reasons.setdefault(int(j), []).append(word)
    return {j: f" ({', '.join(words)})" for j, words in reasons.items()}


def information(result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the information of all the items along each factor, from what `reliability` returned.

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
