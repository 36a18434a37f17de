"""A rough latent trait model from the items' associations, as the root of all starts (NumPy)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmab_jax.model.batches import Batch, batches, merged
from fmab_jax.model.factored import Factored, expanded, merged_items
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample, answers_to
from fmab_jax.model.table.parameter_table import ParameterTable


class Margins(NamedTuple):
    """One batch of items in a sample."""

    batch: Batch
    answers: np.ndarray  # (people, items), with 0 in the gaps
    given: np.ndarray  # (people, items)
    statistics: np.ndarray  # (people, statistics, items)
    means: np.ndarray  # (statistics, items), kept off the boundary by one more person


def margins(sample: Sample, structure: ParameterTable) -> Iterator[Margins]:
    """The `Margins` of each batch."""
    for batch in batches(structure.items):
        y, given = answers_to(sample.patterns, batch.columns)
        statistics = batch.item.statistics(y).astype(float)
        sums, sizes = np.tensordot(sample.counts, statistics, 1), sample.counts @ given
        extra = 1 / batch.item.categories if batch.item.categories else (sums + 0.5) / (sizes + 1)
        yield Margins(batch, y, given, statistics, (sums + extra) / (sizes + 1))


def centred_scores(sample: Sample, kinds: list[Margins]) -> tuple[np.ndarray, np.ndarray]:
    """Numbers that rise with each row's predictor, less their means and with gaps at zero.

    Also where they are given. Both are (people, rows).
    """
    parts, present = [], []
    for batch, y, given, _, means in kinds:
        scores = batch.item.scores(y, means).transpose(1, 2, 0) * given.T
        centres = scores @ sample.counts / np.maximum(sample.counts @ given, 1e-9)
        parts.append((scores - centres[..., None]) * given.T)
        present.append(np.broadcast_to(given.T, scores.shape))
    places = [kind.batch.rows for kind in kinds]
    return merged(parts, places).T, merged(present, places).T.astype(float)


def spectral(sample: Sample, structure: ParameterTable) -> Params:
    """One standard normal component, with loadings from the leading axes of the correlations."""
    q, kinds = structure.factors, list(margins(sample, structure))
    places = [kind.batch.rows for kind in kinds]
    scores, given = centred_scores(sample, kinds)
    products = (scores.T * sample.counts) @ scores / ((given.T * sample.counts) @ given + 1)
    spreads = np.sqrt(np.maximum(np.diag(products), 1e-6))
    terms = [kind.batch.item.hermite(kind.means, kind.batch.rows_of(spreads)) for kind in kinds]
    first, second = (merged(part, places) for part in zip(*terms, strict=True))
    loadings = _axes_of(_correlations(products, first, second, structure), structure)

    residual = np.sqrt(np.maximum(1 - (loadings**2).sum(1), 0.15))
    parts = [
        batch.item.start(means, batch.rows_of(spreads), batch.rows_of(residual), structure.link)
        for batch, *_, means in kinds
    ]
    intercepts, ancillary = merged_items([kind.batch for kind in kinds], parts)
    loadings = loadings * merged([part[2] for part in parts], places)[:, None]
    if structure.equal_loadings:
        loadings = structure.pattern * (
            np.abs(loadings).sum(0) / np.maximum(structure.pattern.sum(0), 1)
        )
    items = (
        intercepts[:, None],
        loadings[:, None],
        None if ancillary is None else ancillary[:, None],
    )
    return expanded(
        Factored(*items, np.zeros(1), np.zeros((1, q)), np.eye(q)[None]), structure.items
    )


def _correlations(
    products: np.ndarray, first: np.ndarray, second: np.ndarray, structure: ParameterTable
) -> np.ndarray:
    """Those of the normal responses behind the scores, with a guess at the communalities.

    The polychoric series is solved to second order. For two yes/no items, the sine makes the
    result exact at even splits.
    """
    linear, bends = products / np.outer(first, first), second / first
    solved = 2 * linear / (1 + np.sqrt(np.maximum(1 + 2 * linear * np.outer(bends, bends), 0.25)))
    owner = structure.row_items
    two = np.array([item.categories == 2 for item in structure.items])[owner]
    correlations = np.where(np.outer(two, two), np.sin(np.clip(solved, -1.4, 1.4)), solved)
    correlations = np.clip(correlations, -0.986, 0.986) * (owner[:, None] != owner)
    return correlations + np.diag(np.abs(correlations).max(1))


def _axes_of(correlations: np.ndarray, structure: ParameterTable) -> np.ndarray:
    """Standardised loadings, (rows, q), in the model's pattern."""

    def axes(matrix: np.ndarray, count: int) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        leading = vectors[:, ::-1][:, :count] * np.sqrt(np.maximum(values[::-1][:count], 0.05))
        return leading * np.where(leading.sum(0) < 0, -1, 1)

    if not structure.confirmatory:
        communalities = (axes(correlations, structure.factors) ** 2).sum(1)
        np.fill_diagonal(correlations, np.minimum(communalities, 0.9))
        return axes(correlations, structure.factors)
    loadings = np.zeros(structure.pattern.shape)
    for factor in np.argsort(-structure.pattern.sum(0), kind="stable"):
        if not (loaded := structure.pattern[:, factor]).any():
            continue
        loadings[loaded, factor] = axes(correlations[np.ix_(loaded, loaded)], 1)[:, 0]
        if structure.bifactor and loaded.all():  # the specific factors get what is left
            correlations = correlations - np.outer(loadings[:, factor], loadings[:, factor])
    return (
        loadings
        if structure.bifactor
        else loadings / np.sqrt(np.maximum(structure.pattern.sum(1, keepdims=True), 1))
    )
