"""A model's values as the parameter table has them, and changes of the factors on those (NumPy).

Constraints are linear in these values. They need not be those of a valid model.
"""

from collections.abc import Iterable
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from fmab_jax.model.batches import batches, row_items
from fmab_jax.model.factored import OPTIONAL, Factored
from fmab_jax.model.items import Item
from fmab_jax.model.table.blocks import ItemValues
from fmab_jax.runtime.matrices import Array, cholesky


class Entries(NamedTuple):
    """One number for each row of the table. Every component has its own.

    A factor that is regressed on others has its intercept for a mean, its residual's covariances,
    and the direct effects of the covariates.
    """

    intercepts: np.ndarray  # (rows, k); where thresholds replace the intercept, the first of them
    loadings: np.ndarray  # (rows, k, q)
    ancillary: np.ndarray  # (the items' other values, k)
    shares: np.ndarray  # (k,)
    means: np.ndarray  # (k, q)
    covariances: np.ndarray  # (k, q, q), with zeros above the diagonal
    membership_effects: np.ndarray  # (k, m)
    factor_effects: np.ndarray  # (k, q, m)
    item_effects: np.ndarray  # (rows, k, m)
    factor_regressions: np.ndarray  # (k, q, q)
    skewness: np.ndarray  # (q,)
    floor: np.ndarray  # ()
    ceiling: np.ndarray  # ()
    residual_covariances: np.ndarray  # (k, rows, rows) below the diagonal, or else (k, 0, 0)

    def raveled(self) -> np.ndarray:
        """All the numbers, in the order of the table's rows."""
        return np.concatenate([field.ravel() for field in self])

    def of(self, column: np.ndarray) -> "Entries":
        """A `column` of the table, laid out like these positions in it."""
        return Entries(*(column[field] for field in self))

    def by_component(self, *without: str) -> np.ndarray:
        """(k, ·): each component's numbers, except those of some fields."""
        names = [name for name in COMPONENT_AXES if name not in without]
        fields = (getattr(self, name).swapaxes(0, COMPONENT_AXES[name]) for name in names)
        return np.hstack([field.reshape(len(field), field[0].size) for field in fields])


COMPONENT_AXES = {
    name: int(name in ("intercepts", "loadings", "ancillary", "item_effects"))
    for name in Entries._fields
    if name not in ("skewness", "floor", "ceiling")
}


def positions(items: tuple[Item, ...], q: int, k: int, m: int, pairs: bool = False) -> Entries:
    """The number of each row of the table, with q factors, k components and m covariates.

    Only a table with `pairs` has rows for the covariances between items.
    """
    rows, ancillary = len(row_items(items)), sum(item.n_ancillary for item in items)
    shapes = (rows, k), (rows, k, q), (ancillary, k), (k,), (k, q), (k, q, q)
    effects = (k, m), (k, q, m), (rows, k, m), (k, q, q)
    return Entries(*numbered([*shapes, *effects, (q,), (), (), (k, rows * pairs, rows * pairs)]))


def numbered(shapes: Iterable[tuple[int, ...]]) -> list[np.ndarray]:
    """Arrays of these `shapes`, which count on from one to the next."""
    arrays, first = [], 0
    for shape in shapes:
        arrays.append(np.arange(first, first + prod(shape)).reshape(shape))
        first += prod(shape)
    return arrays


def entries_of(model: Factored, items: tuple[Item, ...], like: Entries) -> Entries:
    """The values that `model` stands for, in the shapes of `like`. A part that it lacks is 0."""
    if model.factor_regressions is not None:
        model = _through(model, np.eye(model.means.shape[1]) - model.factor_regressions)
    if not like.residual_covariances.size:
        model = model._replace(residual_covariances=None)
    intercepts = np.array(model.intercepts)
    ancillary = np.zeros((0, 1)) if model.ancillary is None else np.array(model.ancillary)
    for batch in batches(items):
        if batch.item.parameter:
            values = batch.item.reported(
                batch.rows_of(intercepts), batch.ancillary_of(model.ancillary)
            )[1]
            if not batch.item.has_intercept:
                intercepts[batch.rows], values = values[:1], values[1:]
            ancillary[batch.ancillary] = values
    weights, covariances = np.exp(model.log_weights), np.tril(model.roots @ model.roots.mT)
    others = (0.0 if x is None else x for x in model[-len(OPTIONAL) :])
    fields = intercepts, model.loadings, ancillary, weights, model.means, covariances, *others
    return Entries(*map(np.broadcast_to, fields, map(np.shape, like)))


def _through(model: Factored, matrices: np.ndarray) -> Factored:
    """The law of the factors once they are multiplied by `matrices` (k, q, q)."""
    effects = model.factor_effects
    return model._replace(
        means=_times(matrices, model.means),
        roots=matrices @ model.roots,
        factor_effects=None if effects is None else matrices @ effects,
    )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices * vectors[..., None, :]).sum(-1)


