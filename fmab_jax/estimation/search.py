"""Multi-start on coarse nodes: fit one component, screen many starts, finish the best."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.core.accuracy import coarse_size, usual_size
from fmab_jax.core.params import Params, standardized, triangular
from fmab_jax.core.prior import DEFAULT_PRIOR, Prior, penalty_of
from fmab_jax.core.quadrature import Rule, rule_of_size, select_rule
from fmab_jax.core.structure import Structure, triangular_pattern
from fmab_jax.estimation import starts as starting
from fmab_jax.estimation.finish import RANKING_TOLERANCE, Climb, Curvature, maximise, unclimbed
from fmab_jax.estimation.objective import (
    Objective,
    Sample,
    gem_iterations,
    outer_scores,
    value_and_gradient,
)
from fmab_jax.progress import Tick

_BASE_ITERATIONS = 12
_GEM_ITERATIONS = 8
_SCREEN_EVALUATIONS = 15
_FINISH_EVALUATIONS = 150
_SUBSAMPLE_FROM = 8192  # distinct patterns


class Plan(NamedTuple):
    """A checked request for a fit."""

    structure: Structure
    free_loadings: np.ndarray | None
    prior: Prior | None
    points: int | None  # Gauss-Hermite points per factor; None lets the fit choose
    method: str
    precision: str
    starts: int
    seed: int

    @property
    def finalists(self) -> int:
        """How many starts are run to the end."""
        return min(self.starts, max(8, self.starts // 10))

    def rule(self, size: int) -> Rule:
        """The rule that the user fixed, or else ours of `size` nodes."""
        return select_rule(
            self.structure.factors, self.points, size if self.structure.n_roots else 1
        )

    def pinned(self, params: Params, like: Params | None = None) -> tuple[Params, np.ndarray]:
        """`params` standardised and with their rotation fixed, and the loadings left free.

        A rule that the user fixed gives slightly different values in different rotations, so it
        is used in the rotation that will be reported.
        """
        p, q = self.structure[:2]
        params = standardized(params, correlated=self.structure.correlated)
        if self.free_loadings is not None:
            return params._replace(
                loadings=params.loadings * self.free_loadings
            ), self.free_loadings
        anchors = np.arange(q) if self.points else starting.anchors_for(params.loadings)
        return triangular(params, anchors), triangular_pattern(p, anchors)

    def lanes(self, models: Sequence[Params]) -> tuple[np.ndarray, np.ndarray]:
        """Models as vectors (lanes, d), and the free loadings (lanes, p, q) of each."""
        pinned, free = zip(*map(self.pinned, models), strict=True)
        return np.array([self.structure.pack(params) for params in pinned]), np.array(free)

    def entries(self, free: np.ndarray) -> np.ndarray:
        """The entries of each lane's vector that may move, given its free loadings."""
        return np.array([self.structure.per_entry(True, own, True) for own in free])


class Shortlist(NamedTuple):
    """The finalists of every sample, best first, and a cheap estimate of curvature."""

    climb: Climb
    owners: np.ndarray
    free: np.ndarray  # (lanes, p, q)
    curvature: Curvature
    objective: Objective | None  # the screen's, if it is also fit to finish on


