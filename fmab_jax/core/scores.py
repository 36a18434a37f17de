"""Each pattern's own gradient, and the information that those gradients estimate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from fmab_jax.core import bernoulli
from fmab_jax.core.joint import trusted
from fmab_jax.core.likelihood import (
    Blocks,
    Reduced,
    fold,
    joint_of,
    predictors,
    reduced,
    with_constant,
)
from fmab_jax.core.matrices import Array
from fmab_jax.core.params import Factored
from fmab_jax.core.precision import einsum, matmul
from fmab_jax.core.quadrature import Rule


def score_products(
    unpack: Callable[[Array], Factored], vector: Array, blocks: Blocks, rule: Rule, link: str
) -> Array:
    """Σ count · s sᵀ, where s is the gradient of a pattern's log-probability in `vector`.

    This estimates the information matrix, and is the filling of the sandwich estimator.
    """
    model, pull_back = jax.vjp(lambda vector: reduced(unpack(vector)), vector)
    (p, k, _), basis = model.coefficients.shape, with_constant(rule.nodes)
    cells = joint_of(model, blocks.design, rule, link, blocks.arithmetic)
    odds_slope, no_slope = bernoulli.slopes(predictors(model, rule), link)
    if bernoulli.has_linear_log_odds(link):
        odds_slope = odds_slope[:0]
    slopes = jnp.concatenate([no_slope, odds_slope, jnp.ones_like(no_slope[:1])])
    weighted = slopes.T.reshape(k, -1, 1, len(slopes)) * basis[..., None]

    def step(products: Array, design: Array, counts: Array) -> Array:
        mass = cells(design)[1].reshape(len(design), k, -1)
        sums = einsum("hit,itsj->ihsj", mass, weighted)
        totals = trusted(sums[:, :, 0, -1].sum(0), counts)
        yes, answered = (x.T[:, None] for x in bernoulli.split(design.T, p))
        on_odds = sums[..., p:-1] if len(odds_slope) else sums[..., -1:]
        by_item = yes * on_odds + answered * sums[..., :p]
        gradients = Reduced(by_item.transpose(1, 3, 0, 2), sums[:, :, 0, -1].T)
        scores = jax.vmap(pull_back)(gradients)[0] / totals[:, None]
        return products + matmul(scores.T * counts, scores)

    return fold(step, jnp.zeros((len(vector), len(vector)), vector.dtype), blocks)
