"""The information in normal answers about their free means and covariances (NumPy).

It gives the robust form of the χ², and the expected information of any normal model. Each group's
moments stand in one vector: its coefficients, and then the upper triangle of its covariance.
"""

import math
from collections.abc import Sequence

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.survey.design_effect import squared_weights
from fmab_jax.diagnostics.margins.crosstab import Crosstab, blocks
from fmab_jax.diagnostics.saturated import Normal, NormalTest, People, implied_by, is_normal
from fmab_jax.estimation.sandwich import design_variance, score_variance
from fmab_jax.model.sample import sample_of
from fmab_jax.model.table.directions import free_directions
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.results.record import Record, plan_of
from fmab_jax.runtime.differences import STEP

MAX_MOMENTS = 2700  # those of 72 items in one group; the work takes 0.5 GB
_FLAT = 1e-9  # a curvature, relative to the largest


def moment_vector(models: Sequence[Normal]) -> np.ndarray:
    """The moments of all the groups."""
    upper = np.triu_indices(len(models[0].covariance))
    return np.concatenate([np.append(m.coefficients, m.covariance[upper]) for m in models])


def robust_scaling(fit: Record, crosstab: Crosstab, normal: NormalTest, *, fitted: bool) -> float:
    """Yuan and Bentler's divisor of the χ², in the form that Mplus's MLR has.

    It is tr(H⁻¹V) of the saturated model less that of the fitted one, for each degree of freedom.
    It is NaN where there is no test, there are too many moments, or it would not be positive.
    """
    if normal.test.df <= 0 or len(moment_vector(normal.saturated)) > MAX_MOMENTS:
        return math.nan
    answers, data = Answers(People(crosstab), normal.saturated), crosstab.data
    if data.design is None:
        variance = answers.products(squared_weights(data)[data.counts > 0])
    else:
        place = np.cumsum(data.counts > 0)[data.row_pattern] - 1
        variance = design_variance(
            data.design, data.row_weights, lambda rows: answers.scores(place[rows])
        )
    trace = _trace(answers.information(observed=True), variance)
    if fitted:
        trace -= _fitted_trace(fit, crosstab)
    return trace / normal.test.df if trace > 0 else math.nan


def has_expected_information(fit: Record, data: Data) -> bool:
    """Whether the answers are normal in groups known for everyone, with few enough moments."""
    p = len(fit.item_names)
    labelled = data.groups is None or data.groups[data.counts > 0].min() >= 0
    size = fit.components * p * (1 + len(fit.covariate_names) + (p + 1) / 2)
    return is_normal(fit) and bool(labelled) and size <= MAX_MOMENTS


def expected_information(
    crosstab: Crosstab, structure: ParameterTable, vector: np.ndarray
) -> np.ndarray:
    """Fisher's, at a `vector` of a table in standard units. The groups' shares get none."""

    def implied(end: np.ndarray) -> list[Normal]:
        return implied_by(structure.coordinates.unpack(end), structure.items, structure.covariates)

    up, down = (
        np.array([moment_vector(implied(end)) for end in vector + step * np.eye(len(vector))])
        for step in (STEP, -STEP)
    )
    slopes = (up - down) / (2 * STEP)
    return (
        slopes @ Answers(People(crosstab), implied(vector)).information(observed=False) @ slopes.T
    )