def shortlist(
    plan: Plan, samples: Sequence[Sample], smaller: Sequence[Sequence[Params]], tick: Tick
) -> Shortlist:
    """Search each sample from `plan.starts` starts, and from around its `smaller` models."""
    structure = plan.structure
    rngs = [np.random.default_rng(plan.seed) for _ in samples]
    subsamples = [_subsample(sample, rng) for sample, rng in zip(samples, rngs, strict=True)]
    whole = all(part is sample for part, sample in zip(subsamples, samples, strict=True))
    rule = _screening_rule(plan)
    final = whole and rule is plan.rule(usual_size(structure.factors))
    objective = Objective(
        structure,
        subsamples,
        rule,
        # A subsample may lack the few people who keep an estimate finite.
        penalty_of(plan.prior if whole else plan.prior or DEFAULT_PRIOR),
        lanes=plan.starts * len(samples),
        precision=plan.precision,
    )
    kernels: list[Any] = [] if plan.method == "gem" else [value_and_gradient, outer_scores]
    if structure.components > 1:
        kernels.insert(1, gem_iterations)  # second, so that a core compiles while jaxopt loads
    objective.prepare(*kernels)
    curvature = score_curvature(objective, objective.sizes)

    models, counts = [], []
    bases = _one_component(plan, objective, subsamples)
    for base, sample, nested, rng in zip(bases, subsamples, smaller, rngs, strict=True):
        own = starting.random_starts(base, sample, structure, plan.starts, rng)
        own += [start for params in nested for start in starting.grown(params, structure, rng)]
        models += own
        counts.append(len(own))
    owners = np.repeat(np.arange(len(samples)), counts)
    vectors, free = plan.lanes(models)

    def run(vectors: np.ndarray, evaluations: int, keep: bool = False) -> Climb:
        entries = plan.entries(free)
        if plan.method == "gem":
            vectors, evaluations = objective.gem(vectors, owners, free, 4 * evaluations), 0
        return maximise(
            objective,
            curvature,
            vectors,
            owners,
            entries,
            evaluations=evaluations,
            tolerance=RANKING_TOLERANCE,
            keep=keep,
            tick=tick,
        )

    if structure.components > 1:  # with no mixture to settle, the finish needs no lead-in
        vectors = objective.gem(vectors, owners, free, _GEM_ITERATIONS)
    if len(owners) > plan.finalists * len(samples):
        screened = run(vectors, _SCREEN_EVALUATIONS)
        best = _best_of_each(screened.values, owners, plan.finalists)
        vectors, owners, free = screened.vectors[best], owners[best], free[best]
    if final and len(owners) == 1:  # there is nothing to rank, and the polish climbs on this rule
        finished = unclimbed(vectors)
        tick(1)
    else:
        finished = run(vectors, _FINISH_EVALUATIONS, keep=whole)
    best = _best_of_each(finished.values, owners, plan.finalists)
    sizes = np.array([sample.counts.sum() for sample in samples])
    curvature, reusable = score_curvature(objective, sizes), final and len(samples) == 1
    return Shortlist(
        finished.at(best), owners[best], free[best], curvature, objective if reusable else None
    )


def score_curvature(objective: Objective, sizes: np.ndarray) -> Curvature:
    """Curvature from outer products of scores, scaled to samples of the given `sizes`.

    A ridge stands in for the prior, and covers the directions in which the objective is flat.
    """

    def curvature(vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
        scale = (sizes / objective.sizes)[owners, None, None]
        matrices = objective.information(vectors, owners) * scale
        ridge = objective.structure.per_entry(0.1, 0.1, 2.0) / (1 + vectors**2 / 16)
        ridge += 1e-5 * np.diagonal(matrices, axis1=1, axis2=2)
        return matrices + ridge[:, None] * np.eye(vectors.shape[1])

    return curvature


def _screening_rule(plan: Plan) -> Rule:
    q = plan.structure.factors
    size = coarse_size(q) if plan.structure.components > 1 else usual_size(q)
    rule = plan.rule(size)
    return rule if len(rule.nodes) <= 4 * size else rule_of_size(q, size)


def _subsample(sample: Sample, rng: np.random.Generator) -> Sample:
    """A random part of a large sample: enough to tell good starts from bad."""
    distinct = len(sample.counts)
    if distinct <= _SUBSAMPLE_FROM:
        return sample
    size = _SUBSAMPLE_FROM // 2 if distinct <= 16 * _SUBSAMPLE_FROM else 2 * _SUBSAMPLE_FROM
    counts = rng.multinomial(size, sample.counts / sample.counts.sum())
    return Sample(sample.patterns[counts > 0], counts[counts > 0].astype(float))


def _one_component(plan: Plan, objective: Objective, samples: Sequence[Sample]) -> list[Params]:
    """The latent trait model of each sample, as a start.

    It is fitted as k identical components, which GEM keeps identical, so that it needs no
    program of its own. The rough model will do for latent classes, and where k is 1.
    """
    structure = plan.structure
    rough = [starting.spectral(sample, structure, plan.free_loadings) for sample in samples]
    if structure.covariance == "zero" or structure.components == 1:
        return rough
    vectors, free = plan.lanes([starting.duplicated(r, structure.components) for r in rough])
    vectors = objective.gem(vectors, np.arange(len(samples)), free, _BASE_ITERATIONS)
    fitted = [standardized(structure.params(v), correlated=structure.correlated) for v in vectors]
    return [Params(*f[:2], np.ones(1), f.means[:1], f.covariances[:1]) for f in fitted]


def _best_of_each(values: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """The `count` best lanes of each sample, by sample and then best first."""
    order = np.lexsort((-values, owners))
    rank = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[rank < count]
