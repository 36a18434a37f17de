"""Workers of `multiprocessing`: they compute, or they say at once why they cannot."""

import multiprocessing
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork"
)

SCRIPT = """
import multiprocessing
import numpy as np
import fmab_jax as fmab

NORMAL = np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
PARAMS = fmab.Params(np.zeros(4), np.zeros((4, 1)), *NORMAL)
Y = fmab.simulate(PARAMS, 50).responses

def likelihood():
    return round(np.exp(fmab.log_likelihood(PARAMS, Y[0])), 6)
def fit():
    return fmab.fit(Y)
def scores():
    return abs(fmab.Fit.from_params(PARAMS).scores(Y)).max()
def select():
    return fmab.select(Y, factors=1)

def in_worker(method, *jobs):
    with multiprocessing.get_context(method).Pool(1) as pool:
        for job in jobs:
            try:
                print(pool.apply_async(job).get(60))
            except (RuntimeError, fmab.ModelError) as error:
                print(error)

if __name__ == "__main__":
    in_worker("fork", likelihood)
    import jax
    jax.numpy.ones(3).sum()
    in_worker("fork", likelihood, fit, select, scores)
    in_worker("spawn", likelihood)
    print(likelihood())
"""


@pytest.mark.slow
def test_only_a_fork_after_jax_was_used_is_refused(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    result = subprocess.run([sys.executable, tmp_path / "study.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    early, *refused, scored, spawned, parent = result.stdout.splitlines()
    assert float(early) == float(spawned) == float(parent) == 0.5**4
    assert float(scored) < 1e-12  # a few people are scored without JAX
    assert len(refused) == 3 and all('get_context("spawn")' in line for line in refused)
