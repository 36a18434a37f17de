"""Estimates of people's factors: the posterior mean or mode, Warm's, and that from a sum alone."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.coding.item_coding import ItemCoding
from fmab_jax.data.files.values import is_number, token
from fmab_jax.errors import ModelError, warn
from fmab_jax.model.factored import factored
from fmab_jax.model.population import skewed_factors
from fmab_jax.model.sample import sample_of
from fmab_jax.model.table.parts import refuse
from fmab_jax.options import choice
from fmab_jax.phrases import listing, option
from fmab_jax.results.conditional_posterior import ConditionalPosterior, in_chunks
from fmab_jax.results.record import Record, structure_of
from fmab_jax.results.scoring import posterior_of

if TYPE_CHECKING:
    import pandas as pd

_GRID = np.linspace(-8, 8, 641)  # in a component's standard deviations


def scores(fit: Record, table: Data, method: str) -> tuple[np.ndarray, ...]:
    """Each pattern's estimates by this `method`, and their deviations."""
    if choice("method", method, ("eap", "map", "wle")) == "eap" or not fit.factors:
        scored = posterior_of(fit, table, moments=True)
        return scored.means, scored.deviations
    unserved = ["residual_covariances"] if method == "wle" else ["residual_covariances", "skewness"]
    refuse(structure_of(fit), f"scores(method={method!r})", *unserved)
    memberships, people = posterior_of(fit, table).memberships, sample_of(table, weightless=True)
    found = np.full((2, len(memberships), fit.factors), np.nan)
    known = np.flatnonzero(~np.isnan(memberships[:, 0]))
    for chunk in in_chunks(len(known), len(fit.row_names)):
        rows = known[chunk]
        who = fit.params, fit.link, people.at(rows), memberships[rows].argmax(1)
        conditional = ConditionalPosterior.of(*who)
        modes, roots = conditional.mode()
        found[:, rows] = (
            conditional.factors(modes),
            np.linalg.norm(conditional.roots @ roots, axis=2),
        )
        if method == "wle":
            found[:, rows] = ConditionalPosterior.unplaced(*who).warm(found[0, rows])
    return tuple(found)


def sum_scores(fit: Record) -> "pd.DataFrame":
    """`Fit.sum_scores`."""
    import pandas as pd

    structure, items = structure_of(fit), zip(fit.item_names, fit.params.items, strict=True)
    if others := [name for name, item in items if not (item.categories and item.ordered)]:
        raise ModelError(
            f"sum_scores needs yes/no items or ratings, which {listing(others)} are not. Use "
            "`scores`, or fit the model without them."
        )
    if not fit.factors or (structure.pattern.sum(1) > 1).any():
        raise ModelError(
            "sum_scores needs factors, and no item on more than one. Fit one factor, or name each "
            "factor's own items in factors=."
        )
    if fit.factors > 1:
        refuse(structure, "sum_scores, with several factors,", "skewness")
    loadings = np.array(fit.params.loadings, ndmin=3).sum((0, 2))
    if opposed := [name for name, x in zip(fit.item_names, loadings, strict=True) if x < 0]:
        warn(
            f"The loadings of {listing(opposed)} are negative, so a plain sum loses much of what "
            f"the answers say. Read the data with {option('reverse', opposed)}, and fit them again."
        )
    tables = {
        name: pd.DataFrame(_conversion(fit, r, np.flatnonzero(structure.pattern[:, r])))
        for r, name in enumerate(fit.factor_names)
        if structure.pattern[:, r].any()
    }
    frame = pd.concat(tables, names=["factor"]).reset_index("factor").reset_index(drop=True)
    return frame if fit.factors > 1 else frame.drop(columns="factor")


def _conversion(fit: Record, factor: int, items: np.ndarray) -> dict[str, np.ndarray]:
    """The table of one factor's `items`."""
    params, density = fit.params, np.exp(-(_GRID**2) / 2)
    values = params.means[:, factor] + np.outer(_GRID, params.covariances[:, factor, factor] ** 0.5)
    if params.skewness is not None:
        values = skewed_factors(factored(params), _GRID[:, None])
    moments: Any = 0.0
    for i, (weight, z) in enumerate(zip(params.weights, values.T, strict=True)):
        conditional = ConditionalPosterior.anyone(params, fit.link, len(z), i)
        answers = conditional.distributions(np.outer(z, np.eye(fit.factors)[factor]))
        chances = _lord_wingersky([answers[j] for j in items])
        moments += weight * density * z ** np.arange(3)[:, None] @ chances
    (sums,) = np.nonzero(moments[0])
    _, means, squares = moments[:, sums] / moments[0, sums]
    return {
        "sum": sums + sum(_lowest(fit.coding.items[j]) for j in items),
        "score": means,
        "standard_error": np.sqrt(np.maximum(squares - means**2, 0)),
    }


def _lord_wingersky(items: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """(nodes, sums): the distribution of the sum of items, each given as steps and chances."""
    total: Any = np.ones((len(items[0][1]), 1))
    for steps, chances in items:
        total = sum(
            np.pad(total, ((0, 0), (step, steps.max() - step))) * chance[:, None]
            for step, chance in zip(steps[0], chances.T, strict=True)
        )
    return total


def _lowest(item: ItemCoding) -> int:
    """What the lowest of the model's categories adds to a sum."""
    labels = [token(x) or "" for x in (*item.labels, *(point.label for point in item.empty))]
    whole = all(is_number(label) and float(label).is_integer() for label in labels)
    return (min(map(int, labels)) if whole else 0) - min([0, *(point.step for point in item.empty)])
