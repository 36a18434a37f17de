"""The NumPyro model, in unconstrained coordinates chosen so that the posterior is nearly normal.

The likelihood is the same under any change of the factors' location, scale or rotation. Each of
these is taken out in a way that leaves the posterior of the reported parameters exactly as the
prior defines it:

- Location: the raw means are contrasts between components.
- Scale: the raw mixture is standardised before the items see it. Its own total covariance then
  means nothing, so the law that the prior gives it is integrated out and replaced by a Wishart
  law that keeps it near I.
- Rotation: the loadings stay in the Procrustes rotation toward the mode, a linear subspace, and
  the density gains the volume of the rotations that this leaves out. Unlike zeros on the first
  items, this is firm even when those items measure the same factor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import ImproperUniform, constraints
from scipy.linalg import helmert, null_space

from fmab_jax.core.likelihood import Blocks, total_log_likelihood
from fmab_jax.core.matrices import Array, cholesky, namespace
from fmab_jax.core.params import Factored, Params, expanded, moments
from fmab_jax.core.quadrature import Rule
from fmab_jax.core.structure import Structure
from fmab_jax.inference.mcmc.prior import Hyperparameters

# A component's deviation is a softplus of its coordinate: logarithmic below this, linear above.
_KNEE = 0.15


class Chart(NamedTuple):
    """What ties coordinates to models, for one data set."""

    basis: Array  # (p · q, free): orthonormal columns that span the loadings in use
    normals: Array  # (rotations, p, q): the loadings stay orthogonal to each
    free_per_item: Array  # (p,)
    firmness: Array  # degrees of freedom of the raw mixture's total covariance


def chart_at(mode: Params, free_loadings: np.ndarray | None, n: float) -> Chart:
    """The chart for a posterior of `n` people that lies around `mode`."""
    p, q = mode.loadings.shape
    firmness = 20 + np.sqrt(n)
    if free_loadings is not None:
        basis = np.eye(p * q)[:, free_loadings.ravel()]
        return Chart(basis, np.zeros((0, p, q)), free_loadings.sum(1), firmness)
    # Steep items have the least certain loadings, and get less say in the rotation.
    normals = mode.loadings / (4 + (mode.loadings**2).sum(1, keepdims=True)) @ _turns(q)
    basis = null_space(normals.reshape(-1, p * q)) if q > 1 else np.eye(p)
    return Chart(basis, normals, np.full(p, q), firmness)


def coordinates_of(structure: Structure, params: Params, chart: Chart) -> np.ndarray:
    """The coordinates of a standardised model whose loadings lie in the chart (NumPy only)."""
    contrasts = helmert(structure.components)
    rows, columns = np.tril_indices(structure.factors)
    triangles = cholesky(params.covariances)[: structure.n_roots, rows, columns]
    pivots = np.maximum(triangles / _KNEE, 0.1)
    fields = (
        params.intercepts,
        params.loadings.ravel() @ chart.basis,
        contrasts @ np.log(np.maximum(params.weights, 1e-6)),
        contrasts @ params.means,
        np.where(rows == columns, pivots + np.log(-np.expm1(-pivots)), triangles / _KNEE),
    )
    return np.concatenate([field.ravel() for field in fields])


def unstandardized(structure: Structure, coordinates: Array, chart: Chart) -> Factored:
    """The items as they are reported, and the mixture before it is standardised."""
    xp = namespace(coordinates)
    p, q, k = structure[:3]
    cuts = np.cumsum([p, chart.basis.shape[1], k - 1, (k - 1) * q]).tolist()
    intercepts, loadings, logits, means, triangles = xp.split(coordinates, cuts)
    contrasts = helmert(k).T.astype(coordinates.dtype)
    rows, columns = np.tril_indices(q)
    triangles = triangles.reshape(structure.n_roots, len(rows))
    fields = (
        intercepts,
        chart.basis @ loadings,
        contrasts @ logits,
        contrasts @ means.reshape(k - 1, q),
        _KNEE * xp.where(rows == columns, xp.logaddexp(triangles, 0), triangles),
    )
    return structure.unpack(xp.concatenate([field.ravel() for field in fields]))


def standardized_model(structure: Structure, raw: Factored) -> tuple[Factored, Array]:
    """`raw` with its mixture standardised, and the Cholesky factor that was divided out."""
    mean, covariance = moments(expanded(raw))
    root, inverse = _root_and_inverse(structure, covariance)
    return raw._replace(means=(raw.means - mean) @ inverse.T, roots=inverse @ raw.roots), root


def params_at(structure: Structure, coordinates: Array, chart: Chart) -> Params:
    """The standardised model at `coordinates`."""
    return expanded(standardized_model(structure, unstandardized(structure, coordinates, chart))[0])


def factor_mixture(
    structure: Structure, chart: Chart, prior: Hyperparameters, blocks: Blocks, rule: Rule
) -> None:
    """The model. Factors and components are integrated out, so NUTS sees only parameters."""
    p, q, k = structure[:3]
    size = p + chart.basis.shape[1] + (k - 1) * (1 + q) + structure.n_roots * q * (q + 1) // 2
    coordinates = numpyro.sample("coordinates", ImproperUniform(constraints.real, (), (size,)))
    raw = unstandardized(structure, coordinates, chart)
    model, root = standardized_model(structure, raw)
    numpyro.factor("item_prior", _item_log_density(model, chart, prior))
    numpyro.factor("mixture_prior", _mixture_log_density(structure, raw, prior))
    scale = jnp.log(jnp.diag(root)).sum() - 0.5 * (root**2).sum()
    numpyro.factor("scale", chart.firmness * scale)
    if len(chart.normals):
        turned = model.loadings @ _turns(q).astype(root.dtype)
        volume = jnp.linalg.slogdet(jnp.einsum("ajr,bjr->ab", chart.normals, turned))[1]
        numpyro.factor("rotation", volume)
    numpyro.factor("answers", total_log_likelihood(model, blocks, rule, structure.link))


def _item_log_density(model: Factored, chart: Chart, prior: Hyperparameters) -> Array:
    freedom = prior.degrees_of_freedom
    intercepts = jnp.log1p((model.intercepts / prior.intercept_scale) ** 2 / freedom)
    loadings = jnp.log1p(((model.loadings / prior.loading_scale) ** 2).sum(1) / freedom)
    return -0.5 * ((freedom + 1) * intercepts + (freedom + chart.free_per_item) * loadings).sum()


def _mixture_log_density(structure: Structure, raw: Factored, prior: Hyperparameters) -> Array:
    """The prior of the mixture's coordinates, Jacobians included, with its scale integrated out.

    The normal and Wishart laws are those of d = k − 1 + roots · ν standard normal rows with
    scatter S. Over all changes of scale, exp(−tr S / 2) integrates to det S^(−d / 2).
    """
    freedom, roots = prior.wishart_freedom, raw.roots[: structure.n_roots]
    scatter = raw.means.T @ raw.means / prior.separation**2 + freedom * (roots @ roots.mT).sum(0)
    rows = structure.components - 1 + structure.n_roots * freedom
    pivots = jnp.diagonal(roots, axis1=1, axis2=2)
    powers = freedom - 1 - jnp.arange(structure.factors)
    return (
        prior.concentration * raw.log_weights.sum()
        + (powers * jnp.log(pivots) + jnp.log(-jnp.expm1(-pivots / _KNEE))).sum()
        - rows * jnp.log(jnp.diag(_root_and_inverse(structure, scatter)[0])).sum()
    )


def _root_and_inverse(structure: Structure, matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor of `matrix`, or of its diagonal where factors may correlate."""
    xp = namespace(matrix)
    if structure.correlated or structure.factors == 1:
        deviations = xp.sqrt(xp.diag(matrix))
        return xp.diag(deviations), xp.diag(1 / deviations)
    root = cholesky(matrix)
    if isinstance(root, jax.Array):
        identity = jnp.eye(len(root), dtype=root.dtype)
        return root, jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    return root, np.linalg.inv(root)


def _turns(factors: int) -> np.ndarray:
    """The skew matrices that generate rotations, one for each pair of factors."""
    rows, columns = np.tril_indices(factors, -1)
    unit = np.eye(factors)
    halves = unit[rows, :, None] * unit[columns, None, :]
    return halves - halves.mT
