"""The marginal likelihood. Every estimator and every check in the library goes through here.

    log P(y) = log Σ_i Σ_t weight_i · w_t · P(y | z = mean_i + root_i x_t)

for the nodes x_t and weights w_t of a `Rule`. Patterns pass in cache-sized blocks, and nothing of
size patterns × nodes × items is ever formed.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from fmab_jax.core import bernoulli
from fmab_jax.core.joint import Arithmetic, Joint, joint, trusted
from fmab_jax.core.matrices import Array, namespace
from fmab_jax.core.params import Factored
from fmab_jax.core.precision import einsum, matmul
from fmab_jax.core.quadrature import Rule


class Blocks(NamedTuple):
    """Answer patterns and their counts, padded with zero counts and cut into equal blocks."""

    design: Array  # (blocks, rows, columns), from `bernoulli.design`
    counts: Array  # (blocks, rows)
    used: Array | None = None  # how many blocks hold data; None if all do
    arithmetic: Arithmetic = Arithmetic.LOGS


def in_blocks(array: Array, rows: int, capacity: int | None = None) -> Array:
    """Pad `array` with zeros and cut it into blocks of `rows`.

    Tables padded to one `capacity` share their compiled code, and unused blocks cost nothing.
    """
    extra = capacity - len(array) if capacity else -len(array) % rows
    widths = [(0, extra)] + [(0, 0)] * (array.ndim - 1)
    return namespace(array).pad(array, widths).reshape(-1, rows, *array.shape[1:])


def fold(step: Callable[[Any, Array, Array], Any], total: Any, blocks: Blocks) -> Any:
    """Pass `total` through `step(total, design, counts)` for each block that holds data."""
    used = len(blocks.counts) if blocks.used is None else blocks.used

    def body(index: Array, total: Any) -> Any:
        design, counts = (
            jax.lax.dynamic_index_in_dim(field, index, keepdims=False) for field in blocks[:2]
        )
        return step(total, design, counts)

    return jax.lax.fori_loop(0, used, body, total)


def locations(model: Factored, rule: Rule) -> Array:
    """The factor values at which each component is evaluated, shaped (k, nodes, q)."""
    return model.means[:, None] + einsum("irs,ts->itr", model.roots, rule.nodes)


class Reduced(NamedTuple):
    """All that the likelihood depends on: a latent trait model for each component, and weights."""

    coefficients: Array  # (p, k, 1 + q): intercepts, and slopes on the component's own normal
    log_weights: Array  # (k,)


def reduced(model: Factored) -> Reduced:
    """`model` with each component's mean and root taken into its items."""
    basis = jnp.concatenate([model.means[:, :, None], model.roots], axis=2)
    first = np.arange(basis.shape[2]) == 0
    slopes = einsum("jr,irs->jis", model.loadings, basis)
    return Reduced(slopes + model.intercepts[:, None, None] * first, model.log_weights)


def with_constant(values: Array) -> Array:
    """`values` with a column of ones in front."""
    return jnp.concatenate([jnp.ones_like(values[..., :1]), values], axis=-1)


def predictors(model: Reduced, rule: Rule) -> Array:
    """The items' linear predictors at every node of every component, as (p, k · nodes)."""
    intercepts, *slopes = jnp.unstack(model.coefficients[..., None], axis=2)
    values = sum(map(operator.mul, slopes, jnp.unstack(rule.nodes, axis=1)), intercepts)
    return values.reshape(len(values), -1)


def joint_of(model: Reduced, design: Array, rule: Rule, link: str, arithmetic: Arithmetic) -> Joint:
    """P(pattern, component, node), as a function of blocks with the columns of `design`."""
    log_mass = (model.log_weights[:, None] + rule.log_weights).ravel()
    gaps = bernoulli.has_gaps(design, len(model.coefficients))
    return joint(predictors(model, rule), log_mass, link, arithmetic, gaps=gaps)


def row_sums(mass: Array) -> Array:
    """Sums over the last axis, as a matrix product: XLA's own sum is slower than the rest."""
    return matmul(mass, np.ones(mass.shape[-1], mass.dtype))


def pattern_log_probabilities(model: Factored, design: Array, rule: Rule, link: str) -> Array:
    """log P(y) for each row of `design`, all at once."""
    return _log_probabilities(joint_of(reduced(model), design, rule, link, Arithmetic.LOGS), design)


def _log_probabilities(cells: Joint, design: Array) -> Array:
    shift, mass = cells(design)
    return jnp.log(row_sums(mass)) + shift


def expected_counts(model: Reduced, blocks: Blocks, rule: Rule, link: str) -> tuple[Array, Array]:
    """The E-step: the log-likelihood, and each design column's expected count at each node."""
    cells = joint_of(model, blocks.design, rule, link, blocks.arithmetic)

    def step(sums: tuple[Array, Array], design: Array, counts: Array) -> tuple[Array, Array]:
        shift, mass = cells(design)
        total = trusted(row_sums(mass), counts)
        value = (counts * (jnp.log(total) + shift)).sum()
        return sums[0] + value, sums[1] + _column_sums(design, counts / total, mass)

    nodes = len(model.log_weights) * len(rule.nodes)
    return fold(step, _zeros(model, (), (blocks.design.shape[-1], nodes)), blocks)


