"""The stages of a fit on coarse nodes: propose starts, screen them, climb, and rearrange.

Everything here is in standard units.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.estimation.bfgs import (
    RANKING_TOLERANCE,
    Climb,
    joined,
    maximise,
    unclimbed,
)
from fmab_jax.estimation.curvature import score_curvature
from fmab_jax.estimation.nodes import first_scheme
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.starts.proposals import Start, grown, random_starts
from fmab_jax.estimation.starts.spectral import spectral
from fmab_jax.estimation.starts.split_merge import moves, strays
from fmab_jax.integration.quadrature import Rule, rule_of_size
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import unexplained
from fmab_jax.model.items.continuous import PRIOR_VARIANCE
from fmab_jax.model.params import Params, off_bounds
from fmab_jax.model.prior import DEFAULT_PRIOR
from fmab_jax.model.sample import Sample
from fmab_jax.progress import Tick

COLLAPSED_VARIANCE = 2e-3  # of a standardised item
_SCREEN_EVALUATIONS = 15
_FINISH_EVALUATIONS = 150
_MOST_REARRANGEMENTS = 6
_DEMOTION = 1e12  # ranks a collapsed lane below all others
_PROGRESS = 0.05  # in the objective, for further moves
_SUBSAMPLE_FROM = 8192  # distinct patterns


class Candidates(NamedTuple):
    """Lanes that are still in the race."""

    climb: Climb
    owners: np.ndarray  # (lanes,): each one's sample
    free: np.ndarray  # (lanes, d): the entries that may move
    kinds: np.ndarray  # (lanes,): of the start that each one is, or was rearranged from

    def at(self, lanes: np.ndarray) -> "Candidates":
        """Only the given lanes."""
        return Candidates(self.climb.at(lanes), *(field[lanes] for field in self[1:]))

    def beside(self, other: "Candidates") -> "Candidates":
        """These lanes and the `other`'s."""
        fields = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Candidates(joined([self.climb, other.climb]), *fields)

    def best(self, count: int) -> "Candidates":
        """The `count` best lanes of each sample, by sample and then best first."""
        order = np.lexsort((-self.climb.values, self.owners))
        rank = np.arange(len(order)) - np.searchsorted(self.owners[order], self.owners[order])
        return self.at(order[rank < count])


class Search:
    """What the stages share: a cheap objective, on a part of each sample that is large."""

    def __init__(self, plan: Plan, samples: Sequence[Sample], tick: Tick, turn: int) -> None:
        self.tick = tick
        self.rngs = [np.random.default_rng([plan.seed, turn]) for _ in samples]
        self.samples = [_subsample(s, rng) for s, rng in zip(samples, self.rngs, strict=True)]
        self.plan = plan = plan._replace(scheme=first_scheme(plan, self.samples[0]))
        self.set_aside = np.zeros(len(samples), bool)  # whether some start `collapsed`
        self.whole = all(part is sample for part, sample in zip(self.samples, samples, strict=True))
        rule = _screening_rule(plan)
        # Whether the objective is also the first that `refine` would use.
        self.final = self.whole and rule is plan.rule(plan.sizes()[1])
        # A subsample may lack the few people who keep an estimate finite.
        guarded = plan if self.whole else plan._replace(prior=plan.prior or DEFAULT_PRIOR)
        self.objective = guarded.objective(self.samples, rule, plan.starts * len(samples))
        self.curvature = score_curvature(plan, self.samples)
        if plan.method != "gem":
            one_trait = plan.structure.factors == plan.structure.components == 1  # tried first
            self.objective.prepare(for_all_models=plan.rough and plan.adaptive and one_trait)

    def enter(self, starts: Iterable[list[Start]]) -> Candidates:
        """Each sample's `starts` as lanes."""
        owners, kinds, models = zip(
            *((i, *start) for i, proposed in enumerate(starts) for start in proposed), strict=True
        )
        vectors, free = self.plan.lanes([off_bounds(model) for model in models])
        return Candidates(unclimbed(vectors), np.array(owners), free, np.array(kinds))

    def run(self, candidates: Candidates, evaluations: int, *, last: bool = False) -> Candidates:
        """Every lane, after at most so many `evaluations`; the `last` run is to the top."""
        (vectors, *_), owners, free, _ = candidates
        if self.plan.method == "gem":
            vectors, evaluations = (
                self.objective.gem(vectors, owners, free, 2 * evaluations),
                0,
            )
        climb = maximise(
            self.objective,
            self.curvature,
            vectors,
            owners,
            free,
            evaluations=evaluations,
            tolerance=RANKING_TOLERANCE,
            keep=last and self.whole,
            wary=last,
            tick=self.tick,
        )
        lost = collapsed(self, climb.vectors, owners)
        self.set_aside[owners[lost]] = True
        return candidates._replace(climb=climb._replace(values=climb.values - _DEMOTION * lost))


