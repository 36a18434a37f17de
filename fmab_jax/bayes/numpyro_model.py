"""The NumPyro model, in unconstrained coordinates chosen so that the posterior is nearly normal.

The coordinates span the vector of a table, whose slots say what is free, fixed or shared. The
likelihood is the same under some changes of the factors' location, scale or rotation. Each of these
that the table allows is taken out, in a way that leaves the posterior of the reported parameters
exactly as the prior defines it:

- Location: the raw means of a factor that can be shifted are contrasts between components.
- Scale: the raw mixture is standardised before the items see it. Its own total covariance then
  means nothing, so the law that the prior gives it is integrated out and replaced by a Wishart
  law that keeps it near I.
- Rotation: the loadings stay in the Procrustes rotation toward the mode, a linear subspace, and
  the density gains the volume of the rotations that this leaves out. Unlike zeros on the first
  items, this is firm even when those items measure the same factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import ImproperUniform, constraints
from scipy.linalg import null_space

from fmab_jax.bayes.population_shape import put_shape, shape_log_density, with_shape
from fmab_jax.bayes.prior_roles import as_written, roles_of
from fmab_jax.bayes.sampling_prior import (
    Hyperparameters,
    correlation_log_density,
    effect_log_density,
    item_log_density,
    residual_log_density,
    weight_concentrations,
)
from fmab_jax.integration.likelihood import Blocks, total_log_likelihood
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.route import Route
from fmab_jax.model.factored import Factored, factored
from fmab_jax.model.mixture import mixture_moments
from fmab_jax.model.params import Params
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, inverse, namespace

# A component's deviation is a softplus of its coordinate: logarithmic below this, linear above.
_KNEE = 0.15


class Chart(NamedTuple):
    """What ties coordinates to models, for one data set."""

    basis: Array  # (slots, coordinates): orthonormal columns that span the vectors in use
    volumes: Array  # (turns, turns, coordinates): how fast each turn leaves the chart, each way
    firmness: Array  # degrees of freedom of the raw mixture's total covariance


def chart_at(structure: ParameterTable, mode: Params, n: float) -> Chart:
    """The chart for a posterior of `n` people that lies around `mode`."""
    slots, size, turns = structure.coordinates.slots, structure.coordinates.size, _turns(structure)
    first = roles_of(structure).first.loadings

    def as_vector(places: np.ndarray, values: Array) -> np.ndarray:
        vector = np.zeros(size)
        vector[places] = values
        return vector

    def turned(vector: np.ndarray) -> list[np.ndarray]:
        loadings = vector[slots.loadings][:, :, None]
        return [as_vector(slots.loadings[first], (loadings @ x)[:, :, 0][first]) for x in turns]

    # Steep items have the least certain loadings, and get less say in the rotation.
    loadings = structure.coordinates.unpack(structure.coordinates.pack(mode)).loadings
    damped = loadings / (4 + (loadings**2).sum(2, keepdims=True))
    normals = turned(as_vector(slots.loadings[first], damped[first]))
    sums = [slots.log_weights, *slots.means.T[structure.symmetries.shiftable]]
    basis = null_space(np.array([*(as_vector(x[x >= 0], 1) for x in sums), *normals]))
    volumes = np.reshape([turned(x) for x in normals], (len(turns), len(turns), size))
    return Chart(basis, volumes @ basis, 20 + np.sqrt(n))


def coordinates_of(structure: ParameterTable, params: Params, chart: Chart) -> np.ndarray:
    """The coordinates of a standardised model whose loadings lie in the chart (NumPy only)."""
    params = params._replace(weights=np.maximum(params.weights, 1e-6))
    vector = structure.coordinates.pack(params)
    for _ in range(structure.factors if structure.regressed else 0):  # shifts pass along the paths
        params = params._replace(means=params.means - origins(structure, vector))
        vector = structure.coordinates.pack(params)
    put_shape(structure, factored(params), vector)
    rescaled, pivots = _root_slots(structure)
    vector[rescaled] /= _KNEE
    values = np.maximum(vector[pivots], 0.1)
    vector[pivots] = values + np.log(-np.expm1(-values))
    return vector @ chart.basis


def origins(structure: ParameterTable, vector: np.ndarray) -> np.ndarray:
    """(q,): the average of each shiftable factor's slots for means, which is 0 in the chart."""
    slots, free = structure.coordinates.slots.means, structure.symmetries.shiftable
    return free * [vector[np.unique(of_factor)].mean() for of_factor in np.maximum(slots.T, 0)]


