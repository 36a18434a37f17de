"""`sample`: check the request, find the mode, run the chains, relabel, and say what is doubtful."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.core.params import Params, identified
from fmab_jax.data import Data, prepare_for_fit, read
from fmab_jax.errors import ModelError, warn
from fmab_jax.estimation.fitting import make_plan
from fmab_jax.estimation.objective import Sample, sample_of
from fmab_jax.estimation.polish import solve, steps
from fmab_jax.estimation.search import Plan
from fmab_jax.inference.alignment import aligned
from fmab_jax.inference.mcmc import diagnostics, integration, people, record
from fmab_jax.inference.mcmc.model import chart_at, coordinates_of, params_at
from fmab_jax.inference.mcmc.nuts import Chains, Run, Statistics
from fmab_jax.inference.mcmc.prior import (
    DEFAULT_SAMPLING_PRIOR,
    SamplingPrior,
    draw_params,
    hyperparameters,
    penalty_like,
)
from fmab_jax.options import proportion, whole_number
from fmab_jax.progress import progress_bar

_PRIOR_DRAWS = 500
_MAX_CHAINS, _MAX_DRAWS = 1024, 1_000_000
_MAX_VALUES = 2**27  # chains × draws × parameters


class Request(NamedTuple):
    """The sampler's own options, checked."""

    prior: SamplingPrior
    chains: int
    draws: int
    warmup: int
    target_accept: float
    progress: bool | None


class Draws(NamedTuple):
    """The outcome of `run_chains`."""

    params: Params  # each field (chains, draws, ...), aligned with the mode
    statistics: Statistics
    size: int  # of the rule that the chains used
    distortion: float


def sample(
    data: Any,
    *,
    factors: int = 1,
    components: int = 1,
    covariance: str = "full",
    link: str = "logit",
    free_loadings: Any = None,
    prior: SamplingPrior = DEFAULT_SAMPLING_PRIOR,
    weights: Any = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    target_accept: float = 0.85,
    log_likelihood_draws: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    quadrature: int | str = "auto",
    precision: str = "auto",
    progress: bool | None = None,
) -> Any:
    """Draw from the posterior of a factor mixture model with NUTS.

    Options that are not described here are those of `fit`, which finds the mode that the chains
    start around and are aligned with.

    Args:
        prior: a `SamplingPrior`; there is no flat one, because the posterior would be improper.
        weights: counts, or survey weights, which give an approximate pseudo-posterior.
        chains: how many chains to run, side by side on the cores or devices there are.
        draws: how many each chain keeps. With 0, only the prior is drawn from.
        warmup: how many transitions each chain spends on tuning first.
        target_accept: the acceptance rate that sets the step size; raise it against divergences.
        log_likelihood_draws: at how many draws of each chain every person's log-likelihood is
            kept, for `az.loo`; 0 keeps none. By default, as many as fit in 256 MB.
        quadrature: "auto" refines the nodes until they are accurate on the draws; a number fixes
            the Gauss-Hermite points per factor.

    Returns:
        ArviZ's `InferenceData` (ArviZ 0.23) or `DataTree` (1.x), with variables named as in
        `Params` and reported in the same form as by `fit`.
    """
    if not isinstance(prior, SamplingPrior):
        raise ModelError(f"prior must be a SamplingPrior, which is proper; got {prior!r}.")
    request = Request(
        prior,
        whole_number("chains", chains, most=_MAX_CHAINS),
        whole_number("draws", draws, least=0, most=_MAX_DRAWS),
        whole_number("warmup", warmup, least=10, most=_MAX_DRAWS),
        proportion("target_accept", target_accept),
        progress,
    )
    table = prepare_for_fit(read(data, weights=weights))
    plan = make_plan(
        table,
        factors=factors,
        components=components,
        covariance=covariance,
        link=link,
        free_loadings=free_loadings,
        prior=penalty_like(prior),
        starts=starts,
        seed=seed,
        quadrature=quadrature,
        precision=precision,
    )
    p, q, k = plan.structure[:3]
    if request.chains * max(request.draws, request.warmup) * (p + k * q) * (1 + q) > _MAX_VALUES:
        raise ModelError(
            f"chains × draws × parameters is past the limit of {_MAX_VALUES:,}, which guards "
            "memory. Use fewer draws."
        )
    groups = {"prior": _prior_group(plan, prior, table), "constant_data": record.data_group(table)}
    messages: list[str] = []
    if request.draws:
        found, messages = _posterior_groups(plan, request, table, log_likelihood_draws)
        groups = found | groups
    for message in messages:
        warn(message)
    return record.as_arviz(groups)


