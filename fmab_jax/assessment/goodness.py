"""`goodness_of_fit`: residuals, tests and criteria of one model, and what to make of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.assessment.criteria import (
    classification_table,
    criteria_of,
    is_fitted_to,
    pattern_posterior,
)
from fmab_jax.assessment.m2 import M2, MAX_ITEMS, m2_test, squared_weights
from fmab_jax.assessment.residuals import LARGE_RESIDUAL, pair_tables, residuals_of
from fmab_jax.data import Data
from fmab_jax.data.patterns import distinct_rows
from fmab_jax.display import Displayed, Section, number
from fmab_jax.errors import DataError, warn
from fmab_jax.estimation.result import Fit, data_of

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {
    "pearson": "Pearson's GF",
    "likelihood_ratio": "Likelihood ratio",
    "m2": "M2",
    "aic": "AIC",
    "bic": "BIC",
    "sabic": "Sample-size-adjusted BIC",
    "caic": "CAIC",
    "icl": "ICL",
    "entropy": "Relative entropy",
}
_SPARSE_SHARE = 0.2  # Cochran's rule: at most this share of cells may expect fewer than 5 people


class ChiSquared(NamedTuple):
    """A test against the χ² distribution. `p_value` is NaN, with a warning, unless df > 0."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoodnessOfFit(Displayed):
    """How well a model reproduces the answers.

    Attributes:
        residuals: (p, p, 2, 2); [j, l, a, b] is (O − E)²/E for item j = a and item l = b.
        largest_residuals: For each of the four responses, the pair with the largest residual.
        pearson: Pearson's GF on the table of whole answer patterns.
        likelihood_ratio: G² on the same table.
        m2: The limited-information test, with `rmsea`, `rmsea_interval` (90 %) and `srmsr`.
        criteria: aic, bic, sabic, caic, icl and entropy.
        mean_probabilities: (k, k); row s is the mean membership of the people assigned to s, and
            zero if there are none.
        notes: How missing answers, weights and the prior were treated.
    """

    item_names: tuple[str, ...]
    residuals: np.ndarray
    largest_residuals: "pd.DataFrame"
    pearson: ChiSquared
    likelihood_ratio: ChiSquared
    m2: M2
    criteria: dict[str, float]
    mean_probabilities: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """One row a measure: its value, with df and p-value or an interval where it has them."""
        import pandas as pd

        rows: list[dict[str, Any]] = [
            {
                "measure": name,
                "value": test.statistic,
                "df": float(test.df),
                "p_value": test.p_value,
            }
            for name, test in self._tests().items()
        ]
        low, high = self.m2.rmsea_interval
        rows.append({"measure": "rmsea", "value": self.m2.rmsea, "low": low, "high": high})
        others = {"srmsr": self.m2.srmsr, "largest_residual": self.residuals.max(), **self.criteria}
        return pd.DataFrame(rows + [{"measure": k, "value": v} for k, v in others.items()])

    def __repr__(self) -> str:
        return (
            f"GoodnessOfFit(m2={self.m2.statistic:.3f}, df={self.m2.df}, "
            f"p_value={self.m2.p_value:.3g}, largest_residual={self.residuals.max():.2f})"
        )

    def _tests(self) -> dict[str, ChiSquared]:
        m2 = ChiSquared(*self.m2[:3])
        return {"pearson": self.pearson, "likelihood_ratio": self.likelihood_ratio, "m2": m2}

    def _sections(self) -> list[Section]:
        m2, k = self.m2, len(self.mean_probabilities)
        low, high = (number(end, 4) for end in m2.rmsea_interval)
        worst = self.residuals.max((2, 3))[np.triu_indices(len(self.residuals), 1)]
        sections = [
            Section(
                "Tests of fit",
                ("", "statistic", "df", "p"),
                [
                    (_LABELS[name], _short(statistic, 3), _short(df, 0), number(p_value, 4))
                    for name, (statistic, df, p_value) in self._tests().items()
                ],
                [
                    f"RMSEA {number(m2.rmsea, 4)} (90 % interval {low} to {high}), "
                    f"SRMSR {number(m2.srmsr, 4)}"
                ],
            ),
            Section(
                "Largest bivariate residuals",
                ("response", "items", "observed", "expected", "residual"),
                [
                    (response, f"{one}, {other}", number(seen, 1), number(due, 1), _short(gap, 2))
                    for response, one, other, seen, due, gap in self.largest_residuals.to_numpy()
                ],
                [
                    f"Pairs with a residual above {LARGE_RESIDUAL:g}: "
                    f"{(worst > LARGE_RESIDUAL).sum():,} of {len(worst):,}."
                ],
            ),
            Section("Criteria", (), [(_LABELS[c], number(v)) for c, v in self.criteria.items()]),
        ]
        if k > 1:
            rows = [(str(s), *map(number, row)) for s, row in enumerate(self.mean_probabilities)]
            header = ("assigned to", *(f"P({t})" for t in range(k)))
            sections.append(Section("Mean membership probabilities", header, rows))
        remarks = (("Notes", self.notes), ("Warnings", self.warnings))
        return sections + [Section(title, lines=lines) for title, lines in remarks if lines]