def unstandardized(structure: ParameterTable, coordinates: Array, chart: Chart) -> Factored:
    """The items and effects as they are reported, and the mixture before it is standardised."""
    xp, vector = namespace(coordinates), chart.basis @ coordinates
    rescaled, pivots = _root_slots(structure)
    if rescaled.any():
        vector = xp.where(pivots, xp.logaddexp(vector, 0), vector)
        vector = vector * np.where(rescaled, _KNEE, 1).astype(vector.dtype)
    return with_shape(structure, structure.coordinates.unpack(vector), vector)


def standardized_model(structure: ParameterTable, raw: Factored) -> tuple[Factored, Array]:
    """`raw` with its mixture standardised, and the Cholesky factor that was divided out."""
    weights = namespace(raw.log_weights).exp(raw.log_weights)
    mean, covariance = mixture_moments(weights, raw.means, raw.roots @ raw.roots.mT)
    root = _root(structure, covariance)
    undo, means = inverse(root), raw.means - mean * structure.symmetries.shiftable
    skewness = None if raw.skewness is None else undo @ raw.skewness
    return raw._replace(means=means @ undo.T, roots=undo @ raw.roots, skewness=skewness), root


def params_at(structure: ParameterTable, coordinates: np.ndarray, chart: Chart) -> Params:
    """The standardised model at `coordinates`."""
    model, _ = standardized_model(structure, unstandardized(structure, coordinates, chart))
    return structure.params_of(model)


def is_valid(structure: ParameterTable, coordinates: np.ndarray, chart: Chart) -> bool:
    """Whether the constrained blocks are within their range at `coordinates`."""
    model = unstandardized(structure, coordinates, chart)
    return not np.isnan(structure.coordinates.joined(model)).any()


def prior_model(structure: ParameterTable, chart: Chart, prior: Hyperparameters) -> Factored:
    """The coordinates and their prior. Returns the standardised model that they stand for."""
    shape = chart.basis.shape[1:]
    coordinates = numpyro.sample("coordinates", ImproperUniform(constraints.real, (), shape))
    model = raw = unstandardized(structure, coordinates, chart)
    written = as_written(structure, raw)
    numpyro.factor("item_prior", item_log_density(structure, raw, prior))
    numpyro.factor("effect_prior", effect_log_density(structure, written, prior))
    numpyro.factor("shape_prior", shape_log_density(structure, chart.basis @ coordinates, prior))
    if structure.free.residual_covariances.any():
        numpyro.factor("residual_prior", residual_log_density(structure, raw, prior))
    powers = weight_concentrations(structure, prior) * roles_of(structure).first.log_weights
    numpyro.factor("weight_prior", (powers * raw.log_weights).sum())
    if structure.factors:
        model, root = standardized_model(structure, raw)
        numpyro.factor("mixture_prior", _mixture_log_density(structure, written, prior))
        scale = jnp.log(diagonals(root)).sum() - 0.5 * (root**2).sum()
        numpyro.factor("scale", chart.firmness * scale)
    if len(chart.volumes):
        numpyro.factor("rotation", jnp.linalg.slogdet(chart.volumes @ coordinates)[1])
    return model


def factor_mixture(
    structure: ParameterTable,
    chart: Chart,
    prior: Hyperparameters,
    blocks: Blocks,
    rule: Rule,
    route: Route,
) -> None:
    """The model. Factors and components are integrated out, so NUTS sees only parameters."""
    model = prior_model(structure, chart, prior)
    numpyro.factor("answers", total_log_likelihood(model, blocks, rule, route))


