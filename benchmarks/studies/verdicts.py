"""How often the report's own search and verdict say that there are groups.

    python -m benchmarks.studies.verdicts [--samples 100] [--people 300 2000]
        [--items binary ratings]
        [--designs gamma q2-k3 ...] [--minutes 10]

Ratings have four categories, with the loadings of the yes/no items. Every design gets one more
sample in each round, so a run that is stopped leaves them level, and the next goes on from there.
"""

import argparse
import time
import warnings
from collections import Counter
from functools import partial
from itertools import product

import numpy as np

import fmab_jax as fmab
from benchmarks import resuming
from benchmarks.common import design, show
from fmab_jax.progress import no_tick
from fmab_jax.selection.candidates import table_and_options
from fmab_jax.selection.report_search import Search
from fmab_jax.selection.verdict import Answer, verdict_of

CUTS = {"binary": np.array([0.0]), "ratings": np.array([-1.5, 0.0, 1.5])}
INTERCEPTS, LOADINGS = design("design-q1-k2")[:2]


def on_items(trait):
    """The logits of the items of q1-k2."""
    return INTERCEPTS + trait[:, None] * LOADINGS.T


def normal(rng, n):
    return on_items(rng.normal(size=n))


def gamma(rng, n):
    """A skewness of 1.4."""
    return on_items((rng.gamma(2, size=n) - 2) / 2**0.5)


def lognormal(rng, n, sigma=0.5):
    """A skewness of 1.75."""
    return on_items((rng.lognormal(-(sigma**2) / 2, sigma, n) - 1) / np.expm1(sigma**2) ** 0.5)


def half_normal(rng, n):
    """A skewness of −1, with a sharp upper end."""
    return on_items(((2 / np.pi) ** 0.5 - np.abs(rng.normal(size=n))) / (1 - 2 / np.pi) ** 0.5)


def floor(rng, n):
    """40 % give the lowest answer to everything."""
    return np.where(rng.random((n, 1)) < 0.4, -np.inf, normal(rng, n))


def dependent_pair(rng, n):
    """Two items of like difficulty share a normal term about as strong as the trait."""
    return normal(rng, n) + 3 * rng.normal(size=(n, 1)) * np.isin(range(len(INTERCEPTS)), (4, 6))


def fmm3(shift, rng, n):
    """In 40 % of the people, the thresholds of alternate items lie so much higher and lower."""
    shifts = shift * (-1) ** np.arange(len(INTERCEPTS))
    return normal(rng, n) + (rng.random((n, 1)) < 0.4) * shifts


def papers(name, rng, n):
    truth = design(f"design-{name}")
    factors = fmab.simulate(truth, n, seed=int(rng.integers(2**31))).factors
    return truth.intercepts + factors @ truth.loadings.T


ONE_POPULATION = {
    own.__name__.replace("_", "-"): own
    for own in (normal, gamma, lognormal, half_normal, floor, dependent_pair)
}
GROUPS = {name: partial(papers, name) for name in (f"q{q}-k{k}" for q in "123" for k in "23")}
DESIGNS = ONE_POPULATION | GROUPS | {f"FMM-3-by-{x:g}": partial(fmm3, x) for x in (1.5, 2.5)}


def run(name, items, people, seeds):
    records = []
    for seed in seeds:
        rng = np.random.default_rng([seed, people])
        logits = DESIGNS[name](rng, people)
        answers = ((logits + rng.logistic(size=logits.shape))[..., None] > CUTS[items]).sum(2)
        data = fmab.read(answers, item_types="binary" if items == "binary" else "ordinal")
        began, request = time.process_time(), {"factors": None, "components": None}
        found = Search(*table_and_options(data, None, request), "bic", "grid").run(no_tick)
        verdict = verdict_of(found.selection)
        records.append(
            {
                "answer": verdict.answer.value,
                "gap": verdict.gap,
                "models": [own and own.name for own in (verdict.mixture, verdict.rival)],
                "seconds": time.process_time() - began,
            }
        )
    return records


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=[*DESIGNS])
    parser.add_argument("--items", nargs="+", choices=CUTS, default=[*CUTS])
    parser.add_argument("--people", nargs="+", type=int, default=[300, 2000])
    resuming.add_options(parser)
    parser.set_defaults(samples=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", fmab.FmabWarning)
    cells = {
        f"verdicts-{name}-{items}-{people}": partial(run, name, items, people)
        for items, people, name in product(given.items, given.people, given.designs)
    }
    studies, rows = resuming.records_in_rounds(cells, given), []
    settings = list(product(given.items, given.people))
    for name in given.designs:
        counts = [
            Counter(record["answer"] for record in studies[f"verdicts-{name}-{items}-{people}"])
            for items, people in settings
        ]
        rows.append([name, *(" / ".join(str(own[a.value]) for a in Answer) for own in counts)])
    header = ["truth", *(f"{items}, {people:,}" for items, people in settings)]
    show(f"Samples by verdict: {' / '.join(a.value for a in Answer)}", header, rows)
