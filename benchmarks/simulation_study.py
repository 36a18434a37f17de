"""The paper's simulation study, with its two tables beside ours.

    python -m benchmarks.simulation_study [--samples 200] [--designs q2-k3 ...]

Each batch of samples is saved in benchmarks/results/, and a later run goes on from there.
"""

import argparse
import json
import time

import numpy as np

import fmab_jax as fmab
from benchmarks.common import ROOT, design, show
from fmab_jax.assessment.selection import LARGE_RESIDUAL, select_all
from fmab_jax.data import write_atomic
from fmab_jax.estimation.fitting import fit_all, make_plan
from fmab_jax.inference.alignment import aligned
from tests.designs import all_patterns

PEOPLE, BATCH, SIZES = 300, 10, (1, 2, 3, 4)
RESULTS = ROOT / "benchmarks" / "results"
# The paper's percentages: low residuals at q = 1, 2, 3; then k = 1 to 4 by BIC, and by AIC.
PAPER = {
    "q1-k2": [98, None, None, 38, 43, 16, 3, 27, 42, 24, 6],
    "q1-k3": [96, None, None, 20, 51, 27, 2, 8, 41, 43, 8],
    "q2-k2": [0, 100, None, 82, 18, 0, 0, 22, 50, 22, 6],
    "q2-k3": [0, 100, None, 4, 69, 27, 0, 0, 22, 56, 22],
    "q3-k2": [0, 0, 100, 96, 4, 0, 0, 30, 54, 12, 4],
    "q3-k3": [0, 0, 100, 31, 68, 1, 0, 0, 40, 47, 13],
    "q2-k1": [None] * 11,
}
# The paper's means and RMSEs in the design q2-k3, for each item's intercept and two loadings.
PAPER_MEANS = [
    [0.49, -1.04, 0.14, -1.17, -1.62, -0.40, 0.23, 0.32, 0.36, 1.69],
    [2.83, 4.35, 2.52, 4.70, 3.62, -0.03, 0.05, 0.56, 0.53, 0.60],
    [0.00, 0.29, 0.49, 0.21, 0.26, 2.64, 2.62, 2.83, 2.73, 5.19],
]
PAPER_RMSE = [
    [0.42, 0.71, 0.33, 0.74, 0.66, 0.30, 0.27, 0.31, 0.28, 0.84],
    [1.02, 1.77, 0.77, 1.83, 1.31, 0.34, 0.35, 0.39, 0.39, 0.98],
    [0.00, 0.59, 0.33, 0.55, 0.51, 0.62, 0.70, 0.76, 0.85, 2.16],
]


def run_batch(truth, seeds):
    """Select and fit with default settings; one record a sample."""
    samples = [fmab.simulate(truth, PEOPLE, seed=seed) for seed in seeds]
    tables = [fmab.read(sample.responses) for sample in samples]
    k, q = truth.means.shape
    records = []
    for sample, table, chosen in zip(
        samples, tables, select_all(tables, SIZES, SIZES, "aic", "forward", {}), strict=True
    ):
        fit = chosen.fits.get((q, k))
        fit = fit or fit_all(make_plan(table, factors=q, components=k), [table])[0]
        found = aligned(fit.params, truth)
        labels = np.abs(fit.params.weights[:, None] - found.weights).argmin(1)
        records.append(
            {
                "cells": chosen.table.drop(columns="warnings").to_dict("list"),
                "items": np.column_stack(found[:2]).T.tolist(),
                "misclassified": float((labels[fit.predict()] != sample.components).mean()),
            }
        )
    return records


def records_of(name, samples):
    path = RESULTS / f"simulation-{name}.json"
    records = json.loads(path.read_text()) if path.exists() else []
    RESULTS.mkdir(exist_ok=True)
    while len(records) < samples:
        began, seeds = time.time(), range(len(records), min(len(records) + BATCH, samples))
        records += run_batch(design(f"design-{name}"), seeds)
        write_atomic(path, json.dumps(records))
        print(f"{name}: {len(records)} samples ({time.time() - began:.0f} s)", flush=True)
    return records[:samples]


def choices(record):
    """Whether each q leaves low residuals; the forward rule's q; and k there by BIC and AIC."""
    cells = {name: np.array(column) for name, column in record["cells"].items()}
    low = cells["largest_residual"] < LARGE_RESIDUAL
    last = cells["factors"] == cells["factors"].max()
    ks = [cells["components"][last][np.nanargmin(cells[name][last])] for name in ("bic", "aic")]
    return cells["factors"].max(), low[last].any(), *ks


def best_misclassification(truth):
    patterns = all_patterns(len(truth.intercepts))
    mass = np.exp([fmab.log_likelihood(truth, pattern) for pattern in patterns])
    return 1 - mass @ fmab.Fit.from_params(truth).predict_proba(patterns).max(1)


def selection_table(studies):
    names = [f"q = {q}" for q in SIZES[:3]]
    names += [f"{criterion} k = {k}" for criterion in ("BIC", "AIC") for k in SIZES]
    columns = []
    for name, records in studies.items():
        q, _, bic, aic = np.array([choices(record) for record in records]).T
        ours = [q == size for size in SIZES[:3]] + [k == size for k in (bic, aic) for size in SIZES]
        column = [
            f"{100 * mine.mean():.0f} ({'-' if theirs is None else theirs})"
            for mine, theirs in zip(ours, PAPER[name], strict=True)
        ]
        wrong = np.mean([record["misclassified"] for record in records])
        best = best_misclassification(design(f"design-{name}"))
        columns.append([*column, f"{wrong:.3f}", f"{best:z.3f}", len(records)])
    rows = zip([*names, "misclassified", "best possible", "samples"], *columns, strict=True)
    show("Per cent of samples in which it is chosen: ours (the paper's)", ["", *studies], rows)


def recovery_table(records):
    truth = np.column_stack(design("design-q2-k3")[:2]).T
    estimates = np.array([record["items"] for record in records])
    rmse = np.sqrt(((estimates - truth) ** 2).mean(0))
    header, columns = ["item"], []
    for term, name in enumerate(("intercept", "F1", "F2")):
        header += [name, "mean", "RMSE"]
        columns.append([f"{value:.2f}" for value in truth[term]])
        for ours, theirs in ((estimates.mean(0), PAPER_MEANS), (rmse, PAPER_RMSE)):
            columns.append(
                [f"{a:z.2f} ({b:.2f})" for a, b in zip(ours[term], theirs[term], strict=True)]
            )
    show(
        "Design q2-k3, the truth and its estimates: ours (the paper's)",
        header,
        zip(range(1, 11), *columns, strict=True),
        f"Mean RMSE of intercepts {rmse[0].mean():.3f} (0.49), of free loadings "
        f"{rmse[1:][truth[1:] != 0].mean():.3f} (0.85). Misclassified "
        f"{np.mean([record['misclassified'] for record in records]):.3f} (0.131).",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--designs", nargs="+", choices=PAPER, default=list(PAPER))
    arguments = parser.parse_args()
    studies = {name: records_of(name, arguments.samples) for name in arguments.designs}
    selection_table(studies)
    if "q2-k3" in studies:
        recovery_table(studies["q2-k3"])
