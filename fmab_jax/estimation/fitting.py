"""`fit`: check the request at the door, solve, and say what is doubtful."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.core.precision import resolve
from fmab_jax.core.prior import DEFAULT_PRIOR, Prior, penalty_of
from fmab_jax.core.quadrature import check_points
from fmab_jax.core.structure import specify
from fmab_jax.data import Data, prepare_for_fit, read
from fmab_jax.errors import warn
from fmab_jax.estimation.diagnosis import doubts
from fmab_jax.estimation.finish import Status
from fmab_jax.estimation.objective import sample_of
from fmab_jax.estimation.polish import Solution, solve, steps
from fmab_jax.estimation.result import Computation, Fit, Starts, structure_of
from fmab_jax.estimation.search import Plan
from fmab_jax.options import by_item, choice, whole_number
from fmab_jax.progress import Tick, no_tick, progress_bar


def fit(
    data: Any,
    *,
    factors: int = 1,
    components: int = 1,
    covariance: str = "full",
    link: str = "logit",
    free_loadings: Any = None,
    prior: Prior | None = DEFAULT_PRIOR,
    weights: Any = None,
    starts: int | None = None,
    seed: int = 0,
    quadrature: int | str = "auto",
    method: str = "auto",
    precision: str = "auto",
    progress: bool | None = None,
) -> Fit:
    """Fit a factor mixture model to yes/no answers.

    Args:
        data: an array, a pandas or Polars frame, a path, or what `read` returns.
        factors: q, the number of traits.
        components: k, the number of groups. With 1, this is the latent trait model.
        covariance: "full", "equal" (one matrix for all components) or "zero" (latent classes).
        link: "logit" or "probit".
        free_loadings: an items × factors mask; loadings are zero where it is, and the factors
            may correlate.
        prior: a weak `Prior` that keeps estimates finite, or None for maximum likelihood.
        weights: a column name or an array of counts or survey weights, as in `read`.
        starts: how many starts to try; by default 24, or 4 with one component.
        seed: one seed gives one result, whatever the order of the rows.
        quadrature: "auto" refines the nodes until the integral is accurate; a number fixes the
            Gauss-Hermite points per factor.
        method: "auto" follows GEM with a quasi-Newton finish; "gem" is the paper's GEM alone.
        precision: "double", "single", or "auto" for double wherever the device has it.
        progress: whether to show a bar; by default, for long work in a terminal or notebook.
    """
    table = prepare_for_fit(read(data, weights=weights))
    plan = make_plan(
        table,
        factors=factors,
        components=components,
        covariance=covariance,
        link=link,
        free_loadings=free_loadings,
        prior=prior,
        starts=starts,
        seed=seed,
        quadrature=quadrature,
        method=method,
        precision=precision,
    )
    with progress_bar("Fitting", steps(plan), progress) as tick:
        (result,) = fit_all(plan, [table], tick=tick)
    for message in result.warnings:
        warn(message)
    return result


def fit_all(
    plan: Plan,
    tables: Sequence[Data],
    smaller: Sequence[Sequence[Fit]] | None = None,
    tick: Tick = no_tick,
) -> list[Fit]:
    """Fit one model to several samples at once, also starting from each one's `smaller` fits."""
    solutions = solve(plan, [sample_of(table) for table in tables], smaller, tick)
    return [make_fit(plan, *pair) for pair in zip(tables, solutions, strict=True)]


def make_plan(
    table: Data,
    *,
    factors: int,
    components: int,
    covariance: str = "full",
    link: str = "logit",
    free_loadings: Any = None,
    prior: Prior | None = DEFAULT_PRIOR,
    starts: int | None = None,
    seed: int = 0,
    quadrature: int | str = "auto",
    method: str = "auto",
    precision: str = "auto",
) -> Plan:
    """The options of `fit`, checked."""
    mask = _for_kept_items(free_loadings, table)
    structure, pattern = specify(len(table.item_names), factors, components, covariance, link, mask)
    penalty_of(prior)
    if starts is None:
        starts = 4 if components == 1 else 24
    return Plan(
        structure,
        pattern,
        prior,
        check_points(quadrature, structure.factors),
        choice("method", method, ("auto", "gem")),
        resolve(precision),
        whole_number("starts", starts, most=limits.MAX_STARTS),
        whole_number("seed", seed, least=0),
    )


def plan_of(result: Fit) -> Plan:
    """The plan that would fit `result`'s model again."""
    structure, how = structure_of(result), result.computation
    options = how.points, "auto", resolve(how.precision), max(result.starts.tried, 1), how.seed
    return Plan(structure, result.free_loadings, result.prior, *options)


def make_fit(plan: Plan, table: Data, solution: Solution) -> Fit:
    """The record of `solution`, with its warnings written down but not issued."""
    return Fit(
        params=solution.params,
        coding=table.coding,
        covariance=plan.structure.covariance,
        link=plan.structure.link,
        free_loadings=plan.free_loadings,
        prior=plan.prior,
        log_likelihood=solution.log_likelihood,
        quadrature_error=solution.quadrature_error,
        n=table.n,
        weight_type=table.weight_type,
        converged=solution.status == Status.CONVERGED,
        starts=Starts(plan.starts, tuple(solution.finished.tolist()), solution.at_best),
        computation=Computation(
            plan.seed,
            plan.method,
            plan.precision,
            plan.points,
            solution.nodes,
            solution.scoring_nodes,
            solution.gradient,
        ),
        warnings=tuple(doubts(plan, sample_of(table), solution, table.item_names)),
        notes=table.notes,
        data=table,
    )


def _for_kept_items(free_loadings: Any, table: Data) -> Any:
    """A mask's rows for the items that are fitted, which may be fewer than were read."""
    mask, read_names = by_item(free_loadings, table.item_names), table.coding.selected
    if table.dropped_items and hasattr(mask, "__len__") and len(mask) == len(read_names):
        return [
            row
            for row, name in zip(np.asarray(mask, object), read_names, strict=True)
            if name in table.item_names
        ]
    return mask
