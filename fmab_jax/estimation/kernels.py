"""What is computed in one lane. Each function is pure, and is compiled for many lanes at once.

A lane's `data` are the four fields of a `Sample` in blocks, and then the `Constants`.
"""

from typing import Any, NamedTuple

import jax

from fmab_jax.estimation.acceleration import accelerated_gem
from fmab_jax.estimation.gem import gem_step
from fmab_jax.integration.likelihood import Blocks, total_log_likelihood
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.route import Route
from fmab_jax.integration.scores import pattern_scores, score_products
from fmab_jax.model.forms import standardized
from fmab_jax.model.params import Params
from fmab_jax.model.prior import Penalty, log_prior
from fmab_jax.model.sample import Sample
from fmab_jax.model.structure import Structure
from fmab_jax.runtime.matrices import Array


class Constants(NamedTuple):
    """What is the same in every lane."""

    used: Array  # blocks that hold data
    rule: Rule
    penalty: Penalty
    route: Route


def log_posterior(structure: Structure, vector: Array, *data: Any) -> Array:
    """Log-likelihood plus log-prior."""
    model = structure.unpack(vector)
    return total_log_likelihood(model, *_pass(data)) + log_prior(model, data[-1].penalty, structure)


def value_and_gradient(structure: Structure, vector: Array, *data: Any) -> tuple[Array, Array]:
    """`log_posterior` and its gradient."""
    return jax.value_and_grad(log_posterior, 1)(structure, vector, *data)


def hessian_product(structure: Structure, vector: Array, along: Array, *data: Any) -> tuple[Array]:
    """The exact Hessian of `log_posterior` times a vector."""
    return (jax.jvp(lambda x: value_and_gradient(structure, x, *data)[1], (vector,), (along,))[1],)


def outer_scores(structure: Structure, vector: Array, *data: Any) -> tuple[Array]:
    """`score_products`."""
    return (score_products(structure.unpack, vector, *_pass(data)),)


def each_score(structure: Structure, vector: Array, *data: Any) -> tuple[Array]:
    """`pattern_scores`."""
    return (pattern_scores(structure.unpack, vector, *_pass(data)),)


def gem_iterations(
    structure: Structure, vector: Array, free: Array, iterations: Array, *data: Any
) -> tuple[Array]:
    """The vector after `iterations` plain steps of GEM, in which only its `free` loadings move."""
    shared = structure.entries(free).loadings[:, 0], *_pass(data), data[-1].penalty, structure

    def step(_: Array, params: Params) -> Params:
        return gem_step(standardized(params, structure), *shared)[1]

    return (structure.pack(jax.lax.fori_loop(0, iterations, step, structure.params(vector))),)


def gem_to_the_top(
    structure: Structure, vector: Array, free: Array, iterations: Array, *data: Any
) -> tuple[Array]:
    """The same, accelerated and until it converges."""
    loadings = structure.entries(free).loadings[:, 0]
    shared = *_pass(data), data[-1].penalty, structure
    return (accelerated_gem(vector, loadings, iterations, *shared).vector,)


def _pass(data: tuple) -> tuple[Blocks, Rule, Route]:
    *people, constants = data
    return Blocks(Sample(*people), constants.used), constants.rule, constants.route
