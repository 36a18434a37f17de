"""Reasons to doubt a solution, each with its remedy."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fmab_jax.core.accuracy import tolerance
from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.params import Factored, Params, expanded, moments, weighted_loadings
from fmab_jax.core.prior import penalty_of
from fmab_jax.core.structure import Structure, count_parameters
from fmab_jax.estimation.finish import Status
from fmab_jax.estimation.objective import Objective, Sample
from fmab_jax.estimation.polish import Solution
from fmab_jax.estimation.search import Plan

_STEEP = 10.0  # logits; steeper items are tested for having no finite estimate
RUNAWAY = 25.0  # logits; no test is needed
_FEW_PEOPLE = 5
_COLLAPSED = 1e-3  # variance, where the factors' total is 1


def doubts(plan: Plan, sample: Sample, solution: Solution, names: Sequence[str]) -> list[str]:
    """Every warning that `solution` deserves."""
    n = sample.counts.sum()
    found = [
        *_search(plan, solution),
        *_integration(plan, solution),
        *_items(plan, sample, solution, names),
        *_components(plan, solution.params, n),
    ]
    n_parameters = count_parameters(plan.structure, plan.free_loadings)
    if n < n_parameters:
        found.append(
            f"The model has {n_parameters} parameters for only {n:,.0f} people, so the data say "
            "little about them. Use fewer items, factors or components, or more people."
        )
    return found


def steepness(params: Params, link: str) -> np.ndarray:
    """Each item's change in logits over one standard deviation of the factors."""
    variances = ((params.loadings @ moments(params)[1]) * params.loadings).sum(1)
    return LINKS[link] * np.sqrt(np.maximum(variances, 0))


def _search(plan: Plan, solution: Solution) -> Iterator[str]:
    if solution.status != Status.CONVERGED:
        remedy = "Use more starts, the default prior, or fewer components or factors."
        reason = "found no way up" if solution.status == Status.STALLED else "ran out of iterations"
        if plan.method == "gem":
            reason, remedy = "stopped short", "Leave out method='gem', to finish by quasi-Newton."
        yield (
            f"The fit did not converge: it {reason} with a scaled gradient of "
            f"{solution.gradient:.1g}. {remedy}"
        )
    if solution.at_best == 1 and plan.starts > 1:
        yield (
            f"Only one of {len(solution.finished)} finished starts reached the best value, so a "
            f"better one may exist. Refit with more starts, such as starts={5 * plan.starts}."
        )


def _integration(plan: Plan, solution: Solution) -> Iterator[str]:
    promised = tolerance(solution.log_likelihood)
    if solution.quadrature_error > promised:
        cause, remedy = "The node budget is used up", "Fewer factors would need fewer nodes."
        if plan.points is not None:
            cause, remedy = f"quadrature={plan.points} is coarse", "Use quadrature='auto'."
        yield (
            f"{cause}: the log-likelihood is only known to within about "
            f"{solution.quadrature_error:.2g}. Do not rely on smaller differences. {remedy}"
        )
    if solution.working_error > max(promised, 1e-4 * abs(solution.log_likelihood), 1):
        yield (
            "The node budget is used up: the estimates were optimised on nodes that err by about "
            f"{solution.working_error:.2g} in log-likelihood, so they may lie off the true "
            "optimum. Use fewer factors, or leave out the steepest items."
        )


def _items(plan: Plan, sample: Sample, solution: Solution, names: Sequence[str]) -> Iterator[str]:
    params, link = solution.params, plan.structure.link
    slopes = steepness(params, link)
    if plan.structure.covariance == "zero":
        logits = LINKS[link] * np.abs(params.intercepts[:, None] + weighted_loadings(params))
        running = np.flatnonzero(logits.max(1) > _STEEP).tolist() if plan.prior is None else []
    else:
        running = _unbounded(plan, sample, solution, slopes)
    if running:
        listed = ", ".join(f"{names[j]} ({slopes[j] / LINKS[link]:.1f})" for j in running)
        remedy = "Use the default prior" if plan.prior is None else "Check for near-copies of items"
        yield (
            f"Loadings run away for {listed}: the data fit about as well with infinite ones, so "
            f"their size means little. {remedy}, or use fewer factors or components."
        )


