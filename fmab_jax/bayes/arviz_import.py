"""Importing ArviZ, which is slow, and which in version 0.23 fails if it cannot write its cache."""

import os
import tempfile
from importlib import import_module
from types import ModuleType


def import_arviz() -> ModuleType:
    """ArviZ. If the user's cache cannot take its daily stamp, a temporary folder does."""
    try:
        return import_module("arviz")
    except OSError:
        pass
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            return import_module("arviz")
        finally:
            if before is None:
                del os.environ["XDG_CACHE_HOME"]
            else:
                os.environ["XDG_CACHE_HOME"] = before
