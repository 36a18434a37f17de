"""Skip patterns: one answer decides whether other items are asked."""

from collections.abc import Callable, Iterator
from math import lgamma, log
from typing import NamedTuple

import numpy as np

from fmab_jax.data.coding.response_patterns import answered, samples
from fmab_jax.data.dataset import Data
from fmab_jax.data.notes import Kind
from fmab_jax.data.survey.design_effect import head_counts
from fmab_jax.phrases import listing, option

_CHANCE = 0.001  # of finding a gate in data that have none
_ODDS_RATIO = 50  # an association that two items of one scale can well have
_EXPECTED = 8  # people in a cell, at that odds ratio, for it to be no accident that it is empty
_BLOCK_CELLS = 1 << 20

# Given answers and which items they are, says for each whether it has some property.
_Property = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Gate(NamedTuple):
    """Nobody who gave one of `answers` to `item` answered any of `skipped`. All are positions."""

    item: int
    answers: tuple[int, ...]
    skipped: tuple[int, ...]


def gates(data: Data) -> list[Gate]:
    """The items with answers after which others are never answered, beyond chance.

    The chance is that of Fisher's exact test, among those who answered the gate, with Bonferroni's
    correction for all pairs of an answer and an item.
    """
    n_tests = sum(map(len, data.categories)) * len(data.item_names)
    found: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    if answered(data.patterns.min()):
        return []
    for item, target, hits, _, totals in _empty_cells(data, lambda values, _: answered(values)):
        closing = (hits == 0) & (totals > 0)
        n, closed, asked = totals.sum(), totals[closing].sum(), hits.sum()
        chance = lgamma(n - asked + 1) - lgamma(n - asked - closed + 1)
        chance -= lgamma(n + 1) - lgamma(n - closed + 1)
        if chance < log(_CHANCE / n_tests):
            found.setdefault((item, tuple(np.flatnonzero(closing).tolist())), []).append(target)
    return [Gate(*key, tuple(skipped)) for key, skipped in found.items()]


def filled_gates(data: Data) -> list[Gate]:
    """Like `gates`, where the skipped items hold their lowest or their highest answer.

    Items that are merely close leave empty cells too, so the cell must be one that would hold
    several people even at a large odds ratio.
    """
    highest = np.array([len(labels) - 1.0 for labels in data.categories])
    lowest = np.zeros(len(highest))
    for j in np.flatnonzero(highest < 0):
        numbers = data.patterns[data.counts > 0, j]
        lowest[j], highest[j] = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    found: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    for fill in (lowest, highest):

        def differs(values: np.ndarray, items: np.ndarray, fill: np.ndarray = fill) -> np.ndarray:
            return answered(values) & (values != fill[items])

        for item, target, hits, both, _ in _empty_cells(data, differs):
            closing = (hits == 0) & (both > 0)
            closed, other, alike = both[closing].sum(), hits.sum(), (both - hits)[~closing].sum()
            x = _EXPECTED
            is_striking = (closed - x) * max(other - x, 0) >= _ODDS_RATIO * x * (alike + x)
            # Two yes/no items share their empty cell, and the earlier one is taken for the gate.
            is_mirror = item > target and len(hits) == len(data.categories[target]) == 2
            if is_striking and alike >= x and not is_mirror:  # with few alike it is a copy
                found.setdefault((item, tuple(np.flatnonzero(closing).tolist())), []).append(target)
    return [Gate(*key, tuple(sorted({*skipped}))) for key, skipped in sorted(found.items())]


def skip_warnings(data: Data) -> list[str]:
    """At most one warning for the skips that were left blank, and one for those filled in."""
    messages = []
    if found := gates(data):
        messages.append(
            f"Skip pattern: {_in_words(data, found, 'answered')}. The fit supposes that those who "
            "were not asked would have answered as the model says, which the data cannot check."
        )
    if found := filled_gates(data):
        messages.append(
            f"Empty cell: {_in_words(data, found, 'differs from the others in')}. If those "
            "questions were skipped and then filled in, as with no, the loadings are far too "
            f"large: leave the skipped answers blank, or leave the gate out with {option('items')}."
        )
    return [Kind.SKIPS.note(message) for message in messages]


def _in_words(data: Data, found: list[Gate], verb: str) -> str:
    parts = [
        f"nobody who said {' or '.join(repr(data.categories[item][a]) for a in answers)} to "
        f"{data.item_names[item]!r} {verb} {listing(data.item_names[j] for j in skipped)}"
        for item, answers, skipped in found[:3]
    ]
    return "; ".join(parts) + (f" (and {len(found) - 3} more such)" if len(found) > 3 else "")


def _empty_cells(
    data: Data, has: _Property
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
    """Each gate and target where some answer to the gate never goes with the target's property.

    With them, by answer to the gate: the people whose target has the property, those who answered
    the target, and all. Samples of the patterns rule out most pairs before all are counted.
    """
    people = head_counts(data)
    rows, targets = np.flatnonzero(people), np.arange(len(data.item_names))
    sizes = np.array([len(labels) for labels in data.categories])
    items = np.flatnonzero(sizes)
    for part in samples(rows):
        owners = np.repeat(items, sizes[items])
        answers = np.arange(len(owners)) - np.searchsorted(owners, owners)
        table = np.zeros((len(owners), 2 * len(targets) + 1))
        step = max(1, _BLOCK_CELLS // sum(table.shape))
        for block in (part[start : start + step] for start in range(0, len(part), step)):
            patterns = data.patterns[block]
            values = patterns[:, targets]
            right = np.c_[has(values, targets), answered(values), np.ones(len(block), bool)]
            table += (patterns[:, owners] == answers).T @ (right * people[block, None])
        hits, both, totals = np.split(table, [len(targets), -1], axis=1)
        empty = (hits == 0) & (owners[:, None] != targets)
        if not empty.any():
            return
        if part is not rows:
            items, targets = np.unique(owners[empty.any(axis=1)]), targets[empty.any(axis=0)]
    for item in items:
        choices = owners == item
        for j in np.flatnonzero(empty[choices].any(axis=0) & hits[choices].any(axis=0)):
            yield int(item), int(targets[j]), hits[choices, j], both[choices, j], totals[choices, 0]
