"""The verdict on groups in plain words, with the models that it does not cover."""

from collections.abc import Iterator
from typing import NamedTuple

from fmab_jax.model.population import extreme_shares, skewness_length
from fmab_jax.phrases import joined, percent, plural
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.selection_table import Selection
from fmab_jax.selection.verdict import (
    FOR_GROUPS,
    FOR_ONE,
    RIVALS,
    STRONG,
    Answer,
    Verdict,
    ends_in,
    features,
)

_AT_ITS_LIMIT = 0.97  # of the skewness s, which cannot pass 1
_HEADLINES = {
    Answer.GROUPS: "There are groups.",
    Answer.ONE_POPULATION: "One population describes these data as well as groups do.",
    Answer.UNDECIDED: "These data cannot tell whether there are groups.",
}
_UNSETTLED = "The models that were tried cannot tell whether there are groups."
_KINDS = {
    "FMM-2": "factor mixtures with shared item parameters (FMM-2)",
    "FMM-3": "factor mixtures whose thresholds vary (FMM-3)",
    "FMM-4": "factor mixtures whose loadings vary too (FMM-4)",
}


class Opening(NamedTuple):
    """The page's first words."""

    headline: str
    reasons: str
    limits: str


def opening(verdict: Verdict, selection: Selection) -> Opening:
    """The verdict, what it rests on, and what was not tried."""
    return Opening(
        headline(verdict),
        " ".join(_reasons(verdict)),
        f"This says nothing of models that were not tried: {'; '.join(untried(selection))}.",
    )


def headline(verdict: Verdict) -> str:
    """The verdict in one sentence."""
    unsettled = verdict.missing or not (verdict.mixture and verdict.rival)
    return _UNSETTLED if unsettled else _HEADLINES[verdict.answer]


def _reasons(verdict: Verdict) -> Iterator[str]:
    mixture, rival, gap = verdict.mixture, verdict.rival, verdict.gap
    if not (mixture and rival):
        yield f"None of them is a usable model {'of one population' if mixture else 'with groups'}."
        return
    yield f"The best model of one population has {shape_of(rival.fit)} ({rival.name})."
    yield (
        f"A mixture with {shape_of(mixture.fit)} ({mixture.name}) has a BIC that is "
        f"{bic_gap(verdict)} {'lower, and so better' if gap > 0 else 'higher'}."
    )
    if verdict.answer == Answer.ONE_POPULATION:
        yield "No mixture did better. Groups that are small or close together can still be missed."
    elif verdict.missing:
        yield f"But it could stand in for one population with {joined(verdict.missing, 'or')}."
    elif verdict.answer == Answer.UNDECIDED:
        yield (
            f"No other mixture did better. Groups would need a lead of {FOR_GROUPS:g}, and one "
            f"population a lead of {FOR_ONE:g}."
        )
    elif gap < STRONG:
        yield f"So small a lead is modest evidence; strong evidence begins at {STRONG:g}."
    if verdict.answer != Answer.GROUPS and skewness_length(rival.fit.params) > _AT_ITS_LIMIT:
        yield (
            "The skewness is at its limit. A very skewed trait can take it there, but so can two "
            "groups that lie apart."
        )
    if verdict.answer != Answer.GROUPS and (ends := list(extreme_shares(rival.fit.params))):
        yield (
            f"People at the {joined(ends, 'or')} give only the most extreme answers, and are set "
            "apart from the traits, so the verdict is about groups among the others."
        )


def bic_gap(verdict: Verdict) -> str:
    """How far apart the two sides' BICs are, as exactly as that is known."""
    if any(side and side.rough for side in (verdict.mixture, verdict.rival)):
        return f"about {abs(verdict.gap):,.0f}"
    return f"{abs(verdict.gap):,.1f}"


def shape_of(fit: Fit) -> str:
    """Such as "1 skewed trait and 15% of the people at the floor"."""
    parts = [plural(fit.components, "group")] if fit.components > 1 else []
    if not fit.factors:
        parts.append("no traits")
    elif fit.components > 1:
        parts.append(plural(fit.factors, "trait"))
        varying = structure_of(fit).varying
        parts += ["item parameters that differ by group"] if any(varying) else []
    else:
        parts.append(plural(fit.factors, f"{fit.shape} trait"))
    ends = extreme_shares(fit.params)
    parts += [f"{percent(float(share))} of the people at the {end}" for end, share in ends.items()]
    return joined(parts)


def untried(selection: Selection) -> Iterator[str]:
    """The usual models that the selection lacks."""
    fits = list(selection.named.values())
    kinds = set(selection.table["kind"][[model is not None for model in selection.models]])
    if not kinds & {"LCA", "LPA"}:
        yield "latent classes"
    tried = {name for fit in fits if fit.components == 1 for name in features(fit)}
    rivals = [RIVALS[x] for x in ("skewed", *ends_in(data_of(fits[0]))) if x not in tried]
    if rivals:
        yield f"one population with {joined(rivals, 'or')}"
    yield from (words for kind, words in _KINDS.items() if kind not in kinds)
    yield f"more than {plural(max(fit.factors for fit in fits), 'trait')}"
    if mixtures := [fit for fit in fits if fit.factors and fit.components > 1]:
        groups = plural(max(fit.components for fit in mixtures), "group")
        traits = plural(max(fit.factors for fit in mixtures), "trait")
        yield f"factor mixtures with more than {groups} or {traits}"
    yield "other combinations and shapes than those in the table of models"
