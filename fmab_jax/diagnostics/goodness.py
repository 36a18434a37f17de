"""`goodness_of_fit`: residuals, tests and criteria of one model, and what to make of them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.diagnostics import goodness_remarks as remarks
from fmab_jax.diagnostics.chi_squared import ABSENT, ChiSquared, chi_squared
from fmab_jax.diagnostics.local_dependence import LocalDependence, dependence_of
from fmab_jax.diagnostics.margins.crosstab import Crosstab, crosstab_of
from fmab_jax.diagnostics.margins.m2 import M2, untested
from fmab_jax.diagnostics.margins.m2_or_c2 import SPARSE_SHARE, margin_tests
from fmab_jax.diagnostics.normal_information import robust_scaling
from fmab_jax.diagnostics.pattern_tests import PatternTests, pattern_tests
from fmab_jax.diagnostics.residuals import (
    correlation_gaps,
    largest_residuals,
    residuals_of,
    root_mean_square,
    tables_of,
    totals_of,
    worst_tables,
)
from fmab_jax.diagnostics.saturated import NormalTest, is_normal, normal_test
from fmab_jax.diagnostics.significance import short
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import warn
from fmab_jax.results.criteria import criteria_of, mean_probabilities
from fmab_jax.results.fitted_data import check_design, data_of, is_fitted_to
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of

if TYPE_CHECKING:
    import pandas as pd

_WORST = 6  # pairs of items in the summary
_LABELS = {
    "pearson": "Pearson's GF",
    "likelihood_ratio": "Likelihood ratio",
    "chi_squared": "χ² against free covariances",
    "robust_chi_squared": "Robust χ²",
    "full_m2": "M2",
    "aic": "AIC",
    "bic": "BIC",
    "sabic": "Sample-size-adjusted BIC",
    "caic": "CAIC",
    "icl": "ICL",
    "entropy": "Relative entropy",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoodnessOfFit(Displayed):
    """This says how well a model reproduces the answers.

    A measure that the model lacks is NaN, and a note or a warning says why.

    Attributes:
        cell_labels: each item's categories, or the ranges into which its numbers were cut.
        residuals: (p, p, c, c); [j, l, a, b] is (O − E)²/E for item j in cell a and l in cell b.
        largest_residuals: the pairs with the largest residuals; with yes/no items, one for each
            of the four responses.
        local_dependence: Q3 and X² of every pair of items, as `local_dependence` gives them.
        pearson: Pearson's GF on the table of whole answer patterns.
        likelihood_ratio: G² on the same table.
        m2: the limited-information test, with `rmsea`, `rmsea_interval` (90 %), `srmsr`, `cfi`
            and `tli`.
        m2_name: "M2", or "C2" where `m2` is the form for ordered answers.
        full_m2: M2 on every cell of the two-way tables.
        chi_squared: of a normal model, against free means and covariances; `cfi`, `tli` and
            `srmr` go with it.
        robust_chi_squared: the same divided by `scaling_correction`, which allows for answers that
            are not normal, and for weights and a design (Mplus's and lavaan's MLR).
        rmsea: from `chi_squared` if the model has it, and otherwise from `m2`.
        rmsea_interval: its 90 % interval.
        criteria: aic, bic, sabic, caic, icl and entropy.
        mean_probabilities: (k, k); row s is the mean membership of the people assigned to s, and
            zero if there are none.
        notes: how missing answers, groups, covariates, weights and the prior were treated.
    """

    item_names: tuple[str, ...]
    cell_labels: tuple[tuple[str, ...], ...]
    component_labels: tuple[Any, ...]
    residuals: np.ndarray
    largest_residuals: "pd.DataFrame"
    local_dependence: LocalDependence
    pearson: ChiSquared
    likelihood_ratio: ChiSquared
    m2: M2
    m2_name: str
    full_m2: M2
    chi_squared: ChiSquared
    robust_chi_squared: ChiSquared
    scaling_correction: float
    rmsea: float
    rmsea_interval: tuple[float, float]
    cfi: float
    tli: float
    srmr: float
    criteria: dict[str, float]
    mean_probabilities: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each measure, with its df and p-value or its interval if it has them.

        The robust χ², `srmr`, and the CFI and TLI of `m2` are fields only.
        """
        import pandas as pd

        rows: list[dict[str, Any]] = [
            {"measure": name, "value": statistic, "df": float(df), "p_value": p_value}
            for name, (statistic, df, p_value) in self._tests().items()
            if name != "robust_chi_squared"
        ]
        low, high = self.rmsea_interval
        rows.append({"measure": "rmsea", "value": self.rmsea, "low": low, "high": high})
        others = {} if math.isnan(self.cfi) else {"cfi": self.cfi, "tli": self.tli}
        others |= {"srmsr": self.m2.srmsr, "largest_residual": self.residuals.max()} | self.criteria
        frame = pd.DataFrame(rows + [{"measure": k, "value": v} for k, v in others.items()])
        return frame.reindex(columns=["measure", "value", "df", "p_value", "low", "high"])

    def __repr__(self) -> str:
        name = "m2" if math.isnan(self.chi_squared.statistic) else "chi_squared"
        statistic, df, p_value = getattr(self, name)[:3]
        return (
            f"GoodnessOfFit({name}={statistic:.3f}, df={df}, p_value={p_value:.3g}, "
            f"largest_residual={self.residuals.max():.2f})"
        )

    def _tests(self) -> dict[str, ChiSquared]:
        """Those that the model has. M2 stays if it only lacks degrees of freedom."""
        names = ["pearson", "likelihood_ratio", "chi_squared", "robust_chi_squared", "m2"]
        if self.m2_name == "C2":
            names.append("full_m2")
        return {
            name: ChiSquared(*test[:3])
            for name in names
            if (test := getattr(self, name)).statistic >= 0 or (name == "m2" and test.moments)
        }

    def _indices(self) -> dict[str, float]:
        indices = {}
        if not math.isnan(self.cfi):
            indices = {"cfi": self.cfi, "tli": self.tli, "srmr": self.srmr}
        elif not math.isnan(self.m2.cfi):
            indices = {"cfi": self.m2.cfi, "tli": self.m2.tli}
        return indices | {"srmsr": self.m2.srmsr}

    def _sections(self) -> list[Section]:
        low, high = (number(end, 4) for end in self.rmsea_interval)
        labels = _LABELS | {"m2": self.m2_name}
        interval = f" (90 % interval {low} to {high})" if np.isfinite(self.rmsea) else ""
        indices = [f"RMSEA {number(self.rmsea, 4)}{interval}"]
        indices += [f"{name.upper()} {number(x, 4)}" for name, x in self._indices().items()]
        sections = [
            Section(
                "Tests of fit",
                ("", "statistic", "df", "p"),
                [
                    (labels[name], short(statistic, 3), short(df, 0), number(p_value, 4))
                    for name, (statistic, df, p_value) in self._tests().items()
                ],
                [", ".join(indices)],
            ),
            self.local_dependence._worst(_WORST),
        ]
        if self.residuals.shape[-1] == 2:
            sections.append(self._largest_cells())
        shown = {**self.criteria}
        if len(self.component_labels) == 1:
            shown["entropy"] = np.nan
        sections.append(Section("Criteria", (), [(labels[c], number(v)) for c, v in shown.items()]))
        if len(names := self.component_labels) > 1:
            means = zip(names, self.mean_probabilities, strict=True)
            rows = [(str(name), *map(number, row)) for name, row in means]
            header = ("assigned to", *(f"P({name})" for name in names))
            sections.append(
                Section("Mean membership probabilities", header, rows, (), "classification")
            )
        return sections + remark_sections(self.notes, self.warnings)

    def _largest_cells(self) -> Section:
        """The paper's table: for each of the four responses, the pair that misses it most."""
        groups = self.largest_residuals.columns[6:]
        rows = [
            (
                row.response,
                f"{row.first_item}, {row.second_item}",
                *(str(row[name]) for name in groups),
                number(row.observed, 1),
                number(row.expected, 1),
                short(row.residual, 2),
            )
            for _, row in self.largest_residuals.iterrows()
        ]
        header = "response", "items", *groups, "observed", "expected", "residual"
        return Section("Largest bivariate residuals", header, rows)


