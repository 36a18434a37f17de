"""How often 95 % intervals cover the truth, and whether two kinds of standard error agree.

python -m benchmarks.studies.coverage [STUDY ...] [--samples 200] [--resamples 199]

The studies are paper, ordinal, covariates, survey and agreement; by default all of them run.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import fmab_jax as fmab
from benchmarks.common import design, show
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.model.mixture import membership_shares
from fmab_jax.results.fitting import fit_all
from fmab_jax.results.record import mean_shares
from fmab_jax.specification.request import Specification
from fmab_jax.uncertainty.alignment import like_fit
from tests import family
from tests.designs import TWO_GROUPS

BATCH = 50
STRATA, CLUSTERS, APPROACHED = 15, 30, 100  # about half of those approached in a cluster take part
STEPS = np.array([-1.5, 0.0, 1.4])
INFORMATION = {"information matrix": fmab.standard_errors}


def answers(truth, n, seed, covariates=None):
    people = fmab.simulate(truth, n, seed=seed, covariates=covariates).responses
    return pd.DataFrame(people, columns=[f"q{j + 1}" for j in range(people.shape[1])])


def read(frame, truth, **options):
    types = dict(zip(frame, truth.item_types, strict=False))
    return fmab.read(frame, items=list(types), item_types=types, **options)


def fits(draw, samples, options):
    """The fits of `draw(seed)`, a batch at a time. The samples must share their covariates."""
    effects = {name: options.get(name) for name in ("membership_on", "factors_on", "items_on")}
    for start in range(0, samples, BATCH):
        seeds = range(start, min(start + BATCH, samples))
        tables = [table_for(draw(seed), Specification(**effects)) for seed in seeds]
        yield from fit_all(make_plan(tables[0], **{"factors": 1} | options), tables)


def cover(title, truth, draw, options, methods, samples, kinds=None):
    """Show the coverage of each method's intervals, by kind of parameter."""
    frames, failed, started = [], 0, time.perf_counter()
    for seed, fit in enumerate(fits(draw, samples, options)):
        params = like_fit(truth, fit)
        true = replace(fit, params=params, mean_shares=tuple(mean_shares(params, fit.data)))
        values = true.to_frame().estimate
        for name, method in methods.items():
            uncertainty = method(fit, seed=seed) if "bootstrap" in name else method(fit)
            failed += np.count_nonzero(~np.array(getattr(uncertainty, "converged", True)))
            frame = fit.to_frame(uncertainty).reset_index()
            frame = frame.assign(method=name, hit=values.between(frame.low, frame.high))
            frames.append(frame[frame.standard_error != 0])
    hits = pd.concat(frames).groupby(["parameter", "method", "index"], sort=False).hit
    rates = (100 * hits.mean()).groupby(["parameter", "method"], sort=False)
    cells = rates.apply(lambda x: f"{x.mean():.1f} ({x.min():.1f} to {x.max():.1f})")
    kinds = kinds or cells.index.unique("parameter").difference(["odds_ratio"], sort=False)
    show(
        f"{title}: coverage in {samples} samples, per cent; mean (range over the parameters)",
        ["", *methods],
        [[kind, *(cells[kind, name] for name in methods)] for kind in kinds],
        f"{failed} resamples failed. " * any("bootstrap" in name for name in methods)
        + f"It took {time.perf_counter() - started:.0f} s.",
    )


def bootstrap(name, resamples):
    return {name: partial(fmab.bootstrap, resamples=resamples)} if resamples else {}


def paper(samples, resamples):
    truth = design("design-q2-k3")
    cover(
        "The paper's design, 300 people",
        truth,
        lambda seed: answers(truth, 300, seed),
        {"factors": 2, "components": 3},
        INFORMATION | bootstrap("bootstrap", resamples),
        samples,
        ["intercept", "loading"],
    )


def ordinal(samples, resamples):
    thresholds = np.linspace(-0.9, 0.9, 10)[:, None] + STEPS
    truth = TWO_GROUPS._replace(intercepts=np.zeros(10), thresholds=thresholds)
    cover(
        "An ordinal mixture, 1,000 people",
        truth,
        lambda seed: read(answers(truth, 1000, seed), truth),
        {"components": 2, "starts": 4},
        INFORMATION,
        samples,
    )


