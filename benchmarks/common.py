"""What the studies share."""

from pathlib import Path

import numpy as np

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
    return sum(data.counts[c] @ np.log(brute_force(params, data.patterns[c])) for c in chunks)


def show(title, header, rows, *lines):
    cells = [[str(cell) for cell in row] for row in rows]
    print(as_text([Section(title, header, cells, lines)]), end="\n\n", flush=True)
