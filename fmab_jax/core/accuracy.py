"""Quadrature that checks itself: double the nodes until two rules agree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmab_jax.core.params import Params
from fmab_jax.core.posterior import posterior
from fmab_jax.core.quadrature import rule_of_size

Tolerance = Callable[[float], float]  # log-likelihood -> the error allowed in it


class Integral(NamedTuple):
    """The outcome of `refine`: the last two rules had `size` and 2 · `size` nodes."""

    size: int
    log_likelihood: float  # by the finer rule
    error: float  # estimated for the coarser rule, and so a cautious figure for the finer
    first_error: float  # the same for the rule that `refine` began with


def tolerance(log_likelihood: float) -> float:
    """The promised accuracy of a reported log-likelihood."""
    return max(0.01, 1e-6 * abs(log_likelihood))


def working_tolerance(log_likelihood: float) -> float:
    """The error allowed in the rule that is optimised. It moves the optimum only to second order."""
    return max(0.02, min(tolerance(log_likelihood), 0.5))


def coarse_size(factors: int) -> int:
    """Nodes per component that are enough to tell good starts from bad."""
    return {1: 32, 2: 64, 3: 256}.get(factors, 512)


def usual_size(factors: int) -> int:
    """Nodes per component that are enough for most data, and the fewest that a fit ends on."""
    return {1: 64, 2: 256, 3: 1024}.get(factors, 2048)


def generous_size(factors: int) -> int:
    """Nodes per component where the rule cannot be checked against data."""
    return {1: 256, 2: 4096, 3: 16384}.get(factors, 32768)


def largest_size(factors: int, cells_per_node: int, budget: float) -> int:
    """The largest rule with which one pass touches at most `budget` pattern × node cells."""
    affordable = 2 ** int(np.log2(max(budget / cells_per_node, 1)))
    least = min(4 * usual_size(factors), 4096)
    return min(max(affordable, least), {1: 1024, 2: 2**16}.get(factors, 2**18))


def refine(
    params: Params,
    patterns: np.ndarray,
    counts: np.ndarray,
    link: str,
    *,
    size: int,
    largest: int,
    within: float | Tolerance,
    precision: str = "auto",
) -> Integral:
    """Double the rule from `size` until its error is `within` bounds or it has `largest` nodes.

    The patterns' errors can cancel by chance in their sum. The estimate is therefore the larger
    of that sum and of their root sum of squares, which is what the sum would typically be.
    """

    def terms(size: int) -> np.ndarray:
        rule = rule_of_size(params.loadings.shape[1], size)
        return counts * posterior(params, patterns, rule, link, precision=precision)[0]

    first = coarse = terms(size)
    if not params.covariances.any():
        return Integral(size, float(first.sum()), 0.0, 0.0)
    while True:
        fine = terms(2 * size)
        error, first_error = (
            float(max(abs(gap.sum()), np.sqrt((gap**2).sum())))
            for gap in (fine - coarse, fine - first)
        )
        if error <= (within(fine.sum()) if callable(within) else within) or size >= largest:
            return Integral(size, float(fine.sum()), error, first_error)
        size, coarse = 2 * size, fine
