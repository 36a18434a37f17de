"""The marginal likelihood. Every estimator and every check in the library goes through here.

    log P(y) = log Σ_i Σ_t weight_i · w_t · P(y | z = mean_i + root_i x_t)

for the nodes x_t and weights w_t of a `Rule`, which comes as `Route.bent` gives it. Patterns pass
in cache-sized blocks, and nothing of size patterns × nodes × items is formed for more than one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from fmab_jax.integration.joint import by_batch, design, joint, predictors, trusted
from fmab_jax.integration.personal import is_personal, personal_terms
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.reduced import Part, Reduced, reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.factored import Factored
from fmab_jax.model.sample import Sample, answers_to
from fmab_jax.runtime.matrices import Array, namespace, product
from fmab_jax.runtime.precision import einsum, matmul


class Blocks(NamedTuple):
    """A sample, padded with zero counts and cut into equal blocks."""

    people: Sample  # each field is (blocks, rows, ...); covariates are measured from their means
    used: Array | None = None  # how many blocks hold data; None if all do


def in_blocks(array: Array, rows: int, capacity: int | None = None) -> Array:
    """Pad `array` with zeros and cut it into blocks of `rows`.

    Tables padded to one `capacity` share their compiled code, and unused blocks cost nothing.
    """
    extra = capacity - len(array) if capacity else -len(array) % rows
    widths = [(0, extra)] + [(0, 0)] * (array.ndim - 1)
    return namespace(array).pad(array, widths).reshape(-1, rows, *array.shape[1:])


def fold(step: Callable[[Any, Sample, Array], Any], total: Any, blocks: Blocks) -> Any:
    """Pass `total` through `step(total, people, index)` for each block that holds data."""
    used = len(blocks.people.patterns) if blocks.used is None else blocks.used

    def body(index: Array, total: Any) -> Any:
        pick = partial(jax.lax.dynamic_index_in_dim, index=index, keepdims=False)
        return step(total, blocks.people.map(pick), index)

    return jax.lax.fori_loop(0, used, body, total)


def with_constant(values: Array) -> Array:
    """`values` with a column of ones in front."""
    xp = namespace(values)
    return xp.concatenate([xp.ones((*values.shape[:-1], 1), values.dtype), values], axis=-1)


def row_sums(mass: Array) -> Array:
    """Sums over the last axis, as a matrix product: XLA's own sum is slower than the rest."""
    return product(mass, np.ones(mass.shape[-1], mass.dtype))


def pattern_log_probabilities(model: Factored, people: Sample, rule: Rule, route: Route) -> Array:
    """log P(y) for each of `people`, all at once. JAX differentiates it as it is written."""
    return _log_probabilities(reduced(model, route), rule, route.in_logs())(people)


def _log_probabilities(model: Reduced, rule: Rule, route: Route) -> Callable[[Sample], Array]:
    joint_of = joint(model, rule, route)

    def evaluate(people: Sample) -> Array:
        personal = is_personal(model, people) and personal_terms(model, people, rule, route)
        shift, mass = joint_of(people.patterns, personal.terms if personal else None)
        return jnp.log(row_sums(mass)) + shift

    return evaluate


def total_log_likelihood(model: Factored, blocks: Blocks, rule: Rule, route: Route) -> Array:
    """Σ count · log P(pattern). Pure: it works under `jit`, `grad` and `vmap`."""
    return _total(route, reduced(model, route), blocks, rule)


class Expectations(NamedTuple):
    """The outcome of an E-step."""

    log_likelihood: Array
    counts: Array  # (rows of `design`, k, nodes): each one's expected sum at each node
    gradient: Reduced | None  # that of the personal terms, if there are any


def e_step(
    model: Reduced, blocks: Blocks, rule: Rule, route: Route, totals: Array = None
) -> Expectations:
    """One sweep over the data: every pattern's posterior over the components and nodes, summed.

    Where the cells are only some of a model's, `totals` (blocks, rows) are the masses of all.
    """
    joint_of, k = joint(model, rule, route), len(model.log_weights)
    untabulated = model._replace(tabulated=()) if is_personal(model, blocks.people) else None

    def step(sums: Expectations, people: Sample, index: Array) -> Expectations:
        terms = pull_back = None
        if untabulated is not None:
            terms, pull_back = jax.vjp(
                lambda model: personal_terms(model, people, rule, route).terms, untabulated
            )
        shift, mass = joint_of(people.patterns, terms)
        total = trusted(row_sums(mass), people.counts) if totals is None else totals[index]
        shares = people.counts / total
        more = Expectations(
            (people.counts * (jnp.log(total) + shift)).sum(),
            _column_sums(design(people.patterns, route), shares, mass),
            pull_back and pull_back(like_terms(mass * shares[:, None], terms))[0],
        )
        return jax.tree.map(jnp.add, sums, more)

    no_one = np.zeros((1, len(route.items)), blocks.people.patterns.dtype)
    value, counts = _zeros(model, (), (len(design(no_one, route)), k * rule.size))
    empty = Expectations(value, counts, jax.tree.map(jnp.zeros_like, untabulated))
    sums = fold(step, empty, blocks)
    return sums._replace(counts=sums.counts.reshape(len(sums.counts), k, -1))


def like_terms(weights: Array, terms: Array) -> Array:
    """`weights` on cells (people, k · nodes), summed over the nodes if `terms` are alike on all."""
    weights = weights.reshape(*terms.shape[:2], -1)
    return weights if weights.shape == terms.shape else row_sums(weights)[..., None]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(route: Route, model: Reduced, blocks: Blocks, rule: Rule) -> Array:
    return value_and_gradient(model, blocks, rule, route)[0]


