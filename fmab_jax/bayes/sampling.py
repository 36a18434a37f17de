"""`sample`: check the options, find the mode, run the chains, and gather draws and warnings."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from fmab_jax.bayes import convergence, inference_data, node_choice, pointwise
from fmab_jax.bayes.arviz_import import import_arviz
from fmab_jax.bayes.chains import SamplerOptions, run_chains
from fmab_jax.bayes.prior_draws import draw_models
from fmab_jax.bayes.prior_roles import as_written, roles_of
from fmab_jax.bayes.sampling_prior import DEFAULT_SAMPLING_PRIOR, SamplingPrior, penalty_like
from fmab_jax.bayes.ties import check_ties, make_exact
from fmab_jax.data import Data
from fmab_jax.errors import ModelError, warn
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.estimation.solve import solve, steps
from fmab_jax.model.factored import factored
from fmab_jax.model.normalisation import identified
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.model.table.parts import refuse
from fmab_jax.model.units import Units
from fmab_jax.options import proportion, whole_number
from fmab_jax.progress import progress_bar
from fmab_jax.results.record import MODEL_FIELDS, Record
from fmab_jax.specification.request import Specification
from fmab_jax.specification.row_names import Words, named_rows, words_of

_PRIOR_DRAWS = 500
_FAR = 4  # deviations of its prior, past which a factor's mean is pulled
_MAX_CHAINS, _MAX_DRAWS = 1024, 1_000_000
_MAX_VALUES = 2**27  # chains × draws × parameters


def sample(
    data: Any,
    *,
    model: Any = None,
    factors: Any = 1,
    components: int = 1,
    covariance: str = "full",
    link: str = "logit",
    free_loadings: Any = None,
    varying: Any = None,
    equal_loadings: bool = False,
    known_groups: str | None = None,
    membership_on: Any = None,
    factors_on: Any = None,
    items_on: Any = None,
    correlated_residuals: bool = False,
    shape: str = "normal",
    floor: bool = False,
    ceiling: bool = False,
    within: str | None = None,
    prior: SamplingPrior = DEFAULT_SAMPLING_PRIOR,
    weights: Any = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 400,
    target_accept: float = 0.85,
    log_likelihood_draws: int | None = None,
    start: Any = None,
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
        data: what `fit` takes; or a `Fit`, whose data and model are then used.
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
        ArviZ's `InferenceData` (ArviZ 0.x) or `DataTree` (1.x), with variables named as in
        `Params` and reported in the same form as by `fit`.

    Examples:
        >>> import fmab_jax as fmab
        >>> result = fmab.sample(fmab.gss_abortion())
        >>> result.posterior["loadings"].shape  # chains, draws, items and factors
        (4, 1000, 7, 1)
    """
    specification = Specification.of(locals())
    if not isinstance(prior, SamplingPrior):
        raise ModelError(f"prior must be a SamplingPrior, which is proper; got {prior!r}.")
    sampler = SamplerOptions(
        prior,
        whole_number("chains", chains, most=_MAX_CHAINS),
        whole_number("draws", draws, least=0, most=_MAX_DRAWS),
        whole_number("warmup", warmup, least=10, most=_MAX_DRAWS),
        proportion("target_accept", target_accept),
        progress,
    )
    if isinstance(data, Record):
        table, specification = _of_fit(data, specification, weights)
    else:
        table = table_for(data, specification, {"weights": weights})
    plan = make_plan(
        table,
        specification,
        start=start,
        prior=penalty_like(prior),
        starts=starts,
        seed=seed,
        quadrature=quadrature,
        precision=precision,
    )
    refuse(plan.structure, "sample", "restrictions")
    if isinstance(data, Record):
        plan = plan._replace(factor_names=data.factor_names)
    if plan.structure.constrained:
        check_ties(plan.structure, _words(plan, table))
    entries = len(plan.structure.coordinates.rows)
    if sampler.chains * max(sampler.draws, sampler.warmup) * entries > _MAX_VALUES:
        raise ModelError(
            f"chains × draws × parameters is past the limit of {_MAX_VALUES:,}, which guards "
            "memory. Use fewer draws."
        )
    import_arviz()  # a broken installation must fail before the chains run, not after
    groups, messages = {"constant_data": inference_data.data_group(table)}, list[str]()
    try:
        groups = {"prior": _prior_group(plan, prior, table)} | groups
    except ModelError as error:
        if not sampler.draws:
            raise
        warn(f"{error} The result has no prior group. The posterior does not need it.")
    if sampler.draws:
        found, messages = _posterior_groups(plan, sampler, table, log_likelihood_draws)
        groups = found | groups
    for message in messages:
        warn(message)
    return inference_data.as_arviz(groups)


def _of_fit(fit: Record, options: Specification, weights: Any) -> tuple[Data, Specification]:
    """The data and the model of `fit`. No `options` for either may stand beside it."""
    for name in [*options.non_defaults, *([] if weights is None else ["weights"])]:
        raise ModelError(f"A Fit brings its own data and model. Leave out {name}.")
    if fit.data is None:
        raise ModelError("A loaded model holds no answers. Pass the data and the model's options.")
    if fit.rotation is not None:
        raise ModelError("Draws are not rotated. Pass the Fit from before `rotate`.")
    if fit._table is not None:
        return fit.data, Specification(model=fit)
    names = "factors", "components", *MODEL_FIELDS
    return fit.data, Specification(**{name: getattr(fit, name) for name in names})


