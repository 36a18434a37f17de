"""From a mode to aligned draws, on a rule that proves accurate on them. Units are standard."""

from typing import NamedTuple

import numpy as np

from fmab_jax.bayes import inference_data, node_choice
from fmab_jax.bayes.numpyro_model import chart_at, coordinates_of, params_at
from fmab_jax.bayes.nuts import Chains, Run, Statistics
from fmab_jax.bayes.sampling_prior import SamplingPrior, hyperparameters
from fmab_jax.estimation.plan import Plan
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample
from fmab_jax.progress import progress_bar
from fmab_jax.uncertainty.alignment import aligned


class SamplerOptions(NamedTuple):
    """The sampler's own options, checked."""

    prior: SamplingPrior
    chains: int
    draws: int
    warmup: int
    target_accept: float
    progress: bool | None


class Draws(NamedTuple):
    """The outcome of `run_chains`."""

    models: list[Params]  # one chain after another, aligned with the mode
    statistics: Statistics
    choice: node_choice.NodeChoice  # on the rule that the chains used


def run_chains(plan: Plan, sampler: SamplerOptions, sample: Sample, mode: Params) -> Draws:
    """Warm up and draw. If the rule proves too coarse on the draws, refine it and draw again."""
    structure = plan.structure
    chart = chart_at(structure, mode, sample.counts.sum())
    size = node_choice.first_size(plan, sample, mode)
    chains = Chains(
        sample,
        (chart, hyperparameters(sampler.prior, structure)),
        target_accept=sampler.target_accept,
        rng=np.random.default_rng([plan.seed, 1]),
    )

    def models_in(run: Run, most: int) -> list[Params]:
        rows = run.coordinates.reshape(-1, run.coordinates.shape[2])
        return [
            params_at(structure, row, chart)
            for row in rows[inference_data.evenly_spaced(len(rows), most)]
        ]

    def check(run: Run, within: float) -> node_choice.NodeChoice:
        models = models_in(run, node_choice.CHECKED_DRAWS)
        return node_choice.checked_size(plan, sample, models, size, within)

    with progress_bar("Warming up", sampler.warmup, sampler.progress) as tick:
        chains.integrate_with(plan, size)
        chains.start_around(coordinates_of(structure, mode, chart), sampler.chains)
        choice = check(chains.warm_up(sampler.warmup, tick), node_choice.AIM)
    while True:
        size, plan = choice.size, plan._replace(moving=choice.moving)
        chains.integrate_with(plan, size)
        with progress_bar("Sampling", sampler.draws, sampler.progress) as tick:
            run = chains.run(sampler.draws, tick)
        choice = check(run, node_choice.LIMIT)
        if (choice.size, choice.moving) == (size, plan.moving):
            break
    models = models_in(run, sampler.chains * sampler.draws)
    models = [aligned(model, mode, structure) for model in models]
    return Draws(models, run.statistics, choice)