def propose(search: Search, smaller: Sequence[Sequence[Params]]) -> Candidates:
    """Fresh starts for each sample, and more from around its `smaller` models."""
    plan, structure = search.plan, search.plan.structure
    count = plan.starts - plan.rearranges * (plan.starts // 4)  # the rest are moves
    count -= len(plan.start)
    each = zip(search.samples, smaller, search.rngs, strict=True)
    return search.enter(
        [
            *(("given", start) for start in plan.start),
            *random_starts(spectral(sample, structure), sample, structure, count, rng),
            *(("grown", x) for params in nested for x in grown(params, structure, rng)),
        ]
        for sample, nested, rng in each
    )


def screen(search: Search, candidates: Candidates, count: int) -> Candidates:
    """The `count` lanes of each sample that lead after a few steps."""
    if np.bincount(candidates.owners).max() <= count:
        return candidates
    brief = search.plan.scheme != "shared" and not search.plan.structure.latent_groups
    return search.run(candidates, 2 if brief else _SCREEN_EVALUATIONS).best(count)


def climb(search: Search, candidates: Candidates) -> Candidates:
    """The lanes, near enough to their optima to be ranked, best first."""
    if search.final and len(candidates.owners) == 1:  # `refine` climbs on the same objective
        search.tick(1)
        return candidates
    return search.run(candidates, _FINISH_EVALUATIONS, last=True).best(len(candidates.owners))


def rearrange(search: Search, finalists: Candidates) -> Candidates:
    """The finalists, joined by moves from each sample's leader until those find nothing better.

    A rough fit whose finalists all agree goes without.
    """
    plan, structure = search.plan, search.plan.structure
    agreed = plan.rough and np.ptp(finalists.climb.values) < _PROGRESS
    going = np.full(len(search.samples), plan.rearranges and not agreed)
    for _ in range(_MOST_REARRANGEMENTS):
        leaders, _, _, kinds = finalists.best(1)
        if not (going := going & np.isfinite(leaders.values)).any():
            break
        models = map(structure.coordinates.params, leaders.vectors)
        tried = search.enter(
            [(kind, x) for x in _moves(plan, model, rng)] if wanted else []
            for model, kind, rng, wanted in zip(models, kinds, search.rngs, going, strict=True)
        )
        if plan.prior or plan.rough:  # else the best may be slow to show, as it nears a boundary
            tried = screen(search, tried, max(plan.finalists // 3 + 1, 2))
        tried = climb(search, tried)
        finalists = finalists.beside(tried).best(plan.finalists)
        going = finalists.best(1).climb.values > leaders.values + _PROGRESS
    return finalists


def _moves(plan: Plan, leader: Params, rng: np.random.Generator) -> list[Params]:
    count, structure = plan.starts // 3, plan.structure
    astray = count // 2 if plan.prior is None and any(structure.varying) else 0
    return moves(leader, structure, count, rng) + strays(leader, structure, astray, rng)


def least_variance(plan: Plan, people: np.ndarray) -> np.ndarray:
    """Below this, the residual variance of so many `people` is little more than that of ties."""
    strength = plan.prior.covariance_strength if plan.prior else 0
    return np.maximum(COLLAPSED_VARIANCE, 1.5 * strength * PRIOR_VARIANCE / (people + 1))


def collapsed(search: Search, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The lanes in which a component has shrunk onto tied answers.

    The likelihood has no bound there, so such a lane is no answer while another is left.
    """
    structure, lost = search.plan.structure, np.zeros(len(vectors), bool)
    if not (structure.latent_groups and structure.varying.residual_variances):
        return lost
    model = structure.coordinates.unpack(vectors)
    sizes = np.array([sample.counts.sum() for sample in search.samples])[owners]
    least = least_variance(search.plan, sizes * np.exp(model.log_weights.T))
    for batch in batches(structure.items):
        if batch.item.decimal:
            variances = np.moveaxis(unexplained(model, batch), 0, -1)
            varies = np.isin(batch.columns, structure.varying.residual_variances)
            lost |= (variances[varies] < least).any((0, 1))
    return lost


def _screening_rule(plan: Plan) -> Rule:
    """Coarse nodes for a mixture's many starts, and for a rough fit of three factors or more."""
    q, (coarse, usual) = plan.structure.factors, plan.sizes()
    size = coarse if plan.structure.latent_groups or (plan.rough and q > 2) else usual
    rule = plan.rule(size)
    return rule if len(rule.nodes) <= 4 * size else rule_of_size(q, size)


def _subsample(sample: Sample, rng: np.random.Generator) -> Sample:
    """A random part of a large sample: enough to tell good starts from bad."""
    distinct = len(sample.counts)
    if distinct <= _SUBSAMPLE_FROM:
        return sample
    size = _SUBSAMPLE_FROM // 2 if distinct <= 16 * _SUBSAMPLE_FROM else 2 * _SUBSAMPLE_FROM
    counts = rng.multinomial(size, sample.counts / sample.counts.sum())
    return sample._replace(counts=counts.astype(float)).at(counts > 0)
