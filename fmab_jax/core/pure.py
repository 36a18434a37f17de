"""The likelihood as users call it: on plain arrays, under their own transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.accuracy import generous_size
from fmab_jax.core.likelihood import Blocks, in_blocks, total_log_likelihood
from fmab_jax.core.matrices import Array
from fmab_jax.core.params import Params, check_shapes, checked, factored
from fmab_jax.core.precision import computing_in, traced_in_double
from fmab_jax.core.quadrature import check_points, select_rule
from fmab_jax.errors import DataError, ModelError
from fmab_jax.options import choice


def log_likelihood(
    params: Params,
    y: Array,
    *,
    weights: Array | None = None,
    quadrature: int | str = "auto",
    link: str = "logit",
) -> Array:
    """Σ weight · log P(row of `y`), with factors and components integrated out.

    `y` is (n, p) or one row, and holds 1, 0, and NaN or -1 for a missing answer. The function is
    pure and works under `jit`, `grad` and `vmap`. It computes in double precision; under a
    transformation the result is then rounded to JAX's current precision.

    A traced function cannot adapt its rule, so "auto" is a fixed and generous one here.
    """
    link = choice("link", link, bernoulli.LINKS)
    if not isinstance(params, tuple) or len(params) != len(Params._fields):
        raise ModelError(f"params must be a Params; got {type(params).__name__}.")
    params = Params(*map(jnp.asarray, params)) if is_traced(params) else checked(params)
    check_shapes(params)
    points = check_points(quadrature, params.loadings.shape[1])
    patterns = as_patterns(y, len(params.intercepts))
    weights = _checked_weights(weights, len(patterns))
    if is_traced((params, patterns, weights)):

        def evaluate(*arrays: Array) -> Array:
            return _evaluate(Params(*arrays[:-2]), *arrays[-2:], points, link)

        return traced_in_double(evaluate, *params, weights, patterns)
    with computing_in():
        return np.float64(_evaluate(params, weights, patterns, points, link))


def as_patterns(y: Array, items: int) -> Array:
    """`y` as int8 rows of 1, 0 and -1. Values are checked unless they are traced."""
    if not is_traced(y):
        try:
            y = np.ma.filled(np.ma.asarray(y, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must be an array of 0, 1 and NaN: {error}") from error
        stray = y[~(np.isin(y, (-1, 0, 1)) | np.isnan(y))]
        if stray.size:
            raise DataError(f"y must hold 0, 1, and NaN or -1 for missing; it holds {stray[0]:g}.")
    if y.ndim not in (1, 2) or y.shape[-1] != items:
        raise DataError(f"y has shape {y.shape}, but the model has {items} items.")
    return ((y == 1).astype(np.int8) * 2 + (y == 0).astype(np.int8) - 1).reshape(-1, items)


def is_traced(tree: object) -> bool:
    """Whether any leaf is under a JAX transformation, and so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _checked_weights(weights: Array | None, rows: int) -> Array:
    if weights is None:
        return np.ones(rows)
    if not is_traced(weights):
        weights = np.asarray(weights, dtype=float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DataError("weights must be finite and not negative.")
    if weights.shape != (rows,):
        raise DataError(f"weights has shape {weights.shape}, but y has {rows} rows.")
    return weights


@partial(jax.jit, static_argnums=(3, 4))
def _evaluate(
    params: Params, weights: Array, patterns: Array, points: int | None, link: str
) -> Array:
    q = params.loadings.shape[1]
    rule = select_rule(q, points, generous_size(q))
    rows = max(1, min(len(patterns), 2**20 // (len(rule.nodes) * len(params.weights)), 1024))
    if not len(patterns):
        return jnp.zeros(())
    blocks = Blocks(
        in_blocks(bernoulli.design(patterns, gaps=True), rows), in_blocks(weights, rows)
    )
    return total_log_likelihood(factored(params), blocks, rule, link)
