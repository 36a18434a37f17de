"""The rule that is laid over each person's posterior: spheres of nodes at a few radii (NumPy).

The radii are those of Gauss-Laguerre quadrature in r²/2, which reach the tails with far fewer nodes
than a product rule does. Each sphere holds directions spread as evenly as we can make them.
"""

import math
from functools import lru_cache

import numpy as np

from fmab_jax.integration.quadrature import Rule, padded

_MOST_DIRECTIONS = 320  # a fuller sphere holds turned copies of half as many


class CentredRule(Rule):
    """A rule that the likelihood centres and scales for each person; see `centring`."""

    __slots__ = ()


@lru_cache(maxsize=32)
def centred_rule(factors: int, size: int) -> CentredRule:
    """`size` nodes, a power of two. Doubling it adds both radii and directions."""
    from scipy.special import roots_genlaguerre

    doublings = size.bit_length() - 1
    halves, masses = roots_genlaguerre(max(2, doublings - 4, 2 * doublings - 15), factors / 2 - 1)
    # Measured on fitted models: the integrand varies more over the outer spheres.
    needs = (masses * np.exp(0.15 * halves) * halves**1.5) ** (2 / 3)
    counts = factors + (size // 2 - factors * len(needs)) * needs / needs.sum()
    rng, nodes, weights = np.random.default_rng(0), [], []
    for half, mass, count in zip(halves, masses / masses.sum(), counts.astype(int), strict=True):
        even = _directions(factors, count if count <= _MOST_DIRECTIONS else _MOST_DIRECTIONS // 2)
        turns = np.linalg.qr(rng.normal(size=(count // len(even), factors, factors)))[0]
        sphere = math.sqrt(2 * half) * np.concatenate(even @ turns)
        nodes += [sphere, -sphere]
        weights.append(np.full(2 * len(sphere), math.log(mass / (2 * len(sphere)))))
    return CentredRule(*padded(Rule(np.concatenate(nodes), np.concatenate(weights)), size))


@lru_cache(maxsize=128)
def _directions(factors: int, count: int) -> np.ndarray:
    """Unit vectors that, with their opposites, average even polynomials almost as the sphere does.

    Those of degree 2t are averaged exactly where Σ (u·v)^2t is least. The second moments are then
    made exact.
    """
    from scipy.optimize import minimize

    t = 1
    while math.comb(2 * t + factors + 1, factors - 1) <= 0.9 * count * (factors - 1):
        t += 1

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.linalg.norm(flat.reshape(count, factors), axis=1, keepdims=True)
        units = flat.reshape(count, factors) / lengths
        powers = cosines = units @ units.T
        for _ in range(t - 1):
            powers = powers * cosines * cosines
        slopes = 4 * t * powers @ units
        slopes -= units * (slopes * units).sum(1, keepdims=True)
        return float(np.vdot(powers, cosines)), (slopes / lengths).ravel()

    start = np.random.default_rng(count).normal(size=(count, factors))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    stopping = {"maxiter": 80, "ftol": 1e-15, "gtol": 1e-10}
    units = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", options=stopping).x
    units = units.reshape(count, factors)
    for _ in range(20):
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        units = units @ np.linalg.inv(np.linalg.cholesky(units.T @ units * factors / count)).T
    return units
