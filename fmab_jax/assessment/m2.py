"""Maydeu-Olivares and Joe's M2: a test of fit on the first- and second-order margins (NumPy).

A moment is P(item j = yes and item l = yes) for j ≤ l, so j = l gives an item's own margin. With e
the observed less the expected moments, Ξ their covariance under the model and Δ their Jacobian,

    M2 = eᵀ (Ξ⁻¹ − Ξ⁻¹ Δ (Δᵀ Ξ⁻¹ Δ)⁺ Δᵀ Ξ⁻¹) e,    df = moments − rank Δ.

What a change of parameters could explain is projected out, so any √n-consistent estimate will do:
a posterior mode serves as well as the maximum of the likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmab_jax.assessment.residuals import at_nodes, blocks
from fmab_jax.assessment.tangents import Tangents, curve_slopes, tangents
from fmab_jax.core import bernoulli
from fmab_jax.core.quadrature import Rule
from fmab_jax.data import Data
from fmab_jax.data.patterns import distinct_rows
from fmab_jax.estimation.result import Fit, scoring_rule

MAX_ITEMS = 120  # 7,260 moments, whose covariance takes 0.4 GB
_RANK_TOLERANCE = 1e-8  # singular values of the whitened Jacobian, relative to the largest


class M2(NamedTuple):
    """The test and its measures of approximate fit."""

    statistic: float
    df: int
    p_value: float
    rmsea: float
    rmsea_interval: tuple[float, float]  # 90 %
    srmsr: float
    moments: int  # the margins that somebody answered
    rank: int  # how many directions of the parameters change them


def m2_test(fit: Fit, data: Data, observed: np.ndarray, expected: np.ndarray) -> M2:
    """M2, given the result of `pair_tables`.

    The test is NaN with no degrees of freedom or more than `MAX_ITEMS` items; the caller says so.
    """
    from scipy.linalg import cholesky, solve_triangular
    from scipy.special import chdtrc

    answered = observed.sum((2, 3))
    first, second = np.nonzero(np.triu(answered))
    size, fit_index = len(first), srmsr(observed, expected)

    def untested(rank: int) -> M2:
        nan = math.nan
        return M2(nan, size - rank, nan, nan, (nan, nan), fit_index, size, rank)

    if len(answered) > MAX_ITEMS:
        return untested(fit.n_parameters)
    free, rule = tangents(fit), scoring_rule(fit)
    predictors, masses = at_nodes(replace(fit, params=free.params), rule)
    yes = bernoulli.probability(predictors, fit.link)
    totals = answered[first, second]
    shares = observed[first, second, 1, 1] / totals
    moments, covariance = _moments(yes, masses, first, second)
    effective = _scale_to_sample(covariance, data, first, second, totals)

    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-14 / effective))
    covariance /= scales
    covariance /= scales[:, None]
    np.fill_diagonal(covariance, 1 + 1e-10)  # step-like items make margins all but collinear
    root = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

    def whitened(columns: np.ndarray) -> np.ndarray:
        return solve_triangular(root, columns / scales[:, None], lower=True, check_finite=False)

    jacobian = _jacobian(free, rule, yes, curve_slopes(predictors, fit.link), masses)
    left, sizes, _ = np.linalg.svd(whitened(jacobian[first, second]), full_matrices=False)
    explained = left[:, sizes > _RANK_TOLERANCE * sizes[0]]
    rank = explained.shape[1]
    if rank == size:
        return untested(rank)

    def unexplained(columns: np.ndarray) -> np.ndarray:
        columns = whitened(columns)
        return columns - explained @ (explained.T @ columns)

    statistic, df = float((unexplained((shares - moments)[:, None]) ** 2).sum()), size - rank
    if data.weight_type == "survey":
        mean, variance = _design_moments(data, first, second, shares, totals, unexplained)
        scale = math.sqrt(2 * df / variance) if variance > 0 else 1.0
        statistic, effective = max(df + scale * (statistic - mean), 0.0), effective * scale
    low, centre, high = (
        math.sqrt(excess / (df * max(effective - 1, 1)))
        for excess in (
            _noncentrality(statistic, df, 0.95),
            max(statistic - df, 0),
            _noncentrality(statistic, df, 0.05),
        )
    )
    return M2(
        statistic, df, float(chdtrc(df, statistic)), centre, (low, high), fit_index, size, rank
    )


def srmsr(observed: np.ndarray, expected: np.ndarray) -> float:
    """The root mean square of observed less expected correlations, over the pairs that vary."""
    tables = np.stack([observed, expected])[:, *np.triu_indices(len(observed), 1)]
    spread = np.sqrt(tables.sum(2).prod(2) * tables.sum(3).prod(2))
    varies = (spread > 0).all(0)
    cross = tables[..., 0, 0] * tables[..., 1, 1] - tables[..., 0, 1] * tables[..., 1, 0]
    seen, implied = cross[:, varies] / spread[:, varies]
    return math.sqrt(((seen - implied) ** 2).sum() / max(varies.sum(), 1))


def squared_weights(data: Data) -> np.ndarray:
    """Each pattern's sum of squared weights over people: a count stands for people of weight 1."""
    if data.weight_type != "survey":
        return data.counts
    return np.bincount(data.row_pattern, data.row_weights**2, len(data.counts))


