"""The command's folder of compiled programs, after a full disk or a kill has damaged it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.cli.cache import mend
from tests.designs import TWO_GROUPS


@pytest.fixture
def predict(tmp_path):
    """Runs a command that compiles little, in a new process; returns its output and errors."""
    fmab.Fit.from_params(TWO_GROUPS).save(tmp_path / "m.json")
    np.savetxt(tmp_path / "y.csv", fmab.simulate(TWO_GROUPS, 20).responses, "%d", ",")
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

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


def test_cut_entries_are_replaced_in_our_folder_and_named_in_the_users(predict, tmp_path):
    folder, first = tmp_path / "fmab-jax", predict()
    entries = sorted(folder.iterdir())
    for size, entry in zip((0, 100), entries[:2], strict=True):
        os.truncate(entry, size)
    out, err = predict(JAX_COMPILATION_CACHE_DIR=str(folder))
    assert out == first[0] and f"{folder} is damaged" in err
    assert sorted(folder.iterdir()) == entries
    assert predict() == first and "damaged" not in first[1]
    assert all(entry.stat().st_size > 100 for entry in entries)


def test_a_failed_write_removes_that_program_alone(tmp_path):
    for name in ("jit_step-1f-cache", "jit_step_size-2e-cache"):
        (tmp_path / name).touch()
    warning = "Error writing persistent compilation cache entry for 'jit_step': OSError: full"
    assert mend(warning, tmp_path) is None
    assert [entry.name for entry in tmp_path.iterdir()] == ["jit_step_size-2e-cache"]
    assert mend("Any other warning.", tmp_path) == "Any other warning."
