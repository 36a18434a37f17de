"""New samples like the observed one: resampled from it, or simulated from a model."""

from collections.abc import Callable, Iterator

import numpy as np

from fmab_jax import limits
from fmab_jax.core.params import Params
from fmab_jax.core.simulation import draw
from fmab_jax.data import Data
from fmab_jax.data.patterns import MISSING, distinct_rows
from fmab_jax.errors import DataError
from fmab_jax.estimation.objective import Sample, sample_of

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
        rows, items = batch[0].patterns.shape
        fitting = max(1, _MEMORY // (max(rows, 1024) * (32 + 4 * items)))
        if len(batch) == (size or fitting) or index == count - 1:
            yield batch
            batch = []


def resampler(table: Data) -> Sampler:
    """Draws people with replacement: new counts on the same patterns.

    A count stands for that many people, who are drawn one by one. A survey weight belongs to one
    respondent, and goes wherever that respondent is drawn.
    """
    patterns = sample_of(table).patterns
    pattern, weight, people = _kinds_of_people(table)
    total = round(people.sum())

    def resample(rng: np.random.Generator) -> Sample:
        counts = np.bincount(pattern, weight * rng.multinomial(total, people / people.sum()))
        return Sample(patterns, counts * (table.n / counts.sum()))

    return resample


def simulator(table: Data, params: Params, link: str) -> Sampler:
    """Draws new answers from a model for the same people, who keep their gaps and weights."""
    if table.n > limits.MAX_ROWS or table.n * len(table.item_names) > limits.MAX_ANSWERS:
        raise DataError(
            f"Simulating {table.n:,.0f} people is past the limit of {limits.MAX_ROWS:,} rows and "
            f"{limits.MAX_ANSWERS:,} answers. If the weights are not counts, say "
            "weight_type='survey' in `read`."
        )
    pattern, weight, people = _kinds_of_people(table)
    repeats = np.round(people).astype(int)
    gaps = (sample_of(table).patterns == MISSING)[np.repeat(pattern, repeats)]
    weights = np.repeat(weight, repeats)

    def simulate(rng: np.random.Generator) -> Sample:
        answers = draw(params, len(weights), rng, link).responses
        answers[gaps] = MISSING
        patterns, rows = distinct_rows(np.asfortranarray(answers))
        return Sample(patterns, np.bincount(rows, weights))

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
