"""New samples like the observed one: resampled from it, or simulated from a model."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Data
from fmab_jax.data.coding.response_patterns import MISSING, group_rows
from fmab_jax.data.survey.design import Design
from fmab_jax.errors import DataError
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample, answered, sample_of
from fmab_jax.model.simulation import draw

Sampler = Callable[[np.random.Generator], Sample]
_MEMORY = 2**27  # bytes of replicates held at a time


def batches(
    sampler: Sampler, count: int, seed: int, size: int | None = None
) -> Iterator[list[Sample]]:
    """`count` replicates, in batches of `size` or of what fits in memory.

    Each has a random stream of its own, so the batch size cannot change it.
    """
    batch: list[Sample] = []
    for index in range(count):
        batch.append(sampler(np.random.default_rng([seed, index])))
        width = sum(field[:1].nbytes for field in batch[0] if field is not None)
        fitting = max(1, _MEMORY // (max(len(batch[0].counts), 1024) * 4 * width))
        if len(batch) == (size or fitting) or index == count - 1:
            yield batch
            batch = []


def resampler(table: Data) -> Sampler:
    """Draws people with replacement: new counts on the same patterns.

    A count stands for that many people, who are drawn one by one. A survey weight belongs to one
    respondent, and goes wherever that respondent is drawn. With a design, whole clusters are drawn.
    """
    sample = sample_of(table)
    if table.design is not None:
        return partial(_rao_wu, table, table.design, sample)
    pattern, weight, people = _kinds_of_people(table)
    total = round(people.sum())

    def resample(rng: np.random.Generator) -> Sample:
        counts = np.bincount(pattern, weight * rng.multinomial(total, people / people.sum()))
        return sample._replace(counts=counts * (table.n / counts.sum()))

    return resample


def _rao_wu(table: Data, design: Design, sample: Sample, rng: np.random.Generator) -> Sample:
    """Draw n − 1 of each stratum's n clusters, and stretch their weights by n / (n − 1).

    The cluster of a stratum that has no other is dropped or doubled, each half of the time. That
    gives it the variance that the linearised errors do.
    """
    sizes, order = np.bincount(design.strata), np.argsort(design.strata, kind="stable")
    draws = np.repeat(np.arange(len(sizes)), sizes - 1)
    while True:
        drawn = order[(np.cumsum(sizes) - sizes)[draws] + rng.integers(sizes[draws])]
        in_stratum = sizes[design.strata]
        factors = (
            np.bincount(drawn, minlength=len(in_stratum))
            * in_stratum
            / np.maximum(in_stratum - 1, 1)
        )
        factors[in_stratum == 1] = 2 * rng.integers(2, size=design.lonely)
        weights = table.row_weights * factors[design.clusters]
        counts = np.bincount(table.row_pattern, weights, len(table.counts))[table.counts > 0]
        if counts.any():
            return sample._replace(counts=counts * (table.n / counts.sum()))


def simulator(table: Data, params: Params, link: str) -> Sampler:
    """Draws new answers for the same people, with their gaps, weights, covariates and groups."""
    if table.n > limits.MAX_ROWS or table.n * len(table.item_names) > limits.MAX_ANSWERS:
        raise DataError(
            f"Simulating {table.n:,.0f} people is past the limit of {limits.MAX_ROWS:,} rows and "
            f"{limits.MAX_ANSWERS:,} answers. If the weights are not counts, say "
            "weight_type='survey' in `read`."
        )
    pattern, weight, people = _kinds_of_people(table)
    repeats = np.round(people).astype(int)
    rows = sample_of(table).at(np.repeat(pattern, repeats))
    gaps, weights = ~answered(rows.patterns), np.repeat(weight, repeats)
    known = [] if rows.covariates is None else list(rows.covariates.T)
    known += [] if rows.groups is None else [rows.groups]
    kinds = [group_rows(known, len(weights))[0]] if known else []

    def simulate(rng: np.random.Generator) -> Sample:
        answers = draw(params, len(weights), rng, link, rows.covariates, rows.groups).responses
        answers[gaps] = np.nan if answers.dtype.kind == "f" else MISSING
        which, first = group_rows([*np.asfortranarray(answers).T, *kinds], len(weights))
        return (
            rows._replace(patterns=answers).at(first)._replace(counts=np.bincount(which, weights))
        )

    return simulate


def _kinds_of_people(table: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct (pattern, weight), in an order that ignores the rows', and how many have it."""
    counts = sample_of(table).counts
    if table.weight_type != "survey":
        return np.arange(len(counts)), np.ones(len(counts)), counts
    position = np.cumsum(table.counts > 0) - 1
    rows = np.column_stack([position[table.row_pattern], table.row_weights])
    kinds, people = np.unique(rows[table.row_weights > 0], axis=0, return_counts=True)
    return kinds[:, 0].astype(int), kinds[:, 1], people.astype(float)
