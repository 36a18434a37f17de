"""Each item's answers, observed and expected, by the people's total score (NumPy).

A total is the sum of the cells' scores over the items that a person answered. Given a node, its
distribution is a convolution, and so a product at each frequency of a discrete Fourier transform.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from fmab_jax.data.coding.response_patterns import distinct_rows, group_rows
from fmab_jax.diagnostics.margins.covariate_anchors import anchors_of, masses_at
from fmab_jax.diagnostics.margins.crosstab import Crosstab, Part, blocks, node_model

_FLAT = 1e-12  # the variance of expected answers in a model that has no dimension
_NOISE = 1e-16  # of a probability that comes out of the transform


def cell_scores(crosstab: Crosstab) -> list[np.ndarray]:
    """What each cell of each item adds to the total: its rank along the model's main dimension.

    That dimension points the way of most ordered items, and the others count in reverse. The cells
    of a nominal item are ranked by the mean position of the people in them.
    """
    used = crosstab.data.counts > 0
    centre = crosstab.data.counts[used] @ crosstab.covariates[used] / crosstab.data.counts.sum()
    model = node_model(crosstab.model, centre[None])
    masses = crosstab.masses(model).ravel()
    chances = [x.reshape(len(x), -1) for x in crosstab.all_chances(model)]
    means = np.array([np.arange(len(x)) @ x for x in chances])
    nominal = crosstab.nominal
    curves = np.vstack([means[~nominal], *compress(chances, nominal)])
    curves -= (curves @ masses)[:, None]
    variances, axes = np.linalg.eigh((curves * masses) @ curves.T)
    leading = axes[:, -1] * (variances[-1] > _FLAT)
    positions, leanings = leading @ curves, np.zeros(len(chances))
    leanings[~nominal] = leading[: (~nominal).sum()]
    leanings[crosstab.skipped] = 0
    vote = np.sign(leanings).sum() + leanings.sum() / len(leanings)
    direction = np.copysign(1, vote or masses @ positions**3)  # or else that of the longer tail
    scores = []
    for by_cell, is_nominal, leaning in zip(chances, nominal, direction * leanings, strict=True):
        if is_nominal:
            centres = (
                direction * by_cell @ (masses * positions) / np.maximum(by_cell @ masses, 1e-300)
            )
            scores.append(centres.argsort(kind="stable").argsort())
        else:
            scores.append(np.arange(len(by_cell))[:: -1 if leaning < 0 else 1])
    return scores


def score_tables(crosstab: Crosstab, part: Part, scores: list[np.ndarray]) -> list[np.ndarray]:
    """For each item, the people observed and expected, (2, totals, its cells).

    A person with gaps stands at the total that their answers would give if scaled up to all items,
    but is expected to answer as their own total implies. Items behind a gate count as gaps. A
    person whose total leaves them no choice is left out.
    """
    tops = (crosstab.sizes - 1) * ~crosstab.skipped
    starts = crosstab.sizes.cumsum() - crosstab.sizes
    answers, counts = crosstab.patterns[part.rows], crosstab.data.counts[part.rows]
    asked, cell = (answers >= 0) & ~crosstab.skipped, starts + answers
    totals, highest = (np.concatenate(scores)[cell] * asked).sum(1), asked @ tops
    places = np.rint(totals * tops.sum() / np.maximum(highest, 1)).astype(int)
    used = asked & ((totals > 0) & (totals < highest))[:, None] & (highest[:, None] > tops)
    table, (who, item) = np.zeros((2, tops.sum() + 1, crosstab.sizes.sum())), np.nonzero(used)
    np.add.at(table[0], (places[who], cell[who, item]), counts[who])
    for people, anchor, convolution in _near_anchors(crosstab, part, scores):
        rows = part.rows[people]
        sets, first = group_rows([crosstab.masks[1][rows], totals[people]], len(rows))
        examples = people[first]
        masks, mask_of = distinct_rows(asked[examples].astype(np.int8))
        score_sets = _ScoreSets(masks > 0, mask_of, totals[examples])
        if (crosstab.covariates[rows] == crosstab.covariates[rows[0]]).all():
            masses = masses_at(crosstab, anchor, rows[:1], part.components)
        else:
            masses = _pooled_masses(
                crosstab, part, anchor, rows, sets, convolution.of_totals(score_sets)
            )
        chances = np.maximum(convolution.of_cells(score_sets, masses), 1e-300)
        weights = used[examples] * np.bincount(sets, counts[people])[:, None]
        weights /= np.add.reduceat(chances, starts, axis=1)
        np.add.at(table[1], places[examples], chances * weights.repeat(crosstab.sizes, axis=1))
    return np.split(table, starts[1:], axis=2)


class _ScoreSets(NamedTuple):
    """Sets of people, of which each answered the same items and has the same total."""

    masks: np.ndarray  # (masks, p)
    mask_of: np.ndarray  # (sets,)
    totals: np.ndarray  # (sets,)


class _Convolution(NamedTuple):
    """The distribution of the total at some nodes."""

    chances: np.ndarray  # (cells, nodes)
    scores: np.ndarray  # (cells,)
    sizes: np.ndarray  # (p,)

    def of_totals(self, score_sets: _ScoreSets) -> np.ndarray:
        """P(total | node), (sets, nodes)."""
        total = np.zeros((len(score_sets.totals), self.chances.shape[1]))
        for _, _, products, inverse in self._transforms(score_sets):
            total += np.einsum("fs,fsn->sn", inverse, products[:, score_sets.mask_of]).real
        return total

    def of_cells(self, score_sets: _ScoreSets, masses: np.ndarray) -> np.ndarray:
        """P(cell and total), (sets, cells), over nodes with each set's `masses`, or one for all."""
        total = np.zeros((len(score_sets.totals), len(self.chances)))
        for terms, factors, products, inverse in self._transforms(score_sets):
            terms *= (1 / factors).repeat(self.sizes, axis=1)
            if len(masses) == 1:
                joint = ((products * masses) @ terms.mT)[:, score_sets.mask_of]
            else:
                joint = (products[:, score_sets.mask_of] * masses) @ terms.mT
            total += np.einsum("fs,fsc->sc", inverse, joint).real
        return total

    def _transforms(self, score_sets: _ScoreSets) -> Iterator[tuple[np.ndarray, ...]]:
        """Some frequencies at a time: the transforms of the cells, the items and the masks' totals.

        Last come the weights (frequencies, sets) with which they add up to each set's total.
        """
        (width, nodes), sets = self.chances.shape, len(score_sets.totals)
        length = ((self.sizes - 1).sum() + 1) | 1  # if even, an even chance would transform to zero
        angles = 2 * np.pi * np.arange(length // 2 + 1)[:, None] / length
        always = score_sets.masks.all(0)
        sometimes = score_sets.masks.any(0) & ~always
        for some in blocks(len(angles), 16 * max(width * nodes, sets * nodes, sets * width)):
            terms = np.exp(-1j * angles[some] * self.scores)[..., None] * self.chances
            items = np.split(terms, self.sizes.cumsum()[:-1], axis=1)
            factors = np.stack([item.sum(1) for item in items], axis=1) + 1e-100
            products = factors[:, always].prod(1, keepdims=True)
            if sometimes.any():
                logs = np.log(np.ascontiguousarray(factors[:, sometimes])).view(float)
                products = products * np.exp((score_sets.masks[:, sometimes] @ logs).view(complex))
            mirrored = np.where(angles[some] > 0, 2, 1)  # each stands for its negative too
            inverse = mirrored * np.exp(1j * angles[some] * score_sets.totals) / length
            yield terms, factors, products, inverse


def _near_anchors(
    crosstab: Crosstab, part: Part, scores: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, _Convolution]]:
    """Some of the part's people at a time, with the anchor that they share and the model there."""
    anchors, which = anchors_of(crosstab, part.rows)
    order = np.lexsort([crosstab.masks[1][part.rows], which])
    by_anchor = np.split(order, np.bincount(which).cumsum()[:-1])
    nodes, width = len(crosstab.model.means) * len(crosstab.rule.nodes), crosstab.sizes.sum()
    for block in blocks(len(anchors), nodes * width):
        model = node_model(crosstab.model, anchors[block], part.components)
        shape = len(model.logits), model.logits.shape[1], len(crosstab.rule.nodes)
        tables = [np.broadcast_to(x, (len(x), *shape)) for x in crosstab.all_chances(model)]
        chances = np.concatenate(tables).reshape(width, shape[0], -1).swapaxes(0, 1)
        for anchor, at_anchor, people in zip(
            anchors[block], chances, by_anchor[block], strict=True
        ):
            convolution = _Convolution(at_anchor, np.concatenate(scores), crosstab.sizes)
            # Without covariates, people who answered the same items share the work on the nodes.
            kinds = people if crosstab.covariates.size else crosstab.masks[1][part.rows[people]]
            kinds = np.cumsum(np.diff(kinds, prepend=kinds[0]) != 0)
            for some in blocks(kinds[-1] + 1, nodes):
                together = people[slice(*np.searchsorted(kinds, [some.start, some.stop]))]
                for rows in blocks(len(together), width):
                    yield together[rows], anchor, convolution


def _pooled_masses(
    crosstab: Crosstab,
    part: Part,
    anchor: np.ndarray,
    rows: np.ndarray,
    sets: np.ndarray,
    likelihoods: np.ndarray,
) -> np.ndarray:
    """Masses (sets, nodes) under which a set's posterior is the mean of its people's."""
    masses = masses_at(crosstab, anchor, rows, part.components)
    evidence = np.maximum((masses * likelihoods[sets]).sum(1), _NOISE)
    pooled = np.zeros(likelihoods.shape)
    np.add.at(pooled, sets, masses * (crosstab.data.counts[rows] / evidence)[:, None])
    return pooled
