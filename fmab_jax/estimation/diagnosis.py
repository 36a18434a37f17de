"""Reasons to doubt a solution, each with its remedy."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fmab_jax.data import Coding
from fmab_jax.estimation.bfgs import Status
from fmab_jax.estimation.nodes import allowed_error
from fmab_jax.estimation.objective import FIRST
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.refinement import Solution
from fmab_jax.estimation.rounds import settled
from fmab_jax.estimation.search import least_variance
from fmab_jax.estimation.starts.spectral import centred_scores, margins
from fmab_jax.integration.accuracy import tolerance
from fmab_jax.integration.answer_profiles import answer_profiles, profile_rows
from fmab_jax.integration.posterior import posterior
from fmab_jax.model.batches import row_items
from fmab_jax.model.factored import continuous_batch, factored, unexplained
from fmab_jax.model.mixture import mean_membership, moments, weighted_loadings
from fmab_jax.model.params import Params
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.directions import count_parameters
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.matrices import diagonals
from fmab_jax.specification.axis_names import component_labels, covariate_names, row_names

_STEEP = 10.0  # logits; steeper items are tested for having no finite estimate
RUNAWAY = 25.0  # logits; no test is needed
_SEPARATED = 8.0  # logits for a category, or for two standard deviations of a covariate
FEW_PEOPLE = 5  # below which a component is nearly empty
_NOBODY = 0.01  # people expected in a category
_COLLAPSED = 1e-3  # variance, where the factors' total, or the item's, is 1
_CONTRARY = 3.0  # standard errors below 0, of an item's correlation with the others
_OFF_CENTRE = 0.1  # standard deviations between a factor's mean and 0


def warnings_about(
    plan: Plan, sample: Sample, solution: Solution, coding: Coding, assigned: Sequence[float] = ()
) -> list[str]:
    """Every warning that `solution` deserves, given its `assigned_people`."""
    n, standard = sample.counts.sum(), plan.units.standard(solution.params)
    people = n * mean_membership(solution.params, sample)
    found = [
        *_search(plan, solution),
        *_integration(plan, solution),
        *_loadings(plan, sample, solution, coding),
        *_reversed_items(plan.structure, sample, coding),
        *_origins(plan, standard),
        *_boundaries(plan, standard, people, coding),
        *_variances(plan, standard, people, coding),
        *_effects(plan, standard, coding),
        *(list(_components(plan, standard, people, coding)) or _members(people, assigned)),
    ]
    n_parameters = count_parameters(plan.structure)
    if n < n_parameters:
        found.append(
            f"The model has {n_parameters} parameters for only {n:,.0f} people, so the data say "
            "little about them. Use fewer items, factors or components, or more people."
        )
    return found


def steepness(params: Params, link: str) -> np.ndarray:
    """Each row's change in logits over one standard deviation of the factors.

    Where loadings vary it is the largest. A continuous item, which has no logits, gets 0.
    """
    variances = ((params.loadings @ moments(params)[1]) * params.loadings).sum(-1)
    units = np.array([item.unit(link) * (not item.has_units) for item in params.items])
    return units[row_items(params.items)] * np.sqrt(np.atleast_2d(variances).max(0, initial=0))


def assigned_people(memberships: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(k,): the people whose most probable component each one is."""
    return np.bincount(memberships.argmax(1), counts, memberships.shape[1])


def latent_memberships(plan: Plan, sample: Sample, solution: Solution) -> np.ndarray | None:
    """Each pattern's probabilities of the components under `solution`, if those are latent."""
    if not plan.structure.latent_groups:
        return None
    rule, link = plan.rule(solution.scoring_nodes), plan.structure.link
    return posterior(
        solution.params, sample, rule, link, precision=plan.precision, moving=plan.moving
    ).memberships


