"""The plain sentences with which a report opens. Each is computed from the fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from fmab_jax.estimation.diagnosis import FEW_PEOPLE
from fmab_jax.integration.answer_profiles import answer_profiles
from fmab_jax.interpretation.reliability import Reliability
from fmab_jax.interpretation.scales import item_scales
from fmab_jax.model.params import Params
from fmab_jax.phrases import joined, option, percent, plural
from fmab_jax.reporting.answer_scale import answer_scale
from fmab_jax.reporting.plots.style import overall_shares
from fmab_jax.reporting.verdict_text import shape_of
from fmab_jax.results.criteria import classification_table
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of
from fmab_jax.selection.selection_table import Selection
from fmab_jax.selection.verdict import passed_over

_MARKS = 3  # items that are named for a trait, or for each direction of a group
_NOTABLE = 0.2  # standard deviations between a group's mean answer and everyone's
_WIDER = 1.5  # the ratio of two groups' standard deviations that is worth a sentence
_PLAIN = {"factors": "traits", "components": "groups"}
_EVIDENCE = ((2, "too close to call"), (6, "modest evidence"), (10, "strong evidence"))


def findings(
    selection: Selection | None,
    fit: Fit,
    reliability: Reliability | None = None,
    at_edge: Sequence[str] = (),
) -> list[str]:
    """A paragraph each on the model, its traits, its groups, and how far to believe in those."""
    paragraphs = [_choice(selection, fit, at_edge), _traits(fit, reliability)]
    if fit.components > 1:
        paragraphs.append(_groups(fit))
    if selection and not fit.known_groups:
        paragraphs.append(_certainty(selection, fit))
    if fit.components > 1 and fit.coding.groups is None:
        paragraphs.append(_separation(fit))
    return list(filter(None, map(" ".join, paragraphs)))


def _choice(selection: Selection | None, fit: Fit, at_edge: Sequence[str]) -> Iterator[str]:
    traits = plural(fit.factors, "trait") if fit.factors else "no traits"
    shape = shape_of(fit)
    if fit.known_groups:
        shape = f"{traits} and the {fit.components} known groups of {fit.known_groups}"
    elif fit.within:
        shape = f"{traits} and {fit.params.within} classes in each group of {fit.within}"
    data = f"the answers of {fit.n:,.0f} people to {plural(len(fit.item_names), 'item')}"
    models = selection.models if selection else ()
    if selection and (count := sum(model is not None for model in models)) > 1:
        how = selection.criterion.upper()
        if selection.rule == "forward":
            how = f"the forward rule with {how}"
        yield f"Of the {count} models fitted to {data}, {how} chooses one with {shape}."
        yield "The rest of this page is about that model."
    else:
        yield f"One model was fitted to {data}. It has {shape}."
    if at_edge:
        yield (
            f"That is the most {joined([_PLAIN[name] for name in at_edge])} that were tried, so "
            f"there may be more: to go on, give larger {joined([*map(option, at_edge)])}."
        )
    if "factors" in at_edge and fit.components > 1 and not fit.known_groups:
        yield "The groups may then stand in for traits that the model lacks."
    if not fit.converged:
        yield "Its fit did not converge, so all that follows is in doubt."
    for effect in ("membership_on", "factors_on"):
        asked = {name for model in models if model for name in getattr(model, effect)}
        if asked and not getattr(fit, effect):
            lacking = "groups" if effect == "membership_on" else "traits"
            yield f"It therefore has no effects of {joined(sorted(asked))} on {lacking}."


def _traits(fit: Fit, reliability: Reliability | None) -> Iterator[str]:
    structure = structure_of(fit)
    scales = item_scales(fit, fit.params)
    for r, name in enumerate(fit.factor_names):
        values = scales.get(f"standardized_loading_{name}")
        if values is None or np.isnan(values).any():  # then the raw loadings must do
            values = scales[f"slope_{name}"] * structure.units[:, None]
        values = values @ fit.shares if values.shape[1] > 1 else values[:, 0]
        values = values * structure.pattern[:, r]
        top = [j for j in np.argsort(-np.abs(values), kind="stable")[:_MARKS] if values[j]]
        marks = [fit.row_names[j] + (" (reversed)" if values[j] < 0 else "") for j in top]
        rest = ""
        if reliability is not None:
            rest = f", and its scores have a reliability of {reliability.empirical[r]:.2f}"
        if marks:  # a factor of a higher order has no items
            yield f"The trait {name} shows most in {joined(marks)}{rest}."


def _standard_profiles(fit: Fit) -> tuple[list[str], np.ndarray]:
    scale = answer_scale(fit, range(len(fit.item_names)), standard=True)
    return scale.names, scale.of(answer_profiles(fit.params, fit.link))


def _groups(fit: Fit) -> Iterator[str]:
    names, profiles = _standard_profiles(fit)
    for label, share, profile in zip(
        fit.component_labels, overall_shares(fit), profiles.T, strict=True
    ):
        sides = []
        for word, values in (("above", profile), ("below", -profile)):
            marked = [j for j in np.argsort(-values, kind="stable") if values[j] > _NOTABLE]
            top = joined([names[j] for j in marked[:_MARKS]])
            if len(marked) > _MARKS:
                some = "all the items" if len(marked) == len(names) else f"{len(marked)} items"
                top = f"{some} (most of all {top})"
            if marked:
                sides.append(f"{word} average on {top}")
        how = ", and ".join(sides) or "close to the average on every item"
        yield f"Group {label} ({percent(share)} of the people) answers {how}."
    if structure_of(fit).n_roots > 1:
        spreads = np.sqrt(np.trace(fit.params.covariances, axis1=1, axis2=2))
        if (ratio := spreads.max() / max(spreads.min(), 1e-9)) >= _WIDER:
            wide, narrow = (fit.component_labels[i] for i in (spreads.argmax(), spreads.argmin()))
            times = f"{ratio:.1f} times as" if ratio < 10 else "over 10 times as"
            yield f"The traits spread {times} widely in group {wide} as in group {narrow}."


def _certainty(selection: Selection, fit: Fit) -> Iterator[str]:
    table, name = selection.table, selection.criterion
    chosen, shunned = _chosen_value(selection), passed_over(selection)
    if count := int((table[name][shunned] < chosen).sum()):
        yield (
            f"The report passed over {plural(count, 'model')} with a lower {name.upper()}, for "
            f"having a group of fewer than {FEW_PEOPLE} people. So few are outliers rather than "
            "a group, and person_fit() can help to find them."
        )
    table = table[~(shunned | table.get("collapsed", False))]
    others = table[~table["components"].isin([1, fit.components]) & table[name].notna()]
    if len(others) and fit.components > 1:
        rival = others.loc[others[name].idxmin()]
        gap = rival[name] - chosen
        verdict = next((words for most, words in _EVIDENCE if gap < most), "very strong evidence")
        yield (
            "Of the mixtures with another number of groups, the best has "
            f"{plural(rival['components'], 'group')}. Its {name.upper()} is "
            f"{abs(gap):,.1f} {'higher' if gap >= 0 else 'lower'}"
            + (f", which is {verdict}." if name == "bic" or gap < 2 else ".")
        )
    if fit.components > 1:
        data = data_of(fit)
        assigned = classification_table(posterior_of(fit, data).memberships, data.counts)
        yield (
            f"If the model is right, {percent(np.trace(assigned) / assigned.sum())} of the people "
            f"are assigned to their own group, against {percent(fit.shares.max())} if all were "
            "put in the largest."
        )


def _chosen_value(selection: Selection) -> float:
    row = [model is selection.best for model in selection.models].index(True)
    return float(selection.table[selection.criterion].iloc[row])


def _separation(fit: Fit) -> Iterator[str]:
    structure = structure_of(fit)
    if structure.n_roots and not any(structure.varying):
        if (count := peaks(fit.params)) == 1:
            yield (
                "Together the groups form a single peak, so they overlap, and one population of "
                "some shape that is not normal could give much the same answers."
            )
        else:
            yield (
                f"Together the groups form {count} separate peaks. That alone is no proof of "
                "groups: a skewed trait, or many people at the lowest or highest answers, is "
                "often fitted with a further peak at that end."
            )
        return
    profiles = _standard_profiles(fit)[1]
    orders = np.argsort(profiles, axis=1)
    if np.abs(profiles).max() <= _NOTABLE:
        yield (
            "The groups' mean answers are much alike, so they may differ in how they use the "
            "answer scale rather than in how high they stand."
        )
    elif (orders == orders[0]).all():
        yield (
            "The groups come in the same order on every item, so they could be slices of one "
            "population that differs only in degree."
        )
    else:
        yield (
            "The groups do not come in the same order on every item. One skewed population would "
            "give that only if some items are reversed or measure another trait."
        )


def peaks(params: Params) -> int:
    """How many modes the factors' density has, found by climbing from each component's mean."""
    covariances = params.covariances + 1e-8 * np.eye(params.means.shape[1])
    precisions = np.linalg.inv(covariances)
    heights = np.log(np.maximum(params.weights, 1e-300)) - np.linalg.slogdet(covariances)[1] / 2
    points = params.means
    for _ in range(5000):  # each step goes to the mean of the centres, weighted by their pull
        gaps = points[:, None] - params.means
        logs = heights - np.einsum("air,irs,ais->ai", gaps, precisions, gaps) / 2
        pulls = np.exp(logs - logs.max(1, keepdims=True))[..., None, None] * precisions
        steps = np.linalg.solve(pulls.sum(1), (pulls @ gaps[..., None]).sum(1))[..., 0]
        points = points - steps
        if np.abs(steps).max() < 1e-7:
            break
    close = np.linalg.norm(points[:, None] - points, axis=-1) < 0.02
    return int((~np.tril(close, -1).any(1)).sum())
