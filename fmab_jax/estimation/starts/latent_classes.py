"""Latent classes by plain EM, as starts for models whose items differ by component (NumPy).

Many runs go at once, and each update is in closed form, so they cost less than compiling would.
"""

from typing import NamedTuple

import numpy as np

from fmab_jax.estimation.starts.spectral import Margins, margins
from fmab_jax.model.factored import merged_items
from fmab_jax.model.mixture import ruled_out
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.parameter_table import ParameterTable

PARTITIONS = ("around a few people", "around people who lie far apart", "by chance")
_SMOOTHING = 0.3  # people with the whole sample's answers, added to each class


class Classes(NamedTuple):
    """The items' parameters with no factors, in each run and class."""

    intercepts: np.ndarray  # (rows, runs, k)
    ancillary: np.ndarray | None  # (ancillary parameters, runs, k)
    weights: np.ndarray  # (runs, k)

    def run(self, index: int) -> "Classes":
        """One run, without that axis."""
        return Classes(*(None if x is None else x[..., index, :] for x in self))  # type: ignore[arg-type]


def latent_classes(
    sample: Sample, structure: ParameterTable, memberships: np.ndarray, iterations: int
) -> Classes:
    """An M-step from `memberships` (runs, k, people), and then EM `iterations`."""
    kinds, (runs, k, people) = list(margins(sample, structure)), memberships.shape
    columns = [x.reshape(people, -1) for kind in kinds for x in (kind.given, kind.statistics)]
    design, cuts = np.hstack(columns), np.cumsum([x.shape[1] for x in columns])[:-1]
    allowed = np.ones((k, people), bool)
    if sample.groups is not None:
        allowed = ~ruled_out(sample.groups, k, structure.within).T
    for remaining in range(iterations, -1, -1):
        memberships = memberships * allowed + 1e-300
        memberships *= sample.counts / memberships.sum(1, keepdims=True)
        sizes = memberships.sum(2) + _SMOOTHING
        weights = sizes / sizes.sum(1, keepdims=True)
        sums = np.split(design.T @ memberships.reshape(-1, people).T, cuts)
        by_class = [x.reshape(-1, runs, k) for x in sums]
        parts = [
            _maximised(kind, given, totals, weights, structure)
            for kind, given, totals in zip(kinds, by_class[::2], by_class[1::2], strict=True)
        ]
        if remaining:
            tables = [
                x.reshape(-1, runs * k)
                for kind, part in zip(kinds, parts, strict=True)
                for x in kind.batch.item.table(*part, structure.link)
            ]
            logs = (np.vstack(tables).T @ design.T).reshape(runs, k, people)
            logs = np.where(allowed, logs + np.log(weights)[..., None], -np.inf)
            memberships = np.exp(logs - logs.max(1, keepdims=True))
    return Classes(*merged_items([kind.batch for kind in kinds], parts), weights)


def _maximised(
    kind: Margins,
    given: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    structure: ParameterTable,
) -> tuple[np.ndarray, np.ndarray | None]:
    """One batch's intercepts and ancillary parameters. Those that the classes share are pooled."""
    means = sums.reshape(-1, *given.shape) + _SMOOTHING * kind.means[..., None, None]
    intercepts, ancillary = kind.batch.item.independent(
        means / (given + _SMOOTHING), structure.link
    )
    if ancillary is not None:
        slots = kind.batch.ancillary_of(structure.coordinates.slots.ancillary)
        pooled = np.log((weights * np.exp(ancillary)).sum(-1, keepdims=True))
        ancillary = np.where((slots[..., :1] == slots[..., -1:])[..., None], pooled, ancillary)
    return intercepts, ancillary


def partitions(
    scores: np.ndarray, counts: np.ndarray, runs: int, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Random memberships (runs, k, people), from people's `scores` (people, columns).

    The three kinds of `PARTITIONS` take turns.
    """
    chances, lengths = counts / counts.sum(), (scores**2).sum(1)
    memberships = np.empty((runs, k, len(scores)))
    for run in range(runs):
        if run % 3 == 2:
            memberships[run] = rng.exponential(size=memberships.shape[1:]) ** 2
            continue
        distances, odds = np.empty((k, len(scores))), chances
        for i in range(k):
            seed = rng.choice(len(scores), p=odds / odds.sum())
            distances[i] = np.maximum(lengths - 2 * scores @ scores[seed] + lengths[seed], 1e-9)
            odds = chances * distances[: i + 1].min(0) ** (run % 3)
        closeness = distances.min(0) - distances
        memberships[run] = np.exp(closeness / (0.25 * np.sqrt(chances @ lengths) + 1e-9))
    return memberships