def has_spike(plan: Plan, sample: Sample, params: Params) -> bool:
    """Whether a latent component with variances of its own has shrunk onto tied values.

    Its likelihood is then as high as the prior or a barrier lets it be, and says nothing of fit.
    """
    people = sample.counts.sum() * mean_membership(params, sample)
    return bool(_spikes(plan, plan.units.standard(params), people).any())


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
    if solution.set_aside:
        yield (
            "In some starts a residual variance has collapsed, as a component shrank onto tied "
            "values. The likelihood has no maximum there, so any start that did not collapse was "
            "preferred. Use fewer components, or let them share their variances."
        )
    doubt = (
        "reached the best value, so a better one may exist. Refit with more starts, such as "
        f"starts={5 * plan.starts}."
    )
    if solution.at_best == 1 and plan.starts > 1:
        yield f"Only one of {len(solution.finished)} finished starts {doubt}"
    elif plan.starts == plan.most_starts and not settled(solution):
        yield f"Of {plan.starts} starts, too few that are unlike each other {doubt}"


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
    usable = max(1e-4 * abs(solution.log_likelihood), allowed_error(plan, solution.log_likelihood))
    if solution.working_error > max(usable, 1):
        yield (
            "The node budget is used up: the estimates were optimised on nodes that err by about "
            f"{solution.working_error:.2g} in log-likelihood, so they may lie off the true "
            "optimum. Use fewer factors, or leave out the steepest items."
        )


def _loadings(plan: Plan, sample: Sample, solution: Solution, coding: Coding) -> Iterator[str]:
    params, structure = solution.params, plan.structure
    slopes = steepness(params, structure.link)
    if structure.covariance == "zero":
        logits = np.abs(factored(params).intercepts + weighted_loadings(params)).max(1)
        running = (structure.units * logits > _STEEP) & (slopes > 0) & (plan.prior is None)
    else:
        running = _unbounded(plan, sample, solution, slopes)
    if running.any():
        names, sizes = row_names(coding), slopes / structure.units
        listed = ", ".join(f"{names[j]} ({sizes[j]:.1f})" for j in np.flatnonzero(running))
        remedy = "Use the default prior" if plan.prior is None else "Check for near-copies of items"
        yield (
            f"Loadings run away for {listed}: the data fit about as well with infinite ones, so "
            f"their size means little. {remedy}, or use fewer factors or components."
        )


def _unbounded(plan: Plan, sample: Sample, solution: Solution, slopes: np.ndarray) -> np.ndarray:
    """The rows that are absurdly steep, or steep and not pinned down by the likelihood.

    Loadings can run off together with a component, so the test is the standard error of each
    item's log-steepness, with every other parameter free. A prior pins them all down.
    """
    running = slopes > RUNAWAY
    suspects = (slopes > _STEEP) & ~running
    if plan.prior is None and suspects.any():
        (vector,), (free,) = plan.lanes([solution.params])
        objective = plan.objective([sample], plan.rule(solution.nodes))
        information = objective.information(vector[None], FIRST)[0][np.ix_(free, free)]
        floor = 1e-8 + np.finfo(objective.dtype).eps * information.trace()
        information += floor * np.eye(len(information))

        def logs(vector: np.ndarray) -> np.ndarray:
            return np.log(
                steepness(plan.structure.coordinates.params(vector), plan.structure.link)[suspects]
            )

        steps = 1e-5 * np.eye(len(vector))[free]
        changes = np.array([logs(vector + step) - logs(vector - step) for step in steps]) / 2e-5
        running[suspects] = (changes * np.linalg.solve(information, changes)).sum(0) > 0.5**2
    return running


