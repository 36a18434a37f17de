"""Choosing the sampler's quadrature, and checking it on the draws, all in standard units.

An error in the log-likelihood that is the same at every draw leaves the posterior as it is. What
distorts it is the error's standard deviation over the draws: no posterior mean moves by more than
about that many of its own standard deviations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.estimation.plan import Plan
from fmab_jax.integration.accuracy import Integrals, largest_size, tolerance, usual_size
from fmab_jax.integration.quadrature import Rule, rule_of_size
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample

AIM, LIMIT = 0.1, 0.25  # the distortion that a rule is chosen for, and the most that is accepted
CHECKED_DRAWS = 48
_CELLS = 2**25  # pattern × node cells in one gradient, past which the rule is not refined


class NodeChoice(NamedTuple):
    """How the chains should integrate, and how far that distorts the posterior."""

    size: int
    moving: bool  # as in `Plan`
    distortion: float


def first_size(plan: Plan, sample: Sample, mode: Params) -> int:
    """The smallest rule that is accurate for items somewhat steeper than at the mode."""
    if not plan.structure.needs_nodes:
        return 1
    n = max(sample.counts.sum(), 300)
    steeper = mode._replace(loadings=mode.loadings * (1 + 5 / np.sqrt(n)))
    least = max(32, usual_size(plan.structure.factors) // 4)
    return _refined(plan, sample, steeper, least, 0.3 * AIM * np.sqrt(n / 300))


def scoring_size(plan: Plan, sample: Sample, draws: Sequence[Params], size: int) -> int:
    """The rule for each person's log-likelihood, where a constant error matters too.

    It is checked on draws, because some of them are much steeper than the mode.
    """
    if not plan.structure.needs_nodes:
        return 1
    size = max(size, usual_size(plan.structure.factors))
    for draw in draws:
        size = _refined(plan, sample, draw, size, max(0.05, tolerance(sample.counts.sum())))
    return size


def checked_size(
    plan: Plan, sample: Sample, draws: Sequence[Params], size: int, within: float
) -> NodeChoice:
    """The first size from `size` on whose distortion is `within` bounds.

    A rule that the user fixed is only measured, and none grows past the node budget. Where factor
    effects reweight shared nodes, they move them instead if the draws show that they must.
    """
    q = plan.structure.factors
    if not plan.structure.needs_nodes:
        return NodeChoice(size, plan.moving, 0.0)

    def totals(plan: Plan, rule: Rule) -> np.ndarray:
        return np.array([_integrals(plan, sample, draw).terms_on(rule).sum() for draw in draws])

    reweighting: np.ndarray | float = 0.0  # the error that no more nodes would show
    if plan.structure.factors_on and not plan.route.moving:
        moving, rule = plan._replace(moving=True), rule_of_size(q, max(size, usual_size(q)))
        reweighting = totals(moving, rule) - totals(plan, rule)
        if np.std(reweighting) > within / 2:
            plan, reweighting = moving, 0.0
    rule = plan.rule(size)
    coarse = totals(plan, rule)
    while True:
        finer = 2 * size if plan.points is None else max(4 * size, 2 * len(rule.nodes))
        fine = totals(plan, rule_of_size(q, 1 << (finer - 1).bit_length()))
        distortion = float((fine + reweighting - coarse).std())
        if distortion <= within or plan.points is not None or size >= _largest(plan, sample):
            return NodeChoice(size, plan.moving, distortion)
        size, coarse = 2 * size, fine


def _integrals(plan: Plan, sample: Sample, params: Params) -> Integrals:
    return Integrals(params, sample, plan.structure.link, plan.precision, moving=plan.moving)


def _refined(plan: Plan, sample: Sample, params: Params, size: int, within: float) -> int:
    return _integrals(plan, sample, params).refine(size, _largest(plan, sample), within).size


def _largest(plan: Plan, sample: Sample) -> int:
    cells = len(sample.counts) * plan.structure.components * plan.route.cost
    return largest_size(plan.structure.factors, cells, _CELLS)
