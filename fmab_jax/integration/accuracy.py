"""Quadrature that checks itself: double the nodes until two rules agree."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.quadrature import Rule, rule_of_size
from fmab_jax.integration.spherical import CentredRule
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample

Tolerance = Callable[[float], float]  # log-likelihood -> the error allowed in it
RESCORING_SIZE = 512  # centred nodes, for the people whom shared ones miss
_COMMON = 3  # times the median count
_MISSED, _MISSED_BY_USERS_RULE = 1e-3, 1.0  # errors in one person's log-probability


class Integral(NamedTuple):
    """The outcome of `refine`: the last two rules had `size` and 2 · `size` nodes."""

    size: int
    log_likelihood: float  # by the finer rule
    error: float  # estimated for the coarser rule, and so a cautious figure for the finer


def tolerance(log_likelihood: float) -> float:
    """The promised accuracy of a reported log-likelihood."""
    return max(0.01, 1e-6 * abs(log_likelihood))


def coarse_size(factors: int) -> int:
    """Nodes per component that are enough to tell good starts from bad."""
    return {1: 64, 2: 64, 3: 256}.get(factors, 512)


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


def needs_nodes(params: Params) -> bool:
    """Whether the likelihood has an integral that is not in closed form."""
    closed = params.skewness is None and all(item.closed_form for item in params.items)
    return bool(params.covariances.any()) and not closed


def discrepancy(coarse: np.ndarray, fine: np.ndarray) -> float:
    """The error of a sum of terms, one a pattern, estimated from more accurate terms.

    The terms' errors can cancel by chance. The estimate is therefore the larger of their sum and
    of their root sum of squares, which is what the sum would typically be.
    """
    gap = fine - coarse
    return float(max(abs(gap.sum()), np.sqrt((gap**2).sum())))


def missed_by(
    rule: Rule, params: Params, people: Sample, link: str, *, users_rule: bool = False
) -> np.ndarray:
    """Whether each one's posterior lies beyond the shared nodes of `rule`, or falls between them.

    Counts can put it anywhere, and a finer rule then disagrees. Categories bound it, and nodes
    follow continuous answers. A `users_rule` is coarse by choice, so only gross errors count.
    """
    if not needs_nodes(params) or all(item.categories or item.closed_form for item in params.items):
        return np.zeros(len(people.patterns), bool)
    finer = rule_of_size(params.means.shape[1], 2 << (rule.size - 1).bit_length())
    coarse, fine = (posterior(params, people, x, link).log_probabilities for x in (rule, finer))
    return abs(fine - coarse) > (_MISSED_BY_USERS_RULE if users_rule else _MISSED)


class Integrals:
    """One model's log-likelihood on rules of every size, each computed at most once."""

    def __init__(
        self,
        params: Params,
        sample: Sample,
        link: str,
        precision: str = "auto",
        *,
        moving: bool = True,
        rules: Callable[[int], Rule] | None = None,
    ) -> None:
        self.params, self.sample = params, sample
        self._posterior = partial(posterior, link=link, precision=precision, moving=moving)
        self._rule = rules or partial(rule_of_size, params.means.shape[1])
        self._terms: dict[int, np.ndarray] = {}

    def terms_on(self, rule: Rule, rows: Any = slice(None)) -> np.ndarray:
        """Each pattern's count times its log-probability."""
        sample = self.sample.at(rows)
        return sample.counts * self._posterior(self.params, sample, rule).log_probabilities

    def terms(self, size: int) -> np.ndarray:
        """The same on our rule of `size` nodes.

        The errors of centred nodes cancel between patterns, but not between the people of one. So
        patterns that many people share get a finer rule.
        """
        if size not in self._terms:
            self._terms[size] = terms = self.terms_on(rule := self._rule(size))
            counts, centred = self.sample.counts, isinstance(rule, CentredRule)
            if centred and (common := counts > _COMMON * np.median(counts)).any():
                terms[common] = self.terms_on(self._rule(8 * size), common)
        return self._terms[size]

    def refine(self, size: int, largest: int, within: float | Tolerance) -> Integral:
        """Double the rule from `size` until its error is `within` bounds, or up to `largest`."""
        if not needs_nodes(self.params):
            return Integral(size, float(self.terms(1).sum()), 0.0)
        while True:
            value = float(self.terms(2 * size).sum())
            error = discrepancy(self.terms(size), self.terms(2 * size))
            if error <= (within(value) if callable(within) else within) or size >= largest:
                return Integral(size, value, error)
            size *= 2
