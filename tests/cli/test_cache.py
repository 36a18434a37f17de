"""Where the command keeps its compiled programs, and what it does after they are damaged."""

import os
import subprocess
import sys

import numpy as np
import pytest

import fmab_jax as fmab
from tests.designs import TWO_GROUPS


@pytest.fixture
def predict(tmp_path):
    """Runs a command that compiles little, in a new process; returns its output and errors."""
    measured = TWO_GROUPS._replace(residual_variances=np.ones(len(TWO_GROUPS.intercepts)))
    fmab.Fit.from_params(measured).save(tmp_path / "m.json")
    np.savetxt(tmp_path / "y.csv", fmab.simulate(measured, 20).responses, "%.2f", ",")
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "FMAB_"))}

    def run(**environment):
        result = subprocess.run(
            [sys.executable, "-m", "fmab_jax", "predict", "m.json", "y.csv"],
            cwd=tmp_path,
            env=clean | {"XDG_CACHE_HOME": str(tmp_path)} | environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return result.stdout, result.stderr

    return run


@pytest.mark.slow
def test_cut_programs_are_replaced_in_silence(predict, tmp_path):
    first, entries = predict(), sorted((tmp_path / "fmab-jax").iterdir())
    for entry in entries:
        os.truncate(entry, 100)
    assert predict() == first and "damaged" not in first[1]
    assert sorted((tmp_path / "fmab-jax").iterdir()) == entries
    assert entries and all(entry.stat().st_size > 100 for entry in entries)


@pytest.mark.slow
def test_jaxs_variables_turn_the_store_off_and_move_it(predict, tmp_path):
    first = predict(JAX_ENABLE_COMPILATION_CACHE="false")
    assert predict(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own")) == first
    assert list((tmp_path / "own").rglob("*.fmab-program"))
    assert not (tmp_path / "fmab-jax").exists()
