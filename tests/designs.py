"""Known models to simulate from, and brute-force integration to check against."""

import itertools

import numpy as np
from scipy.special import expit, ndtr

from fmab_jax import Params

# The paper's design with two factors and three components, as printed there.
PAPER = Params(
    intercepts=np.array([0.45, -0.99, 0.11, -1.09, -1.57, -0.35, 0.23, 0.33, 0.35, 1.47]),
    loadings=np.array(
        [
            [2.16, 3.21, 2.06, 3.48, 2.86, 0.03, 0.07, 0.50, 0.47, 0.44],
            [0.00, 0.26, 0.43, 0.16, 0.19, 2.25, 2.22, 2.42, 2.25, 3.68],
        ]
    ).T,
    weights=np.array([0.3, 0.3, 0.4]),
    means=np.array([[-1.19, 0.77], [1.20, 0.76], [-0.01, -1.15]]),
    covariances=np.array(
        [
            [[0.17, 0.08], [0.08, 0.14]],
            [[0.16, -0.08], [-0.08, 0.12]],
            [[0.1, -0.01], [-0.01, 0.09]],
        ]
    ),
)

# One factor, two well separated components; standardised exactly.
TWO_GROUPS = Params(
    intercepts=np.linspace(-1.8, 1.8, 10),
    loadings=np.array([[1.6, 2.2, 1.8, 2.4, 2.0, 1.7, 2.3, 1.9, 2.1, 1.5]]).T,
    weights=np.array([0.4, 0.6]),
    means=np.array([[-1.05], [0.7]]),
    covariances=np.array([[[0.2125]], [[0.3]]]),
)


def random_params(seed, p, q, k, steepness=1.0):
    """An arbitrary model, neither standardised nor triangular."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 0.3, (k, q, q)) + 0.6 * np.eye(q)
    return Params(
        rng.normal(size=p),
        rng.normal(0, steepness, (p, q)),
        rng.dirichlet(np.full(k, 4.0)),
        rng.normal(size=(k, q)),
        roots @ roots.mT + 0.05 * np.eye(q),
    )


def all_patterns(p):
    return np.array(list(itertools.product([0, 1], repeat=p)))


def brute_force(params, y, link="logit", points=None):
    """Each row's probability (NaN or -1 is missing), on an even grid, without the library."""
    q = params.loadings.shape[1]
    axis = np.linspace(-7.5, 7.5, points or {1: 2001, 2: 201, 3: 51}[q])
    grid = np.stack(np.meshgrid(*[axis] * q), -1).reshape(-1, q)
    mass = np.exp(-0.5 * (grid**2).sum(1))
    total = 0
    for weight, mean, covariance in zip(*params[2:], strict=True):
        values, vectors = np.linalg.eigh(covariance)
        z = mean + grid @ (vectors * np.sqrt(np.maximum(values, 0))).T
        predictor = params.intercepts + z @ params.loadings.T
        yes, no = ((expit if link == "logit" else ndtr)(sign * predictor) for sign in (1, -1))
        logs = (y == 1) @ np.log(yes + 1e-300).T + (y == 0) @ np.log(no + 1e-300).T
        total = total + weight * np.exp(logs) @ mass / mass.sum()
    return total
