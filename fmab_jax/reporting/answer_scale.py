"""One axis on which the answers to items of any types can be compared."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.integration.answer_profiles import answer_profiles, profile_rows
from fmab_jax.model.params import EFFECTS
from fmab_jax.model.simulation import draw
from fmab_jax.results.result import Fit

_PEOPLE = 20_000  # simulated, for the spread of an item without categories
_MOST_APART = 3.0  # the ratio of spreads up to which items can share an axis in their own units


class AnswerScale(NamedTuple):
    """A linear map from the rows of `answer_profiles` to one number for each of `names`.

    That is an item's mean answer. An item whose categories have no order has the probability of
    each instead.
    """

    names: list[str]
    items: np.ndarray  # the item of each name
    matrix: np.ndarray  # (names, rows of the profiles)
    offsets: np.ndarray
    title: str
    limits: tuple[float, float] | None = None
    ticks: dict[int, str] | None = None  # the categories' labels, if all the items share them

    def of(self, profiles: np.ndarray) -> np.ndarray:
        """(rows of the profiles, ...) to (names, ...)."""
        return (np.tensordot(self.matrix, profiles, 1).T - self.offsets).T


def answer_scale(fit: Fit, chosen: Sequence[int], *, standard: bool = False) -> AnswerScale:
    """The `chosen` items' own scale if they have one in common, or else the `standard` one."""
    items, coded = fit.params.items, fit.coding.items
    rows = np.array([j for j, _ in profile_rows(items)])
    names, owners, lines = [], [], []
    for j in chosen:
        item, name = items[j], fit.item_names[j]
        scores = {name: np.array(item.steps or [1.0])}
        if not item.ordered:
            labels = (f"{name}: {label}" for label in coded[j].labels)
            scores = dict(zip(labels, np.eye(item.categories), strict=True))
        for label, values in scores.items():
            lines.append(np.zeros(len(rows)))
            lines[-1][rows == j] = values
            names.append(label)
            owners.append(j)
    scale = AnswerScale(names, np.array(owners), np.array(lines), np.zeros(len(names)), "")
    counted = np.array([items[j].categories > 0 for j in owners])
    if counted.all() and not standard:
        return _in_categories(scale, fit)
    overall = answer_profiles(fit.params, fit.link) @ fit.shares
    means = scale.matrix @ overall
    spreads = np.sqrt(np.maximum(scale.matrix**2 @ overall - means**2, 1e-12))
    if not counted.all():
        plain = fit.params._replace(**dict.fromkeys((*EFFECTS, "covariate_means")))
        drawn = draw(plain, _PEOPLE, np.random.default_rng(0), fit.link).responses.std(0)
        spreads = np.where(counted, spreads, np.maximum(drawn[scale.items], 1e-12))
    close = max(spreads.max(), np.ptp(means) / 2) <= _MOST_APART * spreads.min()
    if close and not standard and not counted.any():
        return scale._replace(title="Mean answer")
    return scale._replace(
        matrix=scale.matrix / spreads[:, None],
        offsets=means / spreads,
        title="Mean answer, in standard deviations from the average",
    )


def _in_categories(scale: AnswerScale, fit: Fit) -> AnswerScale:
    coded, tops = [fit.coding.items[j] for j in scale.items], scale.matrix.max(1)
    if (tops == 1).all() and all(item.yes for item in coded):
        return scale._replace(title="Probability of yes", limits=(0, 1))
    if not any(fit.params.items[j].ordered for j in scale.items):
        return scale._replace(title="Probability", limits=(0, 1))
    kinds = {(item.steps, item.labels) for item in coded}
    if len(kinds) == 1 and len(set(tops)) == 1:
        steps, labels = kinds.pop()
        low = int(labels[0]) if re.fullmatch("-?[0-9]{1,9}", labels[0]) else 0
        return scale._replace(
            offsets=scale.offsets - low,
            title="Mean answer",
            limits=(low, low + tops[0]),
            ticks={low + step: label for step, label in zip(steps, labels, strict=True)},
        )
    return scale._replace(
        matrix=scale.matrix / tops[:, None],
        title="Mean answer, from the lowest (0) to the highest (1)",
        limits=(0, 1),
    )
