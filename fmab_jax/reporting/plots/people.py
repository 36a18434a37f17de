"""Where people lie on the factors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.ticker import MaxNLocator

from fmab_jax.data import Data
from fmab_jax.errors import DataError, ModelError
from fmab_jax.integration.posterior import Posterior
from fmab_jax.model.factored import factored
from fmab_jax.model.mixture import from_means, membership_shares
from fmab_jax.model.population import extreme_shares, placements, with_bend
from fmab_jax.model.sample import sample_of
from fmab_jax.phrases import percent
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.fonts import plain
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import extremes_of

_RADIUS = math.sqrt(-2 * math.log(0.05))  # a bivariate normal has 95 % within this distance
_MOST_POINTS = 2_500  # past this many patterns, neighbours are drawn as one point
_CELLS = 60  # along each axis, of the grid that says who is a neighbour
_LARGEST_AREA, _SMALLEST_AREA, _TOTAL_AREA = 700.0, 6.0, 24_000.0  # square points


class _People(NamedTuple):
    """One row for each answer pattern."""

    scores: np.ndarray  # (m, the factors shown)
    components: np.ndarray  # (m,)
    counts: np.ndarray  # (m,)


class _Mixture(NamedTuple):
    """The components among the people shown, on the factors shown."""

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def scores(
    fit: Fit,
    data: Any = None,
    *,
    factors: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot people's factor scores, coloured by their most probable component.

    Two factors give a point for each answer pattern, with an area that follows its count, and an
    ellipse that holds 95 % of each component. One factor gives a histogram under the components'
    densities. Scores are posterior means, so they spread less than the components do. People at
    the floor or the ceiling have no factors, and are left out. A skewed trait has no ellipse.

    Args:
        fit: a fitted or loaded model.
        data: the people to show; by default those it was fitted to.
        factors: one or two names, such as "F2" or ("F1", "F3"); by default the first two.
        ax: where to draw; by default a new figure.
    """
    style.factor_labels(fit, "scores")
    table = data_of(fit, data)
    names = fit.factor_names[:2] if factors is None else factors
    names = list(names) if isinstance(names, list | tuple) else [str(names)]
    shown = [style.factor_position(fit, "factors", name) for name in names]
    if len(shown) not in (1, 2) or len(set(shown)) < len(shown):
        raise ModelError(f"factors must name one factor, or two different ones; got {factors!r}.")
    if not table.n:
        raise DataError("Nobody answered any item, so there are no scores to plot.")
    return draw_scores(fit, *fit._posterior(table), shown, ax=ax)


def draw_scores(
    fit: Fit, table: Data, posterior: Posterior, shown: list[int], *, ax: Axes | None
) -> Axes:
    """`scores` for patterns that are already scored, on the factors in columns `shown`."""
    names = [style.factor_labels(fit, "scores")[r] for r in shown]
    counts = table.counts * (1 - sum(extremes_of(fit, table, posterior).values()))
    everyone = posterior.means[:, shown], posterior.memberships.argmax(1), counts
    people = _People(*(field[counts > 0] for field in everyone))
    ax = style.axes_for(ax, 7.5, 4.2 if len(shown) == 1 else 5.4)
    mixture = _mixture(fit, table, shown)
    style.name_axes(ax, x=f"Score on {names[0]}")
    if len(shown) == 1:
        ax.set_ylabel("People")
        _histogram(ax, fit, people, mixture, shown[0])
    else:
        style.name_axes(ax, y=f"Score on {names[1]}")
        _scatter(ax, fit, people, mixture)
    if ends := extreme_shares(fit.params):
        left_out = (f"{percent(float(x))} at the {end}" for end, x in ends.items())
        ax.set_title(f"Without the {' and the '.join(left_out)}", loc="left", fontsize="small")
    return ax


