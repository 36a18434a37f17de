"""From the finalists to the answer: refit on finer nodes until the integral can be trusted."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from fmab_jax.core import accuracy
from fmab_jax.core.params import Params, identified
from fmab_jax.core.prior import log_prior, penalty_of
from fmab_jax.errors import ModelError
from fmab_jax.estimation.finish import (
    GRADIENT_TOLERANCE,
    RANKING_TOLERANCE,
    Climb,
    Curvature,
    Status,
    maximise,
    unclimbed,
)
from fmab_jax.estimation.objective import Objective, Sample
from fmab_jax.estimation.search import Plan, shortlist
from fmab_jax.estimation.starts import embedded
from fmab_jax.progress import Tick, no_tick

_EVALUATIONS = 500
_GEM_ROUNDS, _GEM_ROUND = 100, 50
# Pattern × node cells in one pass: of the optimiser, and of the check of its answer.
_WORKING_BUDGET, _CHECKING_BUDGET = 5e7, 6e8


class Fitted(Protocol):
    """What a `Solution` and a `Fit` have in common."""

    @property
    def params(self) -> Params: ...
    @property
    def log_likelihood(self) -> float: ...
    @property
    def quadrature_error(self) -> float: ...


class Solution(NamedTuple):
    """The best model of one sample, and how it was reached."""

    params: Params
    log_likelihood: float
    quadrature_error: float
    working_error: float  # of the rule that the optimiser used
    nodes: int  # per component, in that rule
    scoring_nodes: int  # per component, in the rule that the check found accurate
    status: Status
    gradient: float
    finished: np.ndarray  # the finalists' log-likelihoods, best first
    at_best: int


class _Check(NamedTuple):
    """The verdict on the rule that was optimised."""

    ladder: accuracy.Ladder  # of the model as it is reported
    value: float
    error: float


def solve(
    plan: Plan,
    samples: Sequence[Sample],
    smaller: Sequence[Sequence[Fitted]] | None = None,
    tick: Tick = no_tick,
) -> list[Solution]:
    """Fit every sample, also starting from its `smaller` models, which this one must contain."""
    smaller = smaller or [()] * len(samples)
    found = shortlist(plan, samples, [[m.params for m in own] for own in smaller], tick)

    def curvature(index: int, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
        return found.curvature(vectors, owners + index)

    solutions = []
    for index, (sample, nested) in enumerate(zip(samples, smaller, strict=True)):
        lanes = np.flatnonzero((found.owners == index) & np.isfinite(found.climb.values))
        _require_finite(found.climb.values[lanes])
        polisher = _Polisher(plan, sample, partial(curvature, index), found.objective, tick)
        solution = polisher.run(found.climb.at(lanes), found.free[lanes])
        for model in nested if plan.prior is None else ():
            if model.log_likelihood > solution.log_likelihood:
                solution = polisher.no_worse_than(model)
        solutions.append(solution)
    return solutions


def steps(plan: Plan) -> int:
    """About how many steps `solve` ticks for one sample."""
    return plan.starts * (plan.starts > plan.finalists) + 2 * plan.finalists


class _Polisher:
    """Takes one sample's finalists up the ladder of rules."""

    def __init__(
        self, plan: Plan, sample: Sample, curvature: Curvature, screen: Objective | None, tick: Tick
    ) -> None:
        self.screen = screen
        self.plan, self.sample, self.curvature, self.tick = plan, sample, curvature, tick
        self.structure, self.penalty = plan.structure, penalty_of(plan.prior)
        q, cells = self.structure.factors, len(sample.counts) * self.structure.components
        self.largest = min(accuracy.largest_size(q, cells, _WORKING_BUDGET), 2**15)
        self.largest_check = accuracy.largest_size(q, cells, _CHECKING_BUDGET)
        self.adaptive = plan.points is None and self.structure.n_roots > 0

    def run(self, finalists: Climb, free: np.ndarray) -> Solution:
        climb, copies = finalists, np.ones(len(free), dtype=int)
        lanes = _distinct(climb.values, np.arange(len(free)), copies)
        climb = climb._replace(values=np.full(len(free), -np.inf))  # none is on our rule yet
        if not climb.inverses.size:
            climb = climb._replace(inverses=np.zeros((len(free), *2 * climb.vectors.shape[1:])))
        size = accuracy.usual_size(self.structure.factors) if self.structure.n_roots else 1
        while True:
            moved = self._climb(size, climb.at(lanes), free[lanes])
            _require_finite(moved.values)
            climb.put(lanes, moved)
            best = lanes[moved.values.argmax()]
            check = self._check(climb.vectors[best], size)
            enough = check.error <= self._allowed(check.value)
            if enough or not self.adaptive or size >= self.largest:
                return self._solution(climb, copies, best, size, check)
            size = self._next_size(check.ladder, size)
            rivals = np.flatnonzero(climb.values >= climb.values[best] - 0.3 - 3 * check.error)
            lanes = _distinct(climb.values, rivals[copies[rivals] > 0], copies)

    def no_worse_than(self, model: Fitted) -> Solution:
        """The climb from a smaller `model` itself, which is a point of this one.

        If that gains nothing, the answer is the smaller model, with its own log-likelihood.
        """
        params = identified(
            embedded(model.params, self.structure), correlated=self.structure.correlated
        )
        vectors, free = self.plan.lanes([params])
        solution = self.run(unclimbed(vectors), free)
        if solution.log_likelihood >= model.log_likelihood:
            return solution
        return solution._replace(
            params=params,
            log_likelihood=model.log_likelihood,
            quadrature_error=max(model.quadrature_error, solution.quadrature_error),
            finished=np.array([model.log_likelihood]),
        )

    def _ladder(self, params: Params) -> accuracy.Ladder:
        return accuracy.Ladder(params, *self.sample, self.structure.link, self.plan.precision)

    def _next_size(self, ladder: accuracy.Ladder, size: int) -> int:
        """The rule to optimise on next.

        Coarse nodes can lure a model to steep loadings, so it gets at most two doublings at a time.
        """
        if 4 * size > self.largest:
            return 2 * size
        doubled = ladder.refine(2 * size, 2 * size, 0.0)
        return size * (2 if doubled.error <= self._allowed(doubled.log_likelihood) else 4)

    def _allowed(self, log_likelihood: float) -> float:
        """The error allowed in the rule that is optimised; what it costs in fit is its square.

        One component gets more, because it has no flat directions for the error to push along.
        """
        least = 0.02 if self.structure.components > 1 else 0.25
        return max(least, min(accuracy.tolerance(log_likelihood), 0.5))

    def _check(self, vector: np.ndarray, size: int) -> _Check:
        """Compare the optimised rule with one twice its size, on the model as it is reported."""
        working = self.structure.params(vector)
        ladder = self._ladder(identified(working, correlated=self.structure.correlated))
        if not self.adaptive:
            return _Check(ladder, float(ladder.terms_on(self.plan.rule(size)).sum()), 0.0)
        # Reporting rotates the factors, and so the nodes, unless there is only one.
        coarse = ladder if self.structure.factors == 1 else self._ladder(working)
        fine = ladder.terms(2 * size)
        return _Check(ladder, float(fine.sum()), accuracy.discrepancy(coarse.terms(size), fine))

    def _solution(
        self, climb: Climb, copies: np.ndarray, best: int, size: int, check: _Check
    ) -> Solution:
        structure, plan = self.structure, self.plan
        final = accuracy.Integral(size, check.value, check.error)
        if self.adaptive and check.error > _half_promise(check.value) and size < self.largest_check:
            final = check.ladder.refine(2 * size, self.largest_check, _half_promise)
        elif not self.adaptive and size > 1:  # the value is the user's rule's; its error is ours
            true = check.ladder.refine(size, self.largest_check, _half_promise)
            final = final._replace(error=abs(check.value - true.log_likelihood) + true.error)
        value = final.log_likelihood

        priors = [log_prior(structure.unpack(v), self.penalty, structure) for v in climb.vectors]
        finished = climb.values - np.array(priors)
        order = np.argsort(-climb.values, kind="stable")
        tied = climb.values >= climb.values[best] - 2 * accuracy.tolerance(value) - check.error
        return Solution(
            params=check.ladder.params,
            log_likelihood=value,
            quadrature_error=final.error,
            working_error=check.error,
            nodes=len(plan.rule(size).nodes),
            scoring_nodes=1 if size == 1 else min(2 * final.size, 2**15),
            status=Status(climb.status[best]),
            gradient=float(climb.gradients[best]),
            finished=np.repeat((finished + (value - finished[best]))[order], copies[order]),
            at_best=int(copies[tied].sum()),
        )

    def _race(self, objective: Objective, start: Climb, entries: np.ndarray) -> Climb:
        """Climb far enough to rank the lanes, and then take the leader to the very top."""

        def run(start: Climb, entries: np.ndarray, tolerance: float, tick: Tick) -> Climb:
            return maximise(
                objective,
                self.curvature,
                start.vectors,
                np.zeros(len(entries), int),
                entries,
                evaluations=_EVALUATIONS,
                tolerance=tolerance,
                inverses=start.inverses,
                keep=True,
                tick=tick,
            )

        if len(entries) == 1:
            return run(start, entries, GRADIENT_TOLERANCE, self.tick)
        climb = run(start, entries, RANKING_TOLERANCE, self.tick)
        leader = np.array([climb.values.argmax()])
        climb.put(leader, run(climb.at(leader), entries[leader], GRADIENT_TOLERANCE, no_tick))
        return climb

    def _climb(self, size: int, start: Climb, free: np.ndarray) -> Climb:
        plan, vectors, owners = self.plan, start.vectors, np.zeros(len(free), int)
        rule, objective = plan.rule(size), self.screen
        if objective is None or objective.rule is not rule:
            objective = Objective(
                self.structure, [self.sample], rule, self.penalty, lanes=1, precision=plan.precision
            )
        if plan.method != "gem":
            return self._race(objective, start, plan.entries(free))
        vectors, live = vectors.copy(), np.arange(len(vectors))
        previous = np.full(len(vectors), -np.inf)
        for _ in range(_GEM_ROUNDS):
            vectors[live] = objective.gem(vectors[live], owners[live], free[live], _GEM_ROUND)
            climb = maximise(
                objective,
                self.curvature,
                vectors,
                owners,
                plan.entries(free),
                evaluations=0,
                tolerance=RANKING_TOLERANCE,
                keep=True,
            )
            live = np.flatnonzero(np.abs(climb.values - previous) > 1e-5)
            previous = climb.values
            if not len(live):
                break
        self.tick(len(vectors))
        return climb


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).any():
        raise ModelError(
            "No start gave a finite likelihood. Check the weights, or try a smaller model."
        )


def _distinct(values: np.ndarray, lanes: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """One of `lanes` for each value, best first; it takes over the `copies` of the others.

    Starts that have met would go the rest of the way together.
    """
    lanes = lanes[np.argsort(-values[lanes], kind="stable")]
    close = 2e-3 + 3e-7 * abs(values[lanes[0]])
    first = np.flatnonzero(np.diff(values[lanes], prepend=np.inf) < -close)
    merged = np.add.reduceat(copies[lanes], first)
    copies[lanes] = 0
    copies[lanes[first]] = merged
    return lanes[first]


def _half_promise(log_likelihood: float) -> float:
    """An estimate of error is itself uncertain, so it must meet the promise twice over."""
    return accuracy.tolerance(log_likelihood) / 2
