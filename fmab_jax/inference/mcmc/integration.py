"""Choosing the sampler's quadrature, and checking it on the draws.

An error in the log-likelihood that is the same at every draw leaves the posterior as it is. What
distorts it is the error's standard deviation over the draws: no posterior mean moves by more than
about that many of its own standard deviations.
"""

from collections.abc import Sequence

import numpy as np

from fmab_jax.core.accuracy import largest_size, refine, tolerance, usual_size
from fmab_jax.core.params import Params
from fmab_jax.core.posterior import posterior
from fmab_jax.core.quadrature import Rule, rule_of_size
from fmab_jax.estimation.objective import Sample
from fmab_jax.estimation.search import Plan

AIM, LIMIT = 0.1, 0.25  # the distortion that a rule is chosen for, and the most that is accepted
CHECKED_DRAWS = 48
_CELLS = 2**25  # pattern × node cells in one gradient, past which the rule is not refined


def first_size(plan: Plan, sample: Sample, mode: Params) -> int:
    """The smallest rule that is accurate for items somewhat steeper than at the mode."""
    n = max(sample.counts.sum(), 300)
    steeper = mode._replace(loadings=mode.loadings * (1 + 5 / np.sqrt(n)))
    least = max(32, usual_size(plan.structure.factors) // 4)
    return _refined(plan, sample, steeper, least, 0.3 * AIM * np.sqrt(n / 300))


def scoring_size(plan: Plan, sample: Sample, draws: Sequence[Params], size: int) -> int:
    """The rule for each person's log-likelihood, where a constant error matters too.

    It is checked on draws, because some of them are much steeper than the mode.
    """
    if not plan.structure.n_roots:
        return 1
    size = max(size, usual_size(plan.structure.factors))
    for draw in draws:
        size = _refined(plan, sample, draw, size, max(0.05, tolerance(sample.counts.sum())))
    return size


def checked_size(
    plan: Plan, sample: Sample, draws: Sequence[Params], size: int, within: float
) -> tuple[int, float]:
    """The first size from `size` on whose distortion is `within` bounds, and that distortion.

    A rule that the user fixed is only measured, and none grows past the node budget.
    """
    q = plan.structure.factors
    if not plan.structure.n_roots:
        return size, 0.0

    def totals(rule: Rule) -> np.ndarray:
        options = sample.patterns, rule, plan.structure.link
        each = (posterior(draw, *options, precision=plan.precision)[0] for draw in draws)
        return np.array([sample.counts @ terms for terms in each])

    rule = plan.rule(size)
    coarse = totals(rule)
    while True:
        finer = 2 * size if plan.points is None else max(4 * size, 2 * len(rule.nodes))
        fine = totals(rule_of_size(q, 1 << (finer - 1).bit_length()))
        distortion = float((fine - coarse).std())
        if distortion <= within or plan.points is not None or size >= _largest(plan, sample):
            return size, distortion
        size, coarse = 2 * size, fine


def _refined(plan: Plan, sample: Sample, params: Params, size: int, within: float) -> int:
    return refine(
        params,
        *sample,
        plan.structure.link,
        size=size,
        largest=_largest(plan, sample),
        within=within,
        precision=plan.precision,
    ).size


def _largest(plan: Plan, sample: Sample) -> int:
    cells = len(sample.counts) * plan.structure.components
    return largest_size(plan.structure.factors, cells, _CELLS)
