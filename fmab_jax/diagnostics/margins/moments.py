"""The margins that M2 looks at, with their covariance and their Jacobian under a model (NumPy).

A margin is the mean of a product of two features. A feature is a function of one item's cell, the
constant 1, or a covariate. Each cell but an item's first is paired with the constant. Two items, or
an item and a covariate, are paired by those indicators (M2) or by the cells' numbers (C2).

Features are measured from their means. With gaps each margin has people of its own, and products of
raw features would make the test depend on which cell comes first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.diagnostics.margins.covariate_points import representatives, whitening
from fmab_jax.diagnostics.margins.crosstab import Crosstab, NodeModel, Part, blocks, node_model
from fmab_jax.diagnostics.residuals import Totals, answering
from fmab_jax.model.factored import Factored

STEP = 1e-5  # of central differences
_CONSTANT = 1e-12  # the variance of a feature that does not vary
_NODES = 2**15  # over all the people who stand for the others' covariates


class Margins(NamedTuple):
    """The margins of one part of the people."""

    part: Part
    features: np.ndarray  # (features, the columns of `Totals`)
    owners: np.ndarray  # (features,): the item of each, or p if it is no item's
    first: np.ndarray  # (margins,): a feature of an item
    second: np.ndarray  # (margins,): a feature of a later item, or of none
    totals: np.ndarray  # (margins,): the weight of those who answered
    gaps: np.ndarray  # (margins,): observed less expected
    associations: np.ndarray  # (margins,): correlations of whitened features; NaN if single

    def products(self, values: np.ndarray) -> np.ndarray:
        """Features (features, ...) to margins (margins, ...)."""
        return values[self.first] * values[self.second]

    def asked(self, masks: np.ndarray) -> np.ndarray:
        """(margins, people): whether their answered items include each margin's."""
        return self.products(np.c_[masks, np.ones(len(masks), bool)].T[self.owners])


def margins_of(crosstab: Crosstab, part: Part, totals: Totals, *, collapsed: bool) -> Margins:
    """The margins that somebody answered, but for those of items behind a gate."""
    p, parts, owners, single, paired = len(crosstab.items), [], [], [], []
    starts = np.append(0, crosstab.sizes.cumsum())
    for j, size in enumerate(crosstab.sizes):
        scored = bool(collapsed and size > 2 and not crosstab.nominal[j])
        raw = np.eye(size)[1:]
        single += [True] * (size - 1)
        paired += [not scored] * (size - 1)
        if scored:  # one more feature, the cell's number, which alone is paired
            raw = np.vstack([raw, np.arange(size)])
            single.append(False)
            paired.append(True)
        counts = totals.observed.diagonal()[starts[j] : starts[j + 1]]
        parts.append(raw - (raw @ counts)[:, None] / (counts.sum() or 1))
        owners += [j] * len(parts[-1])
    centre, axes = whitening(crosstab.covariates[part.rows], crosstab.data.counts[part.rows])
    parts.append(np.block([[np.ones((1, 1)), 0 * centre[None]], [-axes @ centre[:, None], axes]]))
    owner = np.array(owners + [p] * (1 + len(axes)))
    features = np.zeros((len(owner), len(totals.observed)))
    for j, (start, block) in enumerate(zip(starts, parts, strict=True)):
        features[owner == j, start : start + block.shape[1]] = block
    is_paired = np.array(paired + [False] + [True] * len(axes))
    wanted = np.outer(is_paired, is_paired) & (owner[:, None] < owner)
    wanted[: len(single), len(single)] = single

    usable = np.append(~crosstab.skipped, True)
    asked = (answering(crosstab, totals.observed) * np.outer(usable, usable))[np.ix_(owner, owner)]
    chosen = np.nonzero(wanted & (asked > 0))
    gaps = (features @ (totals.observed - totals.expected) @ features.T)[chosen] / asked[chosen]
    products = features @ totals.observed @ features.T / np.where(asked > 0, asked, np.inf)
    associations = _associations(products, owner, is_paired)[chosen]
    return Margins(part, features, owner, chosen[0], chosen[1], asked[chosen], gaps, associations)


