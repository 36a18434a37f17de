"""The paper's generalised EM iteration, as pure JAX."""

import jax
import jax.numpy as jnp

from fmab_jax.core import bernoulli
from fmab_jax.core.likelihood import (
    Blocks,
    expected_counts,
    locations,
    reduced,
    with_constant,
)
from fmab_jax.core.matrices import Array
from fmab_jax.core.params import Params, factored, standardized
from fmab_jax.core.prior import Penalty, item_log_prior
from fmab_jax.core.quadrature import Rule
from fmab_jax.core.structure import Structure


def gem_step(
    params: Params, free: Array, blocks: Blocks, rule: Rule, penalty: Penalty, structure: Structure
) -> Params:
    """Standardise, then take one E-step and one M-step. `free` marks the loadings that may move."""
    from fmab_jax.estimation.newton import Newton, Regressions  # jaxopt is slow to import

    p, q, k = structure[:3]
    params = standardized(params, correlated=structure.correlated)
    model = factored(params)
    _, expected = expected_counts(reduced(model), blocks, rule, structure.link)
    yes, answered = bernoulli.split(expected, p)
    z = locations(model, rule)

    # The t prior acts on each item as a normal one, with precisions set by the current values.
    squares = params.intercepts**2, (params.loadings**2).sum(1)
    slopes = jax.grad(item_log_prior, (0, 1))(*squares, penalty, structure)
    precisions = -2 * jnp.where(jnp.arange(1 + q) == 0, slopes[0][:, None], slopes[1][:, None])
    items = jnp.column_stack([params.intercepts, params.loadings])
    pulls = _pulls_on_moments(items, precisions, params.covariances, penalty, structure)
    mixture = _mixture_step(params, expected[-1].reshape(k, -1), z, pulls, penalty, structure)

    newton, zero = Newton(structure.link), jnp.zeros(())
    problem = Regressions(
        with_constant(z.reshape(-1, q)), zero, yes, answered, precisions, zero, with_constant(free)
    )
    items = newton.run(items, problem).params
    if structure.covariance == "zero":
        # A point mass has no posterior spread to move it, so it takes a Newton step as items do.
        pull = params.weights[:, None] * (pulls[0] + 2 * params.means @ pulls[1])
        ones = jnp.ones_like(pull)
        problem = Regressions(items[:, 1:], items[:, 0], yes.T, answered.T, 0 * ones, pull, ones)
        mixture = mixture._replace(means=newton.run(params.means, problem).params)
    return mixture._replace(intercepts=items[:, 0], loadings=items[:, 1:])


def _pulls_on_moments(
    items: Array, precisions: Array, covariances: Array, penalty: Penalty, structure: Structure
) -> tuple[Array, Array]:
    """The log-prior's gradient in E z and in Var z, which it feels through standardisation."""
    products = (precisions * items).T @ items[:, 1:]
    identity = jnp.eye(structure.factors)
    shortfalls = (identity - covariances[: structure.n_roots]).sum(0)
    on_variance = -0.5 * (products[1:] + penalty.covariance_strength * shortfalls)
    return -products[0], on_variance * identity if structure.correlated else on_variance


def _mixture_step(
    params: Params,
    people: Array,
    z: Array,
    pulls: tuple[Array, Array],
    penalty: Penalty,
    structure: Structure,
) -> Params:
    """Closed-form weights, means and covariances from the expected `people` at each node.

    Without a prior these are the posterior moments. The prior's gradient is added one step late,
    with enough of the current value mixed in to keep weights and covariances positive. That
    damping leaves the fixed point, the posterior mode, where it is.
    """
    weights, means, covariances = params[2:]
    on_mean, on_variance = pulls
    sizes = people.sum(1)

    gains = means @ on_mean + (
        on_variance * (covariances + means[:, :, None] * means[:, None, :])
    ).sum((1, 2))
    new_weights = sizes + penalty.weight_strength + weights * (gains - gains.min() + 1e-9)
    # The damping is in proportion to the weights, so it drops out when they are normalised.
    new_weights /= new_weights.sum()

    strength = penalty.covariance_strength * structure.n_roots / structure.components
    leverage = 2 * weights[:, None, None] * covariances @ on_variance
    drift = (covariances @ on_mean) * weights[:, None] + (leverage * means[:, None, :]).sum(2)
    leverage -= strength * covariances
    damping = jnp.abs(leverage).sum((1, 2)) + 1e-9
    offsets = z - means[:, None]
    shifts = ((people[..., None] * offsets).sum(1) + drift) / (sizes + damping)[:, None]

    offsets -= shifts[:, None]
    scatter = (people[..., None] * offsets).mT @ offsets + leverage @ covariances
    scatter += (strength + damping)[:, None, None] * covariances
    totals = (sizes + damping)[:, None, None]
    if structure.covariance == "full":
        covariances = scatter / totals
    elif structure.covariance == "equal":
        covariances = jnp.broadcast_to(scatter.sum(0) / totals.sum(), scatter.shape)
    return params._replace(weights=new_weights, means=means + shifts, covariances=covariances)
