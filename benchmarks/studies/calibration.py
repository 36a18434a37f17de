"""Simulation-based calibration of the sampler, on one factor and two components.

Run from the repository's root: python -m benchmarks.studies.calibration

Each replication draws a model from the prior, simulates people from it, and ranks the true value
of each quantity among posterior draws. If the sampler is right, the ranks are uniform.
"""

import argparse
import time

import numpy as np
from scipy.stats import chisquare

import fmab_jax as fmab
from fmab_jax.bayes.chains import SamplerOptions, run_chains
from fmab_jax.bayes.prior_draws import draw_params
from fmab_jax.bayes.sampling_prior import penalty_like
from fmab_jax.estimation.planning import make_plan
from fmab_jax.estimation.solve import solve
from fmab_jax.integration.posterior import posterior
from fmab_jax.model.items import Binary
from fmab_jax.model.normalisation import identified
from fmab_jax.model.sample import sample_of
from fmab_jax.specification.writing import written

ITEMS, PEOPLE = 5, 150
STRUCTURE = written((Binary(),) * ITEMS, 1, 2)
# Narrower than the default, under which many items would be answered alike by everyone.
PRIOR = fmab.SamplingPrior(loading_scale=1.5, intercept_scale=1.0, degrees_of_freedom=10)
CHAINS, WARMUP, DRAWS = 2, 150, 250
RANKED, BINS = 99, 10  # draws that the truth is ranked among, and bins of the ranks


def quantities(params, sample, rule):
    """What is ranked. The log-likelihood is included because it joins parameters and data."""
    params = identified(params, STRUCTURE)
    names = [f"{kind} {j + 1}" for kind in ("intercept", "loading") for j in range(ITEMS)]
    names += ["weight 0", "mean 0", "mean 1", "variance 0", "variance 1", "log-likelihood"]
    fields = *params[:2], params.weights[:1], *params[3:]
    total = sample.counts @ posterior(params, sample, rule, "logit").log_probabilities
    return dict(zip(names, [*np.concatenate([x.ravel() for x in fields]), total], strict=True))


def replicate(seed):
    """The rank of each quantity's true value, and the share of transitions that diverged."""
    rng = np.random.default_rng([seed, 7])
    answers = np.zeros((PEOPLE, ITEMS))
    while not np.ptp(answers, axis=0).all():  # choosing by the data leaves the ranks uniform
        truth = draw_params(PRIOR, STRUCTURE, rng)
        answers = fmab.simulate(truth, PEOPLE, seed=int(rng.integers(2**31))).responses
    data = fmab.read(answers)
    plan = make_plan(data, factors=1, components=2, prior=penalty_like(PRIOR), starts=8, seed=seed)
    sample, rule = sample_of(data), plan.rule(64)
    (mode,) = solve(plan, [sample])
    draws = run_chains(
        plan, SamplerOptions(PRIOR, CHAINS, DRAWS, WARMUP, 0.85, False), sample, mode.params
    )
    kept = [draws.models[i * CHAINS * DRAWS // RANKED] for i in range(RANKED)]
    drawn = [quantities(model, sample, rule) for model in kept]
    true = quantities(truth, sample, rule)
    ranks = {name: sum(draw[name] < value for draw in drawn) for name, value in true.items()}
    return ranks, draws.statistics.diverging.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    start = time.perf_counter()
    ranks, divergent = zip(*map(replicate, range(parser.parse_args().replications)), strict=True)
    print(f"{'':16}ranks in {BINS} bins{'':26}p of χ²")
    p_values = []
    for name in ranks[0]:
        counts = np.bincount([own[name] * BINS // (RANKED + 1) for own in ranks], minlength=BINS)
        p_values.append(chisquare(counts).pvalue)
        print(f"{name:14}{''.join(f'{count:4}' for count in counts)}    {p_values[-1]:.3f}")
    covered = np.mean([5 <= rank < 95 for own in ranks for rank in own.values()])
    corrected = min(1, min(p_values) * len(p_values))
    print(f"Smallest p {min(p_values):.3f}; {corrected:.3f} after Bonferroni's correction.")
    print(f"Central 90 % intervals covered {covered:.1%}; {np.mean(divergent):.2%} divergent.")
    print(f"{time.perf_counter() - start:.0f} s, {time.process_time():.0f} s of CPU")
    raise SystemExit(0 if corrected > 0.01 else "The ranks are not uniform.")


if __name__ == "__main__":
    main()
