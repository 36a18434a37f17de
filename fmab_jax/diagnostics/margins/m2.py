"""Maydeu-Olivares and Joe's M2, and Cai and Monroe's C2: tests of the one- and two-way margins.

With e the observed less the expected margins, Ξ their covariance under the model and Δ their
Jacobian,

    M2 = eᵀ (Ξ⁻¹ − Ξ⁻¹ Δ (Δᵀ Ξ⁻¹ Δ)⁺ Δᵀ Ξ⁻¹) e,    df = margins − rank Δ.

What a change of parameters could explain is projected out, so any √n-consistent estimate will do:
a posterior mode serves as well as the maximum of the likelihood.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from fmab_jax.data.survey.design_effect import squared_weights
from fmab_jax.diagnostics.chi_squared import chi_squared, comparative_indices, rmsea
from fmab_jax.diagnostics.margins.crosstab import Crosstab, blocks
from fmab_jax.diagnostics.margins.moments import STEP, Margins, Moments
from fmab_jax.diagnostics.margins.rao_scott import null_moments
from fmab_jax.model.factored import Factored
from fmab_jax.model.table.directions import free_directions
from fmab_jax.model.units import Units
from fmab_jax.results.record import Record, plan_of
from fmab_jax.runtime.threads import one_blas_thread

MAX_MARGINS = 7260  # those of 120 yes/no items; their covariance takes 0.4 GB
_WORTH_THREADS = 2000  # margins, from which their covariance is large enough for BLAS's threads
_RANK_TOLERANCE = 1e-8  # singular values of the whitened Jacobian, relative to the largest


class _Fields(NamedTuple):
    statistic: float
    df: int
    p_value: float
    rmsea: float
    rmsea_interval: tuple[float, float]  # 90 %
    srmsr: float
    moments: int  # the margins that somebody answered
    rank: int  # how many directions of the parameters change them


class M2(_Fields):
    """The test and its measures of approximate fit. Its tuple leaves out `cfi` and `tli`.

    Those compare it with the same test of items that are independent, of any covariates too.
    """

    cfi: float = math.nan
    tli: float = math.nan


def untested(srmsr: float, size: int = 0, rank: int = 0) -> M2:
    """The record of a test that was not made."""
    nan = math.nan
    return M2(nan, size - rank, nan, nan, (nan, nan), srmsr, size, rank)


def m2_test(fit: Record, crosstab: Crosstab, parts: Sequence[Margins], srmsr: float) -> M2:
    """The test of these margins, whose parts are independent of each other.

    It is NaN with no degrees of freedom or more than `MAX_MARGINS` margins; the caller says so.
    """
    parts = [margins for margins in parts if len(margins.gaps)]
    size = sum(len(margins.gaps) for margins in parts)
    if size > MAX_MARGINS or not size:
        return untested(srmsr, size, fit.n_parameters * bool(size))
    with one_blas_thread() if size < _WORTH_THREADS else nullcontext():
        return _test(fit, crosstab, parts, srmsr, size)


def _test(fit: Record, crosstab: Crosstab, parts: Sequence[Margins], srmsr: float, size: int) -> M2:
    model, neighbours = _neighbourhood(fit, crosstab)
    whiteners, gaps, jacobians, effective = [], [], [], 0.0
    baseline, baseline_df = 0.0, 0
    for margins in parts:
        moments = Moments(crosstab, margins, model)
        gap = margins.gaps
        if fit.factors > 1 and not crosstab.covariates.size:  # on the turned nodes of Ξ and Δ
            gap = gap + (Moments(crosstab, margins, crosstab.model).means - moments.means)[0]
        covariance = moments.covariance()
        sizes = _scale_to_sample(covariance, crosstab, margins)
        n = float(sizes.mean())
        baseline += float(np.nansum(sizes * margins.associations**2))
        baseline_df += int(np.isfinite(margins.associations).sum())
        whiteners.append(_whitener(covariance, n))
        jacobians.append(moments.jacobian(neighbours))
        gaps.append(gap)
        effective += n

    def whitened(columns: np.ndarray) -> np.ndarray:
        pieces = np.split(columns, np.cumsum([len(gap) for gap in gaps])[:-1])
        return np.vstack([whiten(x) for whiten, x in zip(whiteners, pieces, strict=True)])

    left, sizes, _ = np.linalg.svd(whitened(np.vstack(jacobians)), full_matrices=False)
    explained = left[:, sizes > _RANK_TOLERANCE * sizes[0]]
    rank = explained.shape[1]
    if rank == size:
        return untested(srmsr, size, rank)

    def unexplained(columns: np.ndarray) -> np.ndarray:
        columns = whitened(columns)
        return columns - explained @ (explained.T @ columns)

    statistic, df = float((unexplained(np.concatenate(gaps)[:, None]) ** 2).sum()), size - rank
    if crosstab.data.is_survey:
        mean, variance = null_moments(crosstab, parts, unexplained, df)
        scale = math.sqrt(2 * df / variance) if variance > 0 else 1.0
        statistic, effective = df + scale * (statistic - mean), effective * scale
        baseline = baseline_df + scale * (baseline - baseline_df * mean / df)
    test = chi_squared(statistic, df)
    result = M2(*test, *rmsea(test, max(effective - 1, 1) / len(parts)), srmsr, size, rank)
    result.cfi, result.tli = comparative_indices(test, baseline, baseline_df)
    return result


def _neighbourhood(
    fit: Record, crosstab: Crosstab
) -> tuple[Factored, list[tuple[Factored, Factored]]]:
    """The model with its rotation pinned, and a step to either side along each free direction."""
    with np.errstate(invalid="ignore"):
        plan = plan_of(fit, crosstab.data)._replace(units=Units())
    (vector,), (free,) = plan.lanes([crosstab.params])
    unpack = plan.structure.coordinates.unpack
    steps = STEP * free_directions(plan.structure, vector, free)
    return unpack(vector), [(unpack(vector + step), unpack(vector - step)) for step in steps]


def _scale_to_sample(covariance: np.ndarray, crosstab: Crosstab, margins: Margins) -> np.ndarray:
    """Turn one person's `covariance` into the sample's, in place. Returns the effective sizes.

    Each margin is a weighted mean over those who answered its items, so two margins covary through
    the people they share: by Σ weight² over those, divided by the two totals of weight.
    """
    rows = margins.part.rows
    masks, mask_of = crosstab.masks
    squares = np.bincount(mask_of[rows], squared_weights(crosstab.data)[rows], len(masks))
    masks, roots = masks[squares > 0], np.sqrt(squares[squares > 0])
    shared = np.zeros(covariance.shape)
    for block in blocks(len(masks), min(len(shared), 1024)):
        asked = margins.asked(masks[block]) * roots[block] / margins.totals[:, None]
        shared += asked @ asked.T
    covariance *= shared
    return 1 / shared.diagonal()


def _whitener(covariance: np.ndarray, n: float) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplication by the inverse of a root of `covariance`, which is overwritten."""
    from scipy.linalg import cholesky, solve_triangular

    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-14 / n))
    covariance /= scales
    covariance /= scales[:, None]
    np.fill_diagonal(covariance, 1 + 1e-10)  # step-like items make margins all but collinear
    root = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    root *= scales[:, None]
    return partial(solve_triangular, root, lower=True, check_finite=False)
