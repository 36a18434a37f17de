"""The χ² test of a normal model against free means and covariances, with RMSEA, CFI and TLI.

In each known group, the saturated model regresses every item on every covariate and leaves the
residuals' covariance free. The baseline model keeps that covariance diagonal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.diagnostics.chi_squared import (
    ABSENT,
    ChiSquared,
    chi_squared,
    comparative_indices,
    rmsea,
)
from fmab_jax.diagnostics.margins.covariate_points import whitening
from fmab_jax.diagnostics.margins.crosstab import Crosstab, blocks, node_model
from fmab_jax.diagnostics.margins.normal_pairs import covariances_of
from fmab_jax.diagnostics.residuals import root_mean_square
from fmab_jax.model.factored import Factored
from fmab_jax.model.items import Item
from fmab_jax.model.mixture import membership_shares
from fmab_jax.results.record import Record

_ITERATIONS = 1000
_SINGULAR = 1e-9  # the least eigenvalue of a covariance, in standard units


class Normal(NamedTuple):
    """The answers in one group."""

    coefficients: np.ndarray  # (1 + covariates, p)
    covariance: np.ndarray  # (p, p)


class NormalTest(NamedTuple):
    """All NaN if the model is not normal, or the saturated model has no maximum."""

    test: ChiSquared = ABSENT
    rmsea: float = math.nan
    rmsea_interval: tuple[float, float] = (math.nan, math.nan)
    cfi: float = math.nan
    tli: float = math.nan
    srmsr: float = math.nan  # of the correlations, given the covariates
    srmr: float = math.nan  # of the covariances and variances, in observed deviations
    saturated: Sequence[Normal] = ()


def is_normal(fit: Record) -> bool:
    """Whether the answers are jointly normal in groups that are known."""
    is_hidden = fit.components > 1 and fit.known_groups is None
    return (
        not is_hidden
        and fit.shape == "normal"
        and all(item.closed_form for item in fit.params.items)
    )


def normal_test(crosstab: Crosstab, estimated: int) -> NormalTest:
    """The test, with `estimated` parameters taken from its degrees of freedom."""
    people = People(crosstab)
    implied = implied_by(crosstab.model, crosstab.params.items, crosstab.covariates.shape[1])
    try:
        best, saturated = people.maximum(implied, diagonal=False)
    except np.linalg.LinAlgError:
        return NormalTest()
    lowest, _ = people.maximum(implied, diagonal=True)
    value, shares, _ = people.expectation(implied)
    singles = pairs = 0
    for weights in shares.T:
        if (there := weights > 0).any():
            asked = people.masks[np.unique(people.mask_of[there])]
            columns = len(whitening(people.x[there, 1:], weights[there])[1])
            singles += int(asked.any(0).sum()) * (2 + columns)
            pairs += int(np.triu(asked.T @ asked, 1).sum())
    effect, sizes = design_effect(crosstab.data), shares.sum(0)
    test = chi_squared(2 * (best - value) / effect, singles + pairs - estimated)
    cfi, tli = comparative_indices(test, 2 * (best - lowest) / effect, pairs)
    gaps = np.array([_correlations(model) for model in saturated])
    gaps -= [_correlations(model) for model in implied]
    unseen = ~(people.masks.T @ people.masks) | np.eye(gaps.shape[1], dtype=bool)
    gaps[:, unseen] = np.nan
    index = rmsea(test, crosstab.data.n / effect / np.count_nonzero(sizes))
    srmr = _srmr(saturated, implied, people.masks.T @ people.masks, sizes)
    return NormalTest(test, *index, cfi, tli, root_mean_square(gaps, sizes), srmr, saturated)


class People:
    """The data, and EM for their gaps and blank labels. The groups' shares stay the fit's."""

    def __init__(self, crosstab: Crosstab) -> None:
        rows = np.flatnonzero(crosstab.data.counts)
        self.counts, self.y = crosstab.data.counts[rows], np.nan_to_num(crosstab.values[rows])
        self.x = np.c_[np.ones(len(rows)), crosstab.covariates[rows]]
        used, self.mask_of = np.unique(crosstab.masks[1][rows], return_inverse=True)
        self.masks = crosstab.masks[0][used]
        self.shares = membership_shares(crosstab.params, self.x[:, 1:]) * np.ones((len(rows), 1))
        if crosstab.data.groups is not None:
            groups = crosstab.data.groups[rows, None]
            self.shares *= (groups < 0) | (groups == np.arange(self.shares.shape[1]))

    def maximum(self, models: list[Normal], *, diagonal: bool) -> tuple[float, list[Normal]]:
        """The highest log-likelihood and its models. Raises LinAlgError if there is none."""
        kept = np.eye(self.y.shape[1]) if diagonal else 1
        models, last = [m._replace(covariance=m.covariance * kept) for m in models], -math.inf
        for _ in range(_ITERATIONS):
            value, shares, completed = self.expectation(models)
            if value - last < 1e-7 + 1e-13 * abs(value):
                return value, models
            last = value
            for i, (weights, (filled, spreads)) in enumerate(zip(shares.T, completed, strict=True)):
                if not weights.any():
                    continue
                weighted = self.x.T * weights
                coefficients = np.linalg.pinv(weighted @ self.x, 1e-10) @ (weighted @ filled)
                residuals = filled - self.x @ coefficients
                unseen = np.tensordot(np.bincount(self.mask_of, weights), spreads, 1)
                covariance = ((residuals.T * weights) @ residuals + unseen) / weights.sum() * kept
                if np.linalg.eigvalsh(covariance)[0] < _SINGULAR:
                    raise np.linalg.LinAlgError("The covariance is singular.")
                models[i] = Normal(coefficients, covariance)
        if value - last > 1e-3:
            raise np.linalg.LinAlgError("EM did not come to rest.")
        return value, models

    def expectation(self, models: Sequence[Normal]) -> tuple[float, np.ndarray, list[tuple]]:
        """The log-likelihood less a constant, and each pattern's weight in each group.

        Also, for each group, the answers with their gaps filled, and each mask's covariance of
        what was filled in.
        """
        p = self.y.shape[1]
        logs, completed = np.full(self.shares.shape, -np.inf), []
        for i, (coefficients, covariance) in enumerate(models):
            precisions, log_sizes = self.precisions(covariance)
            filled, inside = self.x @ coefficients, np.flatnonzero(self.shares[:, i])
            for block in blocks(len(inside), p * p):
                rows = inside[block]
                residuals, masks = self.y[rows] - filled[rows], self.mask_of[rows]
                pulls = np.einsum("rjl,rl->rj", precisions[masks], residuals)
                distances = (pulls * residuals).sum(1) + log_sizes[masks]
                logs[rows, i] = np.log(self.shares[rows, i]) - distances / 2
                filled[rows] += pulls @ covariance
            completed.append((filled, covariance - covariance @ precisions @ covariance))
        totals = np.logaddexp.reduce(logs, axis=1)
        shares = np.exp(logs - totals[:, None]) * self.counts[:, None]
        return float(self.counts @ totals), shares, completed

    def precisions(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each mask, the inverse of its items' covariance, and the log of its determinant."""
        both = self.masks[:, :, None] & self.masks[:, None]
        seen = np.where(both, covariance, np.eye(len(covariance)))
        return np.linalg.inv(seen) * both, np.linalg.slogdet(seen)[1]


