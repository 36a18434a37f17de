"""Drawing people from a model."""

from typing import NamedTuple

import numpy as np

from fmab_jax import limits
from fmab_jax.core import bernoulli
from fmab_jax.core.matrices import cholesky
from fmab_jax.core.params import Params, checked
from fmab_jax.errors import ModelError
from fmab_jax.options import choice, whole_number

_CHUNK = 2**14  # people whose answers are drawn at a time, to bound memory


class Simulation(NamedTuple):
    """Simulated answers, and the truth behind them."""

    responses: np.ndarray  # (n, p), 0 or 1
    factors: np.ndarray  # (n, q)
    components: np.ndarray  # (n,)


def simulate(params: Params, n: int, *, seed: int = 0, link: str = "logit") -> Simulation:
    """Draw `n` people from the model. One seed gives the same people on every device."""
    params, n = checked(params), whole_number("n", n, most=limits.MAX_ROWS)
    if n * len(params.intercepts) > limits.MAX_ANSWERS:
        raise ModelError(f"n × items is past the limit of {limits.MAX_ANSWERS:,} answers.")
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    return draw(params, n, rng, choice("link", link, bernoulli.LINKS))


def draw(params: Params, n: int, rng: np.random.Generator, link: str) -> Simulation:
    """`simulate`, for parameters that are already checked."""
    p, q = params.loadings.shape
    components = rng.choice(len(params.weights), size=n, p=params.weights / params.weights.sum())
    factors = rng.standard_normal((n, q))
    for component, (mean, covariance) in enumerate(zip(*params[3:], strict=True)):
        members = components == component
        root = cholesky(covariance) if covariance.any() else covariance
        factors[members] = mean + factors[members] @ root.T
    responses = np.empty((n, p), dtype=np.int8)
    for start in range(0, n, _CHUNK):
        predictor = params.intercepts + factors[start : start + _CHUNK] @ params.loadings.T
        responses[start : start + _CHUNK] = bernoulli.draw(
            rng.random(predictor.shape), predictor, link
        )
    return Simulation(responses, factors, components)