def _products(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(rows, p) to (rows, moments): the product of two items' columns, or one item's own."""
    padded = np.column_stack([values, np.ones(len(values), values.dtype)])
    return padded[:, first] * padded[:, np.where(first == second, -1, second)]


def _gram(
    values: np.ndarray, weights: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Σ weight · x xᵀ over the rows x of `_products`."""
    total = np.zeros((len(first), len(first)))
    for rows in blocks(len(values), min(len(first), 1024)):
        part = _products(values[rows], first, second) * np.sqrt(weights[rows, None])
        total += part.T @ part
    return total


def _moments(
    yes: np.ndarray, masses: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moments, and their covariance for one person who answers everything."""
    joint = _gram(yes, masses, first, second)
    # That treats all four answers as distinct. An item that two moments share counts only once.
    for item in range(yes.shape[1]):
        (own,) = np.nonzero((first == item) | (second == item))
        partners = first[own] + second[own] - item
        others = np.where(partners == item, 1.0, yes[:, partners])
        weighted = others.T * (masses * yes[:, item])
        joint[np.ix_(own, own)] = weighted @ others
        joint[own, own] = weighted.sum(1)
    moments = joint.diagonal().copy()
    joint -= np.outer(moments, moments)
    return moments, joint


def _scale_to_sample(
    covariance: np.ndarray, data: Data, first: np.ndarray, second: np.ndarray, totals: np.ndarray
) -> float:
    """Turn one person's `covariance` into the sample's, in place. Returns the effective n.

    Each moment is a weighted mean over those who answered its items, so two moments covary through
    the people they share: by Σ weight² over those, divided by the two totals of weight.
    """
    masks, mask_of = distinct_rows((data.patterns >= 0).astype(np.int8))
    shared = _gram(masks, np.bincount(mask_of, squared_weights(data)), first, second)
    shared /= totals
    shared /= totals[:, None]
    covariance *= shared
    return float((1 / shared.diagonal()).mean())


def _jacobian(
    free: Tangents, rule: Rule, yes: np.ndarray, slopes: np.ndarray, masses: np.ndarray
) -> np.ndarray:
    """(p, p, d): the derivative of each moment along each free direction."""
    k, p, _, d = free.coefficients.shape
    basis = np.column_stack([np.ones(len(rule.nodes)), rule.nodes])
    pairs, singles = np.zeros((p, p, d)), np.zeros((p, d))
    parts = (np.split(field, k) for field in (yes, slopes, masses))
    for chance, slope, mass, moves, gain in zip(*parts, *free[2:], strict=True):
        pulls = (slope * mass[:, None]).T[:, None, :] * basis.T  # (p, 1 + q, nodes)
        pairs += (pulls @ chance).mT @ moves + ((chance.T * mass) @ chance)[..., None] * gain / 2
        singles += np.einsum("jc,jcd->jd", pulls.sum(2), moves) + np.outer(mass @ chance, gain)
    pairs = pairs + pairs.swapaxes(0, 1)
    pairs[np.diag_indices(p)] = singles
    return pairs


def _design_moments(
    data: Data,
    first: np.ndarray,
    second: np.ndarray,
    shares: np.ndarray,
    totals: np.ndarray,
    unexplained: Callable[[np.ndarray], np.ndarray],
) -> tuple[float, float]:
    """The mean and variance of M2 when the weights may depend on the answers (Rao and Scott).

    M2 is |Σ u|² for independent shares u of the respondents. Its mean is Σ |u|², and its variance
    is twice the sum of (u · u′)² over pairs of different people.
    """
    squares = squared_weights(data)
    fourths = np.bincount(data.row_pattern, data.row_weights**4, len(squares))
    products, own = np.zeros((len(first), len(first))), 0.0
    for rows in blocks(len(squares), len(first)):
        patterns = data.patterns[rows]
        yes, asked = (_products(x, first, second) for x in (patterns > 0, patterns >= 0))
        parts = unexplained(((yes - asked * shares) / totals).T)
        own += fourths[rows] @ (parts**2).sum(0) ** 2
        parts *= np.sqrt(squares[rows])
        products += parts @ parts.T
    return float(products.trace()), 2 * float(np.vdot(products, products) - own)


def _noncentrality(statistic: float, df: int, probability: float) -> float:
    """The noncentrality that makes `statistic` this quantile of χ², or 0 if none does."""
    from scipy.special import chdtr, chndtrinc, ndtri

    if chdtr(df, statistic) <= probability:
        return 0.0
    if statistic > 1e6:  # the distribution is normal by now, and SciPy's search would give up
        return statistic - df - float(ndtri(probability)) * math.sqrt(4 * statistic - 2 * df)
    return float(chndtrinc(statistic, df, probability))
