"""The directions in which a fitted model can move, for derivatives taken in NumPy.

Every probability depends on the parameters only through the components' log-weights and through
each item's intercept and slopes on each component's own standard normal. Derivatives are taken in
those, and `Tangents` carries them over to the free parameters.
"""

from typing import NamedTuple

import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.params import Params
from fmab_jax.estimation.fitting import plan_of
from fmab_jax.estimation.result import Fit

_STEP = 1e-5


class Tangents(NamedTuple):
    """One direction for each of the d free parameters. None merely moves or turns the factors."""

    params: Params  # the same model, with its rotation pinned
    directions: np.ndarray  # (entries, d), orthonormal, in the layout of `Structure.pack`
    coefficients: np.ndarray  # (k, p, 1 + q, d)
    log_weights: np.ndarray  # (k, d)


def tangents(fit: Fit) -> Tangents:
    """The free directions at `fit.params`, however those are rotated or constrained."""
    plan = plan_of(fit)
    structure, (p, q, k) = plan.structure, plan.structure[:3]
    params, free = plan.pinned(fit.params)
    vector = structure.pack(params)

    def reduced(vector: np.ndarray) -> np.ndarray:
        model = structure.unpack(vector)
        values = model.loadings @ np.concatenate([model.means[:, :, None], model.roots], axis=2)
        values[:, :, 0] += model.intercepts
        return np.append(values, model.log_weights)

    units = np.eye(len(vector))[structure.per_entry(True, free, True)]
    changes = [reduced(vector + _STEP * unit) - reduced(vector - _STEP * unit) for unit in units]
    jacobian = np.array(changes).T / (2 * _STEP)
    _, sizes, right = np.linalg.svd(jacobian, full_matrices=False)
    basis = right[: min(fit.n_parameters, (sizes > 1e-8 * sizes[0]).sum())].T
    jacobian = jacobian @ basis
    return Tangents(params, units.T @ basis, jacobian[:-k].reshape(k, p, 1 + q, -1), jacobian[-k:])


def curve_slopes(predictors: np.ndarray, link: str) -> np.ndarray:
    """dP(yes)/d predictor, differenced in the lower tail so that no digits are lost."""
    above, below = (bernoulli.probability(h - np.abs(predictors), link) for h in (_STEP, -_STEP))
    return (above - below) / (2 * _STEP)
