"""The large-sample distribution of a likelihood ratio, from the scores of both models."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.estimation.sandwich import design_variance, information_at
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.results.record import plan_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.paired_fits import as_seen_by

_CHUNK = 2**15  # patterns whose scores are held at a time


class JointScores(NamedTuple):
    """Moments of two models' scores, side by side, on axes that make each information I."""

    split: int  # how many of the axes are the smaller model's, which come first
    products: np.ndarray  # Σ weight · score scoreᵀ
    variance: np.ndarray  # of the total score, over samples with the same weights and design


def joint_scores(small: Fit, large: Fit, tables: tuple[Data, Data]) -> JointScores:
    """The moments, for two fits to the same people."""
    table = tables[1]
    everyone = sample_of(table, weightless=True)
    (split, of_small), (_, of_large) = map(_scorer, (small, large), tables)

    def scores(patterns: np.ndarray) -> np.ndarray:
        part = everyone.at(patterns)
        return np.hstack([of_small(as_seen_by(small, large, part)), of_large(part)])

    def of_rows(rows: np.ndarray) -> np.ndarray:
        patterns, which = np.unique(table.row_pattern[rows], return_inverse=True)
        return scores(patterns)[which]

    squares, used = table.counts, np.flatnonzero(table.counts)
    if table.weight_type == "survey":
        squares = np.bincount(table.row_pattern, table.row_weights**2, len(table.counts))
    products = variance = np.zeros(())
    for patterns in np.split(used, range(_CHUNK, len(used), _CHUNK)):
        each = scores(patterns)
        products = products + (each.T * table.counts[patterns]) @ each
        variance = variance + (each.T * squares[patterns]) @ each
    if table.design is not None:
        variance = design_variance(table.design, table.row_weights, of_rows)
    return JointScores(split, products, variance)


def vuong_weights(scores: JointScores) -> np.ndarray:
    """The λ for which the likelihood ratio is distributed as Σ λ χ²₁ if the models fit alike.

    They are the eigenvalues of V · diag(−H₀⁻¹, H₁⁻¹) (Vuong, 1989), with V the joint variance.
    """
    sizes, axes = np.linalg.eigh(scores.variance)
    root = axes * np.sqrt(np.maximum(sizes, 0))
    signs = np.where(np.arange(len(root)) < scores.split, -1, 1)
    return np.linalg.eigvalsh((root.T * signs) @ root)


def restriction_scaling(scores: JointScores) -> float:
    """The mean of H⁻¹V over the directions of the larger model that the smaller one lacks.

    In large samples this is Satorra and Bentler's (d₁c₁ − d₀c₀)/(d₁ − d₀), but it takes both traces
    at one fit, and so cannot be negative. The smaller model's directions are found by regressing
    its scores on the larger's.
    """
    split, products, variance = scores
    inside = np.linalg.lstsq(products[split:, split:], products[split:, :split])[0]
    outside = np.linalg.svd(inside)[0][:, split:]
    if not outside.size:
        return np.nan
    return float(np.trace(outside.T @ variance[split:, split:] @ outside) / outside.shape[1])


def weighted_chi_squared_tail(x: float, weights: np.ndarray) -> float:
    """P(Σ weights · χ²₁ > x) for x ≥ 0, accurate far into the tail. Weights may be negative.

    The moment generating function is inverted along a ray from its saddle point. The ray leans
    to the right, where the integrand dies out and does not oscillate.
    """
    from scipy.integrate import quad
    from scipy.optimize import minimize_scalar

    if (largest := weights.max(initial=0)) <= 0:
        return 0.0
    x, weights = x / largest, weights / largest

    def log_integrand(s: complex) -> complex:
        return -np.log(1 - 2 * weights * s).sum() / 2 - s * x - np.log(s)

    saddle = minimize_scalar(log_integrand, bounds=(0, 0.5), options={"xatol": 1e-10}).x
    peak = log_integrand(saddle).real
    curvature = 2 * ((weights / (1 - 2 * weights * saddle)) ** 2).sum() + saddle**-2
    step = np.exp(0.4j * np.pi) / np.sqrt(curvature)

    def along_ray(u: float) -> float:  # sinh shortens a tail that may fall only as a power
        return (np.exp(log_integrand(saddle + np.sinh(u) * step) - peak) * step).imag * np.cosh(u)

    area, _ = quad(along_ray, 0, 50, points=(1, 3, 10), limit=200)
    return float(np.clip(np.exp(peak) * area / np.pi, 0, 1))


def _scorer(fit: Fit, table: Data) -> tuple[int, Callable[[Sample], np.ndarray]]:
    """How many directions the data pin down, and each pattern's score along them."""
    plan = plan_of(fit, table)
    rule = plan.rule(fit.computation.nodes)
    information = information_at(plan, table, fit.params, rule)
    axes = information.axes
    return len(axes), lambda part: plan.objective([part], rule).scores(information.vector) @ axes.T
