"""The two-way margins of the answers, observed and expected, and their residuals (NumPy)."""

from collections.abc import Iterator

import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.params import factored
from fmab_jax.core.quadrature import Rule
from fmab_jax.data import Data
from fmab_jax.estimation.result import Fit, scoring_rule

LARGE_RESIDUAL = 4.0  # the rule of thumb that the paper follows
_CELLS = 2**21  # numbers in one block of work


def bivariate_residuals(fit: Fit, data: Data) -> np.ndarray:
    """(O − E)²/E, shaped (p, p, 2, 2): [j, l, a, b] is for item j = a and item l = b.

    Each pair uses the people who answered both items. The diagonal is zero, and so is a pair that
    nobody answered.
    """
    return residuals_of(*pair_tables(fit, data))


def residuals_of(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """`bivariate_residuals`, from the result of `pair_tables`."""
    residuals = (observed - expected) ** 2 / np.maximum(expected, 1e-100)
    residuals[np.diag_indices(len(residuals))] = 0
    return residuals


def pair_tables(fit: Fit, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The observed and the expected 2 × 2 table of every pair of items, each (p, p, 2, 2)."""
    p = len(fit.item_names)
    observed, chances = np.zeros((2, 2 * p, 2 * p))
    for rows in blocks(len(data.counts), 2 * p):
        answers = np.hstack([data.patterns[rows] == 0, data.patterns[rows] == 1]).astype(float)
        observed += (answers.T * data.counts[rows]) @ answers
    predictors, masses = at_nodes(fit, scoring_rule(fit))
    for rows in blocks(len(masses), 2 * p):
        both = bernoulli.probability(np.hstack([-predictors[rows], predictors[rows]]), fit.link)
        chances += (both.T * masses[rows]) @ both
    observed, chances = (x.reshape(2, p, 2, p).transpose(1, 3, 0, 2) for x in (observed, chances))
    return observed, chances * observed.sum((2, 3), keepdims=True)


def at_nodes(fit: Fit, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """The items' linear predictors (k · nodes, p), and the mass of each component's each node."""
    model = factored(fit.params)
    factors = model.means[:, None] + rule.nodes @ model.roots.mT
    masses = np.exp(model.log_weights[:, None] + rule.log_weights).ravel()
    predictors = model.intercepts + factors.reshape(len(masses), -1) @ model.loadings.T
    return predictors, masses / masses.sum()


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cut a table of `rows` × `width` numbers into pieces of bounded size."""
    step = max(_CELLS // width, 1)
    return (slice(start, start + step) for start in range(0, rows, step))
