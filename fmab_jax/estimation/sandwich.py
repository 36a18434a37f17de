"""The two matrices behind standard errors: the information, and the variance of the total score."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.survey.design import Design
from fmab_jax.estimation.objective import FIRST, Objective
from fmab_jax.estimation.plan import Plan
from fmab_jax.integration.quadrature import Rule
from fmab_jax.model.params import Params
from fmab_jax.model.sample import sample_of
from fmab_jax.model.table.directions import free_directions
from fmab_jax.runtime.precision import float_type

_FLAT = 2.5e-3  # a curvature below this means a standard error above 20 logits
_CHUNK = 2**15  # rows whose scores are held at a time


class Information(NamedTuple):
    """Minus the Hessian of the objective at a fit, on its own axes: one for each parameter."""

    vector: np.ndarray  # (d,)
    directions: np.ndarray  # (parameters, d), orthonormal
    curvatures: np.ndarray  # (parameters,)
    floor: float  # the least curvature that pins a direction down

    @property
    def flat(self) -> np.ndarray:
        """The directions that the data do not pin down."""
        return self.curvatures < self.floor

    @property
    def axes(self) -> np.ndarray:
        """The other directions, scaled so that the information on them is the identity."""
        return self.directions[~self.flat] / np.sqrt(self.curvatures[~self.flat, None])


def information_at(
    plan: Plan, table: Data, params: Params, rule: Rule, *, from_scores: bool = False
) -> Information:
    """The observed information, or its estimate `from_scores`, Σ weight · s sᵀ; prior included."""
    (vector,), (free,) = plan.lanes([params])
    directions = free_directions(plan.structure, vector, free)
    objective = _objective(plan, table, rule)
    if from_scores:
        prior = objective.prior_hessian(vector, directions)
        matrix = (directions @ objective.information(vector[None], FIRST)[0] - prior) @ directions.T
    else:
        matrix = -objective.hessian(vector, directions) @ directions.T
    curvatures, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    floor = _FLAT + 10 * np.finfo(float_type(plan.precision)).eps * curvatures.max()
    return Information(vector, axes.T @ directions, curvatures, float(floor))


def score_variance(plan: Plan, table: Data, vector: np.ndarray, rule: Rule) -> np.ndarray:
    """V, the variance of the total score over samples like `table`, (d, d)."""
    everyone = sample_of(table, weightless=True)
    if table.design is None:
        sample = sample_of(table)
        if table.weight_type == "survey":
            squares = np.bincount(table.row_pattern, table.row_weights**2, len(table.counts))
            sample = sample._replace(counts=squares[table.counts > 0])
        return plan.objective([sample], rule).information(vector[None], FIRST)[0]

    def scores(rows: np.ndarray) -> np.ndarray:
        patterns, which = np.unique(table.row_pattern[rows], return_inverse=True)
        return plan.objective([everyone.at(patterns)], rule).scores(vector)[which]

    return design_variance(table.design, table.row_weights, scores)


def design_variance(
    design: Design, weights: np.ndarray, scores: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The variance of Σ weight · score when clusters are drawn with replacement within strata.

    With t the clusters' totals, it is the sum over strata of n / (n − 1) · Σ (t − t̄)(t − t̄)ᵀ. A
    stratum's only cluster is measured from the mean of all clusters. `scores` is asked, a chunk at
    a time, for the rows (rows, d) that have weight.
    """
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(design.clusters[rows], kind="stable")]
    clusters, sizes = design.clusters[rows], np.bincount(design.strata)
    stretch = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), 1.0)
    products, sums, carried = 0.0, None, 0.0
    for start in range(0, len(rows), _CHUNK):
        part, labels = rows[start : start + _CHUNK], clusters[start : start + _CHUNK]
        first = np.flatnonzero(np.diff(labels, prepend=-1))
        totals = np.add.reduceat(weights[part, None] * scores(part), first)
        totals[0] += carried
        carried = 0.0
        if labels[-1] in clusters[start + _CHUNK :][:1]:  # it goes on in the next chunk
            carried, totals, first = totals[-1], totals[:-1], first[:-1]
        strata = design.strata[labels[first]]
        products = products + (totals.T * stretch[strata]) @ totals
        sums = np.zeros((len(sizes), totals.shape[1])) if sums is None else sums
        np.add.at(sums, strata, totals)
    assert sums is not None
    alone = sums[sizes == 1] - sums.sum(0) / len(design.strata)
    return products - (sums.T * (stretch / sizes)) @ sums + alone.T @ alone


def scaling_correction(plan: Plan, table: Data, params: Params, rule: Rule) -> float:
    """tr(H⁻¹V) for each parameter: by how much the design inflates differences in likelihood.

    Parameters are counted as tr(H⁻¹H₀), where H₀ leaves out the prior, so that one which the prior
    pins down does not pass for one that the design measures well. Flat directions are left out.
    """
    information = information_at(plan, table, params, rule)
    vector, axes = information.vector, information.axes
    count = float(len(axes))
    if plan.prior is not None and count:
        of_prior = -_objective(plan, table, rule).prior_hessian(vector, axes) @ axes.T
        # Where only the prior keeps two components from parting, H₀ is negative: that counts as 0.
        count = (1 - np.linalg.eigvalsh(of_prior)).clip(0, 1).sum()
    trace = ((axes @ score_variance(plan, table, vector, rule)) * axes).sum()
    return float(trace / count) if count > 0 else np.nan


def _objective(plan: Plan, table: Data, rule: Rule) -> Objective:
    """Laid out as for the fit's starts, whose compiled program then serves."""
    return plan.objective([sample_of(table)], rule, plan.starts)
