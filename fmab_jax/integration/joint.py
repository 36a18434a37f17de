"""P(pattern, component, node) for a block of patterns: where nearly all of a fit's time goes.

In logs it is a matrix product of the answers' statistics and the items' tables, and one `exp` for
each cell, which suits an accelerator and cannot underflow. Where items have categories, a CPU is
several times as fast with products: the items are cut into short runs, every way to answer a run
is tabulated at every node, and a cell multiplies one entry for each run. A pattern that underflows
there gets NaN, and `despite_underflow` turns to logs.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.reduced import Part, Reduced
from fmab_jax.integration.route import Route
from fmab_jax.model.sample import answers_to
from fmab_jax.runtime.matrices import Array, namespace, product, taken
from fmab_jax.runtime.precision import resolve

# A block's patterns and its personal terms or None -> (shift, mass), where
# P(pattern, component, node) = exp(shift) · mass, and mass is (patterns, k · nodes)
Joint = Callable[[Array, Array], tuple[Array, Array]]

LEAST_MASS = 1e-250  # in a smaller total, cells that underflowed could matter
_WAYS_IN_A_RUN = 32
_WAYS_IN_A_PAIR = 64
_RUNS_AT_ONCE = 14  # more are looped over, which keeps the program short
_LARGEST_TABLE = 2**24  # cells


def quickest(route: Route, nodes: int, components: int, precision: str) -> Route:
    """`route` with products where they pay: on a CPU, in doubles, and in a table that fits."""
    kinds = route.roles.tabulated
    rows = sum(len(batch.columns) * max(9, 4 * batch.item.categories) for batch in kinds)
    fits = nodes > 1 and 0 < rows * nodes * components <= _LARGEST_TABLE
    suited = jax.default_backend() == "cpu" and resolve(precision) == "double"
    return replace(route, products=fits and suited and all(b.item.categories for b in kinds))


def despite_underflow(run: Callable[[Route, Any], Any], route: Route) -> Any:
    """`run(route, rows)` on all rows, and again in logs on those that got NaN from products.

    Its result is a tuple of NumPy arrays, or of trees of them. The first has one number a row.
    """
    results = run(route, slice(None))
    if route.products and (lost := np.isnan(results[0])).any():
        for part, again in zip(
            *map(jax.tree.leaves, (results, run(route.in_logs(), lost))), strict=True
        ):
            part[lost] = again
    return results


def joint(model: Reduced, rule: Rule, route: Route) -> Joint:
    """Tabulate what all blocks share. In logs, NumPy's arrays stay NumPy's."""
    log_mass = (model.log_weights[:, None] + rule.log_weights).ravel()
    at_nodes = [(predictors(part, rule), part.ancillary) for part in model.tabulated]
    return (_in_products if route.products else _in_logs)(at_nodes, log_mass, route)


def predictors(part: Part, rule: Rule) -> Array:
    """The linear predictors at every node of every component, (predictors, items, k, nodes)."""
    intercepts, *slopes = (x[..., None] for x in _columns(part.coefficients))
    return sum(map(operator.mul, slopes, _columns(rule.nodes)), intercepts)


def trusted(totals: Array, counts: Array) -> Array:
    """Patterns' total masses, with NaN where one that counts is too near to underflow."""
    xp = namespace(totals)
    return xp.where(totals > LEAST_MASS, totals, xp.where(counts > 0, np.nan, 1.0))


def design(patterns: Array, route: Route) -> Array:
    """The statistics of the tabulated items' answers, then where they are answered, then ones.

    Each is a row, since XLA vectorises along the people. Without gaps, the ones stand for the
    answered rows too.
    """
    xp, people, statistics, observed = namespace(patterns), len(patterns), [], []
    for batch in route.roles.tabulated:
        y, answered = _apart([x.T for x in answers_to(patterns, batch.columns, gaps=route.gaps)])
        statistics.append(batch.item.statistics(y.reshape(1, -1)).reshape(-1, people))
        if route.gaps:
            observed.append(answered)
    return _apart(xp.concatenate(_apart([*statistics, *observed, xp.ones((1, people), bool)])))


def _apart(arrays: Any) -> Any:
    """`arrays`, which XLA may not fuse with what follows: it could not vectorise the result."""
    in_numpy = namespace(jax.tree.leaves(arrays)[0]) is np
    return arrays if in_numpy else jax.lax.optimization_barrier(arrays)


def by_batch(columns: Array, route: Route, widths: Sequence[int]) -> list[tuple[Array, Array]]:
    """Anything with a row for each one of `design`, as each batch's answered and statistics.

    They are (items, ...) and (statistics, items, ...), like the two parts of an item's table.
    `widths` are the batches' numbers of statistics.
    """
    sizes = np.array([len(batch.columns) for batch in route.roles.tabulated], int)
    starts = np.cumsum([0, *sizes * widths, *sizes])
    pairs = []
    for b, (size, width) in enumerate(zip(sizes, widths, strict=True)):
        statistics = taken(columns, starts[b] + np.arange(width * size).reshape(width, size))
        if route.gaps:
            answered = taken(columns, starts[len(sizes) + b] + np.arange(size))
        else:
            answered = namespace(columns).broadcast_to(columns[-1:], statistics.shape[1:])
        pairs.append((answered, statistics))
    return pairs