def _words(plan: Plan, table: Data) -> Words:
    return words_of(plan.structure, table.coding, plan.factor_names)


def _far_means(plan: Plan, prior: SamplingPrior, mode: Params, table: Data) -> Iterator[str]:
    """A warning if the table puts a factor's origin where its prior does not expect it."""
    structure, free = plan.structure, plan.structure.symmetries
    means = as_written(structure, factored(mode)).means
    distances = abs(means) * roles_of(structure).first.means * ~free.shiftable
    distances = distances * ~free.rescalable  # or else the prior is on a ratio, with heavy tails
    if structure.constrained and (far := distances > _FAR * prior.separation).any():
        rows = named_rows(_words(plan, table), structure.positions.means[far])
        wide = math.ceil(distances.max())
        yield (
            f"The row(s) {rows} lie up to {wide} standard units from the centre of their "
            "prior, which pulls them toward it. Pass "
            f"prior=SamplingPrior(separation={wide}, intercept_scale={5 * wide}), or fix the "
            "factor's mean in place of an intercept."
        )


def _counted(table: Data) -> tuple[Sample, list[str]]:
    """The people as the likelihood counts them, and what that leaves out of a survey."""
    counted, warnings = sample_of(table), []
    if table.weight_type == "survey":
        effective = table.n**2 / (table.row_weights**2).sum()
        counted = counted._replace(counts=counted.counts * effective / table.n)
        warnings.append(
            "Survey weights give a pseudo-posterior, here scaled to Kish's effective sample size "
            f"of {effective:,.0f}. Its spread is approximate, and az.loo does not apply. For "
            "design-based intervals use standard_errors or bootstrap."
        )
    if table.design is not None:
        warnings.append(
            f"The posterior does not allow for clusters or strata ({table.design.describe()}): it "
            "treats people as independent, so with clusters it is likely to be too narrow. For "
            "design-based intervals use standard_errors or bootstrap."
        )
    return counted, warnings


def _posterior_groups(
    plan: Plan, sampler: SamplerOptions, table: Data, log_likelihood_draws: int | None
) -> tuple[dict[str, Any], list[str]]:
    """The groups that need the chains, and the warnings that they deserve."""
    kept = pointwise.affordable_draws(table, sampler.chains, sampler.draws, log_likelihood_draws)
    counted, messages = _counted(table)
    (counted,), standard = plan.units.standard_samples([counted]), plan._replace(units=Units())
    with progress_bar("Finding the mode", steps(plan), sampler.progress) as tick:
        (solution,) = solve(standard, [counted], tick=tick)
    models, statistics, choice = run_chains(
        standard._replace(moving=solution.plan.moving), sampler, counted, solution.params
    )

    plan = plan._replace(moving=choice.moving)
    posterior = _group(models, sampler.chains, table, plan)
    checked = [
        models[i] for i in inference_data.evenly_spaced(len(models), node_choice.CHECKED_DRAWS)
    ]
    size = node_choice.scoring_size(plan, counted, checked, choice.size)
    posterior.attrs |= {
        "prior": json.dumps(asdict(sampler.prior)),
        "warmup": sampler.warmup,
        "scoring_nodes": size,
        "moving_nodes": int(choice.moving),
        "quadrature_nodes": len(plan.rule(choice.size).nodes),
        "quadrature_distortion": choice.distortion,
    }
    groups = {"posterior": posterior, "sample_stats": inference_data.statistics_group(statistics)}
    if kept:
        reported = inference_data.models_of(posterior, len(models))
        groups["log_likelihood"] = pointwise.log_likelihood_group(
            reported, sampler.chains, kept, table, plan, size
        )
    elif log_likelihood_draws is None and table.weight_type != "survey":
        messages.append(
            f"With {table.n:,.0f} people, the log-likelihood of each would not fit in 256 MB and "
            "is left out. For az.loo, give log_likelihood_draws; or compare models by BIC."
        )
    if solution.at_best == 1 and (tried := solution.plan.starts) > 1:
        messages.append(
            "Only one start reached the mode that the chains began at, so they may have missed a "
            f"higher one. Sample again with more starts, such as starts={5 * tried}."
        )
    messages += _far_means(plan, sampler.prior, solution.params, table)
    messages += convergence.warnings_about(posterior, groups["sample_stats"])
    posterior.attrs["warnings"] = json.dumps(messages)
    return groups, messages


def _prior_group(plan: Plan, prior: SamplingPrior, table: Data) -> Any:
    rng, structure = np.random.default_rng([plan.seed, 2]), plan.structure
    models = [identified(x, structure) for x in draw_models(prior, structure, rng, _PRIOR_DRAWS)]
    return _group(models, 1, table, plan)


def _group(models: list[Params], chains: int, table: Data, plan: Plan) -> Any:
    """Draws in the user's units, in which the table's constraints hold exactly."""
    group = inference_data.params_group(models, chains, table.coding, plan)
    if plan.structure.constrained:
        make_exact(group, plan.structure.source or plan.structure)
        group.attrs["constrained"] = 1
    if plan.structure.definitions:
        return inference_data.with_definitions(group, plan.structure.source or plan.structure)
    return group
