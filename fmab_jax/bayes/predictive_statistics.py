"""The statistics that a predictive check compares, for items of any type.

An item's score is its category's number, or its value in standard units. An item whose categories
have no order has an indicator of each but the first. Covariates and known groups are further
columns, which are paired with the items but not with each other.
"""

from collections.abc import Iterable

import numpy as np

from fmab_jax.data import Data
from fmab_jax.model.batches import row_items
from fmab_jax.model.sample import Sample, answered, sample_of
from fmab_jax.specification.axis_names import covariate_names, items_of, row_names


class PredictiveStatistics:
    """The statistics of a table and of others like it. `labels` gives their kinds and names."""

    def __init__(self, table: Data) -> None:
        coding, items, people = table.coding, items_of(table.coding), sample_of(table)
        self._rows = rows = row_items(items)
        categories = np.array([item.categories for item in items])
        unordered = np.array([not item.ordered for item in items])
        self._indicated = np.flatnonzero(unordered[rows])
        self._category = (1 + np.arange(len(rows)) - np.searchsorted(rows, rows))[self._indicated]
        self._summed = np.flatnonzero((categories > 0) & ~unordered)
        self._totals = int((categories[self._summed] - 1).sum() + 1) * (len(self._summed) > 0)
        self._numbers = np.flatnonzero(categories[rows] == 0)
        levels = () if coding.groups is None else coding.groups.levels
        self._groups = np.arange(len(levels) == 2, len(levels))

        # The answers whose share is reported: yes, every category of more, and a count of 0.
        shares = []
        for j, (name, coded) in enumerate(zip(coding.item_names, coding.items, strict=True)):
            if categories[j] == 2:
                shares.append((j, 1, name))
            elif not items[j].decimal:
                labels = coded.labels or ("0",)
                shares += [(j, c, f"{name}: {label}") for c, label in enumerate(labels)]
        self._shares = np.array([share[:2] for share in shares], int).reshape(-1, 2).T

        names = [*row_names(coding), *covariate_names(coding)]
        names += [f"{coding.groups.name}: {levels[i]}" for i in self._groups if coding.groups]
        first, second = np.triu_indices(len(names), 1)
        owners = np.append(rows, np.full(len(names) - len(rows), -1))
        paired = (first < len(rows)) & (owners[first] != owners[second])
        two = np.append(categories, 0)[owners] == 2
        odds = two[first] & two[second]
        self._odds, self._correlated = (
            (first[paired & chosen], second[paired & chosen]) for chosen in (odds, ~odds)
        )

        self._centres, self._spreads = np.zeros(len(names)), np.ones(len(names))
        scaled = np.append(self._numbers, len(rows) + np.arange(len(covariate_names(coding))))
        values, observed = (x[:, scaled] for x in self._columns(people))
        weights = people.counts[:, None] * observed / (people.counts @ observed)
        self._centres[scaled] = centres = (weights * values).sum(0)
        self._spreads[scaled] = np.sqrt((weights * (values - centres) ** 2).sum(0))

        self.labels = [
            *(("proportion", name) for *_, name in shares),
            *((kind, names[j]) for kind in ("mean", "deviation") for j in self._numbers),
            *(("total", str(total)) for total in range(self._totals)),
            *(
                (kind, f"{names[a]} × {names[b]}")
                for kind, pairs in (
                    ("log_odds_ratio", self._odds),
                    ("correlation", self._correlated),
                )
                for a, b in zip(*pairs, strict=True)
            ),
        ]

    def of(self, parts: Iterable[Sample]) -> np.ndarray:
        """The statistics, in standard units, of the people in all `parts` together."""
        tallies = (np.sum(x, 0) for x in zip(*map(self._tallies, parts), strict=True))
        (n, sums, squares, products), chosen, asked, totals = tallies
        a, b = self._odds
        both, first, second = products[a, b], sums[a, b], sums[b, a]
        logs = np.log(0.5 + np.array([both, n[a, b] - first - second + both]))
        logs -= np.log(0.5 + np.array([first - both, second - both]))
        # Entry (a, b) is of column a, among those who have both.
        means, squares, products = np.array([sums, squares, products]) / np.where(n > 0, n, 1)
        variances = squares - means**2
        deviations = np.sqrt(np.where(variances > 1e-12 * squares, variances, 0))
        scales = deviations * deviations.T
        correlations = (products - means * means.T) / np.where(scales > 0, scales, np.inf)
        return np.concatenate(
            [
                chosen / asked,
                *(x.diagonal()[self._numbers] for x in (means, deviations)),
                totals / totals.sum(),
                logs.sum(0),
                correlations[self._correlated],
            ]
        )

    def restored(self, statistics: np.ndarray) -> np.ndarray:
        """Statistics (..., labels) in the user's units."""
        kinds, statistics = np.array([kind for kind, _ in self.labels]), statistics.copy()
        for kind, offsets in (("mean", self._centres[self._numbers]), ("deviation", 0)):
            standard = statistics[..., kinds == kind]
            statistics[..., kinds == kind] = standard * self._spreads[self._numbers] + offsets
        return statistics

    def _columns(self, people: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Scores, covariates and groups, with 0 in each gap; and where they have no gap."""
        scores = people.patterns[:, self._rows]
        values, observed = [scores], [answered(scores)]
        scores[:, self._indicated] = scores[:, self._indicated] == self._category
        if people.covariates is not None:
            values.append(people.covariates)
            observed.append(answered(people.covariates))
        if people.groups is not None:
            values.append(people.groups[:, None] == self._groups)
            observed.append(np.repeat(people.groups[:, None] >= 0, len(self._groups), 1))
        present = np.hstack(observed)
        return np.where(present, (np.hstack(values) - self._centres) / self._spreads, 0), present

    def _tallies(self, people: Sample) -> tuple[np.ndarray, ...]:
        """Weighted sums over `people`, which add up over the parts of a sample."""
        (values, observed), weights = self._columns(people), people.counts
        weighted, present = values.T * weights, observed.astype(float)
        sums = weighted @ present
        squares = (weighted * values.T) @ present if len(self._correlated[0]) else sums
        moments = np.array([(present.T * weights) @ present, sums, squares, weighted @ values])
        answers = people.patterns[:, self._shares[0]]
        total = np.fmax(people.patterns[:, self._summed], 0).sum(1).astype(int)
        totals = np.bincount(total, weights, minlength=self._totals)[: self._totals]
        return moments, weights @ (answers == self._shares[1]), weights @ answered(answers), totals
