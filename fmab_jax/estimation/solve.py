"""A fit from top to bottom: propose, screen, climb, rearrange, refine, report."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.estimation.bfgs import unclimbed
from fmab_jax.estimation.curvature import score_curvature
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.refinement import Problem, Solution, refine, report
from fmab_jax.estimation.rounds import pooled, settled
from fmab_jax.estimation.search import (
    Candidates,
    Search,
    climb,
    collapsed,
    propose,
    rearrange,
    screen,
)
from fmab_jax.model.normalisation import identified
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.units import Units
from fmab_jax.progress import Tick, no_tick
from fmab_jax.specification.nesting import contains, embedded, simpler


class Fitted(NamedTuple):
    """What a larger model needs to know of a smaller one. A `Solution` serves as well."""

    structure: ParameterTable
    params: Params
    log_likelihood: float
    quadrature_error: float


Smaller = Sequence[Sequence[Fitted | Solution]]  # for each sample


def solve(
    plan: Plan, samples: Sequence[Sample], smaller: Smaller | None = None, tick: Tick = no_tick
) -> list[Solution]:
    """Fit every sample, also starting from its `smaller` models.

    Under maximum likelihood, no solution ends below a smaller model that it contains.
    """
    units, smaller = plan.units, smaller or [()] * len(samples)
    gains = [units.log_stretch(sample) for sample in samples]
    standard = [
        [
            Fitted(
                m.structure, units.standard(m.params), m.log_likelihood + gain, m.quadrature_error
            )
            for m in models
        ]
        for models, gain in zip(smaller, gains, strict=True)
    ]
    solutions = _solve(
        plan._replace(units=Units(), scheme="shared"),
        units.standard_samples(samples),
        standard,
        tick,
    )
    return [
        solution._replace(
            plan=solution.plan._replace(units=units),
            params=units.restored(solution.params),
            log_likelihood=solution.log_likelihood - gain,
            finished=solution.finished - gain,
        )
        for solution, gain in zip(solutions, gains, strict=True)
    ]


def steps(plan: Plan) -> int:
    """About how many steps `solve` ticks for one sample."""
    parent = simpler(plan.structure)
    before = 0 if parent is None else steps(plan._replace(structure=parent))
    return before + plan.starts * (plan.starts > plan.finalists) + 2 * plan.finalists


def _solve(plan: Plan, samples: Sequence[Sample], smaller: Smaller, tick: Tick) -> list[Solution]:
    search = Search(plan, samples, tick, turn=0)
    smaller = _with_parent(plan, samples, smaller, tick)
    solutions = _round(search, samples, smaller)
    for turn in range(1, plan.rounds):
        if not (unsure := [i for i, solution in enumerate(solutions) if not settled(solution)]):
            break
        left = [samples[i] for i in unsure]
        fresh = _round(
            Search(plan._replace(start=(), searches=None), left, tick, turn), left, [()] * len(left)
        )
        for i, solution in zip(unsure, fresh, strict=True):
            solutions[i] = pooled(solutions[i], solution)

    for i, (sample, nested) in enumerate(zip(samples, smaller, strict=True)):
        for model in nested if plan.prior is None else ():
            if model.log_likelihood > solutions[i].log_likelihood and contains(
                plan.structure, model.structure
            ):
                solutions[i] = _no_worse_than(_problem(search, sample), model, solutions[i])
    return solutions


def _round(search: Search, samples: Sequence[Sample], smaller: Smaller) -> list[Solution]:
    """Every stage, from one set of starts."""
    plan = search.plan
    searches = {} if plan.searches is None else plan.searches
    if plan.structure in searches:
        candidates, search.set_aside = searches[plan.structure]
    else:
        candidates = propose(search, [[model.params for model in models] for models in smaller])
        candidates = screen(search, candidates, plan.finalists)
    candidates = rearrange(search, climb(search, candidates))
    searches[plan.structure] = candidates, search.set_aside

    solutions = []
    for index, sample in enumerate(samples):
        finalists = candidates.at(np.flatnonzero(candidates.owners == index))
        solution = _without_collapse(search, _problem(search, sample), finalists)
        solutions.append(solution._replace(set_aside=bool(search.set_aside[index])))
    return solutions


def _problem(search: Search, sample: Sample) -> Problem:
    ready = search.objective if search.final and len(search.samples) == 1 else None
    return Problem(search.plan, sample, score_curvature(search.plan, [sample]), ready, search.tick)


def _without_collapse(search: Search, problem: Problem, finalists: Candidates) -> Solution:
    """The best finalist, of those that have not `collapsed` once refined, unless all have."""
    lost = collapsed(search, finalists.climb.vectors, finalists.owners)
    while True:
        finalists = finalists if lost.all() else finalists.at(np.flatnonzero(~lost))
        refined = refine(problem, finalists)
        vectors = refined.climb.vectors  # of the finite finalists, which come first
        lost = collapsed(search, vectors, finalists.owners[: len(vectors)])
        if lost.all() or not lost[refined.best]:
            return report(refined)._replace(collapsed=bool(lost.all()))
        search.set_aside[finalists.owners] = True


def _with_parent(plan: Plan, samples: Sequence[Sample], smaller: Smaller, tick: Tick) -> Smaller:
    """`smaller`, with the fit in which fewer parameters vary, unless it is there already."""
    parent = simpler(plan.structure)
    if (
        parent is None
        or plan.starts == len(plan.start)
        or any(model.structure == parent for model in smaller[0])
    ):
        return smaller
    within = [
        [model for model in models if contains(parent, model.structure)] for models in smaller
    ]
    fits = _solve(plan._replace(structure=parent, start=(), most_starts=0), samples, within, tick)
    return [[*models, fit] for models, fit in zip(smaller, fits, strict=True)]


def _no_worse_than(problem: Problem, model: Fitted | Solution, found: Solution) -> Solution:
    """The climb from a smaller `model` itself, which is better than what the starts `found`.

    If that gains nothing, the answer is the smaller model, with its own log-likelihood.
    """
    params = identified(embedded(model.params, problem.plan.structure), problem.plan.structure)
    vectors, free = problem.plan.lanes([params])
    lane = Candidates(unclimbed(vectors), np.zeros(1, int), free, np.array(["smaller"]))
    solution = report(refine(problem, lane))
    plan = solution.plan._replace(starts=found.plan.starts)
    solution = solution._replace(plan=plan, set_aside=found.set_aside)
    if solution.log_likelihood >= model.log_likelihood:
        return solution
    return solution._replace(
        params=params,
        log_likelihood=model.log_likelihood,
        quadrature_error=max(model.quadrature_error, solution.quadrature_error),
        finished=np.array([model.log_likelihood]),
    )
