"""Real data for the tests. None of it is committed; a test skips where its data are absent."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared(name):
    """The path of one of the reference data sets."""
    path = SHARED / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{path.name} is other people's data and is not in {SHARED}")
    return path
