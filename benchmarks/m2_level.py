"""M2's level on true two-component models, its power, and its cost at 60 items.

Run from the repository's root: python -m benchmarks.m2_level
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np

import fmab_jax as fmab
from fmab_jax.estimation import fitting
from tests.designs import TWO_GROUPS, random_params

PEOPLE = 1000


def fit_all(tables, **options):
    """Fit one model to many data sets in one batch, with the default prior."""
    return fitting.fit_all(fitting.make_plan(tables[0], **options), tables)


def complete(seed):
    return fmab.read(fmab.simulate(TWO_GROUPS, PEOPLE, seed=seed).responses)


def with_gaps(seed):
    answers = fmab.simulate(TWO_GROUPS, PEOPLE, seed=seed).responses
    gaps = np.random.default_rng([seed, 1]).random(answers.shape) < 0.2
    return fmab.read(np.where(gaps, np.nan, answers))


def weighted(seed):
    """Those who differ on items 5 and 6 are sampled at a third of the others' rate."""
    answers = fmab.simulate(TWO_GROUPS, 2 * PEOPLE, seed=seed).responses
    rates = np.where(answers[:, 4] != answers[:, 5], 1 / 3, 1)
    kept = np.flatnonzero(np.random.default_rng([seed, 1]).random(len(rates)) < rates)[:PEOPLE]
    return fmab.read(answers[kept], weights=1 / rates[kept], weight_type="survey")


def second_factor(loading):
    """Every other item also loads on an independent standard normal factor."""
    covariances = np.tile(np.eye(2), (2, 1, 1))
    covariances[:, :1, :1] = TWO_GROUPS.covariances
    truth = TWO_GROUPS._replace(
        loadings=np.column_stack([TWO_GROUPS.loadings, np.tile([0, loading], 5)]),
        means=np.pad(TWO_GROUPS.means, ((0, 0), (0, 1))),
        covariances=covariances,
    )
    return lambda seed: fmab.read(fmab.simulate(truth, PEOPLE, seed=seed).responses)


def rejections(name, draw, samples):
    if not samples:
        return
    started = time.process_time()
    fits = fit_all([draw(seed) for seed in range(samples)], factors=1, components=2, starts=2)
    tests = [fmab.goodness_of_fit(fit).m2 for fit in fits]
    statistics, df, p_values = np.array([test[:3] for test in tests]).T
    print(
        f"{name}: {samples} samples, {sum(fit.converged for fit in fits)} converged; "
        f"mean M2 {statistics.mean():.1f} on {df.mean():.1f} df; rejected at 5 %: "
        f"{(p_values < 0.05).mean():.1%} ({time.process_time() - started:.0f} s of CPU)",
        flush=True,
    )


def cost(name, missing=0.0, survey=False):
    """All of `goodness_of_fit` for 60 items, two factors, three components and 5,000 people."""
    truth, rng = random_params(0, 60, 2, 3), np.random.default_rng(0)
    answers = fmab.simulate(truth, 5000).responses
    answers = np.where(rng.random(answers.shape) < missing, np.nan, answers)
    data = fmab.read(answers, weights=rng.lognormal(0, 0.5, 5000) if survey else None)
    model = fmab.Fit.from_params(truth, item_names=data.item_names)
    model = replace(model, computation=model.computation._replace(scoring_nodes=1024))
    model.predict(data)  # imports and compilation
    tracemalloc.start()
    started = time.process_time()
    test = fmab.goodness_of_fit(model, data).m2
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"60 items, {name}: {seconds:.1f} s of CPU, {peak / 1e6:.0f} MB; {test.df} df")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500, help="0 measures only the cost")
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", fmab.FmabWarning)
    rejections("true model", complete, samples)
    rejections("true model, 20 % missing", with_gaps, samples)
    rejections("true model, weights that depend on the answers", weighted, samples)
    for loading in (0.7, 1.0):
        rejections(f"second factor, loadings {loading}", second_factor(loading), samples // 5)
    cost("complete")
    cost("10 % missing", missing=0.1)
    cost("10 % missing, survey weights", missing=0.1, survey=True)


if __name__ == "__main__":
    main()
