"""Each pattern's own gradient, and the Hessian that follows from the same pieces.

By Fisher's identity a pattern's score is the posterior mean of the score s that it would have if
its component and node were known. By Louis's, the Hessian of its log-probability is

    E[∂s] + E[s sᵀ] − E[s] E[s]ᵀ

Both are matrix products, which NumPy does as quickly as a compiled program. Only the scores of
personal terms need JAX.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.joint import by_batch, design, joint, predictors
from fmab_jax.integration.likelihood import like_terms, with_constant
from fmab_jax.integration.personal import has_personal_parameters, is_personal, personal_terms
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.reduced import Part, Reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.sample import Sample
from fmab_jax.runtime.differences import STEP
from fmab_jax.runtime.matrices import Array, contracted, namespace, product

_NEGLIGIBLE = 1e-12  # posterior mass of a cell
_WIDE_STEP = 4e-3  # of second differences of fourth order, which it leaves nine digits


class Scorer:
    """The scores of one model, in NumPy or in JAX as the model is.

    A component's tabulated parameters are laid out in a row: its log-weight, and then item by item
    the intercept and slopes of each predictor, and the item's ancillary parameters.
    """

    def __init__(self, model: Reduced, rule: Rule, route: Route) -> None:
        self.model, self.rule, self.route = model, rule, route
        self.joint_of = joint(model, rule, route.in_logs())
        kinds = zip(route.roles.tabulated, model.tabulated, strict=True)
        self.tables = [_Table(batch.item, part, rule, route.link) for batch, part in kinds]

    def __call__(self, people: Sample) -> Reduced:
        """The gradient of each one's log-probability, with the people on a leading axis."""
        xp, (weights, terms) = namespace(self.model.log_weights), self._posterior(people)
        by_cell = weights.transpose(1, 2, 0)
        pairs = zip(self.tables, self._answers(people), strict=True)
        rows = [by_cell.sum(1, keepdims=True), *(t.mean_scores(by_cell, x) for t, x in pairs)]
        gradient = self.from_rows(xp.concatenate(rows, axis=1).transpose(2, 0, 1))
        if not has_personal_parameters(self.model):
            return gradient

        def personal(model: Reduced, person: Sample, weights: Array) -> Array:
            terms = personal_terms(model, person.at(None), self.rule, self.route).terms
            return (weights * terms[0]).sum()

        each = jax.vmap(jax.grad(personal), (None, 0, 0))
        others = each(self.model._replace(tabulated=()), people, like_terms(weights, terms))
        log_weights = others.log_weights + gradient.log_weights
        return others._replace(tabulated=gradient.tabulated, log_weights=log_weights)

    def complete_moments(self, parts: Iterable[Sample]) -> tuple[np.ndarray, np.ndarray]:
        """Σ count · E[s] and Σ count · E[∂s + s sᵀ] in each component's row (NumPy).

        The model must have no personal parameters. The sample comes in `parts`.
        """
        k, ends = len(self.model.log_weights), np.cumsum([1, *(t.size for t in self.tables)])
        matrices, counts = np.zeros((k, ends[-1], ends[-1])), 0.0
        for people in parts:
            weights, answers = self._posterior(people)[0], self._answers(people)
            expected = people.counts[:, None] * weights.reshape(len(weights), -1)
            counts = counts + design(people.patterns, self.route) @ expected
            for i, node, rows, roots in _occupied(weights, people.counts):
                scores = np.empty((ends[-1], len(rows)))
                scores[0] = 1
                for table, of_batch, start in zip(self.tables, answers, ends, strict=False):
                    slopes, place = table.slopes[i, node], scores[start : start + table.size]
                    np.matmul(slopes, of_batch.take(rows, 2), place.reshape(*slopes.shape[:2], -1))
                scores *= roots
                matrices[i] += scores @ scores.T
        means = matrices[:, 0].copy()  # since the score of the log-weight is 1
        for table, sums, start in zip(self.tables, self._by_batch(counts), ends, strict=False):
            blocks = table.curvatures(sums)
            places = start + np.arange(table.size).reshape(blocks.shape[1:3])
            matrices[:, places[:, :, None], places[:, None]] += blocks
        return means, matrices

    def as_rows(self, model: Reduced) -> np.ndarray:
        """The tabulated parameters of a NumPy `model`, as (..., k, row)."""
        rows = [model.log_weights[..., None]]
        for coefficients, ancillary, _ in model.tabulated:
            by_item = [
                np.moveaxis(x, (-2, -3), (-4, -3))
                for x in (coefficients, ancillary)
                if x is not None
            ]
            row = np.concatenate([x.reshape(*x.shape[:-2], -1) for x in by_item], axis=-1)
            rows.append(row.reshape(*row.shape[:-2], -1))
        return np.concatenate(rows, axis=-1)

    def from_rows(self, rows: Array) -> Reduced:
        """The inverse of `as_rows`, for one leading axis."""
        parts, start = [], 1
        for table, part in zip(self.tables, self.model.tabulated, strict=True):
            count, items, k, terms = part.coefficients.shape
            row = rows[..., start : start + table.size].reshape(len(rows), k, items, -1)
            linear = row[..., : count * terms].reshape(len(rows), k, items, count, terms)
            ancillary = (
                None if part.ancillary is None else row[..., count * terms :, None].swapaxes(1, 3)
            )
            parts.append(Part(linear.swapaxes(1, 3), ancillary, None))
            start += table.size
        return self.model._replace(tabulated=tuple(parts), log_weights=rows[..., 0])

    def _posterior(self, people: Sample) -> tuple[Array, Array]:
        """P(component, node | answers), as (people, k, nodes); and any personal terms."""
        terms = None
        if is_personal(self.model, people):
            terms = personal_terms(self.model, people, self.rule, self.route).terms
        mass = self.joint_of(people.patterns, terms)[1]
        mass /= mass.sum(1, keepdims=True)
        return mass.reshape(len(mass), -1, self.rule.size), terms

    def _answers(self, people: Sample) -> list[Array]:
        return self._by_batch(design(people.patterns, self.route))

    def _by_batch(self, columns: Array) -> list[Array]:
        """Rows for the columns of `design`, as each batch's (items, 1 + statistics, ...)."""
        xp, widths = namespace(columns), [b.item.n_statistics for b in self.route.roles.tabulated]
        return [
            xp.stack([answered, *statistics], axis=1, dtype=self.model.log_weights.dtype)
            for answered, statistics in by_batch(columns, self.route, widths)
        ]


