"""Bias and coverage of the three-step methods against classify-then-regress.

Run from the repository's root: python -m benchmarks.three_step
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

import fmab_jax as fmab
from benchmarks.m2_level import fit_all
from tests.designs import TWO_GROUPS


def estimates(fit, covariate, outcome):
    """Each method's estimate and standard error of two effects that are truly 1."""
    known = replace(fit, log_likelihood=np.nan)  # not recognised as fitted: no first-step term
    variants = [(method, fit, method) for method in ("naive", "ml", "bch")]
    for name, model, method in [*variants, ("bch, model taken as known", known, "bch")]:
        try:
            logit = fmab.membership_covariates(model, covariate, method=method)
            yield f"log-odds, {name}", logit.coefficients[1, 1], logit.standard_errors[1, 1]
        except fmab.ModelError:
            yield f"log-odds, {name}", np.nan, np.nan
        if method != "ml":
            gap = fmab.distal_outcomes(model, outcome, method=method).differences().iloc[0]
            yield f"difference, {name}", gap["estimate"], gap["standard_error"]


def study(people, samples):
    draws = [fmab.simulate(TWO_GROUPS, people, seed=seed) for seed in range(samples)]
    fits = fit_all([fmab.read(draw.responses) for draw in draws], factors=1, components=2, starts=2)
    results = defaultdict(list)
    for seed, (draw, fit) in enumerate(zip(draws, fits, strict=True)):
        # Unit normals one apart: the difference of means and the logit's slope are both 1.
        noise = np.random.default_rng([seed, 1]).normal(size=(2, people))
        for name, *values in estimates(fit, *(draw.components + noise)):
            results[name].append(values)
    wrong = np.mean([fit.predict() != d.components for d, fit in zip(draws, fits, strict=True)])
    print(f"n = {people}, {samples} samples, {wrong:.1%} misassigned")
    for name, values in sorted(results.items()):
        estimate, error = np.array(values)[np.isfinite(values).all(1)].T
        covered = abs(estimate - 1) < 1.96 * error
        print(
            f"  {name:38} mean {estimate.mean():.3f}  sd {estimate.std(ddof=1):.3f}  "
            f"mean s.e. {error.mean():.3f}  coverage {covered.mean():.1%}"
            f"  refused {samples - len(estimate)}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", fmab.FmabWarning)
    for people in (1000, 5000):
        study(people, samples)


if __name__ == "__main__":
    main()
