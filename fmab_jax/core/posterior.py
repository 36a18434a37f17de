"""What each answer pattern says about its component and its factors.

The work is cut into tiles of a fixed number of patterns and nodes, so that one compiled program
serves every table and every rule, in bounded memory.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.compiling import jit
from fmab_jax.core.likelihood import einsum, locations, matmul, node_table
from fmab_jax.core.params import Array, Factored, Params, factored
from fmab_jax.core.precision import computing_in
from fmab_jax.core.quadrature import Rule, padded


class Posterior(NamedTuple):
    """Per pattern. The moments have no columns unless they were asked for."""

    log_probabilities: np.ndarray  # (m,)
    memberships: np.ndarray  # (m, k)
    means: np.ndarray  # (m, q)
    deviations: np.ndarray  # (m, q)


def posterior(
    params: Params | Factored,
    patterns: np.ndarray,
    rule: Rule,
    link: str,
    *,
    moments: bool = False,
    precision: str = "auto",
) -> Posterior:
    """Bayes' rule for `patterns` (1 yes, 0 no, -1 missing), with NumPy in and out."""
    model = params if isinstance(params, Factored) else factored(params)
    (m, _), (k, q) = patterns.shape, params.means.shape
    rows = 256 if m <= 1024 else 512 if m <= 8192 else 2048
    width = 1 if len(rule.nodes) == 1 else {1: 64, 2: 256}.get(q, 1024)
    rule = padded(rule, width)
    tiles = [
        Rule(*(field[t : t + width] for field in rule)) for t in range(0, len(rule.nodes), width)
    ]
    design = bernoulli.design(patterns, gaps=bool(patterns.min(initial=0) < 0))
    design = np.pad(design, ((0, -m % rows), (0, 0)))
    log_probabilities = np.empty(len(design))
    averages = np.empty((len(design), k + 2 * q * moments))
    with computing_in(precision):
        model = jax.device_put(model)
        for start in range(0, m, rows):
            chunk = slice(start, start + rows)
            parts = [_compiled_tile()(model, design[chunk], tile, link, moments) for tile in tiles]
            peaks, sums = (np.array(field, dtype=float) for field in zip(*parts, strict=True))
            peak = peaks.max(0)
            sums = (np.exp(peaks - peak)[..., None] * sums).sum(0)
            total = sums[:, :k].sum(1)
            log_probabilities[chunk], averages[chunk] = np.log(total) + peak, sums / total[:, None]
    means, squares = np.split(averages[:m, k:], 2, axis=1)
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    return Posterior(log_probabilities[:m], averages[:m, :k], means, deviations)


@cache
def _compiled_tile() -> Callable[..., tuple[Array, Array]]:
    return jit(_tile, static_argnames=("link", "moments"))


def _tile(
    model: Factored, design: Array, rule: Rule, link: str, moments: bool
) -> tuple[Array, Array]:
    """A shift for each pattern, and under it the components' masses and the sums of z and z²."""
    table = node_table(model, rule, link, design)
    log_joint = matmul(design.astype(table.dtype), table)
    peak = log_joint.max(1)
    mass = jnp.exp(log_joint - peak[:, None]).reshape(len(design), len(model.means), -1)
    if not moments:
        return peak, mass.sum(2)
    z = locations(model, rule)
    powers = einsum("hit,itr->hr", mass, jnp.concatenate([z, z**2], axis=2))
    return peak, jnp.concatenate([mass.sum(2), powers], axis=1)
