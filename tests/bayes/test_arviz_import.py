"""Nothing about importing ArviZ may cost a user their draws."""

import os
import subprocess
import sys

import pytest

import fmab_jax as fmab
from tests.designs import TWO_GROUPS

SCRIPT = """
import os
import fmab_jax as fmab
result = fmab.sample(fmab.verbal_aggression(), draws=0)
print(result.prior.sizes["item"], os.environ["XDG_CACHE_HOME"])
"""


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path):
    (tmp_path / "file").touch()
    cache = str(tmp_path / "file" / "cache")  # closed even to root
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | {"XDG_CACHE_HOME": cache},
        capture_output=True,
        text=True,
    )
    assert result.stdout == f"24 {cache}\n", result.stderr


def test_a_broken_arviz_fails_before_the_chains_run(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    monkeypatch.setattr("fmab_jax.bayes.sampling.run_chains", lambda *_: pytest.fail("they ran"))
    with pytest.raises(ImportError, match="arviz"):
        fmab.sample(fmab.simulate(TWO_GROUPS, 100).responses)
