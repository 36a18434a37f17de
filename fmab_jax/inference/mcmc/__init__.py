"""Bayesian inference with NumPyro's NUTS. Results are ArviZ objects."""

from fmab_jax.inference.mcmc.distribution import FactorMixtureDistribution
from fmab_jax.inference.mcmc.people import posterior_memberships
from fmab_jax.inference.mcmc.predictive import predictive_check
from fmab_jax.inference.mcmc.prior import SamplingPrior
from fmab_jax.inference.mcmc.sampling import sample

__all__ = [
    "FactorMixtureDistribution",
    "SamplingPrior",
    "posterior_memberships",
    "predictive_check",
    "sample",
]
