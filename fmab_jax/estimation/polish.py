"""From the finalists to the answer: refit on finer nodes until the integral can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.core import accuracy
from fmab_jax.core.params import Params, identified
from fmab_jax.core.posterior import posterior
from fmab_jax.core.prior import log_prior, penalty_of
from fmab_jax.errors import ModelError
from fmab_jax.estimation.finish import Climb, Curvature, Status, maximise
from fmab_jax.estimation.objective import Objective, Sample
from fmab_jax.estimation.search import Plan, shortlist
from fmab_jax.progress import Tick, no_tick

_EVALUATIONS = 500
_GEM_ROUNDS, _GEM_ROUND = 100, 50
_GEM_TOLERANCE = 1e-3
# Pattern × node cells in one pass: of the optimiser, and of the check of its answer.
_WORKING_BUDGET, _CHECKING_BUDGET = 5e7, 1.1e9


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
    smaller: Sequence[Sequence[Params]] | None = None,
    tick: Tick = no_tick,
) -> list[Solution]:
    """Fit every sample. `tick` is called for about `steps(plan)` steps a sample."""
    found = shortlist(plan, samples, smaller or [()] * len(samples), tick)
    solutions = []
    for index, sample in enumerate(samples):
        lanes = np.flatnonzero((found.owners == index) & np.isfinite(found.climb.values))
        if not len(lanes):
            raise ModelError(
                "No start gave a finite likelihood. Check the weights, or try a smaller model."
            )

        def curvature(vectors: np.ndarray, owners: np.ndarray, index: int = index) -> np.ndarray:
            return found.curvature(vectors, owners + index)

        polisher = _Polisher(plan, sample, curvature, tick)
        solutions.append(polisher.run(found.climb.at(lanes), found.free[lanes]))
    return solutions


def steps(plan: Plan) -> int:
    """The length of a progress bar for one sample."""
    return plan.starts * (plan.starts > plan.finalists) + 2 * plan.finalists


class _Polisher:
    """Takes one sample's finalists up the ladder of rules."""

    def __init__(self, plan: Plan, sample: Sample, curvature: Curvature, tick: Tick) -> None:
        self.plan, self.sample, self.curvature, self.tick = plan, sample, curvature, tick
        self.structure, self.penalty = plan.structure, penalty_of(plan.prior)
        q, cells = self.structure.factors, len(sample.counts) * self.structure.components
        self.largest = min(accuracy.largest_size(q, cells, _WORKING_BUDGET), 2**15)
        self.largest_check = max(
            accuracy.largest_size(q, cells, _CHECKING_BUDGET / 2), self.largest
        )

    def run(self, finalists: Climb, free: np.ndarray) -> Solution:
        plan, q = self.plan, self.structure.factors
        # Starts that met on the coarse nodes would go the rest of the way together.
        close = 2e-3 + 3e-7 * abs(finalists.values[0])
        first = np.flatnonzero(np.diff(finalists.values, prepend=np.inf) < -close)
        copies = np.diff(first, append=len(free))
        climb, free = finalists.at(first), free[first]
        climb.values[:] = 0  # all are in the running until they have met on the full data

        size = accuracy.usual_size(q) if self.structure.n_roots else 1
        promise = accuracy.tolerance(
            self._objective(size)(climb.vectors[:1], np.zeros(1, int))[0][0]
        )
        adaptive = plan.points is None and size > 1
        enough = max(0.02, min(promise, 0.5))
        margin = np.inf
        if adaptive:  # coarse nodes can mislead a start, so its needs are trusted only so far
            size = self._check(climb.vectors[0], size, min(4 * size, self.largest), enough).size
        while True:
            lanes = np.flatnonzero(climb.values >= climb.values.max() - margin)
            moved = self._climb(size, climb.vectors[lanes], free[lanes])
            for field, values in zip(climb, moved, strict=True):
                field[lanes] = values
            best = lanes[moved.values.argmax()]
            if not adaptive:
                break
            check = self._check(climb.vectors[best], size, min(4 * size, self.largest), enough)
            if check.size == size:
                break
            size, margin = check.size, 1 + 3 * check.first_error

        params = identified(
            self.structure.params(climb.vectors[best]), correlated=self.structure.correlated
        )
        if adaptive and q == 1 and check.error <= promise / 2:
            final = check  # one factor has no rotation that could change the integral
        else:
            final = self._check(params, size, self.largest_check, promise / 2)
        priors = [
            log_prior(self.structure.unpack(v), self.penalty, self.structure) for v in climb[0]
        ]
        finished = climb.values - np.array(priors)
        value, error = final.log_likelihood, final.error
        if plan.points is not None and size > 1:
            value = self._on_fixed_rule(params)
            error = abs(value - final.log_likelihood) + final.error
        order = np.argsort(-climb.values, kind="stable")
        working_error = check.error if adaptive else 0.0
        tied = climb.values >= climb.values[best] - max(promise, working_error)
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

    def _objective(self, size: int) -> Objective:
        rule, precision = self.plan.rule(size), self.plan.precision
        return Objective(
            self.structure, [self.sample], rule, self.penalty, lanes=1, precision=precision
        )

    def _check(
        self, model: Params | np.ndarray, size: int, largest: int, within: float
    ) -> accuracy.Integral:
        params = model if isinstance(model, Params) else self.structure.params(model)
        if not self.structure.n_roots:
            params = params._replace(covariances=0 * params.covariances)
        return accuracy.refine(
            params,
            *self.sample,
            self.structure.link,
            size=size,
            largest=largest,
            within=within,
            precision=self.plan.precision,
        )

    def _on_fixed_rule(self, params: Params) -> float:
        patterns, counts = self.sample
        rule, link = self.plan.rule(0), self.structure.link
        return float(
            counts @ posterior(params, patterns, rule, link, precision=self.plan.precision)[0]
        )

    def _climb(self, size: int, vectors: np.ndarray, free: np.ndarray) -> Climb:
        objective, owners = self._objective(size), np.zeros(len(vectors), int)
        entries = self.plan.entries(free)
        if self.plan.method != "gem":
            return maximise(
                objective,
                self.curvature,
                vectors,
                owners,
                entries,
                evaluations=_EVALUATIONS,
                tick=self.tick,
            )
        vectors, live = vectors.copy(), np.arange(len(vectors))
        previous = np.full(len(vectors), -np.inf)
        for _ in range(_GEM_ROUNDS):
            vectors[live] = objective.gem(vectors[live], owners[live], free[live], _GEM_ROUND)
            climb = maximise(
                objective,
                self.curvature,
                vectors,
                owners,
                entries,
                evaluations=0,
                tolerance=_GEM_TOLERANCE,
            )
            live = np.flatnonzero(np.abs(climb.values - previous) > 1e-5)
            previous = climb.values
            if not len(live):
                break
        self.tick(len(vectors))
        return climb
