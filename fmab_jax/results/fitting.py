"""`fit`: check the options, solve, and record the result with its warnings."""

from collections.abc import Sequence
from typing import Any

from fmab_jax.data import Data
from fmab_jax.data.notes import Kind
from fmab_jax.errors import warn
from fmab_jax.estimation.bfgs import Status
from fmab_jax.estimation.diagnosis import latent_memberships, warnings_about
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.estimation.refinement import Solution
from fmab_jax.estimation.sandwich import scaling_correction
from fmab_jax.estimation.solve import Fitted, solve, steps
from fmab_jax.model.prior import DEFAULT_PRIOR, Prior
from fmab_jax.model.sample import sample_of
from fmab_jax.progress import Tick, no_tick, progress_bar
from fmab_jax.results.criteria import classification
from fmab_jax.results.record import (
    Computation,
    Starts,
    Survey,
    fields_of,
    mean_shares,
    structure_of,
)
from fmab_jax.results.relabelling import named_like
from fmab_jax.results.result import Fit
from fmab_jax.runtime.threads import one_blas_thread
from fmab_jax.specification.request import Specification


def fit(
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
    prior: Prior | None = DEFAULT_PRIOR,
    weights: Any = None,
    start: Any = None,
    starts: int | None = None,
    seed: int = 0,
    quadrature: int | str = "auto",
    method: str = "auto",
    precision: str = "auto",
    progress: bool | None = None,
) -> Fit:
    """Fit a factor mixture model to a table of answers.

    Args:
        data: an array, a pandas or Polars frame, a path, or what `read` returns.
        model: text in lavaan's syntax, such as "f =~ x1 + x2 + x3", in place of `factors`; the
            other options then say what the text does not. Or a table like that of
            `Fit.parameter_table`, as a frame or a file, which is the whole model.
        factors: q, the number of traits, or a dict from each trait's name to its items. With 0,
            this is latent class or latent profile analysis.
        components: k, the number of groups. With 1, this is the latent trait model.
        covariance: "full", "equal" (one matrix for all components) or "zero" (each is a point).
        link: "logit" or "probit".
        free_loadings: an items × factors mask; loadings are zero where it is, and the factors
            may correlate.
        varying: the item parameters that differ by component: any of "intercepts" (which covers
            thresholds), "loadings" and "residual_variances", or a dict from those to some items.
        equal_loadings: give all items of a factor one loading, as in the Rasch model.
        known_groups: a column whose values are the components. A blank is unknown.
        membership_on: the covariates that predict a person's component.
        factors_on: the covariates that shift the factors.
        items_on: a dict from an item to the covariates that act on it directly.
        correlated_residuals: let every pair of continuous items covary within a component.
        shape: "normal", or "skewed" for one population whose factors are skewed in one direction.
        floor: add a class of people who give every item its lowest answer.
        ceiling: add one of people who give every item its highest.
        within: a column, each of whose groups has `components` latent classes of its own.
        prior: a weak `Prior` that keeps estimates finite, or None for maximum likelihood.
        weights: a column name or an array of counts or survey weights, as in `read`.
        start: an earlier `Fit`, whose estimates are one of the starts, wherever the two models have
            a parameter of the same name. With `starts=1` it is the only one.
        starts: how many starts to try. The default is 24, or 48 where item parameters vary, or 4
            with one component or known groups, and up to three more rounds of as many until unlike
            starts have repeated the best value.
        seed: one seed gives one result, whatever the order of the rows.
        quadrature: "auto" refines the nodes until the integral is accurate; a number fixes the
            Gauss-Hermite points per factor.
        method: "auto" climbs by a quasi-Newton method; "gem" is the paper's GEM.
        precision: "double", "single", or "auto" for double wherever the device has it.
        progress: whether to show a bar; by default, for long work in a terminal or notebook.

    Returns:
        A `Fit`, which holds the estimates, prints a summary and scores people.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.gss_abortion(), factors=1, components=2)
        >>> fit.n_parameters
        17
    """
    specification = Specification.of(locals())
    table = table_for(data, specification, {"weights": weights})
    plan = make_plan(
        table,
        specification,
        start=start,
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
        if message not in table.notes:  # which were issued when the data were prepared
            warn(message)
    return named_like(result, specification.model)


@one_blas_thread()
def fit_all(
    plan: Plan,
    tables: Sequence[Data],
    smaller: Sequence[Sequence[Fit]] | None = None,
    tick: Tick = no_tick,
) -> list[Fit]:
    """Fit one model to several samples at once, also starting from each one's `smaller` fits."""
    nested = [
        [Fitted(structure_of(f), f.params, f.log_likelihood, f.quadrature_error) for f in fits]
        for fits in smaller or ()
    ]
    solutions = solve(plan, [sample_of(table) for table in tables], nested, tick)
    return [make_fit(*pair) for pair in zip(tables, solutions, strict=True)]


def make_fit(table: Data, solution: Solution) -> Fit:
    """The record of `solution`, with its warnings written down but not issued."""
    plan, structure = solution.plan, solution.structure.source or solution.structure
    shares = mean_shares(solution.params, table).tolist() if plan.structure.membership_on else ()
    skips = Kind.SKIPS.among(table.notes)
    people, assigned = sample_of(table), {}
    if (memberships := latent_memberships(plan, people, solution)) is not None:
        assigned = classification(memberships, people.counts)
    return Fit(
        params=solution.params,
        coding=table.coding,
        factor_names=plan.factor_names,
        **fields_of(structure, table.coding),
        prior=plan.prior,
        log_likelihood=solution.log_likelihood,
        quadrature_error=solution.quadrature_error,
        n=table.n,
        weight_type=table.weight_type,
        survey=_survey(plan, table, solution),
        mean_shares=tuple(shares),
        **assigned,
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
            plan.moving,
            plan.scheme,
        ),
        warnings=(
            *warnings_about(plan, people, solution, table.coding, assigned.get("assigned", ())),
            *skips,
        ),
        notes=tuple(map(str, table.notes)),
        data=table,
    )


def _survey(plan: Plan, table: Data, solution: Solution) -> Survey | None:
    if not table.is_survey:
        return None
    scaling = scaling_correction(plan, table, solution.params, plan.rule(solution.nodes))
    if table.design is None:
        return Survey("", 0, scaling)
    return Survey(table.design.describe(), table.design.lonely, scaling)
