"""A NumPyro model of one's own, built on `FactorMixtureDistribution`.

Two groups answer yes/no items that measure one trait. Covariates shift both the odds of being in
the upper group and the trait within a group:

    logit P(upper group | x) = baseline + x · membership_effects
    trait | group, x ~ Normal(∓gap / 2 + x · trait_effects, 1)

The unit variance within groups fixes the trait's scale and the symmetric means its origin. A
positive gap and positive loadings fix the labels and the sign. Run this file for an example.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

import fmab_jax as fmab


def latent_regression(covariates, items, answers=None):
    """`covariates` is (n, c), best standardised; `answers` is (n, items), with NaN for gaps."""
    people, columns = covariates.shape
    intercepts = numpyro.sample("intercepts", dist.Normal(0, 3).expand([items]))
    loadings = numpyro.sample("loadings", dist.LogNormal(0, 0.7).expand([items]))
    gap = numpyro.sample("gap", dist.LogNormal(1, 0.5))
    baseline = numpyro.sample("baseline", dist.Normal(0, 1))
    effects = dist.Normal(0, 1).expand([columns])
    odds = baseline + covariates @ numpyro.sample("membership_effects", effects)
    shifts = covariates @ numpyro.sample("trait_effects", effects)
    params = fmab.Params(
        intercepts,
        loadings[:, None],
        weights=jax.nn.sigmoid(jnp.stack([-odds, odds], axis=1)),  # (n, 2)
        means=(shifts[:, None] + gap * jnp.array([-0.5, 0.5]))[..., None],  # (n, 2, 1)
        covariances=jnp.ones((2, 1, 1)),
    )
    with numpyro.plate("people", people):
        numpyro.sample(
            "answers", fmab.FactorMixtureDistribution(params, quadrature=15), obs=answers
        )


def simulate(truth, covariates, seed=0):
    """Answers from the model, with its parameters fixed at `truth`."""
    fixed = numpyro.handlers.substitute(latent_regression, truth)
    draw = Predictive(fixed, num_samples=1, return_sites=["answers"])
    return draw(jax.random.key(seed), covariates, len(truth["intercepts"]))["answers"][0]


def infer(covariates, answers, *, draws=300, seed=0):
    """One chain of NUTS, with as many warm-up transitions as draws."""
    kernel = NUTS(latent_regression, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), covariates, answers.shape[1], answers)
    return mcmc


EXAMPLE = {
    "intercepts": np.linspace(-2, 2, 8),
    "loadings": np.tile([0.8, 1.1], 4),
    "gap": 4.0,
    "baseline": 0.3,
    "membership_effects": np.array([1.5, 0.0]),
    "trait_effects": np.array([0.0, -0.6]),
}

if __name__ == "__main__":
    covariates = np.random.default_rng(0).normal(size=(300, 2))
    infer(covariates, simulate(EXAMPLE, covariates)).print_summary()
