"""Each pattern's own gradient, and the information that those gradients estimate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.joint import by_batch, design, joint, predictors, trusted
from fmab_jax.integration.likelihood import Blocks, fold, like_terms, with_constant
from fmab_jax.integration.personal import is_personal, personal_terms
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.route import Part, Reduced, Route, reduced
from fmab_jax.model.factored import Factored
from fmab_jax.model.sample import Sample
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import einsum, matmul

Unpack = Callable[[Array], Factored]


def score_products(
    unpack: Unpack, vector: Array, blocks: Blocks, rule: Rule, route: Route
) -> Array:
    """Σ count · s sᵀ, where s is the gradient of a pattern's log-probability in `vector`.

    This estimates the information matrix, and is the filling of the sandwich estimator.
    """
    scores_of = _scorer(unpack, vector, rule, route)

    def step(products: Array, people: Sample, _: Array) -> Array:
        scores = scores_of(people)
        return products + matmul(scores.T * people.counts, scores)

    return fold(step, jnp.zeros((len(vector), len(vector)), vector.dtype), blocks)


def pattern_scores(
    unpack: Unpack, vector: Array, blocks: Blocks, rule: Rule, route: Route
) -> Array:
    """Every pattern's s, as (blocks, rows, d)."""
    scores_of = _scorer(unpack, vector, rule, route)

    def step(scores: Array, people: Sample, index: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(scores, scores_of(people), index, 0)

    return fold(step, jnp.zeros((*blocks.people.counts.shape, len(vector)), vector.dtype), blocks)


def local_slopes(function: Callable[[Array, Array], Any], predictor: Array, own: Array) -> Any:
    """The derivatives of an item's `function` in each predictor, then each own parameter.

    They gain a leading axis. Items and cells do not interact, so one pass gives each derivative.
    """
    count = len(predictor) + (0 if own is None else len(own))

    def along(unit: Array) -> Any:
        unit = unit.reshape(-1, *[1] * (predictor.ndim - 1))
        on_predictor = jnp.broadcast_to(unit[: len(predictor)], predictor.shape)
        on_own = None if own is None else jnp.broadcast_to(unit[len(predictor) :], own.shape)
        return jax.jvp(function, (predictor, own), (on_predictor, on_own))[1]

    units = np.eye(count, dtype=predictor.dtype)
    return jax.vmap(along)(units) if count > 1 else jax.tree.map(lambda x: x[None], along(units[0]))


def _scorer(unpack: Unpack, vector: Array, rule: Rule, route: Route) -> Callable[[Sample], Array]:
    """A function from a block of people to their scores (people, d)."""
    model, pull_back = jax.vjp(lambda vector: reduced(unpack(vector), route), vector)
    cells, k = joint(model, rule, route), len(model.log_weights)
    basis, untabulated = with_constant(rule.nodes), model._replace(tabulated=())
    kinds = zip(route.roles.tabulated, model.tabulated, strict=True)
    tables = [_TableSlopes(batch.item, part, rule, route.link) for batch, part in kinds]
    # One product with the cells gives the posterior's moments and every batch's sums.
    parts = [jnp.broadcast_to(basis, (k, *basis.shape))]
    parts += [table.slopes.reshape(k, len(basis), -1) for table in tables]
    at_nodes, cuts = jnp.concatenate(parts, axis=2), np.cumsum([x.shape[2] for x in parts])[:-1]

    def own_gradient(person: Sample, weights: Array) -> Reduced:
        def total(model: Reduced) -> Array:
            return (weights * personal_terms(model, person.at(None), rule, route).terms[0]).sum()

        return jax.grad(total)(untabulated)

    def scores(people: Sample) -> Array:
        terms = None
        if is_personal(model, people):
            terms = personal_terms(untabulated, people, rule, route).terms
        mass = cells(people.patterns, terms)[1].reshape(len(people.patterns), k, -1)
        moments, *sums = jnp.split(einsum("hit,itc->ihc", mass, at_nodes), cuts, axis=2)
        columns = design(people.patterns, route).T.astype(mass.dtype)
        answers = by_batch(columns, route, [table.statistics for table in tables])
        gradient = model._replace(log_weights=0.0)
        if terms is not None:
            gradient = jax.vmap(own_gradient)(people, like_terms(mass, terms))
        gradient = gradient._replace(
            tabulated=tuple(
                t.scores(own, moments, *x) for t, own, x in zip(tables, sums, answers, strict=True)
            ),
            log_weights=gradient.log_weights + moments[..., 0].T,
        )
        totals = trusted(moments[..., 0].sum(0), people.counts)
        return jax.vmap(pull_back)(gradient)[0] / totals[:, None]

    return scores


class _TableSlopes:
    """The derivatives of one batch's table in its `Part`, at every node."""

    def __init__(self, item: Any, part: Part, rule: Rule, link: str) -> None:
        self.rows, self.terms = len(part.coefficients), part.coefficients.shape[-1]
        self.canonical = item.is_canonical(link)
        bases, coefficients = local_slopes(
            lambda *arguments: item.table(*arguments, link), predictors(part, rule), part.own
        )
        self.statistics = coefficients.shape[1]
        # A canonical coefficient's slope is 1 at every node, so the posterior's moments serve.
        slopes = (
            bases[:, None] if self.canonical else jnp.concatenate([bases[:, None], coefficients], 1)
        )
        slopes = slopes.transpose(3, 4, 0, 1, 2)  # (k, nodes, directions, 1 + statistics, items)
        weighted = (
            slopes[:, :, : self.rows, None] * with_constant(rule.nodes)[:, None, :, None, None]
        )
        self.slopes = weighted.reshape(*slopes.shape[:2], -1, *slopes.shape[3:])
        if part.own is not None:
            self.slopes = jnp.concatenate([self.slopes, slopes[:, :, self.rows :]], axis=2)

    def scores(self, sums: Array, moments: Array, answered: Array, statistics: Array) -> Part:
        """Each person's gradient in the `Part` times their mass, from `sums` of mass · slopes."""
        sums = sums.reshape(*sums.shape[:2], *self.slopes.shape[2:])
        total = answered.T[:, None] * sums[:, :, :, 0]
        if self.canonical:
            total += statistics[0].T[:, None] * moments[..., None]
        else:
            total += (statistics.transpose(2, 0, 1)[:, None] * sums[:, :, :, 1:]).sum(3)
        (k, people, _, items), cut = total.shape, self.rows * self.terms
        coefficients = total[:, :, :cut].reshape(k, people, self.rows, self.terms, items)
        own = total[:, :, cut:].transpose(1, 2, 3, 0)[..., None] if total.shape[2] > cut else None
        return Part(coefficients.transpose(1, 2, 4, 0, 3), own, None)