def _associations(products: np.ndarray, owners: np.ndarray, paired: np.ndarray) -> np.ndarray:
    """The mean `products` of the `paired` features, once each item's own are whitened.

    Were the items independent, these would be uncorrelated, with mean 0 and variance 1 a person.
    """
    roots = np.zeros(products.shape)
    for j in np.unique(owners[paired]):
        block = np.ix_(*[paired & (owners == j)] * 2)
        variances, axes = np.linalg.eigh(products[block])
        kept = variances > _CONSTANT
        roots[block] = axes[:, kept] / np.sqrt(variances[kept]) @ axes[:, kept].T
    varies = roots.diagonal() > _CONSTANT
    return np.where(np.outer(varies, varies), roots @ products @ roots, np.nan)


class Moments:
    """The margins of one person who answers everything, on average over the people's covariates."""

    def __init__(
        self,
        crosstab: Crosstab,
        margins: Margins,
        model: Factored,
        covariates: np.ndarray | None = None,
    ) -> None:
        """By default, a few people stand for the `covariates` of the margins' part."""
        self.crosstab, self.margins, part = crosstab, margins, margins.part
        if covariates is None:
            rows, kind = crosstab.kinds(part.rows)
            x = crosstab.covariates[rows]
            counts = np.bincount(kind, crosstab.data.counts[part.rows])
            most = _NODES // (len(model.means) * len(crosstab.rule.nodes))
            self.x, weights = representatives(x, counts, max(min(most, 256), 32, 4 * x.shape[1]))
        else:
            self.x, weights = covariates, np.ones(len(covariates))
        self.weights = weights / weights.sum()
        self.model = node_model(model, self.x, part.components)
        self.masses = crosstab.masses(self.model)
        self.chances = crosstab.all_chances(self.model)
        self.tables = [  # each item's features as functions of its cell
            margins.features[margins.owners == j, end - size : end]
            for j, (size, end) in enumerate(
                zip(crosstab.sizes, crosstab.sizes.cumsum(), strict=True)
            )
        ]
        self.values = self._expected()
        by_person = self.values.reshape(len(self.values), len(self.x), -1).swapaxes(0, 1)
        weighted = by_person * self.masses.reshape(len(self.x), 1, -1)
        self.means = (weighted @ by_person.mT)[:, margins.first, margins.second]  # (r, margins)
        self.joint = self.masses * self.weights[:, None, None]

    def covariance(self) -> np.ndarray:
        """Ξ, given the covariates."""
        margins, mass = self.margins, self.joint.ravel()
        values = self.values.reshape(len(self.values), -1)
        total = np.zeros((len(margins.first), len(margins.first)))
        for some in blocks(len(mass), min(len(total), 1024)):
            products = margins.products(values[:, some]) * np.sqrt(mass[some])
            total += products @ products.T
        # That treats all four answers as distinct. An item that two margins share has one answer.
        for j, (table, chances) in enumerate(zip(self.tables, self.chances, strict=True)):
            involved, feature, partners, partner = self._with(j)
            others, block = values[partners], np.zeros((len(involved), len(involved)))
            for scores, chance in zip(table[feature].T, chances, strict=True):
                inner = (others * (self.joint * chance).ravel()) @ others.T
                block += np.outer(scores, scores) * inner[np.ix_(partner, partner)]
            total[np.ix_(involved, involved)] = block
        one, other, means = self._of_same_items()
        total[one, other] = means
        total -= (self.means.T * self.weights) @ self.means
        return total

    def jacobian(self, neighbours: Sequence[tuple[Factored, Factored]]) -> np.ndarray:
        """Δ, (margins, directions), from the models that lie one `STEP` to either side."""
        margins, (r, k, _) = self.margins, self.masses.shape
        ends = [
            [node_model(end, self.x, margins.part.components) for end in pair]
            for pair in neighbours
        ]
        moves = NodeModel(
            *(
                np.stack([up[field] - down[field] for up, down in ends], -1) / (2 * STEP)
                for field in range(len(self.model))
            )
        )
        values = self.values.transpose(1, 2, 3, 0)  # (r, k, nodes, features)
        total = np.zeros((len(margins.first), len(ends)))
        if k > 1:
            gains = moves.logits - (self.masses.sum(2)[..., None] * moves.logits).sum(1)[:, None]
            means = ((values.mT * self.joint[:, :, None]) @ values)[
                ..., margins.first, margins.second
            ]
            total += np.tensordot(means, gains, ((0, 1), (0, 1)))
        for j, batch in enumerate(self.crosstab.items):
            involved, feature, partners, partner = self._with(j)
            changes = np.moveaxis(moves.coefficients[batch.rows[:, 0]], 0, 2)
            changes = changes.reshape(*changes.shape[:2], -1, len(ends))
            ancillary_changes = moves.ancillary[batch.ancillary[:, 0]].swapaxes(0, 1)
            changes = np.concatenate(
                [np.broadcast_to(x, (r, k, *x.shape[-2:])) for x in (changes, ancillary_changes)], 2
            )
            slopes = self._slopes(j) * self.joint  # (the item's parameters, features, r, k, nodes)
            pulls = slopes.reshape(-1, *self.joint.shape).transpose(1, 2, 0, 3)
            pulls = (pulls @ values[..., partners]).reshape(r, k, *slopes.shape[:2], len(partners))
            total[involved] += np.tensordot(pulls[..., feature, partner], changes, ((0, 1, 2),) * 2)
        return total

    def _of_same_items(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every two margins of the same two items, and the mean of their product."""
        owners, first, second = self.margins.owners, self.margins.first, self.margins.second
        p = len(self.tables)
        pair = np.where(owners[second] < p, owners[first] * p + owners[second], -1)
        one, other = np.nonzero((pair[:, None] == pair) & (pair >= 0))
        keys = [side[one] * len(owners) + side[other] for side in (first, second)]
        used, (left, right) = np.unique(keys, return_inverse=True)
        products = np.empty((len(used), *self.joint.shape))  # of two features of one item
        for row, f, g in zip(products, *np.divmod(used, len(owners)), strict=True):
            j = owners[f]
            scores = self.tables[j][np.array([f, g]) - np.searchsorted(owners, j)].prod(0)
            row[:] = np.tensordot(scores, self.chances[j], 1)
        products = products.reshape(len(used), self.joint.size)
        return one, other, ((products * self.joint.ravel()) @ products.T)[left, right]

    def _expected(self) -> np.ndarray:
        """E[feature | node], (features, r, k, nodes)."""
        owners, size = self.margins.owners, self.crosstab.sizes.sum()
        values = np.empty((len(owners), *self.masses.shape))
        for j, (table, chances) in enumerate(zip(self.tables, self.chances, strict=True)):
            values[owners == j] = np.einsum("fc,c...->f...", table, chances)
        of_no_item = owners == len(self.tables)
        known = self.margins.features[of_no_item, size:] @ np.c_[np.ones(len(self.x)), self.x].T
        values[of_no_item] = known[..., None, None]
        return values

    def _with(self, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Item j's margins, its feature in each, the other features, and which each one has."""
        owners, first, second = self.margins.owners, self.margins.first, self.margins.second
        (involved,) = np.nonzero((owners[first] == j) | (owners[second] == j))
        mine = np.where(owners[first[involved]] == j, first[involved], second[involved])
        partners, partner = np.unique(
            first[involved] + second[involved] - mine, return_inverse=True
        )
        return involved, mine - np.searchsorted(owners, j), partners, partner

    def _slopes(self, j: int) -> np.ndarray:
        """The slopes of item j's features in its coefficients, then its ancillary parameters."""
        predictor, ancillary = self.crosstab.arguments(self.model, j)
        slopes, n = [], len(predictor)
        for index, move in enumerate(STEP * np.eye(n + len(ancillary))[..., None, None, None]):
            up, down = (
                self.crosstab.chances(j, predictor + h[:n], ancillary + h[n:])
                for h in (move, -move)
            )
            # The likeliest cell's change is taken from the others', so that no digits are lost.
            change = np.where(likeliest := self.chances[j] > 0.6, 0, up - down)
            change = (change - likeliest * change.sum(0)) / (2 * STEP)
            slope = np.einsum("fc,c...->f...", self.tables[j], change)
            slopes += [slope * x for x in self.crosstab.basis] if index < n else [slope]
        return np.array(slopes)