@partial(_total.defjvp, symbolic_zeros=True)
def _total_jvp(route: Route, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gradient comes from the same sweep as the value, so no block is kept in memory."""
    (model, blocks, rule), (d_model, d_blocks, _) = primals, tangents
    value, gradient = value_and_gradient(model, blocks, rule, route)
    pairs = list(zip(*map(jax.tree.leaves, (gradient, d_model)), strict=True))
    for name, change in d_blocks.people._asdict().items():
        if change is not None and not isinstance(change, SymbolicZero) and change.dtype.kind == "f":
            pairs.append((_data_gradient(name, model, blocks, rule, route), change))
    terms = [(slope * d).sum() for slope, d in pairs if not isinstance(d, SymbolicZero)]
    return value, sum(terms, jnp.zeros_like(value))


def _data_gradient(name: str, model: Reduced, blocks: Blocks, rule: Rule, route: Route) -> Array:
    """The gradient in one field of the sample, for users who differentiate their weights."""
    each = _log_probabilities(model, rule, route.in_logs())

    def total(field: Array, people: Sample) -> Array:
        people = people._replace(**{name: field})
        return people.counts @ each(people)

    return jax.lax.map(lambda people: jax.grad(total)(getattr(people, name), people), blocks.people)


def value_and_gradient(
    model: Reduced, blocks: Blocks, rule: Rule, route: Route, totals: Array = None
) -> tuple[Array, Reduced]:
    """The gradient is that of the complete data's log-likelihood, at their expected counts.

    `totals` are as in `e_step`.
    """
    kinds, basis = route.roles.tabulated, with_constant(rule.nodes)
    if rule.nodes.ndim == 2 and _moments_suffice(model, blocks, route):
        return _from_moments(model, blocks, rule, route)
    value, counts, gradient = e_step(model, blocks, rule, route, totals)
    tables, pull_back = jax.vjp(
        lambda at_nodes: [
            b.item.table(*x, route.link) for b, x in zip(kinds, at_nodes, strict=True)
        ],
        [(predictors(part, rule), part.ancillary) for part in model.tabulated],
    )
    (slopes,) = pull_back(by_batch(counts, route, [len(table[1]) for table in tables]))
    gradient = gradient or model._replace(log_weights=0.0)
    formula = "ajit,ts->ajis" if basis.ndim == 2 else "ajit,its->ajis"
    return value, gradient._replace(
        tabulated=tuple(
            Part(einsum(formula, x, basis), ancillary, None) for x, ancillary in slopes
        ),
        log_weights=gradient.log_weights + counts[-1].sum(1),
    )


def _moments_suffice(model: Reduced, blocks: Blocks, route: Route) -> bool:
    """Whether all items are of one canonical kind, and many enough for `_from_moments` to pay."""
    if is_personal(model, blocks.people) or len(model.tabulated) > 1:
        return False
    _, p, k, terms = model.tabulated[0].coefficients.shape
    return route.items[0].is_canonical(route.link) and 2 * k * terms <= p


def _from_moments(
    model: Reduced, blocks: Blocks, rule: Rule, route: Route
) -> tuple[Array, Reduced]:
    """The fast path of yes/no items: Σ y · E (1, x) by component, and the people at each node.

    Where the log-odds are the predictor, the gradient needs no count of yes at each node. That
    spares a block without gaps every product of size patterns × nodes × items.
    """
    ((batch,), (part,)), basis = (route.roles.tabulated, model.tabulated), with_constant(rule.nodes)
    joint_of, (_, p, k, terms) = joint(model, rule, route), part.coefficients.shape
    # One row for each component and term. Reshaping the cells instead would compute them twice.
    powers = (np.eye(k, dtype=bool)[:, None, :, None] * basis.T[:, None]).reshape(k * terms, -1)

    def step(sums: tuple[Array, ...], people: Sample, _: Array) -> tuple[Array, ...]:
        value, on_answers, present, missing = sums
        shift, mass = joint_of(people.patterns, None)
        y, observed = answers_to(people.patterns, batch.columns, gaps=route.gaps)
        if len(powers) <= 4:  # XLA is quicker with a few vectors than with so thin a matrix
            moments = jnp.stack([matmul(mass, row) for row in powers], axis=1)
        else:
            moments = matmul(mass, powers.T)
        total = trusted(moments[:, ::terms].sum(1), people.counts)
        shares = people.counts / total
        if route.gaps:
            missing = jax.lax.cond(
                observed.all(),
                lambda: missing,
                lambda: missing + _column_sums(~observed.T, shares, mass),
            )
        return (
            value + (people.counts * (jnp.log(total) + shift)).sum(),
            on_answers + matmul(y.T.astype(mass.dtype), moments * shares[:, None]),
            present + matmul(shares, mass),
            missing,
        )

    nodes = k * len(basis)
    empty = _zeros(model, (), (p, k * terms), (nodes,), (p, nodes) if route.gaps else ())
    value, on_answers, present, missing = fold(step, empty, blocks)
    expected = batch.item.expected(predictors(part, rule), None, route.link)
    answered = (present - missing).reshape(-1, k, len(basis))
    slopes = on_answers.reshape(1, p, k, terms) - matmul(answered * expected, basis)
    weights = present.reshape(k, -1).sum(1)
    return value, model._replace(tabulated=(Part(slopes, None, None),), log_weights=weights)


def _column_sums(columns: Array, shares: Array, mass: Array) -> Array:
    """Σ column · share · mass over patterns, for `columns` (any, patterns), as (any, nodes).

    The barrier keeps XLA from folding a transpose into the product, which makes that slower.
    """
    return matmul(jax.lax.optimization_barrier(columns * shares), mass)


def _zeros(model: Reduced, *shapes: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(jax.lax.full(shape, 0, model.log_weights.dtype) for shape in shapes)