def _mixture_log_density(structure: ParameterTable, raw: Factored, prior: Hyperparameters) -> Array:
    """The prior of the means' and roots' coordinates, with Jacobians and the scale integrated out.

    For each factor, the normal and Wishart laws are those of d standard normal rows with scatter S:
    one for each free mean, and ν for each free variance. They share the term exp(−tr S / 2), which
    over all changes of scale, where the table allows them, integrates to det S^(−d / 2).
    """
    first, free, freedom = roles_of(structure).first, structure.symmetries, prior.wishart_freedom
    variances = first.roots.diagonal(0, 1, 2)
    means, roots = raw.means * first.means / prior.separation, raw.roots * variances[..., None]
    scatter = means.T @ means + freedom * (roots @ roots.mT).sum(0)
    rows = first.means.sum(0) - free.shiftable + freedom * variances.sum(0)
    return (
        _bartlett_log_density(structure, raw.roots, prior)
        + _direct_log_density(structure, raw.roots, prior)
        - 0.5 * (diagonals(scatter) * ~free.rescalable).sum()
        - (rows * jnp.log(diagonals(_root(structure, scatter)))).sum()
    )


def _bartlett_log_density(structure: ParameterTable, roots: Array, prior: Hyperparameters) -> Array:
    """The rest of Wishart's law, for the matrices whose slots are those of their roots.

    Where a variance is fixed, its row is Bartlett's divided by its length, whose slots have the
    density pivot^ν.
    """
    roles = roles_of(structure)
    in_roots = roles.first.roots & ~roles.direct.roots
    pivots, free = jnp.where(in_roots.any(2), diagonals(roots), 1), in_roots.diagonal(0, 1, 2)
    softplus = jnp.log(-jnp.expm1(-pivots / _KNEE)) * free
    return ((prior.wishart_freedom - in_roots.sum(2) * free) * jnp.log(pivots) + softplus).sum()


def _direct_log_density(structure: ParameterTable, roots: Array, prior: Hyperparameters) -> Array:
    """The same for the matrices whose slots are their variances and covariances.

    A free variance is gamma, and a free covariance is its correlation times both deviations.
    """
    roles = roles_of(structure)
    if not roles.counted.any():
        return 0.0
    direct = roles.first.roots & roles.direct.roots
    below = np.tril(direct, -1)
    powers = (prior.wishart_freedom - 2) * direct.diagonal(0, 1, 2) - below.sum(1) - below.sum(2)
    logs = jnp.log(jnp.where(roles.counted, (roots**2).sum(2), 1))
    return 0.5 * (powers * logs).sum() + correlation_log_density(structure, roots, prior).sum()


def _root(structure: ParameterTable, matrix: Array) -> Array:
    """The Cholesky factor of `matrix`, or of its diagonal where factors may correlate.

    It has ones for the factors whose unit the table sets.
    """
    xp, free = namespace(matrix), structure.symmetries.rescalable
    if structure.exploratory and free.all():
        return cholesky(matrix)
    return xp.sqrt(xp.where(free, diagonals(matrix), 1)) * np.eye(len(free), dtype=matrix.dtype)


def _root_slots(structure: ParameterTable) -> tuple[np.ndarray, np.ndarray]:
    """The slots in the roots' rows that have a scale, and those among them on the diagonal."""
    roles, slots = roles_of(structure), structure.coordinates.slots.roots
    in_roots = roles.first.roots & ~roles.direct.roots
    pivots, every = in_roots.diagonal(0, 1, 2), np.arange(structure.coordinates.size)
    rows = slots[in_roots & pivots[..., None]]
    return np.isin(every, rows), np.isin(every, slots.diagonal(0, 1, 2)[pivots])


def _turns(structure: ParameterTable) -> np.ndarray:
    """The skew matrices that generate the model's rotations, (turns, K, q, q).

    There is one for each pair of exploratory factors, in each component if they turn `apart`.
    """
    _, width, q = structure.coordinates.slots.loadings.shape
    rows, columns = np.tril_indices(0 if structure.confirmatory else q, -1)
    halves = np.eye(q)[rows, :, None] * np.eye(q)[columns, None, :]
    sets = np.eye(width) if structure.symmetries.apart.any() else np.ones((1, width))
    turns = sets[:, None, :, None, None] * (halves - halves.mT)[:, None]
    return turns.reshape(len(sets) * len(rows), width, q, q)
