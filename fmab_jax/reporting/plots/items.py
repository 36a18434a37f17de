"""What the model says about each item."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fmab_jax.core.bernoulli import probability
from fmab_jax.core.quadrature import gauss_hermite
from fmab_jax.data.values import listing
from fmab_jax.display import factor_names
from fmab_jax.errors import ModelError
from fmab_jax.estimation.result import Fit, structure_of
from fmab_jax.estimation.summary import estimates
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.labels import item_labels, name_ticks

_MOST_CURVES = 12  # that a legend can tell apart
_MOST_JOINED = 30  # items whose points are joined into a profile
_TALLEST = 30.0  # inches


def profiles(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each component's probability of yes to each item, averaged over the component's factors."""
    p = structure_of(fit).items
    ax = _item_rows(ax, fit, 0.19)
    handles = []
    for i, chances in enumerate(_chances(fit).T):
        look = style.component_style(i)
        line = 1.0 if p <= _MOST_JOINED and fit.components <= style.DISTINCT_COLOURS else 0.0
        handles += ax.plot(chances, range(p), lw=line, ms=6 if p <= 150 else 2, **look)
    ax.set(xlim=(-0.02, 1.02), xlabel="Probability of yes")
    style.legend(ax, handles, [style.component_label(fit, i) for i in range(fit.components)])
    return ax


def loadings(fit: Fit, uncertainty: Any = None, *, ax: Axes | None = None) -> Axes:
    """The loadings, with 95 % intervals if given what `standard_errors` or `bootstrap` returned."""
    p, q = structure_of(fit).items, fit.factors
    records = [r for r in estimates(fit, uncertainty) if r["parameter"] == "loading"]
    limits = np.array([[r.get("low", np.nan), r.get("high", np.nan)] for r in records])
    limits = limits.reshape(p, q, 2)
    ax = _item_rows(ax, fit, 0.11 + 0.08 * q)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    handles = []
    for r in range(q):
        look, rows = style.series_style(r), np.arange(p) + 0.75 * (r - (q - 1) / 2) / q
        known = np.isfinite(limits[:, r]).all(1)
        if known.any():
            ax.hlines(rows[known], *limits[known, r].T, color=look["color"], linewidth=1.3)
        handles += ax.plot(fit.params.loadings[:, r], rows, ls="", ms=5 if p <= 150 else 2, **look)
    # One vast interval must not squeeze all the estimates into a corner.
    low, high = min(fit.params.loadings.min(), 0), max(fit.params.loadings.max(), 0)
    (left, right), span = ax.get_xlim(), (high - low) or 1.0
    ax.set_xlim(max(left, low - 1.5 * span), min(right, high + 1.5 * span))
    absent = int(np.isnan(limits).any(2).sum())
    remark = f", with 95% interval{f' (none for {absent})' if absent else ''}"
    ax.set_xlabel(f"Loading ({fit.link} scale){'' if uncertainty is None else remark}")
    if q > 1:
        style.legend(ax, handles, factor_names(q))
    return ax


def item_curves(
    fit: Fit,
    *,
    items: str | Sequence[str] | None = None,
    factor: str = "F1",
    ax: Axes | None = None,
) -> Axes:
    """The probability of yes along one factor, with any other factors at their mean of 0.

    Args:
        fit: a fitted or loaded model.
        items: the names of the items to draw; by default all. Of more than 12 curves, only the
            highest, lowest, steepest and flattest are named, and the others are grey.
        factor: the name of the factor.
        ax: where to draw; by default a new figure.
    """
    structure_of(fit)
    r, chosen = style.factor_position(fit, "factor", factor), _positions(fit, items)
    labels, means = item_labels(fit.item_names, width=36), fit.params.means[:, r]
    z = np.linspace(min(-3, means.min() - 0.5), max(3, means.max() + 0.5), 601)
    intercepts, slopes = fit.params.intercepts[chosen], fit.params.loadings[chosen, r]
    curves = probability(intercepts[:, None] + slopes[:, None] * z, fit.link)
    named = dict.fromkeys(np.argsort(-intercepts, kind="stable").tolist(), "")
    if len(chosen) > _MOST_CURVES:
        named = _extremes(intercepts, np.abs(slopes))
    ax = style.axes_for(ax, 6.4 + max(labels.inches, 1.2), 4.4)
    others = np.delete(curves, list(named), axis=0)
    grey = ax.plot(z, others.T, color=style.GREY, linewidth=0.6, alpha=0.5)
    handles: list[Artist] = []
    texts = [labels.texts[chosen[j]] + remark for j, remark in named.items()]
    for position, j in enumerate(named):
        every = (position * 29 % 100, 100)
        handles += ax.plot(z, curves[j], markevery=every, ms=4.5, **style.series_style(position))
    if grey:
        handles.append(grey[0])
        texts.append(f"{len(grey)} other items")
    if fit.components > 1:
        _mark_means(ax, means, gap=np.ptp(z) / 35)
        handles.append(Line2D([], [], color=style.INK, linestyle=":"))
        texts.append("Mean of a component")
    held = ", with the other factors at 0" if fit.factors > 1 else ""
    ax.set(xlim=z[[0, -1]], ylim=(-0.02, 1.02), xlabel=factor + held, ylabel="Probability of yes")
    for text in style.legend(ax, handles, texts).get_texts():
        text.set(**labels.properties)
    return ax


