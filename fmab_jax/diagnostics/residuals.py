"""The two-way tables of the answers, observed and expected, and their residuals (NumPy)."""

import math
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.diagnostics.margins.crosstab import Crosstab, Part, blocks, crosstab_of, node_model
from fmab_jax.diagnostics.margins.normal_pairs import normal_tables
from fmab_jax.results.record import Record
from fmab_jax.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

LARGE_RESIDUAL = 4.0  # the rule of thumb that the paper follows
_LISTED = 6  # pairs, unless all items have two cells


class Totals(NamedTuple):
    """Σ weight · v vᵀ over people, where v holds their `Crosstab.columns`.

    Two cells of the same item have no meaning in `expected`.
    """

    observed: np.ndarray
    expected: np.ndarray


def bivariate_residuals(fit: Record, data: Data) -> np.ndarray:
    """(O − E)²/E, shaped (p, p, c, c): [j, l, a, b] is for item j in cell a and item l in cell b.

    Each pair uses the people who answered both items. The diagonal is zero, and so are a pair that
    nobody answered and the cells that an item lacks.
    """
    return residuals_of(*pair_tables(fit, data))


def residuals_of(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """`bivariate_residuals`, from the result of `pair_tables`."""
    residuals = (observed - expected) ** 2 / np.maximum(expected, 1e-100)
    residuals[np.diag_indices(len(residuals))] = 0
    return residuals


def pair_tables(fit: Record, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The observed and the expected table of every pair of items, each (p, p, c, c).

    With known groups, each pair's table is that of the group in which it fits worst.
    """
    crosstab = crosstab_of(fit, data)
    return worst_tables(
        tables_of(crosstab, [totals_of(crosstab, part) for part in crosstab.parts])
    )[:2]


def tables_of(crosstab: Crosstab, totals: list[Totals]) -> np.ndarray:
    """(parts, 2, p, p, c, c): the observed and expected tables of each part of the people."""
    exists = np.arange(crosstab.sizes.max()) < crosstab.sizes[:, None]
    places, size = np.flatnonzero(exists), exists.sum()
    tables = np.zeros((len(totals), 2, exists.size, exists.size))
    tables[..., places[:, None], places] = np.array(totals)[..., :size, :size]
    return tables.reshape(-1, 2, *exists.shape, *exists.shape).transpose(0, 1, 2, 4, 3, 5)


def worst_tables(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair, the two tables of the part with the largest residual, and which that is."""
    scores = [np.where(part[0].any((2, 3)), residuals_of(*part).max((2, 3)), -1) for part in tables]
    worst = np.argmax(scores, axis=0)
    first, second = np.indices(worst.shape)
    return tables[worst, 0, first, second], tables[worst, 1, first, second], worst


def largest_residuals(
    crosstab: Crosstab, observed: np.ndarray, expected: np.ndarray, parts: np.ndarray
) -> "pd.DataFrame":
    """The worst cell of the worst pairs; if all items have two cells, the worst pair of each cell.

    The arguments are what `worst_tables` returns.
    """
    import pandas as pd

    first, second = np.nonzero(np.triu(observed.sum((2, 3)), 1))
    residuals, names = residuals_of(observed, expected)[first, second], crosstab.data.item_names
    if is_yes_no := all(batch.item.categories == 2 for batch in crosstab.items):
        chosen = [(residuals[:, a, b].argmax(), a, b) for a, b in np.ndindex(2, 2)]
    else:
        pairs = np.argsort(-residuals.max((1, 2)), kind="stable")[:_LISTED]
        chosen = [(i, *divmod(int(residuals[i].argmax()), residuals.shape[2])) for i in pairs]
    rows = []
    for pair, a, b in chosen:
        j, m = first[pair], second[pair]
        one, other = (a, b) if is_yes_no else (crosstab.labels[j][a], crosstab.labels[m][b])
        values = observed[j, m, a, b], expected[j, m, a, b], residuals[pair, a, b]
        group = crosstab.parts[parts[j, m]].label
        rows.append((f"({one}, {other})", names[j], names[m], *values, group))
    columns = ["response", "first_item", "second_item", "observed", "expected", "residual", "group"]
    shown = slice(-1 if crosstab.data.groups is None else None)
    return pd.DataFrame([row[shown] for row in rows], columns=columns[shown])


@one_blas_thread()
def totals_of(crosstab: Crosstab, part: Part) -> Totals:
    """What the people of `part` answered, and what the model expects of them."""
    p, counts = len(crosstab.items), crosstab.data.counts
    owners = np.repeat(np.arange(p), crosstab.sizes)
    answers = np.concatenate([np.arange(size) for size in crosstab.sizes])
    width = len(owners) + 1 + crosstab.covariates.shape[1]
    observed = np.zeros((width, width))
    for block in blocks(len(part.rows), width):
        rows = part.rows[block]
        v = crosstab.columns(rows) * np.sqrt(counts[rows])
        observed += v @ v.T

    # The answers to the gates that leave each item asked. Few items differ in them.
    allowed = np.ones((p, len(owners)), bool)
    for gate in crosstab.gates:
        closing = (owners == gate.item) & np.isin(answers, gate.answers)
        allowed[np.ix_(gate.skipped, closing)] = False
    expected, owners = _expected(crosstab, part, None), np.pad(owners, (0, width - len(owners)))
    if crosstab.gates:
        routes, route_of = np.unique(allowed, axis=0, return_inverse=True)
        route_of = np.where(np.arange(width) < len(answers), route_of[owners], -1)
        for one, other in combinations_with_replacement(range(len(routes)), 2):
            pairs = np.outer(route_of == one, route_of == other)
            on_route = _expected(crosstab, part, routes[one] & routes[other])
            expected = np.where(pairs | pairs.T, on_route, expected)
    if not crosstab.covariates.size:
        owners[-1] = p
        expected *= answering(crosstab, observed)[np.ix_(owners, owners)]
    return Totals(observed, expected)


def answering(crosstab: Crosstab, observed: np.ndarray) -> np.ndarray:
    """(p + 1, p + 1): the weight of those who answered two items, and last each item alone."""
    starts, size = np.append(0, crosstab.sizes.cumsum()), crosstab.sizes.sum() + 1
    return np.add.reduceat(np.add.reduceat(observed[:size, :size], starts), starts, axis=1)


def correlation_gaps(crosstab: Crosstab, tables: np.ndarray) -> np.ndarray:
    """(parts, p, p): observed less expected correlations of the cells' numbers.

    NaN stands on the diagonal, and for an item that does not vary or whose cells have no order.
    """
    scores = np.arange(tables.shape[-1])

    def deviations(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred = scores - ((margins @ scores) / margins.sum(-1))[..., None]
        varies = (margins > 0).sum(-1) > 1
        return centred, np.where(varies, (margins * centred**2).sum(-1), np.nan)

    with np.errstate(invalid="ignore", divide="ignore"):
        (x, xx), (y, yy) = deviations(tables.sum(-1)), deviations(tables.sum(-2))
        correlations = np.einsum("...ab,...a,...b->...", tables, x, y) / np.sqrt(xx * yy)
    ordered = ~crosstab.nominal
    exists = np.outer(ordered, ordered) & ~np.eye(len(ordered), dtype=bool)
    return np.where(exists, correlations[:, 0] - correlations[:, 1], np.nan)


def root_mean_square(gaps: np.ndarray, sizes: np.ndarray) -> float:
    """Of the `gaps` (parts, p, p) that exist, with each part weighted by its size."""
    weights = sizes[:, None, None] * ~np.isnan(gaps)
    total = weights.sum()
    return math.sqrt((weights * np.nan_to_num(gaps) ** 2).sum() / total) if total else math.nan


def _expected(crosstab: Crosstab, part: Part, allowed: np.ndarray | None) -> np.ndarray:
    """`Totals.expected` among people whose answers lie in the `allowed` cells.

    Without covariates everyone is alike, and it is that of one person who answers everything.
    """
    owners = np.repeat(np.arange(len(crosstab.items)), crosstab.sizes)
    rows, asked = part.rows[:1], np.ones((1, len(crosstab.items)), bool)
    counts: np.ndarray = np.ones(1)
    if crosstab.covariates.size:
        rows, kind = crosstab.kinds(part.rows, crosstab.masks[1][part.rows])
        counts = np.bincount(kind, crosstab.data.counts[part.rows])
        asked = crosstab.patterns[rows] >= 0
    width = len(owners) + 1 + crosstab.covariates.shape[1]
    total = np.zeros((width, width))
    for block in blocks(len(rows), width * len(crosstab.model.means) * len(crosstab.rule.nodes)):
        x = crosstab.covariates[rows[block]]
        model = node_model(crosstab.model, x, part.components)
        masses, chances = crosstab.masses(model), crosstab.all_chances(model)
        if allowed is not None:
            for j in np.unique(owners[~allowed]):
                chances[j] = chances[j] * allowed[owners == j, None, None, None]
                passing = np.maximum(chances[j].sum(0), 1e-300)
                masses, chances[j] = masses * passing, chances[j] / passing
            masses /= masses.sum((1, 2), keepdims=True)
        v = np.ones((width, *masses.shape))
        v[: len(owners)] = np.concatenate(chances)
        v *= np.c_[asked[block][:, owners], np.ones(len(x)), x].T[..., None, None]
        v *= np.sqrt(masses * counts[block, None, None])
        v = v.reshape(width, -1)
        products = v @ v.T
        if crosstab.model.residual_covariances is not None:
            weights = np.zeros((len(x), len(crosstab.model.means)))
            weights[:, part.components] = masses.sum(2) * counts[block, None]
            found = normal_tables(crosstab, node_model(crosstab.model, x), weights, asked[block])
            for pair, table in found.items():
                first, second = (np.flatnonzero(owners == j) for j in pair)
                products[np.ix_(first, second)], products[np.ix_(second, first)] = table, table.T
        total += products
    return total