def total_log_likelihood(model: Factored, blocks: Blocks, rule: Rule, link: str) -> Array:
    """Σ count · log P(pattern). Pure: it works under `jit`, `grad` and `vmap`."""
    return _total(link, reduced(model), blocks, rule)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(link: str, model: Reduced, blocks: Blocks, rule: Rule) -> Array:
    return _value_and_gradient(model, blocks, rule, link)[0]


@partial(_total.defjvp, symbolic_zeros=True)
def _total_jvp(link: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gradient comes from the same sweep as the value, so no block is kept in memory."""
    (model, blocks, rule), (d_model, d_blocks, _) = primals, tangents
    value, gradient = _value_and_gradient(model, blocks, rule, link)
    pairs = list(zip(gradient, d_model, strict=True))
    if not isinstance(d_blocks.counts, SymbolicZero):
        cells = joint_of(model, blocks.design, rule, link, Arithmetic.LOGS)
        each = jax.lax.map(partial(_log_probabilities, cells), blocks.design)
        pairs.append((each, d_blocks.counts))
    terms = [(slope * d).sum() for slope, d in pairs if not isinstance(d, SymbolicZero)]
    return value, sum(terms, jnp.zeros_like(value))


def _value_and_gradient(
    model: Reduced, blocks: Blocks, rule: Rule, link: str
) -> tuple[Array, Reduced]:
    """The gradient is that of the complete data's log-likelihood, at their expected counts."""
    (p, k, terms), basis = model.coefficients.shape, with_constant(rule.nodes)
    odds_slope, no_slope = bernoulli.slopes(predictors(model, rule), link)
    if bernoulli.has_linear_log_odds(link) and 2 * k * terms <= p:
        value, on_yes, people, missing = _expected_moments(model, blocks, rule, link)
        at_nodes = (people - missing) * no_slope
    else:
        value, expected = expected_counts(model, blocks, rule, link)
        (yes, answered), on_yes, people = bernoulli.split(expected, p), 0.0, expected[-1]
        at_nodes = yes * odds_slope + answered * no_slope
    slopes = on_yes + matmul(at_nodes.reshape(p, k, -1), basis)
    return value, Reduced(slopes, people.reshape(k, -1).sum(1))


def _expected_moments(model: Reduced, blocks: Blocks, rule: Rule, link: str) -> tuple[Array, ...]:
    """The log-likelihood, Σ yes · E (1, x) by component, and the people and gaps at each node.

    With linear log-odds the gradient needs no count of yes at each node. That spares a block
    without gaps every product of size patterns × nodes × items.
    """
    (p, k, terms), basis = model.coefficients.shape, with_constant(rule.nodes)
    cells = joint_of(model, blocks.design, rule, link, blocks.arithmetic)
    gaps = bernoulli.has_gaps(blocks.design, p)
    # One row for each component and term. Reshaping the cells instead would compute them twice.
    powers = (np.eye(k, dtype=bool)[:, None, :, None] * basis.T[:, None]).reshape(k * terms, -1)

    def step(sums: tuple[Array, ...], design: Array, counts: Array) -> tuple[Array, ...]:
        value, on_yes, people, missing = sums
        shift, mass = cells(design)
        if len(powers) <= 4:  # XLA is quicker with a few vectors than with so thin a matrix
            moments = jnp.stack([matmul(mass, row) for row in powers], axis=1)
        else:
            moments = matmul(mass, powers.T)
        total = trusted(moments[:, ::terms].sum(1), counts)
        shares = counts / total
        if gaps:
            missing = jax.lax.cond(
                design[:, p:-1].any(),
                lambda: missing + _column_sums(design[:, p:-1], shares, mass),
                lambda: missing,
            )
        return (
            value + (counts * (jnp.log(total) + shift)).sum(),
            on_yes + matmul(design[:, :p].T.astype(mass.dtype), moments * shares[:, None]),
            people + matmul(shares, mass),
            missing,
        )

    nodes = k * len(basis)
    empty = _zeros(model, (), (p, k * terms), (nodes,), (p, nodes) if gaps else ())
    value, on_yes, people, missing = fold(step, empty, blocks)
    return value, on_yes.reshape(p, k, terms), people, missing


def _column_sums(design: Array, shares: Array, mass: Array) -> Array:
    """Σ design · share · mass over patterns, as (columns, nodes).

    The barrier keeps XLA from folding the transpose into the product, which makes that slower.
    """
    return matmul(jax.lax.optimization_barrier(design.T * shares), mass)


def _zeros(model: Reduced, *shapes: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(jax.lax.full(shape, 0, model.coefficients.dtype) for shape in shapes)