def implied_by(whole: Factored, items: tuple[Item, ...], m: int) -> list[Normal]:
    """A model of continuous items in each component. Its means are linear in m covariates."""
    model = node_model(whole, np.eye(m + 1)[:, 1:])
    centres = model.coefficients[..., 0] * np.ones((m + 1, 1))
    centres[:, 1:] -= centres[:, :1]
    covariances = covariances_of(whole, items, model.coefficients[:, 0, :, 1:])
    return [Normal(*pair) for pair in zip(centres.T, covariances, strict=True)]


def _srmr(
    saturated: list[Normal], implied: list[Normal], seen: np.ndarray, sizes: np.ndarray
) -> float:
    """Bentler's without the means, over the pairs `seen`, averaged over groups of these `sizes`."""
    roots = []
    for free, model in zip(saturated, implied, strict=True):
        deviations = np.sqrt(free.covariance.diagonal())
        gaps = (free.covariance - model.covariance) / np.outer(deviations, deviations)
        roots.append(math.sqrt(np.mean(gaps[np.triu(seen)] ** 2)))
    return float(np.average(roots, weights=sizes))


def _correlations(model: Normal) -> np.ndarray:
    deviations = np.sqrt(model.covariance.diagonal())
    return model.covariance / np.outer(deviations, deviations)