def _mixture(fit: Fit, table: Data, shown: list[int]) -> _Mixture:
    """Where covariates shift the factors, they add to each component's mean and spread."""
    params, sample = fit.params, sample_of(table)
    means, covariances = params.means[:, shown], params.covariances[:, shown][:, :, shown]
    people = sample.counts[:, None] * membership_shares(params, sample.covariates)
    if params.factor_effects is not None:
        x = from_means(params, sample.covariates)
        effects = np.broadcast_to(params.factor_effects, (*params.means.shape, x.shape[1]))[
            :, shown
        ]
        each = people / people.sum(0)
        centres = np.einsum("irm,im->ir", effects, each.T @ x)
        squares = effects @ np.einsum("hi,hm,hn->imn", each, x, x) @ effects.swapaxes(1, 2)
        means = means + centres
        covariances = covariances + squares - centres[:, :, None] * centres[:, None]
    return _Mixture(people.sum(0) / people.sum(), means, covariances)


def _histogram(ax: Axes, fit: Fit, people: _People, mixture: _Mixture, r: int) -> None:
    means, n = mixture.means[:, 0], people.counts.sum()
    deviations = np.sqrt(np.maximum(mixture.covariances[:, 0, 0], 0))
    reach = np.concatenate([people.scores[:, 0], means - 3 * deviations, means + 3 * deviations])
    bins = int(np.clip(math.sqrt(min(n, 10 * len(people.counts))), 20, 60))
    edges = np.linspace(reach.min() - 0.1, reach.max() + 0.1, bins + 1)
    step, z = edges[1] - edges[0], np.linspace(edges[0], edges[-1], 600)
    stack, total = np.zeros(bins), np.zeros(len(z))
    handles: list[Artist] = []
    for i, (weight, mean, sd) in enumerate(zip(mixture.shares, means, deviations, strict=True)):
        colour, assigned = style.component_style(i)["color"], people.components == i
        heights = np.histogram(people.scores[assigned, 0], edges, weights=people.counts[assigned])[
            0
        ]
        ax.bar(edges[:-1], heights, 0.92 * step, stack, align="edge", color=colour, alpha=0.55)
        stack = stack + heights
        handles.append(Patch(color=colour, alpha=0.55))
        if sd < step / 10:
            ax.axvline(mean, color=colour, linestyle="--")
        else:
            skewed = fit.shape == "skewed"
            density = _skewed(z, fit, r, mean, sd) if skewed else _normal(z, mean, sd)
            ax.plot(z, n * weight * step * density, color=colour, linewidth=2)
            total += n * weight * step * density
    if total.any():
        ax.plot(z, total, color=style.INK, linewidth=0.9)
    ax.set_ylim(0, 1.05 * np.clip(total.max(), stack.max(), 2 * stack.max()))
    ax.yaxis.set_major_formatter("{x:,.10g}")
    labels = style.component_labels(fit)
    points = deviations < step / 10
    if not points.all():
        handles.append(Line2D([], [], color=style.INK))
        labels.append("Model's density")
    if points.any():
        handles.append(Line2D([], [], color=style.INK, linestyle="--"))
        labels.append("Location")
    style.legend(ax, handles, labels)