def _unbounded(plan: Plan, sample: Sample, solution: Solution, slopes: np.ndarray) -> list[int]:
    """The items that are absurdly steep, or steep and not pinned down by the likelihood.

    Loadings can run off together with a component, so the test is the standard error of each
    item's log-steepness, with every other parameter free. A prior pins them all down.
    """
    running = slopes > RUNAWAY
    suspects = (slopes > _STEEP) & ~running
    if plan.prior is None and suspects.any():
        structure, rule = plan.structure, plan.rule(solution.nodes)
        (vector,), free = plan.lanes([solution.params])
        axes = np.eye(len(vector))[plan.entries(free)[0]]
        objective = Objective(
            structure, [sample], rule, penalty_of(None), lanes=1, precision=plan.precision
        )
        information = axes @ objective.information(vector[None], np.zeros(1, int))[0] @ axes.T
        information += np.eye(len(axes)) * (
            1e-8 + np.finfo(objective.dtype).eps * information.trace()
        )
        gradients = _log_steepness_gradients(structure, vector, np.flatnonzero(suspects))
        changes = axes @ gradients.T
        running[suspects] = (changes * np.linalg.solve(information, changes)).sum(0) > 0.5**2
    return np.flatnonzero(running).tolist()


def _log_steepness_gradients(
    structure: Structure, vector: np.ndarray, items: np.ndarray
) -> np.ndarray:
    """The gradient in `vector` of each item's ½ log λᵀ Var(z) λ."""
    model, (p, q) = structure.unpack(vector), structure[:2]
    params = expanded(model)
    mean, covariance = moments(params)
    weights, gradients = params.weights, []
    for item in items:
        loading, on_loadings = params.loadings[item], np.zeros((p, q))
        on_loadings[item] = covariance @ loading
        shifts, spreads = (params.means - mean) @ loading, loading @ model.roots
        variance = loading @ covariance @ loading
        on_logits = 0.5 * weights * (shifts**2 + (spreads**2).sum(1) - variance)
        on_roots = weights[:, None, None] * loading[:, None] * spreads[:, None]
        if structure.covariance == "equal":
            on_roots = on_roots.sum(0, keepdims=True)
        on_means = np.outer(weights * shifts, loading)
        slopes = Factored(np.zeros(p), on_loadings, on_logits, on_means, on_roots)
        gradients.append(structure.flatten(slopes) / variance)
    return np.array(gradients)


def _components(plan: Plan, params: Params, n: float) -> Iterator[str]:
    structure = plan.structure
    with_prior = "the default prior, or " if plan.prior is None else ""
    smallest = np.linalg.eigvalsh(params.covariances)[:, 0]
    if structure.components == 1:
        if smallest[0] < 10 * _COLLAPSED:
            yield "The factors are almost perfectly correlated. Use fewer factors."
        return
    for i, weight in enumerate(params.weights):
        if weight * n < _FEW_PEOPLE:
            yield (
                f"Component {i} is nearly empty: it holds about {weight * n:.1f} people. "
                "Use fewer components."
            )
        elif structure.n_roots and smallest[i] < _COLLAPSED:
            yield (
                f"Component {i} has collapsed: its variance in one direction is "
                f"{max(smallest[i], 0):.1g}. Use {with_prior}covariance='equal' or 'zero'."
            )
    for i, j in itertools.combinations(range(structure.components), 2):
        if max(np.abs(field[i] - field[j]).max() for field in params[3:]) < 0.05:
            yield f"Components {i} and {j} are practically the same. Use fewer components."