def goodness_of_fit(fit: Fit, data: Any = None) -> GoodnessOfFit:
    """Check a model against the data that it was fitted to, or against `data`.

    A loaded model holds no answers, and needs `data`. On other data than the fitted ones, Pearson's
    GF and the likelihood ratio test the parameters' very values, and M2 still tests the model.
    """
    table = data_of(fit, data)
    observed, expected = pair_tables(fit, table)
    if not np.triu(observed.sum((2, 3)), 1).any():
        raise DataError("Nobody answered two of the items, so there is no fit to check.")
    scored = pattern_posterior(fit, table)
    fitted = is_fitted_to(fit, table, scored)
    pearson, ratio, thin = _table_tests(table, scored.log_probabilities, fit.n_parameters * fitted)
    m2 = m2_test(fit, table, observed, expected)
    residuals = residuals_of(observed, expected)
    assigned = classification_table(scored.memberships, table.counts)
    sizes = assigned.sum(1, keepdims=True)
    means = assigned / np.where(sizes > 0, sizes, 1)
    residuals.flags.writeable = means.flags.writeable = False
    result = GoodnessOfFit(
        item_names=fit.item_names,
        residuals=residuals,
        largest_residuals=_largest(fit.item_names, observed, expected, residuals),
        pearson=pearson,
        likelihood_ratio=ratio,
        m2=m2,
        criteria=criteria_of(fit, table, scored),
        mean_probabilities=means,
        notes=tuple(_notes(fit, table, m2, fitted)),
        warnings=(
            *_doubts(fit, fitted, np.flatnonzero(sizes == 0)),
            *_table_doubts(pearson.df, thin, m2),
            *_margin_doubts(fit, m2, expected),
        ),
    )
    for message in result.warnings:
        warn(message)
    return result


def chi_squared(statistic: float, df: int) -> ChiSquared:
    """The test with its upper-tail probability."""
    from scipy.special import chdtrc

    statistic = max(float(statistic), 0.0)
    return ChiSquared(statistic, df, float(chdtrc(float(df), statistic)) if df > 0 else math.nan)


def _table_tests(
    data: Data, log_probabilities: np.ndarray, estimated: int
) -> tuple[ChiSquared, ChiSquared, float]:
    """Pearson's GF, the likelihood ratio, and the share of cells that expect fewer than 5 people.

    The people who answered the same items form one table, and the tables' statistics add up. Only
    observed cells are visited: GF = Σ O²/E − n, and a cell that expects 5 is hardly ever empty.
    """
    used = data.counts > 0
    counts, design_effect = data.counts[used], squared_weights(data).sum() / data.n
    masks, mask_of = distinct_rows((data.patterns[used] >= 0).astype(np.int8))
    log_expected = np.log(np.bincount(mask_of, counts))[mask_of] + log_probabilities[used]
    log_ratios = np.log(counts) - log_expected
    cells = sum(2**answered for answered in masks.sum(1).tolist())  # Python's ints cannot overflow
    df = cells - len(masks) - estimated
    with np.errstate(over="ignore"):
        pearson = counts @ np.expm1(log_ratios) / design_effect
    ratio = 2 * counts @ log_ratios / design_effect
    thin = 1 - int((log_expected >= math.log(5 * design_effect)).sum()) / cells
    return chi_squared(pearson, df), chi_squared(ratio, df), thin