def _reversed_items(structure: ParameterTable, sample: Sample, coding: Coding) -> Iterator[str]:
    """Items that share a loading with others, against which they run."""
    if not structure.equal_loadings:
        return
    scores, given = centred_scores(sample, list(margins(sample, structure)))
    varies, against = structure.varies("loadings"), np.zeros(len(structure.items), bool)
    for on_factor, alike in itertools.product(structure.pattern.T, (varies, ~varies)):
        if (tied := on_factor & alike).sum() > 1:
            against[tied] |= _contrary(scores[:, tied], given[:, tied], sample.counts)
    if names := list(itertools.compress(coding.item_names, against)):
        remedy = "Leave them out"
        if all(item.categories for item in itertools.compress(structure.items, against)):
            remedy = f"If they are worded in reverse, add reverse={names!r} to `read`. If not, "
            remedy += "leave them out"
        yield (
            f"The answers to {_some(names)} run against those to the other items. Equal loadings "
            f"cannot express that, and shrink towards 0. {remedy}, or use equal_loadings=False."
        )


def _contrary(scores: np.ndarray, given: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The items at the smaller end of the first principal axis that clearly oppose the others.

    If the ends are of one size, the first item says which way is forward.
    """
    products = (scores.T * counts) @ scores
    spreads = np.sqrt(np.diag(products))
    correlations = products / np.outer(spreads, spreads)
    axis = np.linalg.eigh(correlations)[1][:, -1]
    forward = axis * (np.sign(axis).sum() or axis[0]) >= 0
    with_total = correlations[:, forward].sum(1) / np.sqrt(forward @ correlations @ forward)
    return ~forward & (with_total * np.sqrt(counts @ given) < -_CONTRARY)


def _origins(plan: Plan, params: Params) -> Iterator[str]:
    """Factors whose origin is an estimate, and lies away from the people's mean."""
    mean = moments(params)[0]
    off_centre = np.flatnonzero(
        plan.structure.symmetries.loose_origin & (np.abs(mean) > _OFF_CENTRE)
    )
    if listed := [f"{plan.factor_names[r]} ({mean[r]:.2f})" for r in off_centre]:
        yield (
            f"The mean of {_some(listed)} over all components is not 0, and scores and intercepts "
            "follow it. Where an item's loadings vary and its intercepts do not, the factor's "
            "origin is estimated, and poorly so if the loadings differ little. To fix the mean at "
            "0, let the intercepts of the same items vary too."
        )


def _boundaries(plan: Plan, params: Params, people: np.ndarray, coding: Coding) -> Iterator[str]:
    """Answers that a component with intercepts of its own never gives."""
    if plan.prior is not None or not plan.structure.varying.intercepts:
        return
    expected = answer_profiles(params, plan.structure.link) * people
    labels, cells = component_labels(coding, len(params.weights)), []
    for (j, category), row in zip(profile_rows(params.items), expected, strict=True):
        answer = "above 0" if category is None else f"= {coding.items[j].labels[category]}"
        for i in () if params.items[j].decimal else np.flatnonzero(row < _NOBODY):
            cells.append(f"{coding.item_names[j]} {answer} in component {labels[i]}")
    if cells:
        yield (
            f"Some answers have a probability of 0: {_some(cells)}. Their logits are infinite, so "
            "they have no standard errors. The default prior keeps them finite."
        )


def _collapsed_rows(plan: Plan, params: Params, people: np.ndarray) -> np.ndarray:
    """Those whose residual variance is almost 0, or is kept from it by the prior alone."""
    found = np.zeros(len(plan.structure.row_items), bool)
    if params.residual_variances is not None:
        batch = continuous_batch(params.items)
        varies = plan.structure.varies("residual_variances")[batch.rows[0], None]
        least = least_variance(plan, np.where(varies, people, people.sum()))
        found[batch.rows[0]] = (unexplained(factored(params), batch) < least).any(1)
    return found


def _spikes(plan: Plan, params: Params, people: np.ndarray) -> np.ndarray:
    varies = plan.structure.varies("residual_variances") & plan.structure.latent_groups
    return varies & _collapsed_rows(plan, params, people)


def _variances(plan: Plan, params: Params, people: np.ndarray, coding: Coding) -> Iterator[str]:
    if names := list(itertools.compress(row_names(coding), _collapsed_rows(plan, params, people))):
        prior = "" if _spikes(plan, params, people).any() else _prior_or(plan)  # it stops no spike
        yield (
            f"The residual variance of {_some(names)} has collapsed to almost 0. A component may "
            "have shrunk onto tied values, where the likelihood has no maximum, or a factor may be "
            f"the item itself. Use {prior}fewer components or factors, or let less vary."
        )


def _effects(plan: Plan, params: Params, coding: Coding) -> Iterator[str]:
    if plan.prior is not None or not plan.structure.covariates:
        return
    sizes = np.zeros(plan.structure.covariates)
    if params.membership_effects is not None:
        sizes = np.ptp(params.membership_effects, axis=0)
    if params.item_effects is not None:
        logits = plan.structure.units[:, None, None] * factored(params).item_effects
        sizes = np.maximum(sizes, np.abs(logits).max((0, 1)))
    if params.factor_effects is not None:
        sizes = np.maximum(sizes, np.abs(factored(params).factor_effects).max((0, 1)))
    if names := [
        name for name, x in zip(covariate_names(coding), sizes, strict=True) if x > _SEPARATED
    ]:
        yield (
            f"The effects of {_some(names)} run away, as under separation: some values go with one "
            "component or one answer alone, so the effects' size means little. Use the default "
            "prior, or merge rare categories."
        )


def _components(plan: Plan, params: Params, people: np.ndarray, coding: Coding) -> Iterator[str]:
    structure, labels = plan.structure, component_labels(coding, len(params.weights))
    smallest = np.ones(len(labels))
    for i, spreading in enumerate(diagonals(structure.present.covariances) > 0):
        block = params.covariances[i][np.ix_(spreading, spreading)]
        if structure.components == 1:  # a table may give a factor, such as a slope, a small unit
            block = block / np.sqrt(np.outer(block.diagonal(), block.diagonal()) + 1e-300)
        smallest[i] = np.linalg.eigvalsh(block).min(initial=np.inf)
    if structure.components == 1:
        if smallest[0] < 10 * _COLLAPSED:
            yield "The factors are almost perfectly correlated. Use fewer factors."
        return
    for label, size, variance in zip(labels, people, smallest, strict=True):
        if size < FEW_PEOPLE:
            yield (
                f"Component {label} is nearly empty: it holds about {size:.1f} people. "
                + (
                    "Merge it with another group."
                    if structure.known_groups
                    else "Use fewer components."
                )
            )
        elif structure.n_roots and variance < _COLLAPSED:
            yield (
                f"Component {label} has collapsed: its variance in one direction is "
                f"{max(variance, 0):.1g}. Use {_prior_or(plan)}covariance='equal' or 'zero'."
            )
    model = factored(params)
    varying = [x.swapaxes(0, 1) for x in model[:3] if x is not None and x.shape[1] > 1]
    fields = [params.means, params.covariances, *varying]
    fields += [getattr(params, x) for x in ("factor_effects", "item_effects") if params._varies(x)]
    fields += [] if params.residual_covariances is None else [params.residual_covariances]
    for i, j in itertools.combinations(range(0 if structure.known_groups else len(labels)), 2):
        if max(np.abs(field[i] - field[j]).max(initial=0) for field in fields) < 0.05:
            yield f"Components {i} and {j} are practically the same. Use fewer components."


def _members(people: np.ndarray, assigned: Sequence[float]) -> Iterator[str]:
    """Latent components that have a share of the people, and yet are nobody's most probable."""
    for i in np.flatnonzero(np.equal(assigned, 0)):
        yield (
            f"Nobody is assigned to component {i}, although its share is "
            f"{people[i] / people.sum():.1%}: for everyone, another is more probable. It shapes "
            "the distribution, but marks out no group of people. To classify people, use fewer "
            "components."
        )


def _prior_or(plan: Plan) -> str:
    return "the default prior, or " if plan.prior is None else ""


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
