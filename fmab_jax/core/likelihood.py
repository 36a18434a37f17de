"""The marginal likelihood. Every estimator and every check in the library goes through here.

    log P(y) = log Σ_i Σ_t weight_i · w_t · P(y | z = mean_i + root_i x_t)

for the nodes x_t and weights w_t of a `Rule`. Patterns pass in cache-sized blocks, and nothing of
size patterns × nodes × items is ever formed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from fmab_jax.core import bernoulli
from fmab_jax.core.params import Array, Factored, namespace
from fmab_jax.core.quadrature import Rule

# GPUs and TPUs round the inputs of a matrix product unless asked not to.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


class Blocks(NamedTuple):
    """Answer patterns and their counts, padded with zero counts and cut into equal blocks."""

    design: Array  # (blocks, rows, columns), from `bernoulli.design`
    counts: Array  # (blocks, rows)
    used: Array | None = None  # how many blocks hold data; None if all do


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
        return step(total, design.astype(counts.dtype), counts)

    return jax.lax.fori_loop(0, used, body, total)


def locations(model: Factored, rule: Rule) -> Array:
    """The factor values at which each component is evaluated, shaped (k, nodes, q)."""
    return model.means[:, None] + einsum("irs,ts->itr", model.roots, rule.nodes)


def coefficients(model: Factored) -> Array:
    """Each item's intercept and slopes on a component's own standard normal, as (p, k, 1 + q)."""
    basis = jnp.concatenate([model.means[:, :, None], model.roots], axis=2)
    first = jnp.arange(basis.shape[2]) == 0
    return einsum("jr,irs->jis", model.loadings, basis) + model.intercepts[:, None, None] * first


def with_constant(values: Array) -> Array:
    """`values` with a column of ones in front."""
    return jnp.concatenate([jnp.ones_like(values[..., :1]), values], axis=-1)


def predictors(model: Factored, rule: Rule) -> Array:
    """The items' linear predictors at every node of every component, as (p, k · nodes)."""
    values = matmul(coefficients(model), with_constant(rule.nodes).T)
    return values.reshape(len(values), -1)


def node_table(model: Factored, rule: Rule, link: str, design: Array) -> Array:
    """The matrix that turns rows of `design` into log P(pattern, component, node)."""
    log_mass = (model.log_weights[:, None] + rule.log_weights).ravel()
    gaps = bernoulli.has_gaps(design, len(model.intercepts))
    return bernoulli.log_table(predictors(model, rule), log_mass, link, gaps=gaps)


def integrate(design: Array, table: Array) -> tuple[Array, Array, Array]:
    """Each pattern's log-probability, its unnormalised posterior over the nodes, and that sum."""
    log_joint = matmul(design.astype(table.dtype), table)
    peak = jax.lax.stop_gradient(log_joint.max(1))
    mass = jnp.exp(log_joint - peak[:, None])
    total = mass.sum(1)
    return jnp.log(total) + peak, mass, total


def pattern_log_probabilities(model: Factored, design: Array, rule: Rule, link: str) -> Array:
    """log P(y) for each row of `design`, all at once."""
    return integrate(design, node_table(model, rule, link, design))[0]


def expected_counts(table: Array, blocks: Blocks) -> tuple[Array, Array]:
    """The E-step: the log-likelihood, and each design column's expected count at each node.

    The counts are also the log-likelihood's gradient with respect to `table`.
    """

    def step(sums: tuple[Array, Array], design: Array, counts: Array) -> tuple[Array, Array]:
        log_probability, mass, total = integrate(design, table)
        weighted = design * (counts / total)[:, None]
        return sums[0] + (counts * log_probability).sum(), sums[1] + matmul(weighted.T, mass)

    return fold(step, (jnp.zeros((), table.dtype), jnp.zeros_like(table)), blocks)


def total_log_likelihood(model: Factored, blocks: Blocks, rule: Rule, link: str) -> Array:
    """Σ count · log P(pattern). Pure: it works under `jit`, `grad` and `vmap`."""
    return _total(node_table(model, rule, link, blocks.design), blocks)


@jax.custom_jvp
def _total(table: Array, blocks: Blocks) -> Array:
    return expected_counts(table, blocks)[0]


@partial(_total.defjvp, symbolic_zeros=True)
def _total_jvp(
    primals: tuple[Array, Blocks], tangents: tuple[Array, Blocks]
) -> tuple[Array, Array]:
    """The gradient comes from the same sweep as the value, so no block is kept in memory."""
    (table, blocks), (d_table, d_blocks) = primals, tangents
    value, gradient = expected_counts(table, blocks)
    terms = []
    if not isinstance(d_table, SymbolicZero):
        terms.append((gradient * d_table).sum())
    if not isinstance(d_blocks.counts, SymbolicZero):
        each = jax.lax.map(lambda design: integrate(design, table)[0], blocks.design)
        terms.append((each * d_blocks.counts).sum())
    return value, sum(terms, jnp.zeros_like(value))


def score_products(
    unpack: Callable[[Array], Factored], vector: Array, blocks: Blocks, rule: Rule, link: str
) -> Array:
    """Σ count · s sᵀ, where s is the gradient of a pattern's log-probability in `vector`.

    This estimates the information matrix, and is the filling of the sandwich estimator.
    """

    def reduced(vector: Array) -> tuple[Array, Array]:
        model = unpack(vector)
        return coefficients(model), model.log_weights

    model = unpack(vector)
    p, k = len(model.intercepts), len(model.log_weights)
    pull_back = jax.vmap(jax.vjp(reduced, vector)[1])
    table = node_table(model, rule, link, blocks.design)
    slopes = jnp.stack(bernoulli.slopes(predictors(model, rule), link)).reshape(2, p, k, -1)
    basis = einsum("ajit,ts->itajs", slopes, with_constant(rule.nodes))

    def step(products: Array, design: Array, counts: Array) -> Array:
        _, mass, total = integrate(design, table)
        posterior = (mass / total[:, None]).reshape(len(mass), k, -1)
        answers = jnp.stack(bernoulli.split(design.T, p))
        by_item = (einsum("hit,itajs->ajhis", posterior, basis) * answers[..., None, None]).sum(0)
        (scores,) = pull_back((by_item.swapaxes(0, 1), posterior.sum(2)))
        return products + matmul(scores.T * counts, scores)

    return fold(step, jnp.zeros((len(vector), len(vector)), vector.dtype), blocks)
