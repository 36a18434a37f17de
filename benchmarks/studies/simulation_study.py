"""The paper's simulation study, with more rules for k and with designs that may fool them.

    python -m benchmarks.studies.simulation_study [--samples 200] [--minutes 2]
        [--designs q2-k3 ...]

The forward rule chooses q among models with full and with equal covariances. At that q, each rule
chooses k. A run can be stopped and resumed, and each batch prints what 200 samples would cost.
"""

import argparse
import math
from functools import partial
from itertools import zip_longest

import numpy as np
import pandas as pd

import fmab_jax as fmab
from benchmarks.common import design, show
from benchmarks.resuming import add_options, records_of
from fmab_jax.estimation.planning import make_plan
from fmab_jax.reporting.findings import peaks
from fmab_jax.results.fitting import fit_all
from fmab_jax.results.record import structure_of
from fmab_jax.selection.candidates import ladder
from fmab_jax.selection.choosing import chosen, fit_ladder
from fmab_jax.uncertainty.alignment import aligned
from tests.designs import all_patterns

SIZES, BOTH = (1, 2, 3, 4), ["full", "equal"]
# Each rule: the price of a parameter among n people, and the covariances that compete.
RULES = {
    "BIC, full": (math.log, ["full"]),
    "AIC, full": (lambda n: 2, ["full"]),
    "BIC, full or equal": (math.log, BOTH),
    "Hannan-Quinn, full or equal": (lambda n: 2 * math.log(math.log(n)), BOTH),
    "SABIC, full or equal": (lambda n: math.log((n + 2) / 24), BOTH),
    "AIC, full or equal": (lambda n: 2, BOTH),
}
# The paper's percentages: low residuals at q = 1, 2, 3; then k = 1 to 4 by BIC, and by AIC.
PAPER = {
    "q1-k2": [98, None, None, 38, 43, 16, 3, 27, 42, 24, 6],
    "q1-k3": [96, None, None, 20, 51, 27, 2, 8, 41, 43, 8],
    "q2-k2": [0, 100, None, 82, 18, 0, 0, 22, 50, 22, 6],
    "q2-k3": [0, 100, None, 4, 69, 27, 0, 0, 22, 56, 22],
    "q3-k2": [0, 0, 100, 96, 4, 0, 0, 30, 54, 12, 4],
    "q3-k3": [0, 0, 100, 31, 68, 1, 0, 0, 40, 47, 13],
    "q2-k1": [],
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


def unequal(rng, people):
    """Two groups of one size, whose standard deviations are 0.2 and 0.9."""
    wide = rng.random(people) < 0.5
    return rng.normal(np.where(wide, 0.76, -0.76), np.where(wide, 0.9, 0.2))


def skewed(rng, people):
    """No groups, and a gamma trait with a skewness of 1.4."""
    return (rng.gamma(2, size=people) - 2) / 2**0.5


def all_no(rng, people):
    """One normal group, beside 40 % who answer no to everything."""
    return np.where(rng.random(people) < 0.4, -np.inf, rng.normal(size=people))


TRAPS = {"unequal": unequal, "skewed": skewed, "all-no": all_no}  # traits for the items of q1-k2


def models_tried(tables):
    rungs = ladder(tables[0], factors=SIZES, components=SIZES, covariance=BOTH)
    return fit_ladder(tables, rungs, "forward")


def crosstab_of(entries):
    kept = ("factors", "components", "covariance", "log_likelihood", "parameters")
    return [{name: row[name] for name in kept} for _, fit, row in entries if fit]


def run_trap(trait, people, seeds):
    """One record for each sample of a design that lies outside the model."""
    intercepts, loadings, *_ = design("design-q1-k2")
    tables = []
    for rng in map(np.random.default_rng, seeds):
        logits = intercepts + trait(rng, people)[:, None] * loadings.T
        tables.append(fmab.read((rng.logistic(size=logits.shape) < logits).astype(int)))
    return [
        {
            "cells": crosstab_of(entries),
            "peaks": peaks(chosen(entries, "bic", "forward").best.params),
        }
        for entries in models_tried(tables)
    ]


def run_design(truth, people, seeds):
    """One record for each sample, with the estimates of the true model too."""
    samples = [fmab.simulate(truth, people, seed=seed) for seed in seeds]
    tables = [fmab.read(sample.responses) for sample in samples]
    k, q = truth.means.shape
    plan, records = make_plan(tables[0], factors=q, components=k), []
    for sample, table, entries in zip(samples, tables, models_tried(tables), strict=True):
        true = [fit for _, fit, _ in entries if fit and structure_of(fit) == plan.structure]
        (fit,) = true or fit_all(plan, [table])
        found = aligned(fit.params, truth, plan.structure)
        labels = np.abs(fit.params.weights[:, None] - found.weights).argmin(1)
        records.append(
            {
                "cells": crosstab_of(entries),
                "items": np.column_stack(found[:2]).T.tolist(),
                "misclassified": float((labels[fit.predict()] != sample.components).mean()),
            }
        )
    return records


def choices(record, people):
    """The forward rule's q, and there the k of each rule."""
    cells = pd.DataFrame(record["cells"]).query("factors == factors.max()")
    found = [cells.factors.max()]
    for price, covariances in RULES.values():
        own = cells[cells.covariance.isin(covariances)]
        found.append(
            own.components[(price(people) * own.parameters - 2 * own.log_likelihood).idxmin()]
        )
    return found


def best_misclassification(truth):
    patterns = all_patterns(len(truth.intercepts))
    mass = np.exp([fmab.log_likelihood(truth, pattern) for pattern in patterns])
    return 1 - mass @ fmab.Fit.from_params(truth).predict_proba(patterns).max(1)


def selection_table(studies, people):
    names = [f"q = {q}" for q in SIZES[:3]] + [f"{rule}: k = {k}" for rule in RULES for k in SIZES]
    columns = []
    for name, records in studies.items():
        q, *ks = np.array([choices(record, people) for record in records]).T
        ours = [q == size for size in SIZES[:3]] + [k == size for k in ks for size in SIZES]
        column = [
            f"{100 * mine.mean():.3g}" + ("" if theirs is None else f" ({theirs})")
            for mine, theirs in zip_longest(ours, PAPER.get(name, ()))
        ]
        errors = ["", ""]
        if name in PAPER:
            wrong = np.mean([record["misclassified"] for record in records])
            errors = [f"{wrong:.3f}", f"{best_misclassification(design(f'design-{name}')):z.3f}"]
        columns.append([*column, *errors, len(records)])
    rows = zip([*names, "misclassified", "best possible", "samples"], *columns, strict=True)
    notes = [
        f"{name}: {TRAPS[name].__doc__} BIC's choice has several peaks in "
        f"{100 * np.mean([record['peaks'] > 1 for record in records]):.1f} %."
        for name, records in studies.items()
        if name in TRAPS
    ]
    show(
        "Per cent of samples in which it is chosen: ours (the paper's)",
        ["", *studies],
        rows,
        *notes,
    )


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
    parser.add_argument("--designs", nargs="+", choices=PAPER | TRAPS, default=[*PAPER, *TRAPS])
    parser.add_argument("--people", type=int, default=300)
    add_options(parser)
    given, studies = parser.parse_args(), {}
    for name in given.designs:
        if name in TRAPS:
            run = partial(run_trap, TRAPS[name], given.people)
        else:
            run = partial(run_design, design(f"design-{name}"), given.people)
        if records := records_of(f"selection-{name}-{given.people}", run, given):
            studies[name] = records
    selection_table(studies, given.people)
    if "q2-k3" in studies:
        recovery_table(studies["q2-k3"])
