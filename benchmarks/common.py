"""What the studies share."""

from pathlib import Path

import numpy as np
from scipy.special import expit, logsumexp, ndtri
from scipy.stats import qmc

import fmab_jax as fmab
from fmab_jax.display import Section, as_text
from tests.designs import brute_force

ROOT = Path(__file__).resolve().parents[1]


def design(name):
    """The parameters of a model in models/."""
    return fmab.load(ROOT / "models" / f"{name}.json").params


def dense_log_likelihood(params, data):
    """The log-likelihood on a dense, even grid that shares no code with the library."""
    rows = {1: 10_000, 2: 1000, 3: 500}[params.loadings.shape[1]]
    chunks = np.array_split(np.arange(len(data.counts)), -(-len(data.counts) // rows))
    points = 401 if len(data.counts) > 50_000 else None
    return sum(
        data.counts[c] @ np.log(brute_force(params, data.patterns[c], points=points))
        for c in chunks
    )


def sampled_log_likelihood(params, data, draws=4096):
    """The same for complete answers and many factors, by importance sampling around each mode."""
    q, rng = params.loadings.shape[1], np.random.default_rng(0)
    cube = qmc.Sobol(q, rng=rng).random(draws)
    y, parts = data.patterns.astype(float), []
    for weight, mean, covariance in zip(*params[2:], strict=True):
        centre, slopes = (
            params.intercepts + params.loadings @ mean,
            params.loadings @ np.linalg.cholesky(covariance),
        )
        modes = np.zeros((len(y), q))
        for _ in range(60):
            yes = expit(centre + modes @ slopes.T)
            precisions = np.eye(q) + (slopes.T * (yes * (1 - yes))[:, None]) @ slopes
            modes += (
                0.5 * np.linalg.solve(precisions, ((y - yes) @ slopes - modes)[..., None])[..., 0]
            )
        logs = []
        for row, mode, root in zip(
            y, modes, 1.3 * np.linalg.cholesky(np.linalg.inv(precisions)), strict=True
        ):
            normal = ndtri((cube + rng.random(q)) % 1)
            x = mode + normal @ root.T
            answers = -np.log1p(np.exp((1 - 2 * row) * (centre + x @ slopes.T))).sum(1)
            ratio = ((normal**2).sum(1) - (x**2).sum(1)) / 2 + np.log(np.diag(root)).sum()
            logs.append(logsumexp(answers + ratio))
        parts.append(np.log(weight / draws) + np.array(logs))
    return data.counts @ logsumexp(parts, axis=0)


def show(title, header, rows, *lines):
    cells = [[str(cell) for cell in row] for row in rows]
    print(as_text([Section(title, header, cells, lines)]), end="\n\n", flush=True)
