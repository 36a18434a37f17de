"""How often 95 % intervals cover the truth, on the paper's design with 300 people.

python -m benchmarks.coverage [--samples 200] [--resamples 199]
"""

import argparse
import warnings

import numpy as np

import fmab_jax as fmab
from benchmarks.common import design, show
from fmab_jax.core.params import identified


def items(params):
    return np.column_stack(params[:2])


def study(samples, resamples):
    truth = identified(design("design-q2-k3"))
    covered, failed = {"information matrix": [], "bootstrap": []}, 0
    for seed in range(samples):
        fit = fmab.fit(fmab.simulate(truth, 300, seed=seed).responses, factors=2, components=3)
        miss = np.abs(items(fit.params) - items(truth))
        covered["information matrix"].append(miss <= 1.96 * items(fmab.standard_errors(fit)))
        boot = fmab.bootstrap(fit, resamples=resamples, seed=seed)
        low, high = map(items, boot.interval(0.95))
        covered["bootstrap"].append((low <= items(truth)) & (items(truth) <= high))
        failed += (~boot.converged).sum()
    rows = []
    for method, hits in covered.items():
        rates = 100 * np.mean(hits, axis=0)
        kinds = rates[:, 0], rates[:, 1:][truth.loadings != 0]
        rows.append([method, *(f"{x.mean():.1f} ({x.min():.1f} to {x.max():.1f})" for x in kinds)])
    show(
        f"Coverage in {samples} samples, per cent: mean (range over the parameters)",
        ["", "intercepts", "free loadings"],
        rows,
        f"{failed} of {samples * resamples} resamples failed.",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--resamples", type=int, default=199)
    warnings.simplefilter("ignore", fmab.FmabWarning)
    study(**vars(parser.parse_args()))