def _normal(z: np.ndarray, mean: Any, sd: float) -> np.ndarray:
    return np.exp(-0.5 * ((z - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))


def _skewed(z: np.ndarray, fit: Fit, r: int, mean: float, sd: float) -> np.ndarray:
    """The density of factor r. Whatever adds to its spread beside the skewed trait is normal."""
    x = np.linspace(-6, 6, 2001)
    weights = _normal(x, 0, 1) / _normal(x, 0, 1).sum()
    values = with_bend(x[:, None]) @ placements(factored(fit.params))[0, r, [1, -1]]
    values -= weights @ values
    rest = math.sqrt(max(sd**2 - weights @ values**2, (0.02 * sd) ** 2))
    return _normal(z[:, None], mean + values, rest) @ weights


def _scatter(ax: Axes, fit: Fit, people: _People, mixture: _Mixture) -> None:
    located, many = not mixture.covariances.any(), fit.components > style.DISTINCT_COLOURS
    people = _merged(people, _CELLS if located or len(people.counts) > _MOST_POINTS else 10**6)
    largest = _LARGEST_AREA / (4 if many else 1)  # a long legend has less room for its key
    counts = people.counts
    unit = min(largest / counts.max(), _TOTAL_AREA / counts.sum(), 40 / counts.min())
    handles: list[Artist] = []
    for i in range(fit.components):
        look = style.component_style(i)
        if i < style.DISTINCT_COLOURS:  # like shapes are easier to compare by area
            look["marker"] = "o"
        assigned = np.flatnonzero(people.components == i)
        assigned = assigned[
            np.argsort(-people.counts[assigned], kind="stable")
        ]  # small points on top
        areas = np.maximum(unit * people.counts[assigned], _SMALLEST_AREA)
        x, y = people.scores[assigned].T
        ax.scatter(x, y, s=areas, alpha=0.55, linewidths=0, **look)
        handles.append(Line2D([], [], linestyle="", **look))
        if fit.shape == "normal":
            _outline(ax, fit, i, mixture)
    labels = style.component_labels(fit)
    if fit.shape == "normal":
        key: dict[str, Any] = {"ls": "", "marker": "+"} if located else {}
        handles.append(Line2D([], [], color=style.INK, **key))
        labels.append("Location" if located else "95% of a component")
    for count in _round_counts(people.counts, unit):
        size = math.sqrt(max(unit * count, _SMALLEST_AREA))
        handles.append(Line2D([], [], ls="", marker="o", ms=size, mew=0, color=style.GREY))
        labels.append(f"{count:,.0f} {'person' if count == 1 else 'people'}")
    style.legend(ax, handles, labels, labelspacing=0.5 if many else 1.5)
    ax.margins(0.1)


def _outline(ax: Axes, fit: Fit, component: int, mixture: _Mixture) -> None:
    """The component's 95 % ellipse or its location, named on the side away from the others."""
    colour = style.component_style(component)["color"]
    halo: list[AbstractPathEffect] = [withStroke(linewidth=3, foreground="white")]
    mean, covariance = mixture.means[component], mixture.covariances[component]
    turn = 2 * math.pi * component / fit.components
    away = mean if np.hypot(*mean) > 1e-6 else np.array([math.sin(turn), math.cos(turn)])
    away, located = away / np.hypot(*away), not mixture.covariances.any()
    edge = mean + _RADIUS * covariance @ away / math.sqrt(max(away @ covariance @ away, 1e-12))
    if located:
        ax.plot(*mean, marker="+", markersize=10, color=style.INK)
    else:
        values, vectors = np.linalg.eigh(covariance)
        width, height = 2 * _RADIUS * np.sqrt(np.maximum(values, 0))
        angle = math.degrees(math.atan2(vectors[1, 0], vectors[0, 0]))
        ellipse = Ellipse(tuple(mean), width, height, angle=angle, fill=False, color=colour)
        ax.add_patch(ellipse).set(linewidth=1.8, zorder=3, path_effects=halo)
    if fit.components > 1:
        offset, tag = (20 if located else 9) * away, style.component_tags(fit)[component]
        name = ax.annotate(tag, tuple(edge), tuple(offset), textcoords="offset points")
        name.set(ha="center", va="center_baseline", weight="bold", color=colour, zorder=4)
        name.set(path_effects=halo, **plain(tag))


def _merged(people: _People, cells: int) -> _People:
    """One point, at their mean, for all people of one component in one cell of a grid."""
    low, span = people.scores.min(0), np.ptp(people.scores, axis=0).max() or 1.0
    cell = np.rint((people.scores - low) / span * cells).astype(np.int64)
    keys = (people.components * (cells + 1) + cell[:, 0]) * (cells + 1) + cell[:, 1]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(group, people.counts)
    sums = np.column_stack([np.bincount(group, people.counts * x) for x in people.scores.T])
    return _People(sums / counts[:, None], people.components[first], counts)


def _round_counts(counts: np.ndarray, unit: float) -> list[float]:
    """Up to three round numbers of people, for the key to the points' areas."""
    ticks = np.asarray(MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, counts.max()))
    largest = max(1.0, ticks[ticks <= counts.max()].max() // 1)
    smaller = [largest // 5, largest // 20]
    return [largest, *(c for c in smaller if c >= 1 and unit * c >= _SMALLEST_AREA)]
