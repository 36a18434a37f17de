"""Whether there are groups: the best mixture against the best model of one population.

A mixture fits any departure from normality, so it must also beat the rivals that give the same
shape without groups: a skewed trait, a class at the floor or the ceiling, and a further factor.
"""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.estimation.diagnosis import FEW_PEOPLE
from fmab_jax.model.population import at_extreme
from fmab_jax.model.sample import sample_of
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.selection_table import ROUGH, Selection
from fmab_jax.specification.axis_names import items_of

# Gaps in BIC, on Kass and Raftery's scale. Either verdict needs positive evidence. Asking for
# strong evidence of groups misses many real ones to prevent few false ones; see docs/studies.md.
FOR_GROUPS, FOR_ONE, STRONG = 2.0, 2.0, 6.0
RIVALS = {
    "skewed": "a skewed trait",
    "floor": "a class at the floor",
    "ceiling": "a class at the ceiling",
}


class Answer(Enum):
    """The three verdicts."""

    GROUPS = "groups"
    ONE_POPULATION = "one population"
    UNDECIDED = "cannot tell"


class Contender(NamedTuple):
    """A model of the selection."""

    fit: Fit
    name: str
    bic: float
    rough: bool


class Verdict(NamedTuple):
    """A side is None if it has no usable model."""

    answer: Answer
    mixture: Contender | None
    rival: Contender | None  # of one population
    missing: tuple[str, ...] = ()  # the rivals that the mixture would still have to beat

    @property
    def gap(self) -> float:
        """By how much the mixture's BIC is the lower."""
        return self.rival.bic - self.mixture.bic if self.mixture and self.rival else math.nan


def verdict_of(selection: Selection) -> Verdict:
    """The verdict among the models of `selection`, by BIC whatever criterion chose among them."""
    usable = sorted(_contenders(selection), key=lambda model: model.bic)
    mixtures = [model for model in usable if model.fit.components > 1]
    rivals = [model for model in usable if model.fit.components == 1]
    if not (mixtures and rivals):
        return Verdict(Answer.UNDECIDED, next(iter(mixtures), None), next(iter(rivals), None))
    rival, ends = rivals[0], ends_in(data_of(rivals[0].fit))
    winners = {
        model: tuple(_missing(model.fit, [x.fit for x in rivals], ends))
        for model in mixtures
        if rival.bic - model.bic >= FOR_GROUPS
    }
    for model, missing in winners.items():
        if not missing:
            return Verdict(Answer.GROUPS, model, rival)
    if mixtures[0].bic - rival.bic >= FOR_ONE:
        return Verdict(Answer.ONE_POPULATION, mixtures[0], rival)
    return Verdict(Answer.UNDECIDED, mixtures[0], rival, winners.get(mixtures[0], ()))


def _contenders(selection: Selection) -> Iterator[Contender]:
    for row, fit in zip(selection.table.to_dict("records"), selection.models, strict=True):
        if fit and not (row["collapsed"] or has_outlier_group(fit)) and math.isfinite(row["bic"]):
            yield Contender(fit, row["name"], row["bic"], row["status"] == ROUGH)


def _missing(mixture: Fit, rivals: Sequence[Fit], ends: Sequence[str]) -> Iterator[str]:
    """What was not tried, and could explain the mixture's lead. The best rival comes first."""
    most = max(rival.factors for rival in rivals)
    needed = mixture.factors
    if any(structure_of(mixture).varying) or not mixture.factors:
        # Each further group with its own item parameters can imitate one more factor.
        still_helping = rivals[0].factors == most
        needed += mixture.components - 1 if still_helping else 1
    if most < needed:
        yield "more factors"
    as_large = [rival for rival in rivals if rival.factors >= min(max(mixture.factors, 1), most)]
    tried = {feature for rival in as_large for feature in features(rival)}
    yield from (RIVALS[name] for name in ("skewed", *ends) if name not in tried)
    if not any({*mixture.membership_on} <= {*rival.factors_on} for rival in rivals):
        yield "the covariates of membership_on in factors_on"


def features(fit: Fit) -> list[str]:
    """Those of `RIVALS` that the model has."""
    has = {"skewed": fit.shape == "skewed", "floor": fit.floor, "ceiling": fit.ceiling}
    return [name for name in RIVALS if has[name]]


def ends_in(table: Data) -> list[str]:
    """Of "floor" and "ceiling", each where more than a few people give only such answers."""
    sample, items = sample_of(table), items_of(table.coding)
    if not all(item.ordered and not item.decimal for item in items):
        return []
    ends = ["floor", "ceiling"] if all(item.categories for item in items) else ["floor"]
    return [x for x in ends if sample.counts @ at_extreme(sample.patterns, items, x) >= FEW_PEOPLE]


def has_outlier_group(fit: Fit | None) -> bool:
    """Whether a latent component is nearly empty. A few odd people can earn one its parameters."""
    if fit is None or fit.components == 1 or fit.known_groups:
        return False
    return bool(fit.n * fit.shares.min() < FEW_PEOPLE)


def passed_over(selection: Selection) -> np.ndarray:
    """Which models could not be chosen, for a group of outliers that the chosen one lacks."""
    shunned = np.array([*map(has_outlier_group, selection.models)])
    return shunned & (not has_outlier_group(selection.best))
