"""Who answers in a way that the model makes improbable."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data.coding.response_patterns import MISSING
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import DataError
from fmab_jax.model.sample import Sample, answered, sample_of
from fmab_jax.model.simulation import draw
from fmab_jax.model.table.parts import part_among, refuse
from fmab_jax.options import whole_number
from fmab_jax.results.conditional_posterior import ConditionalPosterior, in_chunks
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of

if TYPE_CHECKING:
    import pandas as pd

_LEAST_MEMBERSHIP = 1e-4  # a less probable component is passed over


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PersonFit(Displayed):
    """This holds an entry for each row of the data, which is NaN if the row cannot be judged."""

    statistic: np.ndarray  # lz*: about standard normal, and far below 0 for careless answers
    p_value: np.ndarray  # the share of people simulated from the model whose statistic is as low
    answered: np.ndarray  # how many items
    weights: np.ndarray  # of the rows
    index: "pd.Index | None"
    notes: tuple[str, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each row of the data."""
        import pandas as pd

        names = "statistic", "p_value", "answered"
        return pd.DataFrame({name: getattr(self, name) for name in names}, self.index)

    def __repr__(self) -> str:
        return f"PersonFit(rows={len(self.statistic)}, flagged={self._share(0.05):.1%} at 0.05)"

    def _share(self, level: float) -> float:
        judged = self.weights @ ~np.isnan(self.p_value)
        return self.weights @ (self.p_value < level) / judged if judged else np.nan

    def _sections(self) -> list[Section]:
        shares = [(f"p < {x}", f"{self._share(x):.1%}", f"{x:.1%}") for x in (0.05, 0.01)]
        lowest = self.to_frame().dropna().nsmallest(10, "statistic")
        rows = [
            (str(who), number(z, 2), number(p, 4), str(n)) for who, z, p, n in lowest.itertuples()
        ]
        unjudged = np.isnan(self.statistic).sum()
        note = f"Rows with too few answers to judge, or without a covariate: {unjudged:,}."
        return [
            Section("Person fit", ("", "flagged", "by chance"), shares, [note] if unjudged else []),
            Section("The least probable answers", ("row", "lz*", "p", "answers"), rows),
            *remark_sections(self.notes),
        ]


def person_fit(fit: Fit, data: Any = None, *, draws: int = 5000, seed: int = 0) -> PersonFit:
    """Judge how probable each person's answers are, against those that the model expects of them.

    The index is Snijders's lz*: the standardised log-likelihood of the answers at the person's most
    probable factors, corrected for those being estimated. In a mixture it is averaged over the
    person's membership probabilities. It is skewed in a short test, so the p-values come from
    people simulated from the model, with the gaps, covariates and groups of the data.

    Args:
        data: the answers; by default those that were fitted.
        draws: how many people to simulate. The least p-value is 1 / (draws + 1).

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> unusual = fmab.person_fit(fit).p_value < 0.01
    """
    table = data_of(fit, data)
    refuse(structure_of(fit), "person_fit", "residual_covariances")
    most = min(limits.MAX_ROWS, limits.MAX_ANSWERS // len(fit.item_names))
    draws = whole_number("draws", draws, least=100, most=most)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    if not table.n:
        raise DataError("Nobody answered any item, so there is nothing to judge.")
    everyone = sample_of(table, weightless=True)
    observed = _index(fit, everyone)

    like = everyone.at(rng.choice(len(table.counts), draws, p=table.counts / table.n))
    answers = draw(fit.params, draws, rng, fit.link, like.covariates, like.groups).responses
    answers[~answered(like.patterns)] = np.nan if answers.dtype.kind == "f" else MISSING
    simulated = _index(fit, like._replace(patterns=answers))
    simulated = np.sort(simulated[~np.isnan(simulated)])
    as_low = np.searchsorted(simulated, observed + 1e-3)  # the margin keeps ties together
    p_values = np.where(np.isnan(observed), np.nan, (1 + as_low) / (1 + len(simulated)))
    return PersonFit(
        statistic=observed[table.row_pattern],
        p_value=p_values[table.row_pattern],
        answered=answered(table.patterns).sum(1)[table.row_pattern],
        weights=table.row_weights,
        index=table.index,
        notes=tuple(_notes(fit)),
    )


def _notes(fit: Fit) -> Iterator[str]:
    if part := part_among(structure_of(fit), "skewness", "floor", "ceiling"):
        yield (
            f"The model has {part}. lz* takes everyone's factors to be normal, but its p-values "
            "come from the whole model, so go by those."
        )


def _index(fit: Fit, people: Sample) -> np.ndarray:
    """Each person's lz*, averaged over their components."""
    memberships = posterior_of(fit, people).memberships
    who, components = np.nonzero(memberships > _LEAST_MEMBERSHIP)
    values, shares = np.empty(len(who)), memberships[who, components]
    for chunk in in_chunks(len(who), len(fit.row_names)):
        conditional = ConditionalPosterior.of(
            fit.params, fit.link, people.at(who[chunk]), components[chunk]
        )
        values[chunk] = _corrected_lz(conditional)
    sums, totals = (np.bincount(who, x, len(memberships)) for x in (shares * values, shares))
    return sums / np.where(totals > 0, totals, np.nan)


def _corrected_lz(conditional: ConditionalPosterior) -> np.ndarray:
    """The log-likelihood l, less its regression on its slope s in the factors, standardised.

    What is left does not change, to first order, when the factors are estimated. At the posterior
    mode u of a standard normal, s = u. With no more answers than factors, nothing may be left.
    """
    u = conditional.mode()[0]
    mean, variance, covariance, information = conditional.expected(u)
    inverse = np.linalg.pinv(information, rtol=1e-10, hermitian=True)
    regression = (inverse * covariance[:, None]).sum(-1)
    left = variance - (regression * covariance).sum(1)
    residual = conditional.log_likelihood(u) - mean - (regression * u).sum(1)
    return residual / np.sqrt(np.where(left > 1e-8 * variance, left, np.nan))
