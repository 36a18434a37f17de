"""The parameters, and the changes of coordinates that leave the likelihood as it is.

Functions that do not say otherwise take NumPy arrays, JAX arrays and tracers alike.
"""

from typing import NamedTuple

import numpy as np

from fmab_jax.core.matrices import Array, cholesky, inverse, namespace
from fmab_jax.errors import ModelError


class Params(NamedTuple):
    """A factor mixture model of p items, q factors and k components.

    link P(y_j = 1 | z) = intercepts_j + loadings_j · z, and
    z ~ Σ_i weights_i · Normal(means_i, covariances_i).
    """

    intercepts: Array  # (p,)
    loadings: Array  # (p, q)
    weights: Array  # (k,)
    means: Array  # (k, q)
    covariances: Array  # (k, q, q)


class Factored(NamedTuple):
    """`Params` as the computations want them: weights in logs, covariances as Cholesky factors."""

    intercepts: Array  # (p,)
    loadings: Array  # (p, q)
    log_weights: Array  # (k,)
    means: Array  # (k, q)
    roots: Array  # (k, q, q), lower triangular


def factored(params: Params) -> Factored:
    """`params` with its weights in logs and its covariances factorised."""
    xp = namespace(params.weights)
    log_weights = xp.log(xp.maximum(params.weights, 1e-30))
    return Factored(*params[:2], log_weights, params.means, cholesky(params.covariances))


def expanded(model: Factored) -> Params:
    """The inverse of `factored`."""
    weights = namespace(model.log_weights).exp(model.log_weights)
    return Params(*model[:2], weights, model.means, model.roots @ model.roots.mT)


def moments(params: Params) -> tuple[Array, Array]:
    """The mean (q,) and covariance (q, q) of the factors over the whole mixture."""
    mean = (params.weights[:, None] * params.means).sum(0)
    centred = params.means - mean
    spread = params.covariances + centred[:, :, None] * centred[:, None, :]
    return mean, (params.weights[:, None, None] * spread).sum(0)


def transformed(params: Params, basis: Array) -> Params:
    """The same model in the factors basis⁻¹ z, for an invertible (q, q) `basis`."""
    undo = inverse(basis)
    covariances = undo @ params.covariances @ undo.T
    return params._replace(
        loadings=params.loadings @ basis,
        means=params.means @ undo.T,
        covariances=(covariances + covariances.mT) / 2,
    )


def standardized(params: Params, *, correlated: bool = False) -> Params:
    """The same model with E z = 0 and Var z = I, or only unit variances if `correlated`.

    The change of basis is lower triangular (diagonal if `correlated`), so it keeps triangular
    loadings triangular, a pattern of zeros in place, and equal or zero covariances so.
    """
    xp = namespace(params.loadings)
    mean, covariance = moments(params)
    basis = xp.diag(xp.sqrt(xp.diag(covariance))) if correlated else cholesky(covariance)
    centred = params._replace(
        intercepts=params.intercepts + params.loadings @ mean, means=params.means - mean
    )
    return transformed(centred, basis)


def triangular(params: Params, anchors: Array | None = None) -> Params:
    """Rotate so that anchor item r loads on the first r factors alone (NumPy only).

    The anchors are the first q items unless given.
    """
    q = params.loadings.shape[1]
    anchors = np.arange(q) if anchors is None else anchors
    rotated = transformed(params, np.linalg.qr(params.loadings[anchors].T)[0])
    rotated.loadings[anchors] = np.tril(rotated.loadings[anchors])
    return rotated


def reordered(params: Params, order: Array) -> Params:
    """The same model with its components in the given order."""
    return Params(*params[:2], *(field[order] for field in params[2:]))


def signed(params: Params) -> Params:
    """Point each factor so that its loadings sum to a positive number (NumPy only)."""
    flipped = transformed(params, np.diag(np.where(params.loadings.sum(0) < 0, -1.0, 1.0)))
    return Params(*(field + 0.0 for field in flipped))  # + 0.0 turns -0.0 into 0.0


def identified(params: Params, *, correlated: bool = False) -> Params:
    """The one form in which a model is reported (NumPy only).

    Standardised, triangular unless `correlated`, `signed`, and with the components in rising
    order of their mean on the first factor.
    """
    params = standardized(params, correlated=correlated)
    params = signed(params if correlated else triangular(params))
    return reordered(params, np.argsort(params.means[:, 0], kind="stable"))


def weighted_loadings(params: Params) -> Array:
    """Λμ, shaped (p, k): how far each component's centre shifts each item's linear predictor."""
    return params.loadings @ params.means.mT


def check_shapes(params: Params) -> None:
    """Refuse fields whose shapes do not belong to one model."""
    if np.ndim(params.loadings) != 2 or np.ndim(params.weights) != 1:
        raise ModelError("loadings must be shaped (items, factors) and weights (components,).")
    (p, q), (k,) = np.shape(params.loadings), np.shape(params.weights)
    if 0 in (p, q, k):
        raise ModelError("A model needs at least one item, one factor and one component.")
    wanted = ((p,), (p, q), (k,), (k, q), (k, q, q))
    for name, field, shape in zip(Params._fields, params, wanted, strict=True):
        if np.shape(field) != shape:
            raise ModelError(
                f"{name} has shape {np.shape(field)}, but {p} items, {q} factors and "
                f"{k} components need {shape}."
            )


def checked(params: Params) -> Params:
    """A double-precision NumPy copy of `params`, or an error that says what is wrong with them."""
    try:
        params = Params(*(np.array(field, dtype=float) for field in params))
    except (TypeError, ValueError) as error:
        raise ModelError(f"Expected Params, five arrays of numbers: {error}") from error
    check_shapes(params)
    for name, field in zip(Params._fields, params, strict=True):
        if not np.isfinite(field).all():
            raise ModelError(f"{name} holds a value that is not finite.")
    if params.weights.min() < 0 or abs(params.weights.sum() - 1) > 1e-5:
        raise ModelError(f"weights must be non-negative and sum to 1; got {params.weights}.")
    symmetric = np.allclose(params.covariances, params.covariances.mT, atol=1e-6)
    try:
        cholesky(params.covariances)
    except np.linalg.LinAlgError:
        symmetric = False
    if not symmetric:
        raise ModelError("covariances must be symmetric and positive semi-definite.")
    return params
