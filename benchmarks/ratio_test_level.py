"""How often the bootstrap likelihood ratio test rejects one component when there is only one.

    python -m benchmarks.ratio_test_level [--samples 200]

With 19 resamples, rejecting when the data's statistic is the largest is a test at exactly 5 %.
"""

import argparse
import warnings

import numpy as np
from scipy.stats import binomtest

import fmab_jax as fmab
from benchmarks.common import design, show


def p_values(truth, samples):
    draws = (fmab.simulate(truth, 300, seed=seed).responses for seed in range(samples))
    return np.array(
        [fmab.bootstrap_lrt(y, resamples=19, seed=i).p_value for i, y in enumerate(draws)]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", fmab.FmabWarning)
    two = design("design-q1-k2")
    one = fmab.Params(*two[:2], np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    rows = []
    for name, values in (
        ("one", p_values(one, samples)),
        ("two", p_values(two, samples // 10 + 1)),
    ):
        low, high = binomtest(int((values <= 0.05).sum()), len(values)).proportion_ci()
        rates = (f"{100 * (values <= level).mean():.1f}" for level in (0.05, 0.1, 0.5))
        rows.append([name, len(values), *rates, f"{100 * low:.1f} to {100 * high:.1f}"])
    header = ["true components", "samples", "at 5 %", "at 10 %", "at 50 %", "interval, at 5 %"]
    show("Per cent rejected", header, rows)
