"""The mixture of normal components: its moments, and who may belong to each (NumPy and JAX).

With covariates, the factors' moments are those of people whose covariates are at their means.
"""

import numpy as np

from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample
from fmab_jax.runtime.matrices import Array


def moments(params: Params) -> tuple[Array, Array]:
    """The mean (q,) and covariance (q, q) of the factors over the whole mixture."""
    return mixture_moments(params.weights, params.means, params.covariances)


def mixture_moments(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """`moments`, from the three arrays that they depend on, which may have leading axes."""
    mean = (weights[..., None] * means).sum(-2)
    centred = means - mean[..., None, :]
    second_moments = covariances + centred[..., None] * centred[..., None, :]
    return mean, (weights[..., None, None] * second_moments).sum(-3)


def weighted_loadings(params: Params) -> Array:
    """Λμ, shaped (p, k): how far each component's centre shifts each item's linear predictor.

    The fields may have the same leading axes.
    """
    if params.loadings.ndim > params.means.ndim:
        return (params.loadings * params.means[..., None, :]).sum(-1).mT
    return params.loadings @ params.means.mT


def membership_shares(params: Params, covariates: np.ndarray | None) -> np.ndarray:
    """P(component | covariates) before any answer, (people, k); (1, k) if none affects it."""
    if params.membership_effects is None:
        return params.weights[None]
    logits = from_means(params, covariates) @ params.membership_effects.T
    odds = np.maximum(params.weights, 1e-300) * np.exp(logits - logits.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


def mean_membership(params: Params, sample: Sample) -> np.ndarray:
    """`membership_shares`, averaged over the people of `sample`."""
    shares = membership_shares(params, sample.covariates)
    return shares[0] if len(shares) == 1 else sample.counts @ shares / sample.counts.sum()


def ruled_out(groups: Array, components: int, within: int) -> Array:
    """(people, k): the components that each one's known group excludes. A blank is negative."""
    return (groups[:, None] >= 0) & (groups[:, None] != np.arange(components) // within)


def from_means(params: Params, covariates: Array) -> Array:
    """Covariates as the model takes them: less their means."""
    return covariates if params.covariate_means is None else covariates - params.covariate_means
