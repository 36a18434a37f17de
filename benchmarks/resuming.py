"""Long studies in short runs: each batch is saved, and a later run goes on from there.

The records are in benchmarks/results/. Delete them to start afresh.
"""

import json
import math
import time

from benchmarks.common import ROOT
from fmab_jax.data import write_atomic

RESULTS = ROOT / "benchmarks" / "results"
BEGAN = time.monotonic()


def add_options(parser):
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=math.inf, help="start no batch later")


def records_of(name, run_batch, given, size=10):
    """One record for each seed below `given.samples`, or as many as `given.minutes` allow."""
    path = RESULTS / f"{name}.json"
    records = json.loads(path.read_text()) if path.exists() else []
    RESULTS.mkdir(exist_ok=True)
    while len(records) < given.samples and time.monotonic() - BEGAN < 60 * given.minutes:
        began, seeds = time.monotonic(), range(given.samples)[len(records) :][:size]
        records += run_batch(seeds)
        write_atomic(path, json.dumps(records))
        each = (time.monotonic() - began) / len(seeds)
        print(f"{name}: {len(records)} samples; 200 take {each * 200 / 60:.1f} min", flush=True)
    if len(records) < given.samples:
        print(f"{name}: unfinished, with {len(records)} samples. Run the same command again.")
    return records[: given.samples]
