"""From the finalists to the answer: refit on finer nodes until the integral can be trusted."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from fmab_jax.core import accuracy
from fmab_jax.core.params import Params, identified
from fmab_jax.core.posterior import posterior
from fmab_jax.core.prior import log_prior, penalty_of
from fmab_jax.errors import ModelError
from fmab_jax.estimation.finish import Climb, Curvature, Status, maximise
from fmab_jax.estimation.objective import Objective, Sample
from fmab_jax.estimation.search import Plan, shortlist
from fmab_jax.estimation.starts import embedded
from fmab_jax.progress import Tick, no_tick

_EVALUATIONS = 500
_GEM_ROUNDS, _GEM_ROUND = 100, 50
_GEM_TOLERANCE = 1e-3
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
        if not len(lanes):
            raise ModelError(
                "No start gave a finite likelihood. Check the weights, or try a smaller model."
            )
        polisher = _Polisher(plan, sample, partial(curvature, index), tick)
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

    def __init__(self, plan: Plan, sample: Sample, curvature: Curvature, tick: Tick) -> None:
        self.plan, self.sample, self.curvature, self.tick = plan, sample, curvature, tick
        self.structure, self.penalty = plan.structure, penalty_of(plan.prior)
        q, cells = self.structure.factors, len(sample.counts) * self.structure.components
        self.largest = min(accuracy.largest_size(q, cells, _WORKING_BUDGET), 2**15)
        self.largest_check = accuracy.largest_size(q, cells, _CHECKING_BUDGET)
        self.adaptive = plan.points is None and self.structure.n_roots > 0

    def run(self, finalists: Climb, free: np.ndarray) -> Solution:
        # Starts that met on the coarse nodes would go the rest of the way together.
        close = 2e-3 + 3e-7 * abs(finalists.values[0])
        first = np.flatnonzero(np.diff(finalists.values, prepend=np.inf) < -close)
        copies = np.diff(first, append=len(free))
        climb, free = finalists.at(first), free[first]

        size = accuracy.usual_size(self.structure.factors) if self.structure.n_roots else 1
        check = self._needs(climb.vectors[0], size)
        lanes = np.arange(len(free))
        while True:
            size = check.size if check else size
            moved = self._climb(size, climb.vectors[lanes], free[lanes])
            for field, values in zip(climb, moved, strict=True):
                field[lanes] = values
            best = lanes[moved.values.argmax()]
            check = self._needs(climb.vectors[best], size)
            if check is None or check.size == size:
                return self._solution(climb, copies, best, size, check)
            lanes = np.flatnonzero(climb.values >= climb.values[best] - 1 - 3 * check.first_error)

    def no_worse_than(self, model: Fitted) -> Solution:
        """The climb from a smaller `model` itself, which is a point of this one.

        If that gains nothing, the answer is the smaller model, with its own log-likelihood.
        """
        params = identified(
            embedded(model.params, self.structure), correlated=self.structure.correlated
        )
        vectors, free = self.plan.lanes([params])
        solution = self.run(Climb(vectors, np.zeros(1), np.zeros(1), np.zeros(1, int)), free)
        if solution.log_likelihood >= model.log_likelihood:
            return solution
        return solution._replace(
            params=params,
            log_likelihood=model.log_likelihood,
            quadrature_error=max(model.quadrature_error, solution.quadrature_error),
            finished=np.array([model.log_likelihood]),
        )

    def _needs(self, vector: np.ndarray, size: int) -> accuracy.Integral | None:
        """The rule to optimise on next, if we are the ones to choose it.

        Coarse nodes can lure a model to steep loadings, so it gets at most two doublings at a time.
        """
        if not self.adaptive:
            return None
        params = self.structure.params(vector)
        return self._refine(params, size, min(4 * size, self.largest), accuracy.working_tolerance)

    def _solution(
        self,
        climb: Climb,
        copies: np.ndarray,
        best: int,
        size: int,
        check: accuracy.Integral | None,
    ) -> Solution:
        structure, plan = self.structure, self.plan
        params = identified(structure.params(climb.vectors[best]), correlated=structure.correlated)
        if check and structure.factors == 1 and check.error <= _half_promise(check.log_likelihood):
            final = check  # one factor has no rotation that could change the integral
        else:
            final = self._refine(params, size, self.largest_check, _half_promise)
        value, error = final.log_likelihood, final.error
        if plan.points is not None and size > 1:
            patterns, counts = self.sample
            fixed = posterior(
                params, patterns, plan.rule(size), structure.link, precision=plan.precision
            )
            value = float(counts @ fixed.log_probabilities)
            error += abs(value - final.log_likelihood)

        priors = [log_prior(structure.unpack(v), self.penalty, structure) for v in climb.vectors]
        finished = climb.values - np.array(priors)
        order = np.argsort(-climb.values, kind="stable")
        working_error = check.error if check else 0.0
        tied = climb.values >= climb.values[best] - max(accuracy.tolerance(value), working_error)
        return Solution(
            params=params,
            log_likelihood=value,
            quadrature_error=error,
            working_error=working_error,
            nodes=len(plan.rule(size).nodes),
            scoring_nodes=1 if size == 1 else min(2 * final.size, 2**15),
            status=Status(climb.status[best]),
            gradient=float(climb.gradients[best]),
            finished=np.repeat((finished + (value - finished[best]))[order], copies[order]),
            at_best=int(copies[tied].sum()),
        )

    def _refine(
        self, params: Params, size: int, largest: int, within: accuracy.Tolerance
    ) -> accuracy.Integral:
        return accuracy.refine(
            params,
            *self.sample,
            self.structure.link,
            size=size,
            largest=largest,
            within=within,
            precision=self.plan.precision,
        )

    def _climb(self, size: int, vectors: np.ndarray, free: np.ndarray) -> Climb:
        plan, owners = self.plan, np.zeros(len(vectors), int)
        objective = Objective(
            self.structure,
            [self.sample],
            plan.rule(size),
            self.penalty,
            lanes=1,
            precision=plan.precision,
        )
        finish = partial(
            maximise, objective, self.curvature, owners=owners, free=plan.entries(free)
        )
        if plan.method != "gem":
            return finish(vectors, evaluations=_EVALUATIONS, tick=self.tick)
        vectors, live = vectors.copy(), np.arange(len(vectors))
        previous = np.full(len(vectors), -np.inf)
        for _ in range(_GEM_ROUNDS):
            vectors[live] = objective.gem(vectors[live], owners[live], free[live], _GEM_ROUND)
            climb = finish(vectors, evaluations=0, tolerance=_GEM_TOLERANCE)
            live = np.flatnonzero(np.abs(climb.values - previous) > 1e-5)
            previous = climb.values
            if not len(live):
                break
        self.tick(len(vectors))
        return climb


def _half_promise(log_likelihood: float) -> float:
    """An estimate of error is itself uncertain, so it must meet the promise twice over."""
    return accuracy.tolerance(log_likelihood) / 2
