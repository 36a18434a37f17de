"""The default report on three surveys, each from a fresh process, beside one fresh fit.

    python -m benchmarks.report_speed FOLDER [--only gss phq9 bfi] [--pages FOLDER] [--again]

Each runs with no compiled programs. With --again it runs once more, with those that the command
line would keep.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import show

NHANES = "weights='WTMEC2YR', strata='SDMVSTRA', cluster='SDMVPSU'"
CALLS = {
    "fit": "fit(fmab.gss_abortion(), components=2)",
    "gss": "report(fmab.gss_abortion(), page)",
    "phq9": f"report(folder + '/phq9.csv', page, items=slice('DPQ010', 'DPQ090'), {NHANES})",
    "bfi": "report(folder + '/bfi.csv', page)",
}


def seconds(call, folder, page, cache):
    script = f"import sys, fmab_jax as fmab; _, folder, page = sys.argv; fmab.{call}"
    kept = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    began = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", script, folder, page]
    subprocess.run(command, env=os.environ | kept, check=True)
    return f"{time.perf_counter() - began:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="with phq9.csv and bfi.csv")
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--pages", help="a folder in which to keep the reports")
    parser.add_argument("--again", action="store_true")
    given, rows = parser.parse_args(), []
    runs = ["fresh", "with compiled programs kept"][: 1 + given.again]
    for name in given.only:
        with tempfile.TemporaryDirectory() as scratch:
            page = Path(given.pages or scratch) / f"{name}.html"
            rows.append([name, *(seconds(CALLS[name], given.folder, page, scratch) for _ in runs)])
    show("Seconds", ["", *runs], rows)
