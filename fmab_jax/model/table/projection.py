"""Bringing any model to one that a constrained table allows, as a start for its fit (NumPy).

The factors and components are first matched to the table, which leaves the likelihood as it is.
Only what then still departs from it is changed.
"""

import numpy as np

from fmab_jax.model.factored import factored
from fmab_jax.model.normalisation import reordered, shifted, transformed
from fmab_jax.model.params import Params
from fmab_jax.model.predictor import linear_predictor, standard_slopes
from fmab_jax.model.table import entries as values
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import cholesky

_LEAST_SPREAD = 0.05  # the variance of a factor in a start, in standard units
_FAR = 3.0  # a departure past which two components are simply unlike


def conformed(params: Params, structure: ParameterTable) -> Params:
    """The model nearest to standardised `params` that `structure` allows."""
    if not structure.constrained or structure.allows(structure.entries_of(params)):
        return params
    return structure.coordinates.params(
        structure.coordinates.nearest(factored(matched(params, structure)))
    )


def matched(params: Params, structure: ParameterTable) -> Params:
    """The same model, in the units, origins and order of components that suit the table best."""
    params = _with_matching_factors(params, structure)
    if not structure.known_groups and structure.symmetries.kinds.any():
        params = _with_matching_factors(reordered(params, _order(params, structure)), structure)
    return params


def _with_matching_factors(params: Params, structure: ParameterTable) -> Params:
    if not structure.factors:
        return params
    params = transformed(params, np.diag(_stretches(params, structure)))
    entries = structure.entries_of(params)
    gaps = structure.departures(entries)
    slopes = np.array(
        [
            structure.departures(values.shifted(entries, structure.items, axis)) - gaps
            for axis in np.eye(structure.factors)
        ]
    )
    origin = -np.linalg.solve(slopes @ slopes.T + 1e-10 * np.eye(len(slopes)), slopes @ gaps)
    moved = shifted(params, origin)
    if moved.intercepts.ndim > params.intercepts.ndim and not structure.varying.intercepts:
        return params
    return moved


def _stretches(params: Params, structure: ParameterTable) -> np.ndarray:
    """By how much each factor's loadings must grow, to meet fixed loadings or else variances."""
    current, fixed = structure.entries_of(params), structure.positions.of(structure.values)
    anchored = ~structure.free.loadings * fixed.loadings
    variances = ~structure.free.covariances * fixed.covariances * np.eye(structure.factors)
    stretches = np.ones(structure.factors)
    for r in np.flatnonzero(~structure.symmetries.rescalable):
        if overlap := (anchored[..., r] * current.loadings[..., r]).sum():
            stretches[r] = (anchored[..., r] ** 2).sum() / overlap
        elif (wanted := variances[:, r, r]).any():
            stretches[r] = np.sqrt(current.covariances[wanted > 0, r, r].sum() / wanted.sum()) or 1
    return stretches


def _order(params: Params, structure: ParameterTable) -> np.ndarray:
    """The order of the components in which they come nearest to the table's fixed values."""
    from scipy.optimize import linear_sum_assignment

    current, free = structure.entries_of(params).by_component(), structure.free.by_component()
    gaps = structure.positions.of(structure.values).by_component()[:, None] - current
    return linear_sum_assignment((~free[:, None] * np.minimum(abs(gaps), _FAR) ** 2).sum(2))[1]


def refitted(params: Params, structure: ParameterTable) -> Params:
    """`conformed`, with the factors' law solved anew so that the items' predictors move least.

    That matters where the table sets the loadings, as that of a growth curve does.
    """
    old, coordinates = factored(params), structure.coordinates
    new = coordinates.unpack(coordinates.nearest(old))
    undo = np.linalg.pinv(new.loadings.swapaxes(0, 1))
    gaps = (linear_predictor(old, old.means) - linear_predictor(new, new.means)).T
    slopes = undo @ standard_slopes(old).swapaxes(0, 1)
    covariances = slopes @ slopes.mT + _LEAST_SPREAD * np.eye(structure.factors)
    means = new.means + (undo * gaps[:, None]).sum(-1)
    return coordinates.params(
        coordinates.nearest(new._replace(means=means, roots=cholesky(covariances)))
    )
