"""The folder of compiled programs, which lets the next command start sooner."""

import glob
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

# JAX writes an entry in place and never replaces it, so a full disk or a kill spoils it for good.
FAULT = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.+?)'")


def turn_on() -> Path | None:
    """Have JAX keep this process's programs. Returns our folder, unless it is not the one used."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    with suppress(OSError, RuntimeError):  # no home, or a read-only one: merely slower
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fmab-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            return folder
    return None


def mend(warning: str, own_folder: Path | None) -> str | None:
    """Remove the entries that `warning` complains of, and return what the user must still be told.

    JAX names the program but not the entry, so the program goes in all its shapes. A folder that
    the user chose may serve other software, and is left as it is.
    """
    fault = FAULT.match(warning)
    if not fault:
        return warning
    if own_folder:
        with suppress(OSError):
            for entry in own_folder.glob(f"{glob.escape(fault[1])}-*"):
                entry.unlink(missing_ok=True)
            return None
    folder = own_folder or sys.modules["jax"].config.jax_compilation_cache_dir
    return (
        f"The compiled program {fault[1]} in {folder} is damaged or cannot be written. Results "
        "are not affected. Deleting that folder removes a damaged program."
    )
