"""P(pattern, component, node) for a block of patterns: where nearly all of a fit's time goes.

In logs it is a matrix product and one `exp` for each cell, which suits an accelerator and cannot
underflow. A CPU is several times as fast with products: the items are cut into short runs, every
way to answer a run is tabulated at every node, and a cell multiplies one entry for each run.
"""

import math
import operator
from collections.abc import Callable
from enum import Enum
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.matrices import Array
from fmab_jax.core.precision import matmul, resolve

# A block's design -> (shift, mass), where P(pattern, component, node) = exp(shift) · mass
Joint = Callable[[Array], tuple[Array, Array]]

LEAST_MASS = 1e-250  # in a smaller total, cells that underflowed could matter
_WAYS_IN_A_RUN = 32
_RUNS_AT_ONCE = 14  # more are looped over, which keeps the program short
_LARGEST_TABLE = 2**24  # cells


@jax.tree_util.register_static
class Arithmetic(Enum):
    """How the cells are computed. `jit` compiles a program for each."""

    LOGS = "logs"
    PRODUCTS = "products"  # a pattern that underflows gets NaN, and the caller turns to logs


def arithmetic_for(items: int, nodes: int, components: int, precision: str) -> Arithmetic:
    """Products where they pay: on a CPU, with the range of doubles, in a table that fits."""
    fits = nodes > 1 and 9 * items * nodes * components <= _LARGEST_TABLE
    suited = jax.default_backend() == "cpu" and resolve(precision) == "double"
    return Arithmetic.PRODUCTS if fits and suited else Arithmetic.LOGS


def joint(
    predictor: Array, log_mass: Array, link: str, arithmetic: Arithmetic, *, gaps: bool
) -> Joint:
    """Tabulate what all blocks share, from predictors (p, nodes) and the nodes' log-masses."""
    build = _in_logs if arithmetic is Arithmetic.LOGS else _in_products
    return build(predictor, log_mass, link, gaps)


def trusted(totals: Array, counts: Array) -> Array:
    """Patterns' total masses, with NaN where one that counts is too near to underflow."""
    return jnp.where(totals > LEAST_MASS, totals, jnp.where(counts > 0, jnp.nan, 1.0))


def _in_logs(predictor: Array, log_mass: Array, link: str, gaps: bool) -> Joint:
    table = bernoulli.log_table(predictor, log_mass, link, gaps=gaps)

    def evaluate(design: Array) -> tuple[Array, Array]:
        log_joint = matmul(design.astype(table.dtype), table)
        peak = jax.lax.stop_gradient(log_joint.max(1))
        return peak, jnp.exp(log_joint - peak[:, None])

    return evaluate


def _in_products(predictor: Array, log_mass: Array, link: str, gaps: bool) -> Joint:
    items, kinds = len(predictor), 3 if gaps else 2
    runs = math.ceil(items / int(math.log(_WAYS_IN_A_RUN + 0.5, kinds)))
    rounds = math.ceil(runs / _RUNS_AT_ONCE)
    runs += -runs % rounds
    length = math.ceil(items / runs)

    # Item j is the (j // runs)-th of run j % runs, and a way to answer a run is a number.
    ways, places = kinds**length, kinds ** np.arange(length, dtype=np.int32)
    answer = np.arange(ways) // places[:, None, None] % kinds
    item = np.arange(length * runs).reshape(length, runs, 1)
    rows = bernoulli.chance_rows(item, answer, items).reshape(length, -1)
    table = _product_of_rows(bernoulli.chances(predictor, link), rows)

    # Long patterns are improbable, so their product starts high and has further to fall.
    headroom = min(items / 2, 575)
    start = jnp.exp(log_mass + headroom)
    first = ways * np.arange(runs, dtype=np.int32)[:, None]

    def evaluate(design: Array) -> tuple[Array, Array]:
        answers = bernoulli.answers(design, items).astype(np.int32)
        answers = jax.lax.pad(answers, np.int32(0), [(0, 0, 0), (0, length * runs - items, 0)])
        rows = (answers.reshape(-1, length, runs) * places[:, None]).sum(1, np.int32).T + first
        if rounds == 1:
            return -headroom, _product_of_rows(table, rows) * start
        return -headroom, jax.lax.scan(
            lambda mass, rows: (mass * _product_of_rows(table, rows), None),
            jnp.broadcast_to(start, (len(design), len(start))),
            rows.reshape(rounds, -1, len(design)),
        )[0]

    return evaluate


def _product_of_rows(table: Array, rows: Array) -> Array:
    """Π_r table[rows[r]]. XLA makes one vectorised loop of it."""
    layout = jax.lax.GatherDimensionNumbers((1,), (0,), (0,))
    size = 1, table.shape[1]
    picks = rows[..., None] if isinstance(rows, np.ndarray) else jnp.unstack(rows[..., None])
    return reduce(
        operator.mul,
        (jax.lax.gather(table, pick, layout, size, mode="promise_in_bounds") for pick in picks),
    )
