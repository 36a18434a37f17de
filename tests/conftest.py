"""Compiling takes most of the suite's time, so its processes share what they compile."""

import os
import tempfile

_folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.TemporaryDirectory()
if _folder:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _folder.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def pytest_unconfigure():
    if _folder:
        _folder.cleanup()