def covariates(samples, resamples):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(18, 73, 1000), rng.integers(2, size=1000)])

    def draw(truth, seed):
        return read(answers(truth, len(x), seed, x).assign(age=x[:, 0], sex=x[:, 1]), truth)

    for name, title in (("classes", "Latent classes"), ("regression", "A factor")):
        truth, options = family.truth(name), family.options(name) | {"starts": 4}
        title += " with covariates, 1,000 people"
        cover(title, truth, partial(draw, truth), options, INFORMATION, samples)


def clustered(within, seed):
    """A survey in which each cluster's effect is the covariate of the model `within` clusters.

    The more often people say yes, the likelier they are to take part, which the weights undo.
    """
    rng = np.random.default_rng([seed, 1])
    cluster = np.repeat(np.arange(CLUSTERS), APPROACHED)
    frame = answers(within, len(cluster), seed, rng.normal(size=(CLUSTERS, 1))[cluster])
    chance = 0.25 + 0.5 * frame.mean(axis=1)
    frame = frame.assign(w=1 / chance, psu=cluster, stratum=cluster % STRATA)
    taking_part = frame[rng.random(len(frame)) < chance]
    return read(taking_part, within, weights="w", cluster="psu", strata="stratum")


def survey(samples, resamples):
    none = np.zeros((7, 0)), np.array([0.35, 0.65]), np.zeros((2, 0)), np.zeros((2, 0, 0))
    classes = fmab.Params(np.array([[-1.4], [1.2]]) + np.linspace(-0.5, 0.5, 7), *none)
    within = classes._replace(membership_effects=np.array([[0], [0.7]]))
    effects = ndtri((np.arange(10_000)[:, None] + 0.5) / 10_000)
    classes = classes._replace(weights=membership_shares(within, effects).mean(0))
    one = np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
    factor = fmab.Params(np.linspace(-1, 1, 7), np.linspace(1, 2, 7)[:, None], *one)
    tenth = {"covariances": 0.9 * factor.covariances, "factor_effects": np.sqrt([[0.1]])}
    methods = {"linearised": fmab.standard_errors} | bootstrap("Rao-Wu bootstrap", resamples)
    methods["design ignored"] = partial(fmab.standard_errors, sandwich=False)
    for title, truth, model, options in (
        ("Latent classes", classes, within, {"factors": 0, "components": 2}),
        ("A factor", factor, factor._replace(**tenth), {}),
    ):
        title += f", {CLUSTERS} clusters in {STRATA} strata"
        cover(title, truth, partial(clustered, model), options | {"starts": 4}, methods, samples)


def agreement(samples, resamples):
    rows, base = [], family.truth("varying")
    own = np.array([base.loadings, base.loadings[::-1] * 1.2])
    for model, loadings in (("FMM-3", base.loadings), ("FMM-4", own)):
        binary = base._replace(loadings=loadings)
        thresholds = STEPS[::2] / 2 - base.intercepts[..., None]
        ratings = binary._replace(intercepts=0 * base.intercepts, thresholds=thresholds)
        for truth in (binary, ratings):
            varying = ["intercepts", "loadings"][: loadings.ndim - 1]
            data = read(answers(truth, 3000, 0), truth)
            fit = fmab.fit(data, components=2, varying=varying, starts=8)
            boot = fmab.bootstrap(fit, resamples=resamples)
            ours, theirs = (
                fit.to_frame(x).standard_error for x in (boot, fmab.standard_errors(fit))
            )
            ratios = (f"{x:.2f}" for x in np.quantile(ours / theirs, [0.5, 0, 1]))
            rows.append([f"{model}, {fit.item_types[0]}", *ratios, (~boot.converged).sum()])
    show(
        f"Errors from {resamples} resamples over those from the information matrix, 3,000 people",
        ["", "median", "least", "greatest", "failed"],
        rows,
    )


STUDIES = {study.__name__: study for study in (paper, ordinal, covariates, survey, agreement)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--resamples", type=int, default=199, help="0 leaves the bootstrap out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fmab.FmabWarning)
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.samples, arguments.resamples)
