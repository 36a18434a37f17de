"""What each answer pattern says about its component and its factors.

The work is cut into tiles of a fixed number of patterns and nodes, so that one compiled program
serves every table and every rule, in bounded memory.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.compiling import jit
from fmab_jax.core.joint import LEAST_MASS, Arithmetic, arithmetic_for
from fmab_jax.core.likelihood import in_blocks, joint_of, locations, reduced, row_sums
from fmab_jax.core.matrices import Array
from fmab_jax.core.params import Factored, Params, factored
from fmab_jax.core.precision import computing_in, matmul
from fmab_jax.core.quadrature import Rule, padded
from fmab_jax.core.threads import in_shares

_BLOCK = 64  # patterns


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
    p, (k, q) = patterns.shape[1], params.means.shape
    width = 1 if len(rule.nodes) == 1 else {1: 64, 2: 256}.get(q, 1024)
    rule = padded(rule, width)
    tiles = [
        Rule(*(field[t : t + width] for field in rule)) for t in range(0, len(rule.nodes), width)
    ]
    design = bernoulli.design(patterns, gaps=bool(patterns.min(initial=0) < 0))
    run = partial(_integrate, model, tiles, link, moments, precision)
    arithmetic = arithmetic_for(p, width, k, precision)
    log_probabilities, averages = run(design, arithmetic)
    lost = np.isnan(log_probabilities)
    if arithmetic is not Arithmetic.LOGS and lost.any():
        log_probabilities[lost], averages[lost] = run(design[lost], Arithmetic.LOGS)
    means, squares = np.split(averages[:, k:], 2, axis=1)
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    return Posterior(log_probabilities, averages[:, :k], means, deviations)


def _integrate(
    model: Factored,
    tiles: list[Rule],
    link: str,
    moments: bool,
    precision: str,
    design: np.ndarray,
    arithmetic: Arithmetic,
) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's log-probability, or NaN if it underflows, and its posterior averages."""
    m, (k, q) = len(design), model.means.shape
    capacity, program = 2048 if m <= 8192 else 8192, _compiled_tile()
    log_probabilities, averages = np.empty(m), np.empty((m, k + 2 * q * moments))

    def run(data: tuple[Array, Array], tiles: list[Rule]) -> list[np.ndarray]:
        with computing_in(precision):
            parts = [program(model, *data, tile, link, moments, arithmetic) for tile in tiles]
        return [np.asarray(part) for part in parts]

    for start in range(0, m, capacity):
        chunk = slice(start, start + capacity)
        rows = len(design[chunk])
        data = in_blocks(design[chunk], _BLOCK, capacity), np.int32(-(-rows // _BLOCK))
        parts = np.array([part[:rows] for part in in_shares(partial(run, data), tiles)], float)
        shift = parts[..., 0].max(0)
        sums = np.einsum("th,thc->hc", np.exp(parts[..., 0] - shift), parts[..., 1:])
        total = sums[:, :k].sum(1)
        total = np.where(total > LEAST_MASS, total, np.nan)
        log_probabilities[chunk], averages[chunk] = np.log(total) + shift, sums / total[:, None]
    return log_probabilities, averages


@cache
def _compiled_tile() -> Callable[..., Array]:
    return jit(_tile, static_argnames=("link", "moments"))


def _tile(
    model: Factored,
    design: Array,
    used: Array,
    rule: Rule,
    link: str,
    moments: bool,
    arithmetic: Arithmetic,
) -> Array:
    """A shift for each pattern, and under it the components' masses and the sums of z and z²."""
    cells = joint_of(reduced(model), design, rule, link, arithmetic)
    k, q = model.means.shape

    def step(index: Array, results: Array) -> Array:
        shift, mass = cells(jax.lax.dynamic_index_in_dim(design, index, keepdims=False))
        columns = [jnp.full(_BLOCK, shift)[:, None]]
        columns.append(row_sums(mass.reshape(_BLOCK * k, -1)).reshape(_BLOCK, k))
        if moments:
            z = locations(model, rule).reshape(-1, q)
            columns.append(matmul(mass, jnp.concatenate([z, z**2], axis=1)))
        return jax.lax.dynamic_update_index_in_dim(results, jnp.hstack(columns), index, 0)

    results = jnp.zeros((*design.shape[:2], 1 + k + 2 * q * moments), model.means.dtype)
    return jax.lax.fori_loop(0, used, step, results).reshape(-1, results.shape[-1])
