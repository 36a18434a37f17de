"""Each item's answers, observed and expected, by the people's total score (NumPy).

A total is the sum of the cells' numbers over the items that a person answered. Given a node, its
distribution is a convolution, and so a product at each frequency of a discrete Fourier transform.
"""

from collections.abc import Iterator

import numpy as np

from fmab_jax.assessment.cells import Cells, Part, blocks, local


def reversed_items(cells: Cells) -> np.ndarray:
    """Whether the model has each item run against most others, so that a total reverses it."""
    model = local(cells.model, np.zeros((1, cells.covariates.shape[1])), -1)
    masses = cells.masses(model, -1).ravel()
    means = np.array([np.arange(len(x)) @ x.reshape(len(x), -1) for x in cells.all_chances(model)])
    means -= (means @ masses)[:, None]
    variances, axes = np.linalg.eigh((means * masses) @ means.T)
    leanings = axes[:, -1] * (variances[-1] > 1e-12) * ~cells.skipped
    return leanings * np.copysign(1, np.sign(leanings).sum() + leanings.sum() / len(means)) < 0


def score_tables(cells: Cells, part: Part, reverse: np.ndarray) -> list[np.ndarray]:
    """For each item, the people observed and expected, (2, totals, its cells).

    A person with gaps stands at the total that their answers would give if scaled up to all items,
    but is expected to answer as their own total implies. Items behind a gate count as gaps. A
    person whose total leaves them no choice is left out.
    """
    tops, ends = (cells.sizes - 1) * ~cells.skipped, cells.sizes.cumsum()
    tables = [np.zeros((2, tops.sum() + 1, size)) for size in cells.sizes]
    for rows, asked, totals, chances in _given_totals(cells, part, reverse):
        highest = asked @ tops
        places = np.rint(totals * tops.sum() / np.maximum(highest, 1)).astype(int)
        for j, (table, own) in enumerate(zip(tables, np.split(chances, ends[:-1], 1), strict=True)):
            used = asked[:, j] & (totals > 0) & (totals < highest) & (highest > tops[j])
            counts, own = cells.data.counts[rows[used]], own[used]
            np.add.at(table[0], (places[used], cells.patterns[rows[used], j]), counts)
            np.add.at(table[1], places[used], own * (counts / own.sum(1))[:, None])
    return tables


def _given_totals(
    cells: Cells, part: Part, reverse: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Some patterns at a time: their answered items, their totals, and P(cell and that total)."""
    tops, answers = cells.sizes - 1, cells.patterns[part.rows]
    asked = (answers >= 0) & ~cells.skipped
    totals = (np.where(reverse, tops - answers, answers) * asked).sum(1)
    examples, kind = cells.kinds(part.rows, cells.masks[1][part.rows])
    order = np.argsort(kind, kind="stable")
    nodes, width = len(cells.model.means) * len(cells.rule.nodes), cells.sizes.sum()
    held = max(nodes * (width if cells.covariates.size else 1), width * tops.sum())
    for block in blocks(len(examples), 2 * held):
        joint = _joint(cells, part, examples[block], reverse)
        own = order[slice(*np.searchsorted(kind[order], [block.start, block.stop]))]
        for some in (own[piece] for piece in blocks(len(own), width)):
            chances = joint[totals[some], kind[some] - block.start]
            yield part.rows[some], asked[some], totals[some], np.maximum(chances, 1e-300)


def _joint(cells: Cells, part: Part, rows: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """P(total and cell), (totals, rows, cells), for the covariates and the gaps of these `rows`."""
    x = cells.covariates[rows if cells.covariates.size else rows[:1]]
    model, asked = local(cells.model, x, part.group), (cells.patterns[rows] >= 0) & ~cells.skipped
    masses = cells.masses(model, part.group).reshape(len(x), -1)
    chances = [np.moveaxis(c.reshape(*c.shape[:2], -1), 0, 1) for c in cells.all_chances(model)]
    scores = [
        np.arange(n)[:: -1 if flag else 1] for n, flag in zip(cells.sizes, reverse, strict=True)
    ]
    length = ((cells.sizes - 1).sum() + 1) | 1  # if even, an even chance would transform to zero
    transforms = []
    for frequency in range(length // 2 + 1):
        product, ratios = masses + np.zeros((len(rows), 1), complex), []
        for own, score, given in zip(chances, scores, asked.T, strict=True):
            terms = own * np.exp(-2j * np.pi * frequency * score / length)[:, None]
            factor = terms.sum(1) + 1e-100
            np.multiply(product, factor, out=product, where=given[:, None])
            ratios.append(terms * (1 / factor)[:, None])
        transforms.append((np.concatenate(ratios, 1) @ product[..., None])[..., 0])
    return np.fft.irfft(transforms, length, axis=0)
