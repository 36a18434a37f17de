"""Putting a replicate into the same labels, signs and rotation as a reference (NumPy)."""

import numpy as np

from fmab_jax.core.params import (
    Params,
    reordered,
    standardized,
    transformed,
    triangular,
    weighted_loadings,
)
from fmab_jax.core.rotation import Rotation, rotated
from fmab_jax.estimation.result import Fit


def aligned(
    params: Params, reference: Params, *, correlated: bool = False, rotation: Rotation | None = None
) -> Params:
    """`params`, in any coordinates, as the equivalent model that is reported like `reference`.

    First the factors: triangular, or left as they are in a confirmatory (`correlated`) model, or
    rotated by the reference's own `rotation`; then their signs. Then the components.
    """
    params = standardized(params, correlated=correlated)
    if rotation is not None:
        params = rotated(params, rotation, near=reference.loadings)
    elif not correlated:
        params = triangular(params)
    signs = np.where((params.loadings * reference.loadings).sum(0) < 0, -1.0, 1.0)
    params = transformed(params, np.diag(signs))
    return reordered(params, matching(params, reference))


def like_fit(params: Params, fit: Fit) -> Params:
    """`params`, `aligned` with the estimates of `fit`."""
    correlated = fit.free_loadings is not None
    return aligned(params, fit.params, correlated=correlated, rotation=fit.rotation)


def matching(params: Params, reference: Params) -> np.ndarray:
    """The order of `params`' components that best matches `reference`'s.

    Components are compared by what they do to the items, which no rotation changes: the centre
    and spread that they give each linear predictor, and their weight.
    """
    from scipy.optimize import linear_sum_assignment

    def profile(model: Params) -> np.ndarray:
        variances = ((model.loadings @ model.covariances) * model.loadings).sum(2)
        effects = np.hstack([weighted_loadings(model).T, np.sqrt(np.maximum(variances, 0))])
        return np.column_stack([effects / (np.linalg.norm(model.loadings) or 1), model.weights])

    cost = ((profile(reference)[:, None] - profile(params)) ** 2).sum(2)
    return linear_sum_assignment(cost)[1]