def _in_logs(at_nodes: list[tuple[Array, Array]], log_mass: Array, route: Route) -> Joint:
    xp, kinds, cells = namespace(log_mass), route.roles.tabulated, len(log_mass)
    tables = [b.item.table(*x, route.link) for b, x in zip(kinds, at_nodes, strict=True)]
    bases, rows = ([table[i].reshape(-1, cells) for table in tables] for i in (0, 1))
    if route.gaps:
        table = xp.concatenate([*rows, *bases, log_mass[None]])
    else:
        table = xp.concatenate([*rows, sum((base.sum(0) for base in bases), log_mass)[None]])

    def evaluate(patterns: Array, terms: Array) -> tuple[Array, Array]:
        logs = product(design(patterns, route).T.astype(table.dtype), table)
        if terms is not None:
            logs = _combined(operator.add, logs, terms)
        peak = logs.max(1) if xp is np else jax.lax.stop_gradient(logs.max(1))
        constants = (b.item.constant(answers_to(patterns, b.columns)[0]) for b in kinds)
        shift = sum((x.sum(1) for x in constants if x is not None), peak)
        return shift, xp.exp(logs - peak[:, None])

    return evaluate


def _in_products(at_nodes: list[tuple[Array, Array]], log_mass: Array, route: Route) -> Joint:
    kinds = route.roles.tabulated
    columns = np.concatenate([batch.columns for batch in kinds])
    items, radix = len(columns), max(batch.item.categories for batch in kinds) + route.gaps
    longest = max(int(math.log(_WAYS_IN_A_RUN + 0.5, radix)), 1 + (radix**2 <= _WAYS_IN_A_PAIR))
    runs = math.ceil(items / longest)
    rounds = math.ceil(runs / _RUNS_AT_ONCE)
    runs += -runs % rounds
    length = math.ceil(items / runs)

    # Item j is the (j // runs)-th of run j % runs, and a way to answer a run is a number.
    ways, places = radix**length, radix ** np.arange(length, dtype=np.int32)
    answer = np.arange(ways) // places[:, None, None] % radix
    item = np.arange(length * runs).reshape(length, runs, 1)
    chances, row_of = _chances(at_nodes, route, length * runs, radix)
    table = _product_of_rows(chances, row_of[item, answer].reshape(length, -1))

    # Long patterns are improbable, so their product starts high and has further to fall.
    headroom = min(sum(len(b.columns) * math.log2(b.item.categories) for b in kinds) / 2, 575)
    start = jnp.exp(log_mass + headroom)
    first = ways * np.arange(runs, dtype=np.int32)[:, None]

    def evaluate(patterns: Array, terms: Array) -> tuple[Array, Array]:
        answers = taken(patterns, columns, axis=1)
        if route.gaps:
            answers = jnp.where(answers >= 0, answers, radix - 1)
        widths = [(0, 0, 0), (0, length * runs - items, 0)]
        answers = jax.lax.pad(answers.astype("i4"), np.int32(0), widths)
        rows = (answers.reshape(-1, length, runs) * places[:, None]).sum(1, np.int32).T + first
        if rounds == 1:
            mass = _product_of_rows(table, rows) * start
        else:
            mass = jax.lax.scan(
                lambda mass, rows: (mass * _product_of_rows(table, rows), None),
                jnp.broadcast_to(start, (len(patterns), len(start))),
                rows.reshape(rounds, -1, len(patterns)),
            )[0]
        if terms is None:
            return -headroom, mass
        peak = jax.lax.stop_gradient(terms.max((1, 2)))
        return peak - headroom, _combined(operator.mul, mass, jnp.exp(terms - peak[:, None, None]))

    return evaluate


def _chances(
    at_nodes: list[tuple[Array, Array]], route: Route, items: int, radix: int
) -> tuple[Array, np.ndarray]:
    """P(each category of each item) and a row of ones; and each (item, answer)'s row in that.

    A gap, and an item past the last, get the ones.
    """
    parts, row_of, item, row = [], np.full((items, radix), -1, np.int32), 0, 0
    for batch, arguments in zip(route.roles.tabulated, at_nodes, strict=True):
        count, size = batch.item.categories, len(batch.columns)
        parts.append(batch.item.chances(*arguments, route.link).reshape(count * size, -1))
        row_of[item : item + size, :count] = row + np.arange(count * size).reshape(count, size).T
        item, row = item + size, row + count * size
    chances = jnp.concatenate(parts)
    ones = np.ones((), chances.dtype)
    return jax.lax.pad(chances, ones, [(0, 1, 0), (0, 0, 0)]), row_of % np.int32(row + 1)


def _product_of_rows(table: Array, rows: Array) -> Array:
    """Π_r table[rows[r]]. XLA makes one vectorised loop of it."""
    layout = jax.lax.GatherDimensionNumbers((1,), (0,), (0,))
    size = 1, table.shape[1]
    picks = rows[..., None] if isinstance(rows, np.ndarray) else jnp.unstack(rows[..., None])
    return reduce(
        operator.mul,
        (jax.lax.gather(table, pick, layout, size, mode="promise_in_bounds") for pick in picks),
    )


def _combined(operation: Any, cells: Array, terms: Array) -> Array:
    """`operation` on cells (people, k · nodes) and terms (people, k, nodes or 1)."""
    return operation(cells.reshape(*terms.shape[:2], -1), terms).reshape(cells.shape)


def _columns(array: Array) -> Sequence[Array]:
    return [array[..., r] for r in range(array.shape[-1])]
