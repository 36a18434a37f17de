"""Newton's method for the M-step, as a jaxopt solver. No other module imports jaxopt."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from fmab_jax.core import bernoulli
from fmab_jax.core.matrices import Array, solve
from fmab_jax.core.precision import matmul

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt.base import IterativeSolver, OptStep

_LONGEST_STEP = 2.0


class Regressions(NamedTuple):
    """Independent penalised binomial regressions, one a row, that share their covariates."""

    covariates: Array  # (cells, terms)
    offsets: Array  # broadcasts to (rows, cells)
    yes: Array  # (rows, cells)
    answered: Array  # (rows, cells)
    precisions: Array  # (rows, terms): the objective loses ½ precision · coefficient²
    pulls: Array  # (rows, terms): the objective gains pull · coefficient
    free: Array  # (rows, terms): 1, or 0 for a coefficient that stays as it is


class NewtonState(NamedTuple):
    """The iteration count, and the largest gradient that the last step met."""

    iter_num: Array
    error: Array


@dataclass(eq=False)
class Newton(IterativeSolver):
    """Newton-Raphson with the expected information, for all rows at once.

    A row whose step would lower its objective takes a fifth of it, or else stays. One such step
    is all that a generalised EM iteration needs.
    """

    link: str
    maxiter: int = 1
    tol: float = 1e-8
    implicit_diff: bool = False
    jit: bool = False  # the caller's `jit` compiles it
    unroll: bool = True
    verbose: bool = False

    def init_state(self, coefficients: Array, problem: Regressions) -> NewtonState:
        """The state before any step."""
        return NewtonState(jnp.asarray(0), jnp.asarray(jnp.inf, coefficients.dtype))

    def update(self, coefficients: Array, state: NewtonState, problem: Regressions) -> OptStep:
        """One guarded step for each row."""
        covariates, free = problem.covariates, problem.free
        value, slope, information = self._terms(coefficients, problem)
        gradient = matmul(slope, covariates) - problem.precisions * coefficients + problem.pulls
        terms = covariates.shape[1]
        squares = (covariates[:, :, None] * covariates[:, None, :]).reshape(-1, terms**2)
        curvature = matmul(information, squares).reshape(-1, terms, terms)
        curvature = curvature * free[:, :, None] * free[:, None, :]
        curvature += jnp.eye(terms) * (problem.precisions + (1 - free) + 1e-3)[:, None]
        step = solve(curvature, gradient * free) * free
        step *= _LONGEST_STEP / jnp.maximum(jnp.abs(step).max(1, keepdims=True), _LONGEST_STEP)

        trials = coefficients + jnp.array([1.0, 0.2])[:, None, None] * step
        rounding = 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        improves = (self._terms(trials, problem)[0] >= value - rounding)[..., None]
        best = jnp.where(improves[0], trials[0], jnp.where(improves[1], trials[1], coefficients))
        return OptStep(best, NewtonState(state.iter_num + 1, jnp.abs(gradient * free).max()))

    def _terms(self, coefficients: Array, problem: Regressions) -> tuple[Array, Array, Array]:
        predictor = matmul(coefficients, problem.covariates.T) + problem.offsets
        value, slope, information = bernoulli.newton_terms(
            predictor, problem.yes, problem.answered, self.link
        )
        prior = (problem.pulls - 0.5 * problem.precisions * coefficients) * coefficients
        return value.sum(-1) + prior.sum(-1), slope, information