def goodness_of_fit(fit: Fit, data: Any = None) -> GoodnessOfFit:
    """Check a model against the data that it was fitted to, or against `data`.

    A loaded model holds no answers, and needs `data`. On other data than the fitted ones, Pearson's
    GF, the likelihood ratio and the χ² of a normal model test the parameters' very values, and M2
    still tests the model.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> checks = fmab.goodness_of_fit(fit)
        >>> rmsea, cfi = checks.rmsea, checks.m2.cfi
    """
    result = checked_fit(fit, data_of(fit, data), trusted_only=False)
    warn(*result.warnings)
    return result


def trusted_checks(fit: Fit) -> GoodnessOfFit:
    """`goodness_of_fit` without the tests of whole patterns where their p-values mean little."""
    result = checked_fit(fit, data_of(fit), trusted_only=True)
    warn(*result.warnings)
    return result


def checked_fit(fit: Fit, table: Data, *, trusted_only: bool) -> GoodnessOfFit:
    """The checks, with their warnings not issued."""
    crosstab = crosstab_of(fit, table)
    totals = [totals_of(crosstab, part) for part in crosstab.parts]
    tables = tables_of(crosstab, totals)
    scored = posterior_of(fit, table, moments=True)
    fitted, estimated = is_fitted_to(fit, table, scored), _parameters_of_answers(fit)
    dependence = dependence_of(fit, crosstab, tables, scored, fitted=fitted)
    design_warnings = check_design(fit, table, required=fitted)
    patterns = pattern_tests(crosstab, scored.log_probabilities, estimated * fitted)
    if trusted_only and (patterns.thin > SPARSE_SHARE or table.is_survey):
        patterns = PatternTests()
    normal = normal_test(crosstab, estimated * fitted) if is_normal(fit) else None
    scaling = robust_scaling(fit, crosstab, normal, fitted=fitted) if normal else math.nan
    srmsr = _srmsr(crosstab, tables, normal)
    margins = None if normal else margin_tests(fit, crosstab, totals, tables, srmsr)
    m2 = margins.main if margins else untested(srmsr)

    observed, expected, worst = worst_tables(tables)
    residuals = residuals_of(observed, expected)
    sizes, means = mean_probabilities(scored.memberships, table.counts)
    residuals.flags.writeable = means.flags.writeable = False
    unassigned = np.flatnonzero(sizes == 0)
    found = remarks.Findings(
        fit, crosstab, fitted, estimated, patterns, margins, normal, scaling, unassigned
    )
    comparison = normal or NormalTest()
    robust = ABSENT
    if scaling > 0:  # which takes the place of Kish's design effect
        ratio = comparison.test.statistic * design_effect(table)
        robust = chi_squared(ratio / scaling, comparison.test.df)
    return GoodnessOfFit(
        item_names=fit.item_names,
        cell_labels=crosstab.labels,
        component_labels=fit.component_labels,
        residuals=residuals,
        largest_residuals=largest_residuals(crosstab, observed, expected, worst),
        local_dependence=dependence,
        pearson=patterns.pearson,
        likelihood_ratio=patterns.likelihood_ratio,
        m2=m2,
        m2_name=margins.name if margins else "M2",
        full_m2=margins.full if margins else m2,
        chi_squared=comparison.test,
        robust_chi_squared=robust,
        scaling_correction=scaling,
        rmsea=(normal or m2).rmsea,
        rmsea_interval=(normal or m2).rmsea_interval,
        cfi=comparison.cfi,
        tli=comparison.tli,
        srmr=comparison.srmr,
        criteria=criteria_of(fit, table, scored),
        mean_probabilities=means,
        notes=tuple(remarks.notes(found)),
        warnings=(*remarks.warnings_about(found), *design_warnings),
    )


def _parameters_of_answers(fit: Fit) -> int:
    """Checks within known groups do not use the parameters of the groups' shares."""
    structure = structure_of(fit)
    if not structure.known_groups:
        return fit.n_parameters
    if structure.within > 1:
        return fit.n_parameters - (fit.components // structure.within - 1)
    numbers = structure.positions.of(structure.numbers)
    shares, effects = (
        len(np.unique(x[x >= 0])) for x in (numbers.shares, numbers.membership_effects)
    )
    return fit.n_parameters - max(shares - 1, 0) - effects


def _srmsr(crosstab: Crosstab, tables: np.ndarray, normal: NormalTest | None) -> float:
    if normal and normal.srmsr >= 0:
        return normal.srmsr
    sizes = np.array([crosstab.data.counts[part.rows].sum() for part in crosstab.parts])
    return root_mean_square(correlation_gaps(crosstab, tables), sizes)