def _mark_means(ax: Axes, means: np.ndarray, gap: float) -> None:
    """A numbered line at each component's mean. Numbers closer than `gap` are stacked."""
    level, previous = 0, -np.inf
    for i in np.argsort(means, kind="stable").tolist():
        level, previous = (level + 1) % 4 if means[i] - previous < gap else 0, means[i]
        colour = style.component_style(i)["color"]
        ax.axvline(means[i], color=colour, linestyle=":", linewidth=1.2, zorder=1)
        place = (means[i], 1), (0, 3 + 10 * level), ax.get_xaxis_transform(), "offset points"
        ax.annotate(str(i), *place, color=colour, ha="center")


def _chances(fit: Fit) -> np.ndarray:
    """P(yes | component), (p, k). Within a component each item's linear predictor is normal."""
    params = fit.params
    centres = params.intercepts[:, None] + fit.weighted_loadings
    variances = np.einsum("jr,irs,js->ji", params.loadings, params.covariances, params.loadings)
    nodes, log_weights = gauss_hermite(1, 4001)  # fine enough for an item that is nearly a step
    predictors = centres[..., None] + np.sqrt(np.maximum(variances, 0))[..., None] * nodes[:, 0]
    return probability(predictors, fit.link) @ np.exp(log_weights)


def _item_rows(ax: Axes | None, fit: Fit, inches_each: float) -> Axes:
    """Axes with a named row for each item, from the top down."""
    labels, p = item_labels(fit.item_names), len(fit.item_names)
    ax = style.axes_for(ax, 6.8 + labels.inches, min(max(1.2 + p * inches_each, 2.8), _TALLEST))
    ax.set_ylim(p - 0.5, -0.5)
    name_ticks(ax, "y", labels, range(p))
    for j in range(0, p if p <= 150 else 0, 2):
        ax.axhspan(j - 0.5, j + 0.5, color=style.GREY, alpha=0.12, linewidth=0, zorder=0)
    ax.tick_params(axis="x", top=p > _MOST_JOINED, labeltop=p > _MOST_JOINED)
    return ax


def _positions(fit: Fit, items: Any) -> list[int]:
    if items is None:
        return list(range(len(fit.item_names)))
    names = [str(name) for name in np.atleast_1d(np.asarray(items, dtype=object))]
    unknown = [name for name in names if name not in fit.item_names]
    if unknown or not names:
        raise ModelError(
            f"items must name some of the model's items ({listing(fit.item_names)}); "
            f"got {listing(unknown) if unknown else 'none'}."
        )
    return [fit.item_names.index(name) for name in dict.fromkeys(names)]


def _extremes(intercepts: np.ndarray, steepness: np.ndarray) -> dict[int, str]:
    """The curves worth naming among many, and why."""
    reasons: dict[int, list[str]] = {}
    for word, j in (
        ("highest", intercepts.argmax()),
        ("lowest", intercepts.argmin()),
        ("steepest", steepness.argmax()),
        ("flattest", steepness.argmin()),
    ):
        reasons.setdefault(int(j), []).append(word)
    return {j: f" ({', '.join(words)})" for j, words in reasons.items()}