def _largest(
    names: tuple[str, ...], observed: np.ndarray, expected: np.ndarray, residuals: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    first, second = np.nonzero(np.triu(observed.sum((2, 3)), 1))
    rows = []
    for a, b in np.ndindex(2, 2):
        pair = residuals[first, second, a, b].argmax()
        cell = first[pair], second[pair], a, b
        values = observed[cell], expected[cell], residuals[cell]
        rows.append((f"({a}, {b})", names[cell[0]], names[cell[1]], *values))
    columns = ["response", "first_item", "second_item", "observed", "expected", "residual"]
    return pd.DataFrame(rows, columns=columns)


def _notes(fit: Fit, data: Data, m2: M2, fitted: bool) -> list[str]:
    notes = []
    if (data.patterns[data.counts > 0] < 0).any():
        notes.append(
            "Missing answers: the residuals and M2 use everyone who answered a pair; GF and the "
            "likelihood ratio add one table for each set of answered items. All take the answers "
            "to be missing completely at random, and can reject because they are not."
        )
    if data.weight_type == "survey":
        notes.append(
            "Survey weights: M2 is adjusted to their design-based mean and variance. GF and the "
            "likelihood ratio are only divided by Kish's design effect "
            f"({squared_weights(data).sum() / data.n:.2f}), and the residuals and criteria are not "
            "adjusted. Strata and clusters are not known here."
        )
    if fitted and fit.prior is not None:
        notes.append(
            "The estimates are a posterior mode. M2 allows for that; the likelihood ratio and the "
            "criteria lie a little above their values under prior=None."
        )
    if 0 < m2.df != m2.moments - fit.n_parameters:
        notes.append(
            f"The one- and two-way margins see only {m2.rank} of the {fit.n_parameters} "
            "parameters, and M2's degrees of freedom count those."
        )
    return notes


def _doubts(fit: Fit, fitted: bool, empty: np.ndarray) -> list[str]:
    doubts = []
    if not fitted:
        doubts.append(
            "The model was not fitted to these data (with these weights). GF and the likelihood "
            "ratio therefore test its very values and subtract no parameters, and the criteria "
            "are not those of a fit. To compare models, fit them to these data."
        )
    elif not fit.converged:
        doubts.append("The fit did not converge, which can look like misfit. See `fit.warnings`.")
    if len(empty):
        doubts.append(
            f"Nobody is assigned to component {', '.join(map(str, empty))}, so its row of mean "
            "probabilities is zero. Consider fewer components."
        )
    return doubts


def _table_doubts(df: int, thin: float, m2: M2) -> Iterator[str]:
    if df <= 0:
        yield (
            f"GF and the likelihood ratio have {df} degrees of freedom and so no p-value: the "
            "parameters use up the table of answer patterns. Only a smaller model can be tested."
        )
    elif thin > _SPARSE_SHARE:
        instead = "M2 and the bivariate residuals" if m2.p_value >= 0 else "the bivariate residuals"
        yield (
            f"The table of answer patterns is sparse: {math.floor(100 * thin)} % of its cells "
            "expect fewer than 5 people, so the p-values of GF and the likelihood ratio cannot be "
            f"trusted. Go by {instead}."
        )


def _margin_doubts(fit: Fit, m2: M2, expected: np.ndarray) -> Iterator[str]:
    thin = (expected[np.triu(expected.sum((2, 3)), 1) > 0] < 5).mean()
    if m2.df <= 0:
        yield (
            f"M2 and RMSEA do not exist here: {fit.n_parameters} parameters leave the "
            f"{m2.moments} one- and two-way margins no degrees of freedom. Use more items or a "
            "smaller model."
        )
    elif math.isnan(m2.statistic):
        yield (
            f"M2 and RMSEA were not computed: {len(fit.item_names)} items are past the limit of "
            f"{MAX_ITEMS}, which guards time and memory. Go by SRMSR and the bivariate residuals."
        )
    elif thin > _SPARSE_SHARE:
        yield (
            f"The two-way tables are thin: {100 * thin:.0f} % of their cells expect fewer than 5 "
            "people. Take M2's p-value and the residuals as rough, or leave out rare items."
        )


def _short(value: float, digits: int) -> str:
    """A table of 60 items has 10¹⁸ cells, and statistics to match."""
    return f"{value:.3e}" if value >= 1e9 else number(value, digits)
