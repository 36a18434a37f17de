"""The reliability of the plain sum of a factor's items: McDonald's ω and Cronbach's α."""

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.coding.response_patterns import answered, category_indices
from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.model.factored import factored
from fmab_jax.model.population import skewed_factors
from fmab_jax.phrases import listing
from fmab_jax.results.conditional_posterior import ConditionalPosterior
from fmab_jax.results.record import Record, structure_of
from fmab_jax.runtime.matrices import cholesky

_NO_ERROR = 1e-12  # in place of a residual variance of 0
_NODES_OF_ONE, _NODES_OF_SEVERAL = 128, 2048  # by the factors that a sum depends on


def sum_reliabilities(fit: Record, table: Data) -> tuple[np.ndarray, tuple[str, ...]]:
    """The factors' ω and α, (2, q), and notes on them. They are NaN where no sum has a meaning."""
    structure, found, notes = structure_of(fit), np.full((2, fit.factors), np.nan), []
    if structure.exploratory and fit.factors > 1:
        return found, ("ω and α need each factor's own items. Name them in factors=.",)
    loadings = np.array(fit.params.loadings, ndmin=3).transpose(1, 2, 0) @ _weights(fit)
    for r, name in enumerate(fit.factor_names):
        rows = np.flatnonzero(structure.pattern[:, r])
        items, signs = structure.row_items[rows], np.where(loadings[rows, r] < 0, -1, 1)
        if not len(items) or name in fit.item_names:  # of higher order, or an item that predicts
            continue
        if len(items) < 2 or not all(fit.params.items[j].ordered for j in items):
            notes.append(f"{name} has no ω or α, which need two or more items and no nominal one.")
            continue
        factors = np.flatnonzero(structure.pattern[rows].any(0) | (structure.shape == "skewed"))
        found[:, r] = _omega(fit, items, signs, factors), _alpha(fit, table, items, signs)
        if turned := [fit.item_names[j] for j in items[signs < 0]]:
            notes.append(f"In the sum for {name}, {listing(turned, most=30)} count in reverse.")
    if fit.covariate_names:
        notes.append("ω holds among people whose covariates are at their means.")
    return found, tuple(notes)


def _weights(fit: Record) -> np.ndarray:
    return fit.shares if fit.params._varies("loadings") else np.ones(1)


def _omega(fit: Record, items: np.ndarray, signs: np.ndarray, factors: np.ndarray) -> float:
    """Var E(sum | factors, component) / Var(sum)."""
    size = _NODES_OF_ONE if len(factors) == 1 else _NODES_OF_SEVERAL
    params, (nodes, log_weights) = fit.params, rule_of_size(len(factors), size)
    nodes, masses = nodes[np.exp(log_weights) > 0], np.exp(log_weights)[np.exp(log_weights) > 0]
    nodes = nodes - masses @ nodes  # so that the rule is exact for continuous items
    nodes = nodes @ np.linalg.inv(np.linalg.cholesky((nodes.T * masses) @ nodes)).T
    true, error = np.zeros((2, fit.components, len(nodes)))
    if params.residual_covariances is not None:
        signed = signs @ np.eye(len(fit.item_names))[items][:, structure_of(fit).row_items]
        error += (signed @ params.residual_covariances @ signed)[:, None]
        params = params._replace(residual_variances=params.residual_variances + _NO_ERROR)
    for i in range(fit.components):
        root = cholesky(params.covariances[i][np.ix_(factors, factors)])
        z = (params.means[i, factors] + nodes @ root.T) @ np.eye(fit.factors)[factors]
        if params.skewness is not None:
            z = skewed_factors(factored(params), nodes)
        every = ConditionalPosterior.anyone(params, fit.link, len(z), i).distributions(z)
        for sign, (answers, chances) in zip(signs, (every[j] for j in items), strict=True):
            means = (answers * chances).sum(1)
            true[i] += sign * means
            error[i] += ((answers - means[:, None]) ** 2 * chances).sum(1)
    weights = np.outer(params.weights, masses)
    variance = (weights * (true - (weights * true).sum()) ** 2).sum()
    return variance / (variance + (weights * error).sum())


def _alpha(fit: Record, table: Data, items: np.ndarray, signs: np.ndarray) -> float:
    """p/(p − 1) · (1 − Σ variances / Var(sum)), each covariance from those who answered both."""
    columns = [table.patterns[:, j] for j in items]
    present = np.array([answered(column) for column in columns], float)
    for c, steps in enumerate(fit.params.items[j].steps for j in items):
        columns[c] = np.take(steps, category_indices(columns[c])) if steps else columns[c]
    y = np.nan_to_num(columns) * present * signs[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN if nobody answered some pair
        people = (present * table.counts) @ present.T
        means = (y * table.counts) @ present.T / people
        covariances = (y * table.counts) @ y.T / people - means * means.T
        return len(items) / (len(items) - 1) * (1 - covariances.trace() / covariances.sum())