def _occupied(weights: np.ndarray, counts: np.ndarray) -> Iterable[tuple]:
    """Each cell that holds someone: its component and node, its patterns, and √(their weight)."""
    for i, nodes in enumerate(np.ascontiguousarray(weights.transpose(1, 2, 0))):
        for node in np.flatnonzero(nodes.max(1) > _NEGLIGIBLE):
            rows = np.flatnonzero(nodes[node] > _NEGLIGIBLE)
            yield i, node, rows, np.sqrt(nodes[node, rows] * counts[rows])


class _Table:
    """The derivatives of one batch's table in each item's parameters, at every node."""

    def __init__(self, item: Any, part: Part, rule: Rule, link: str) -> None:
        xp, (count, items, _, terms) = namespace(part.coefficients), part.coefficients.shape
        self.item, self.link, self.at = item, link, (predictors(part, rule), part.ancillary)
        # Each parameter acts on one argument of the table, times a term of the node or else 1.
        self.arguments = np.r_[np.arange(count).repeat(terms), count + np.arange(item.n_ancillary)]
        chosen = np.r_[np.tile(np.arange(terms), count), np.zeros(item.n_ancillary, int)]
        self.factors, self.size = with_constant(rule.nodes)[:, chosen], items * len(chosen)
        slopes = local_slopes(self._table, *self.at).transpose(3, 4, 2, 0, 1)
        # (k, nodes, items, parameters, 1 + statistics)
        self.slopes = xp.take(slopes, self.arguments, axis=3) * self.factors[:, None, :, None]

    def mean_scores(self, weights: Array, answers: Array) -> Array:
        """(k, size, people), from the posterior `weights` (k, nodes, people)."""
        k, nodes, *shape = self.slopes.shape
        sums = product(self.slopes.reshape(k, nodes, -1).mT, weights).reshape(k, *shape, -1)
        return contracted("ijuah,jah->ijuh", sums, answers).reshape(k, self.size, -1)

    def curvatures(self, counts: np.ndarray) -> np.ndarray:
        """Each item's Hessian at the expected `counts`, as (k, items, parameters, parameters)."""
        predictor, ancillary = self.at
        counts = counts.reshape(*counts.shape[:2], *predictor.shape[2:])
        units, centre = np.eye(self.arguments[-1] + 1), self._table(*self.at)

        def along(direction: np.ndarray) -> np.ndarray:
            steps = (_WIDE_STEP * size * direction for size in (1, -1, 2, -2))
            a, b, c, d = (
                self._table(*_moved(predictor, ancillary, step)) - centre for step in steps
            )
            return np.einsum("ajit,jait->jit", 16 * (a + b) - (c + d), counts) / (
                12 * _WIDE_STEP**2
            )

        second = np.empty((*units.shape, *predictor.shape[1:]))
        for r, unit in enumerate(units):
            second[r, r] = along(unit)
        for r, s in itertools.combinations(range(len(units)), 2):
            both = along(units[r] + units[s])
            second[r, s] = second[s, r] = (both - second[r, r] - second[s, s]) / 2
        second = second[np.ix_(self.arguments, self.arguments)]
        return np.einsum("uvjit,tu,tv->ijuv", second, self.factors, self.factors)

    def _table(self, predictor: Array, ancillary: Array) -> Array:
        base, coefficients = self.item.table(predictor, ancillary, self.link)
        return namespace(base).concatenate([base[None], coefficients])


def local_slopes(
    function: Callable[[Array, Array], Any], predictor: Array, ancillary: Array
) -> Any:
    """The derivatives of an item's `function` in each predictor, then each ancillary parameter.

    They gain a leading axis. Items and cells do not interact, so one pass gives each derivative:
    exactly in JAX, and in NumPy by central differences.
    """
    units = np.eye(
        len(predictor) + (0 if ancillary is None else len(ancillary)), dtype=predictor.dtype
    )

    def at(step: Array) -> Any:
        return function(*_moved(predictor, ancillary, step))

    if namespace(predictor) is np:
        return np.array([at(step) - at(-step) for step in STEP * units]) / (2 * STEP)

    def along(unit: Array) -> Any:
        return jax.jvp(at, (jnp.zeros_like(unit),), (unit,))[1]

    if len(units) == 1:
        return jax.tree.map(lambda x: x[None], along(units[0]))
    return jax.vmap(along)(units)


def _moved(predictor: Array, ancillary: Array, step: Array) -> tuple[Array, Array]:
    """The arguments of all items, each moved by its entry of `step`."""
    step, count = step.reshape(-1, *[1] * (predictor.ndim - 1)), len(predictor)
    return predictor + step[:count], None if ancillary is None else ancillary + step[count:]
