"""The best mixture beside the best model of one population."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fmab_jax.model.population import extreme_shares
from fmab_jax.model.sample import answered, sample_of
from fmab_jax.model.simulation import Simulation, draw
from fmab_jax.phrases import percent
from fmab_jax.reporting.plots import style
from fmab_jax.reporting.plots.fonts import plain
from fmab_jax.reporting.plots.short_names import labels_for
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.verdict import Contender

_ANSWERS, _MOST_PEOPLE = 3_000_000, 200_000  # that are simulated from each model
_EDGES = np.linspace(-4, 4, 161)  # in standard deviations of the trait
_KERNEL = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)  # with a standard deviation of 1.5 bins
_MOST_TOTALS = 40  # bars
_MOST_GAPS = 0.5  # the share of people who skipped an item, past which totals are not shown


class _Side(NamedTuple):
    model: Contender
    people: Simulation


def draw_rivals(mixture: Contender, rival: Contender, *, ax: Axes) -> None:
    """Each model's population, and under them the total scores that they expect."""
    figure = ax.figure
    assert isinstance(figure, style.Sheet)
    ax.remove()
    sides = [_Side(model, _simulated(model.fit)) for model in (mixture, rival)]
    sample = sample_of(data_of(rival.fit))
    complete = answered(sample.patterns).all(1)
    weights = _item_weights(rival.fit, sides[1].people)
    totals = weights.any() and sample.counts @ ~complete <= _MOST_GAPS * sample.counts.sum()
    figure.set_size_inches(8.6, 5.8 if totals else 3.0)
    grid = figure.add_gridspec(2 if totals else 1, 2)
    for column, side in enumerate(sides):
        _population(style.axes_for(figure.add_subplot(grid[0, column]), 8.6, 3.0), side, weights)
    if totals:
        below = style.axes_for(figure.add_subplot(grid[1, :]), 8.6, 5.8)
        _totals(below, sides, weights, sample.patterns[complete], sample.counts[complete])


def _simulated(fit: Fit) -> Simulation:
    """People from the model, with the covariates of the real ones."""
    rng, sample = np.random.default_rng(0), sample_of(data_of(fit))
    n, covariates = min(_ANSWERS // len(fit.item_names), _MOST_PEOPLE), sample.covariates
    if covariates is not None:
        covariates = rng.choice(covariates, n, p=sample.counts / sample.counts.sum())
    return draw(fit.params, n, rng, fit.link, covariates)


def _item_weights(fit: Fit, people: Simulation) -> np.ndarray:
    """Each item's part in the total: −1 if it points against most, and 0 if it has no order."""
    ordered = np.array([item.ordered for item in fit.params.items])
    answers = people.responses * ordered.astype(float)
    spreads = np.maximum(answers.std(0), 1e-9)
    main = np.linalg.eigh(np.atleast_2d(np.cov((answers / spreads).T)))[1][:, -1]
    return np.where(main * main.sum() < 0, -1.0, 1.0) * ordered


def _population(ax: Axes, side: _Side, weights: np.ndarray) -> None:
    """The components, stacked, along the mix of the factors that best predicts the total."""
    fit, people = side.model.fit, side.people
    inside = people.components >= 0
    components, totals = people.components[inside], people.responses[inside] @ weights
    sources = [people.factors[inside], np.ones((len(totals), 1))]
    if not fit.factors or any(structure_of(fit).varying):
        sources.append(np.eye(fit.components)[components])
    design = np.hstack(sources)
    trait = design @ np.linalg.lstsq(design, totals)[0]
    trait = (trait - trait.mean()) / max(trait.std(), 1e-9)
    centres, stack = (_EDGES[1:] + _EDGES[:-1]) / 2, np.zeros(len(_EDGES) - 1)
    points = not fit.params.covariances.any()
    for i in range(fit.components):
        values = trait[components == i]
        colour = style.component_style(i)["color"] if fit.components > 1 else style.GREY
        label = percent(style.overall_shares(fit)[i])
        if points and len(values):
            ax.bar(values.mean(), len(values) / len(inside), 0.12, color=colour, label=label)
        else:
            density = np.histogram(values, _EDGES)[0] / len(inside) / np.diff(_EDGES)
            top = stack + np.convolve(density, _KERNEL / _KERNEL.sum(), "same")
            ax.fill_between(centres, stack, top, color=colour, alpha=0.7, lw=0, label=label)
            stack = top
    for end, share in extreme_shares(fit.params).items():
        place = _EDGES[0] - 0.5 if end == "floor" else _EDGES[-1] + 0.5
        bars = ax.bar(place, float(share), 1.0, color=style.INK, alpha=0.7)  # its area is its share
        ax.bar_label(bars, [f"{end}\n{percent(float(share))}"], fontsize="small")
    if fit.components > 1:
        ax.legend(frameon=False, fontsize="small", handlelength=1, labelspacing=0.2)
    title = labels_for([side.model.name], noun="model").texts[0]
    title = f"{'Groups' if fit.components > 1 else 'One population'}: {title}"
    ax.set_title(f"{title}\nBIC {side.model.bic:,.1f}", loc="left", size="medium", **plain(title))
    ax.set(xlabel="Main trait, in standard deviations", yticks=[], ylabel="People")
    ax.set(xticks=range(-4, 5, 2), ylim=(0, 1.15 * ax.get_ylim()[1]))


def _totals(
    ax: Axes, sides: list[_Side], weights: np.ndarray, patterns: np.ndarray, counts: np.ndarray
) -> None:
    observed = patterns @ weights
    low, high = observed.min(), observed.max()
    edges = np.linspace(low, high + 1e-9, _MOST_TOTALS + 1)
    if (observed == observed.round()).all():
        width = np.ceil((high - low + 1) / _MOST_TOTALS)
        edges = np.arange(low - 0.5, high + width, width)
    centres = (edges[1:] + edges[:-1]) / 2
    shares = np.histogram(observed, edges, weights=counts / counts.sum())[0]
    handles = [ax.bar(centres, shares, 0.85 * np.diff(edges), color=style.GREY, alpha=0.45)[0]]
    for position, side in enumerate(sides):
        totals = side.people.responses @ weights
        expected = np.histogram(totals, edges)[0] / len(totals)
        look = style.series_style(position) | {"ls": "--" if position else "-", "ms": 4}
        handles += ax.plot(centres, expected, **look)  # type: ignore[arg-type]
    less = ", less the items that point the other way" if (weights < 0).any() else ""
    ax.set(xlabel=f"Total of the answers{less}", ylabel="Share of people")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    labels = ["Observed, among those who answered all", "Groups", "One population"]
    ax.legend(handles, labels, frameon=False, fontsize="small", ncols=3, loc="upper center")
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