def model_of(entries: Entries, items: tuple[Item, ...]) -> Factored:
    """The inverse of `entries_of`. Values that no model could have are mended."""
    intercepts, ancillary = np.array(entries.intercepts), np.array(entries.ancillary)
    for batch in batches(items):
        if batch.item.parameter:
            first = int(not batch.item.has_intercept)
            values = np.vstack([intercepts[batch.rows[:first]], ancillary[batch.ancillary]]).T
            block = ItemValues(batch.ancillary.T, batch.item)
            with np.errstate(all="ignore"):
                turned: Array = block.forward(values)
                mended = block.forward(block.mended(values))
            turned = np.transpose(np.where(np.isnan(turned), mended, turned))
            intercepts[batch.rows[:first]] = turned[:first]
            ancillary[batch.ancillary] = turned[first:]
    sizes, axes = np.linalg.eigh(entries.covariances)
    roots = cholesky(axes * abs(sizes)[:, None] @ axes.mT)
    shares = np.maximum(entries.shares, 1e-6)
    mixture = np.log(shares / shares.sum()), entries.means, roots
    of_items = intercepts, entries.loadings, ancillary if ancillary.size else None
    model = Factored(*of_items, *mixture, *entries[-len(OPTIONAL) :])
    return _through(model, _total_effects(entries))


def _total_effects(entries: Entries) -> np.ndarray:
    """(I − B)⁻¹, which takes the factors' intercepts and residuals to the factors."""
    return np.linalg.inv(np.eye(entries.means.shape[1]) - entries.factor_regressions)


def shifted(entries: Entries, items: tuple[Item, ...], origin: np.ndarray) -> Entries:
    """The same model in the factors z − origin, which is (q,), or (k, q) by component."""
    moved = _raised(entries, items, (entries.loadings * origin).sum(-1))
    return moved._replace(means=entries.means - origin + _times(entries.factor_regressions, origin))


def transformed(entries: Entries, basis: np.ndarray) -> Entries:
    """The same model in the factors basis⁻¹ z. With a basis for each component, effects stay."""
    undo, lower = np.linalg.inv(basis), entries.covariances
    shared = undo if undo.ndim == 2 else np.eye(basis.shape[-1])
    return entries._replace(
        loadings=(entries.loadings[..., None] * basis).sum(-2),
        means=(undo * entries.means[:, None]).sum(-1),
        covariances=np.tril(undo @ (lower + np.tril(lower, -1).mT) @ undo.mT),
        factor_effects=shared @ entries.factor_effects,
        factor_regressions=undo @ entries.factor_regressions @ basis,
        skewness=shared @ entries.skewness,
    )


def reordered(entries: Entries, order: np.ndarray) -> Entries:
    """The same model with its components in the given order."""
    moved = entries._replace(
        **{name: getattr(entries, name).take(order, axis) for name, axis in COMPONENT_AXES.items()}
    )
    return moved._replace(membership_effects=moved.membership_effects - moved.membership_effects[0])


def at_covariates(entries: Entries, items: tuple[Item, ...], step: np.ndarray) -> Entries:
    """The same model with its covariates measured from a point that lies `step` further on."""
    moved = _raised(entries, items, entries.item_effects @ step)
    if entries.membership_effects.any():
        logits = entries.membership_effects @ step
        odds = entries.shares * np.exp(logits - logits.max())
        moved = moved._replace(shares=odds / odds.sum())
    return moved._replace(means=entries.means + entries.factor_effects @ step)


def _raised(entries: Entries, items: tuple[Item, ...], change: np.ndarray) -> Entries:
    """The items after a `change` (rows, k or 1) in their predictors."""
    of_rows, of_ancillary = shift_rates(items)
    return entries._replace(
        intercepts=entries.intercepts + of_rows[:, None] * change,
        ancillary=entries.ancillary + of_ancillary[:, None] * change[ancillary_rows(items)],
    )


@lru_cache(maxsize=256)
def shift_rates(items: tuple[Item, ...]) -> tuple[np.ndarray, np.ndarray]:
    """What one unit more of the predictor adds to the `intercepts`, and to the `ancillary`."""
    of_rows, of_ancillary = np.ones(len(row_items(items))), np.zeros(len(ancillary_rows(items)))
    for batch in batches(items):
        if not batch.item.has_intercept:
            ancillary = np.zeros((batch.item.n_ancillary, 1)) if batch.item.n_ancillary else None
            low, high = (batch.item.reported(np.full((1, 1), x), ancillary)[1] for x in (0.0, 1.0))
            of_rows[batch.rows], of_ancillary[batch.ancillary] = (high - low)[:1], (high - low)[1:]
    return of_rows, of_ancillary


@lru_cache(maxsize=256)
def ancillary_rows(items: tuple[Item, ...]) -> np.ndarray:
    """The first row of the item that each of the `ancillary` belongs to."""
    first_rows = np.searchsorted(row_items(items), np.arange(len(items)))
    return np.repeat(first_rows, [item.n_ancillary for item in items])