def run_chains(plan: Plan, request: Request, sample: Sample, mode: Params) -> Draws:
    """Warm up and draw. If the rule proves too coarse on the draws, refine it and draw again."""
    structure = plan.structure
    chart = chart_at(mode, plan.free_loadings, sample.counts.sum())
    size = integration.first_size(plan, sample, mode)
    chains = Chains(
        structure,
        sample,
        (chart, hyperparameters(request.prior, structure)),
        plan.rule(size),
        target_accept=request.target_accept,
        precision=plan.precision,
        rng=np.random.default_rng([plan.seed, 1]),
    )

    def check(run: Run, within: float) -> tuple[int, float]:
        rows = run.coordinates.reshape(-1, run.coordinates.shape[2])
        chosen = rows[record.spread(len(rows), integration.CHECKED_DRAWS)]
        models = [params_at(structure, row, chart) for row in chosen]
        return integration.checked_size(plan, sample, models, size, within)

    with progress_bar("Warming up", request.warmup, request.progress) as tick:
        chains.start_around(coordinates_of(structure, mode, chart), request.chains)
        needed, _ = check(chains.warm_up(request.warmup, tick), integration.AIM)
    while True:
        size = needed
        chains.integrate_with(plan.rule(size))
        with progress_bar("Sampling", request.draws, request.progress) as tick:
            run = chains.run(request.draws, tick)
        needed, distortion = check(run, integration.LIMIT)
        if needed == size:
            break
    models = [
        aligned(params_at(structure, row, chart), mode, correlated=structure.correlated)
        for chain in run.coordinates
        for row in chain
    ]
    return Draws(record.stacked(models, request.chains), run.statistics, size, distortion)


def _posterior_groups(
    plan: Plan, request: Request, table: Data, log_likelihood_draws: int | None
) -> tuple[dict[str, Any], list[str]]:
    """The groups that need the chains, and the warnings that they deserve."""
    kept = people.affordable_draws(table, request.chains, request.draws, log_likelihood_draws)
    counted, messages = sample_of(table), []
    if table.weight_type == "survey":
        effective = table.n**2 / (table.row_weights**2).sum()
        counted = counted._replace(counts=counted.counts * effective / table.n)
        messages.append(
            "Survey weights give a pseudo-posterior, here scaled to Kish's effective sample size "
            f"of {effective:,.0f}. Its spread is approximate, and az.loo does not apply. For "
            "design-based intervals use standard_errors or bootstrap."
        )
    with progress_bar("Finding the mode", steps(plan), request.progress) as tick:
        (solution,) = solve(plan, [counted], tick=tick)
    result = run_chains(plan, request, counted, solution.params)

    posterior = record.params_group(result.params, table, plan)
    checked = record.models_of(posterior, integration.CHECKED_DRAWS)
    size = integration.scoring_size(plan, counted, checked, result.size)
    posterior.attrs |= {
        "prior": json.dumps(asdict(request.prior)),
        "warmup": request.warmup,
        "scoring_nodes": size,
        "quadrature_nodes": len(plan.rule(result.size).nodes),
        "quadrature_distortion": result.distortion,
    }
    groups = {"posterior": posterior, "sample_stats": record.statistics_group(result.statistics)}
    if kept:
        groups["log_likelihood"] = people.log_likelihood_group(
            result.params, table, plan, size, kept
        )
    elif log_likelihood_draws is None and table.weight_type != "survey":
        messages.append(
            f"With {table.n:,.0f} people, the log-likelihood of each would not fit in 256 MB and "
            "is left out. For az.loo, give log_likelihood_draws; or compare models by BIC."
        )
    if solution.at_best == 1 and plan.starts > 1:
        messages.append(
            "Only one start reached the mode that the chains began at, so they may have missed a "
            f"higher one. Sample again with more starts, such as starts={5 * plan.starts}."
        )
    messages += diagnostics.doubts(posterior, groups["sample_stats"])
    posterior.attrs["warnings"] = json.dumps(messages)
    return groups, messages


def _prior_group(plan: Plan, prior: SamplingPrior, table: Data) -> Any:
    rng, structure = np.random.default_rng([plan.seed, 2]), plan.structure
    models = [
        identified(
            draw_params(prior, structure, plan.free_loadings, rng), correlated=structure.correlated
        )
        for _ in range(_PRIOR_DRAWS)
    ]
    return record.params_group(record.stacked(models, 1), table, plan)