class Answers:
    """Derivatives of the people's log-likelihood in the moments, at some `models` of the groups."""

    def __init__(self, people: People, models: Sequence[Normal]) -> None:
        self._people, self._models = people, models
        self._weights = people.expectation(models)[1]  # (patterns, groups)
        self._precisions = [people.precisions(model.covariance)[0] for model in models]
        self._upper = np.triu_indices(people.y.shape[1])
        self._halves = np.where(np.equal(*self._upper), 0.5, 1.0)
        self.size = len(moment_vector(models))

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """Those of some patterns, (rows, moments)."""
        memberships = self._weights[rows] / self._people.counts[rows, None]
        return np.hstack(
            [
                membership[:, None] * self._group_scores(i, rows)
                for i, membership in enumerate(memberships.T)
            ]
        )

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Σ weight · score scoreᵀ over the patterns."""
        total, used = np.zeros((self.size, self.size)), np.flatnonzero(weights)
        for block in blocks(len(used), self.size):
            scores = self.scores(used[block]) * np.sqrt(weights[used[block], None])
            total += scores.T @ scores
        return total

    def information(self, *, observed: bool) -> np.ndarray:
        """Minus the Hessian, or its expectation given the gaps, which needs everyone's group."""
        from scipy.linalg import block_diag

        unknown = np.count_nonzero(self._weights, axis=1) > 1
        groups, rows = [], np.flatnonzero(unknown)
        for i, weights in enumerate(self._weights.T):
            groups.append(self._complete(i, observed))
            for block in blocks(len(rows), self.size):  # Louis's identity, for blank labels
                scores = self._group_scores(i, rows[block])
                groups[-1] -= (scores.T * weights[rows[block]]) @ scores
        return block_diag(*groups) + self.products(self._people.counts * unknown)

    def _pulls(self, i: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's precision in group i, and that times its residuals."""
        people, precisions = self._people, self._precisions[i][self._people.mask_of[rows]]
        residuals = people.y[rows] - people.x[rows] @ self._models[i].coefficients
        return precisions, np.einsum("rjl,rl->rj", precisions, residuals)

    def _group_scores(self, i: int, rows: np.ndarray) -> np.ndarray:
        """The scores of members of group i, in its own moments."""
        (precisions, pulls), (a, b) = self._pulls(i, rows), self._upper
        of_means = (self._people.x[rows, :, None] * pulls[:, None]).reshape(len(rows), -1)
        return np.c_[of_means, (pulls[:, a] * pulls[:, b] - precisions[:, a, b]) * self._halves]

    def _complete(self, i: int, observed: bool) -> np.ndarray:
        """The information of group i, were its members known.

        With K the precision and u the pulls, two changes of the covariance have the curvature
        tr(dΣ₁ K dΣ₂ (u uᵀ − K/2)). The expectation of u uᵀ is K, and that of u is 0.
        """
        people, precisions, (a, b) = self._people, self._precisions[i], self._upper
        m, p = self._models[i].coefficients.shape
        sums = np.zeros((len(precisions), m + p, m + p))  # of (x, u)(x, u)ᵀ, by mask
        in_group = np.flatnonzero(self._weights[:, i])
        for block in blocks(len(in_group), (m + p) ** 2):
            rows = in_group[block]
            both = np.c_[people.x[rows], self._pulls(i, rows)[1]]
            squares = self._weights[rows, i, None, None] * both[:, :, None] * both[:, None]
            np.add.at(sums, people.mask_of[rows], squares)
        expected = sums[:, :1, :1] * precisions
        middle = sums[:, m:, m:] - expected / 2 if observed else expected / 2

        def paired(left: np.ndarray) -> np.ndarray:
            """Σ over the masks of left ⊗ K, with the changes of the covariance on the last axis."""
            product = np.tensordot(left, precisions, (0, 0)).swapaxes(1, 2)
            return (product[..., a, b] + product[..., b, a]) * self._halves

        means = np.tensordot(sums[:, :m, :m], precisions, (0, 0)).swapaxes(1, 2).reshape(m * p, -1)
        across = paired(sums[:, :m, m:]).reshape(m * p, -1) * observed
        spreads = paired(middle)
        spreads = (spreads[a, b] + spreads[b, a]) * self._halves[:, None]
        return np.block([[means, across], [across.T, spreads]])


def _fitted_trace(fit: Record, crosstab: Crosstab) -> float:
    """tr(H⁻¹V) without the prior, and with the known groups' shares held fixed."""
    from scipy.linalg import null_space

    plan = plan_of(fit, crosstab.data)._replace(prior=None)
    (vector,), (free,) = plan.lanes([fit.params])
    directions = free_directions(plan.structure, vector, free)
    slots = plan.structure.coordinates.slots
    shares = [x[x >= 0] for x in (slots.log_weights, slots.membership_effects) if x is not None]
    if fit.components > 1 and (moves := directions[:, np.concatenate(shares)]).size:
        directions = null_space(moves.T, rcond=1e-6).T @ directions
    rule = plan.rule(fit.computation.nodes)
    hessian = plan.objective([sample_of(crosstab.data)], rule).hessian(vector, directions)
    variance = score_variance(plan, crosstab.data, vector, rule)
    return _trace(-hessian @ directions.T, directions @ variance @ directions.T)


def _trace(information: np.ndarray, variance: np.ndarray) -> float:
    return float(np.vdot(np.linalg.pinv(information, rtol=_FLAT, hermitian=True), variance))
