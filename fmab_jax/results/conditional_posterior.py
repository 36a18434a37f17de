"""People whose component is taken as known, and what their answers say of their factors (NumPy).

The factors are mean + root · u, where u is standard normal. If the items are log-concave, so is
the posterior of u, and Newton's method finds its one mode. Otherwise it may have several.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.model.batches import Batch, batches, row_items
from fmab_jax.model.factored import factored
from fmab_jax.model.items import Item
from fmab_jax.model.mixture import from_means
from fmab_jax.model.params import Params
from fmab_jax.model.predictor import factor_means, linear_predictor, of_members, standard_slopes
from fmab_jax.model.sample import Sample, answers_to

_CELLS = 2**16  # answers that are handled at a time
_STEP = 1e-3  # of central differences in u
_STARTS = (-2.0, 0.0, 1.0, 2.5)  # of u, where a posterior may have several modes
_NO_INFORMATION, _LEAST_CURVATURE = 1e-9, 0.05  # where no prior keeps either above 0
_GRID, _TAIL = 32, 1e-10  # over the possible answers to an item that has no categories


class Expected(NamedTuple):
    """Over the answers that a person might give at u: l is their log-probability, s its slope."""

    mean: np.ndarray  # (n,) E l
    variance: np.ndarray  # (n,) Var l
    covariance: np.ndarray  # (n, q) Cov(l, s)
    information: np.ndarray  # (n, q, q) Var s, Fisher's


@dataclass(frozen=True)
class ConditionalPosterior:
    """n people. Where the components are points, u has no dimensions."""

    items: tuple[Item, ...]
    link: str
    answers: np.ndarray  # (p, n), with 0 in a gap
    answered: np.ndarray  # (p, n)
    offsets: np.ndarray  # (rows, n): the predictors at u = 0
    slopes: np.ndarray  # (rows, n, q)
    ancillary: np.ndarray | None  # (ancillary parameters, n)
    means: np.ndarray  # (n, q)
    roots: np.ndarray  # (n, q, q)

    @classmethod
    def of(
        cls, params: Params, link: str, people: Sample, components: np.ndarray
    ) -> "ConditionalPosterior":
        """`people`, each as a member of one of `components`."""
        model, x = factored(params), from_means(params, people.covariates)
        which = components * (model.intercepts.shape[1] > 1)
        centres = np.broadcast_to(factor_means(model, x), (len(components), *model.means.shape))
        centres = centres[np.arange(len(components)), components, None]
        offsets = linear_predictor(of_members(model, components), centres, x)[..., 0].T
        means, roots = centres[:, 0], model.roots[components]
        slopes = standard_slopes(model)[:, components]
        if not params.covariances.any():
            roots, slopes = roots[..., :0], slopes[..., :0]
        y, answered = answers_to(people.patterns, np.arange(len(params.items)))
        ancillary = None if model.ancillary is None else model.ancillary[:, which]
        return cls(
            params.items, link, 1.0 * y.T, answered.T, offsets, slopes, ancillary, means, roots
        )

    @classmethod
    def unplaced(
        cls, params: Params, link: str, people: Sample, components: Any
    ) -> "ConditionalPosterior":
        """`of`, but with no regard to where the factors lie: u is z itself.

        `people` who have no covariates are at the means of those.
        """
        k, q = params.means.shape
        unused = ["factor_effects", "item_effects", "covariate_means"]
        bare = params._replace(
            means=np.zeros((k, q)),
            covariances=np.tile(np.eye(q), (k, 1, 1)),
            **dict.fromkeys(unused if people.covariates is None else unused[:1]),
        )
        return cls.of(bare, link, people, np.broadcast_to(components, len(people.patterns)))

    @classmethod
    def anyone(cls, params: Params, link: str, n: int, component: int) -> "ConditionalPosterior":
        """n `unplaced` members of one component, who are asked every item."""
        return cls.unplaced(params, link, Sample(np.zeros((n, len(params.items)))), component)

    @property
    def log_concave(self) -> bool:
        """Whether every posterior is sure to have one mode."""
        return all(item.log_concave for item in self.items)

    def factors(self, u: np.ndarray) -> np.ndarray:
        """z at u, (n, q)."""
        return self.means + (self.roots * u[:, None]).sum(-1)

    def log_likelihood(self, u: np.ndarray) -> np.ndarray:
        """log P(answers | u), (n,)."""
        predictors, total = self._predictors(u), np.zeros(len(u))
        for batch in batches(self.items):
            logs = batch.item.log_probability(
                self.answers[batch.columns],
                batch.rows_of(predictors),
                batch.ancillary_of(self.ancillary),
                self.link,
            )
            total += (self.answered[batch.columns] * logs).sum(0)
        return total

    def log_posterior(self, u: np.ndarray) -> np.ndarray:
        """Up to a constant, (n,)."""
        return self.log_likelihood(u) - 0.5 * (u**2).sum(1)

    def mode(self) -> tuple[np.ndarray, np.ndarray]:
        """The most probable u, (n, q), and a root of the inverse curvature there, (n, q, q)."""
        origin = np.zeros(self.slopes.shape[1:])
        if self.log_concave or not origin.size:
            return _climb(self.log_posterior, origin)
        # Right answers are knowledge at one mode and luck at another, so climb from either side.
        direction = (self.slopes * self.answered[row_items(self.items), :, None]).sum(0)
        direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-12)
        modes, roots = map(
            np.array,
            zip(*(_climb(self.log_posterior, t * direction) for t in _STARTS), strict=True),
        )
        best = np.argmax([self.log_posterior(u) for u in modes], 0), np.arange(len(origin))
        return modes[best], roots[best]

    def expected(self, u: np.ndarray) -> Expected:
        """The moments at u, over the items that each person answered."""
        parts = [self._expected(batch, u) for batch in batches(self.items)]
        return Expected(*(reduce(np.add, field) for field in zip(*parts, strict=True)))

    def item_information(self, u: np.ndarray) -> np.ndarray:
        """(p, n, q): each item's Fisher information on each dimension of u."""
        information = np.empty((len(self.items), *u.shape))
        for batch in batches(self.items):
            _, chances, scores = self._scored_answers(batch, u)
            information[batch.columns] = np.einsum("jhc,rjhc->jhr", chances, scores**2)
        return information

    def distributions(self, u: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each item its possible answers, and (n, answers) their chances at u.

        A category's answer is its step on the item's scale.
        """
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for batch in batches(self.items):
            answers, _, chances = self._answers(batch, u)
            answers = np.broadcast_to(batch.item.steps or answers, chances.shape)
            found |= dict(zip(batch.columns, zip(answers, chances, strict=True), strict=True))
        return [found[j] for j in range(len(self.items))]

    def warm(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Warm's weighted likelihood estimate of u, and its standard error, both (n, q).

        It maximises the likelihood times the root of the information's determinant. A dimension
        that a person's answers do not determine is NaN.
        """
        ridge = _NO_INFORMATION * np.eye(start.shape[1])

        def weighted(u: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):  # far out, where a step is then halved
                information = self.expected(u).information + ridge
                return self.log_likelihood(u) + 0.5 * np.linalg.slogdet(information)[1]

        u, _ = _climb(weighted, start, _LEAST_CURVATURE)
        variances = np.linalg.inv(self.expected(u).information + ridge).diagonal(0, 1, 2)
        undetermined = variances * _NO_INFORMATION > 1e-3
        return np.where(undetermined, np.nan, u), np.where(undetermined, np.nan, np.sqrt(variances))

    def _predictors(self, u: np.ndarray) -> np.ndarray:
        return self.offsets + np.einsum("jhr,hr->jh", self.slopes, u)

    def _logs(self, batch: Batch, answers: np.ndarray, u: np.ndarray) -> np.ndarray:
        return batch.item.log_probability(answers, *self._arguments(batch, u))

    def _arguments(self, batch: Batch, u: np.ndarray) -> tuple[np.ndarray, Any, str]:
        """Those of an item's methods, with a last axis for the answers."""
        if (ancillary := batch.ancillary_of(self.ancillary)) is not None:
            ancillary = ancillary[..., None]
        return batch.rows_of(self._predictors(u))[..., None], ancillary, self.link

    def _answers(self, batch: Batch, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The possible answers, their log-probabilities and their chances, (items, n, answers)."""
        answers = _possible_answers(batch.item, *self._arguments(batch, u))
        logs = self._logs(batch, answers, u)
        chances = np.exp(logs - logs.max(-1, keepdims=True))
        chances *= self.answered[batch.columns, :, None] / chances.sum(-1, keepdims=True)
        return answers, logs, chances

    def _scored_answers(self, batch: Batch, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """Their log-probabilities, their chances, and along a first axis the slopes in u."""
        answers, logs, chances = self._answers(batch, u)
        scores = np.empty((u.shape[1], *logs.shape))
        for score, step in zip(scores, _STEP * np.eye(u.shape[1]), strict=True):
            up, down = (self._logs(batch, answers, u + move) for move in (step, -step))
            score[:] = (up - down) / (2 * _STEP)
        return logs, chances, scores

    def _expected(self, batch: Batch, u: np.ndarray) -> Expected:
        logs, chances, scores = self._scored_answers(batch, u)
        means = (chances * logs).sum(-1, keepdims=True)
        weighted = chances * (logs - means)
        return Expected(
            means.sum((0, 2)),
            (weighted * (logs - means)).sum((0, 2)),
            np.einsum("jhc,rjhc->hr", weighted, scores),
            np.einsum("rjhc,sjhc->hrs", chances * scores, scores),
        )


def in_chunks(people: int, items: int) -> Iterator[slice]:
    """Slices of people few enough for one `ConditionalPosterior`."""
    size = max(_CELLS // items, 1)
    return (slice(start, start + size) for start in range(0, people, size))


def _possible_answers(
    item: Item, predictor: np.ndarray, ancillary: object, link: str
) -> np.ndarray:
    """Every category, or else an even grid between two far quantiles, along the last axis."""
    if item.categories:
        return np.arange(item.categories, dtype=float)[None, None]
    low, high = (
        item.draw(np.full(predictor.shape[1:], chance), predictor, ancillary, link)
        for chance in (_TAIL, 1 - _TAIL)
    )
    stride = (high - low) / (_GRID - 1)
    return low + np.arange(_GRID) * (stride if item.decimal else np.maximum(np.ceil(stride), 1))


def _climb(
    function: Callable[[np.ndarray], np.ndarray], u: np.ndarray, least: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method. With no curvature taken below `least`, every step points uphill."""
    value = function(u)
    for _ in range(100):
        gradient, hessian = _derivatives(function, u, value)
        curvatures, axes = np.linalg.eigh(-hessian)
        roots = axes / np.sqrt(np.maximum(curvatures, least))[:, None]
        pull = np.einsum("hr,hrs->hs", gradient, roots)
        if not (unsettled := (pull**2).sum(1) > 1e-8).any():
            break
        move = np.einsum("hrs,hs->hr", roots, pull) * unsettled[:, None]
        for _ in range(40):
            trial = function(u + move)
            if not (worse := ~(trial >= value)).any():
                break
            move[worse] /= 2
        u, value = u + move, trial
    return u, roots


def _derivatives(
    function: Callable[[np.ndarray], np.ndarray], u: np.ndarray, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each person's gradient and Hessian of a `function` that has this `value` at u."""
    (n, q), steps = u.shape, _STEP * np.eye(u.shape[1])
    gradient, hessian = np.empty((n, q)), np.empty((n, q, q))

    def along(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        up, down = function(u + step), function(u - step)
        return (up - down) / (2 * _STEP), (up + down - 2 * value) / _STEP**2

    for r in range(q):
        gradient[:, r], hessian[:, r, r] = along(steps[r])
    for r, s in combinations(range(q), 2):
        both = along(steps[r] + steps[s])[1]
        hessian[:, r, s] = hessian[:, s, r] = (both - hessian[:, r, r] - hessian[:, s, s]) / 2
    return gradient, hessian
