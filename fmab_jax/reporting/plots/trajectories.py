"""The curves of a growth model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fmab_jax.errors import ModelError
from fmab_jax.integration.answer_profiles import answer_profiles, profile_rows
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample, answers_to, sample_of
from fmab_jax.reporting.answer_scale import AnswerScale, answer_scale
from fmab_jax.reporting.plots import style
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.intervals import intervals_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of

_MOST_TICKS = 12


def growth(fit: Fit, uncertainty: Any = None, *, data: Any = None, ax: Axes | None = None) -> Axes:
    """Plot each component's mean answer over time as a line, and its observed means as points.

    The observed means weight each person by the probability of belonging to the component, among
    those who answered at that time. A line holds any covariates at their means among the
    people of its component, or without data, among all.

    Args:
        fit: a growth model, such as `fmab.growth` writes.
        uncertainty: what `standard_errors` or `bootstrap` returned, for 95 % intervals.
        data: the people behind the points; by default those it was fitted to, if it has them.
        ax: where to draw; by default a new figure.
    """
    if not (times := occasions(fit)):
        raise ModelError(
            "The growth plot needs a factor whose loadings are fixed at 1, and another on the same "
            "items whose loadings are the times. Fit a model from `growth`, or use profiles."
        )
    x, scale = list(times.values()), _scale(fit, list(times))

    observed = covariates = None
    if data is not None or fit.data is not None:
        people = sample_of(data_of(fit, data))
        weights = posterior_of(fit, people).memberships * people.counts[:, None]
        observed = _observed(fit, people, weights, scale)
        if people.covariates is not None:
            covariates = weights.T @ people.covariates / weights.sum(0)[:, None]

    def curves(params: Params) -> np.ndarray:
        if covariates is None:
            return scale.of(answer_profiles(params, fit.link))
        each = [answer_profiles(_at(params, means), fit.link) for means in covariates]
        return scale.of(np.diagonal(each, 0, 0, 2))

    lines = curves(fit.params)
    limits = () if uncertainty is None else intervals_of(fit, uncertainty, curves, scale.limits)[1:]
    ax, handles = style.axes_for(ax, 7.2, 4.0), []
    for i in range(fit.components):
        look = style.component_style(i)
        ax.plot(x, lines[:, i], color=look["color"])
        if limits:
            low, high = (limit[:, i] for limit in limits)
            ax.fill_between(x, low, high, color=look["color"], alpha=0.18, linewidth=0)
        if observed is not None:
            ax.plot(x, observed[:, i], ls="", **look)
        handles.append(Line2D([], [], **look))
    if len(x) <= _MOST_TICKS:
        ax.set_xticks(x)
    ax.set_xlabel("Time")
    style.answer_axis(ax, "y", scale, ", with 95% interval" if limits else "")
    title = "Lines: model" if observed is None else "Lines: model\nPoints: observed"
    style.legend(ax, handles, style.component_labels(fit), title=title)
    return ax


def occasions(fit: Fit) -> dict[int, float]:
    """The time of each item of a growth curve, in the order of time; empty for any other model.

    The first factor with loadings fixed at 1 is the level. The times are the loadings of the next
    that has only its items and at least two fixed loadings, as in a latent basis model.
    """
    model = structure_of(fit)
    free = np.asarray(model.free.loadings.any(1))
    fixed = model.positions.of(model.values).loadings[:, 0]
    loadings = fit.params.loadings.reshape(-1, *free.shape).mean(0) if fit.factors else fixed
    for level, rows in enumerate(model.pattern.T):
        items = model.row_items[rows].tolist()
        is_level = (
            len(items) > 1 and not free[rows, level].any() and (fixed[rows, level] == 1).all()
        )
        if not is_level or not all(model.items[j].ordered for j in items):
            continue
        for slope in range(level + 1, fit.factors):
            inside = not model.pattern[~rows, slope].any()
            if inside and len(np.unique(fixed[rows & ~free[:, slope], slope])) > 1:
                times = loadings[rows, slope].round(12).tolist()
                return dict(sorted(zip(items, times, strict=True), key=lambda pair: pair[1]))
        if fit.factors == 1:  # a curve of degree 0, whose occasions can only be counted
            return dict(zip(items, range(len(items)), strict=True))
    return {}


def _scale(fit: Fit, items: list[int]) -> AnswerScale:
    """The occasions share one unit, however much the answers spread over time."""
    if all(fit.params.items[j].categories for j in items):
        return answer_scale(fit, items)
    rows = profile_rows(fit.params.items)
    steps = [1 if c is None else fit.params.items[j].steps[c] for j, c in rows]
    matrix = np.equal.outer(items, [j for j, _ in rows]) * steps
    names = [fit.item_names[j] for j in items]
    return AnswerScale(names, np.array(items), matrix, np.zeros(len(items)), "Mean answer")


def _at(params: Params, covariates: np.ndarray) -> Params:
    """The means and intercepts of people who have these `covariates`."""
    step = covariates - (0 if params.covariate_means is None else params.covariate_means)
    effects = {"means": params.factor_effects, "intercepts": params.item_effects}
    return params._replace(
        **{name: getattr(params, name) + x @ step for name, x in effects.items() if x is not None}
    )


def _observed(fit: Fit, people: Sample, weights: np.ndarray, scale: AnswerScale) -> np.ndarray:
    """Each component's mean answers; NaN at a time when none of its people answered."""
    means = []
    for j, category in profile_rows(fit.params.items):
        y, present = (x[:, 0] for x in answers_to(people.patterns, np.array([j])))
        values = y if category is None else present & (y == category)
        total = present @ weights
        means.append(values @ weights / np.where(total > 0, total, np.nan))
    absent = (scale.matrix != 0) @ np.isnan(means)
    return np.where(absent, np.nan, scale.of(np.nan_to_num(means)))
