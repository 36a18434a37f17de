"""Likelihood ratio tests between two fits: of nested models, and of numbers of components."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import ModelError, warn
from fmab_jax.phrases import plural
from fmab_jax.results.fitted_data import check_design
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection import ratio_distribution as ratio
from fmab_jax.selection.bootstrap_lrt import KNOWN_GROUPS
from fmab_jax.selection.paired_fits import check_nested, shared_tables

if TYPE_CHECKING:
    import pandas as pd

_SHORTFALL = 0.1  # of a likelihood ratio, that rounding and quadrature cannot explain
_FEW_CLUSTERS = 40


@dataclass(frozen=True, eq=False, repr=False)
class PairTest(Displayed):
    """A test of a smaller model against a larger. A small p-value favours the larger."""

    statistic: float
    df: int  # the difference in the number of parameters
    p_value: float
    log_likelihoods: tuple[float, float]
    parameters: tuple[int, int]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """The test as one row."""
        import pandas as pd

        return pd.DataFrame([{k: x for k, x in vars(self).items() if not isinstance(x, tuple)}])

    def __repr__(self) -> str:
        figures = f"statistic={self.statistic:.3f}, df={self.df}, p_value={self.p_value:.3g}"
        return f"{type(self).__name__}({figures})"

    def _report(self, models: Section, test: Section) -> list[Section]:
        """Both models under the title and names of `models`, then the `test` and the warnings."""
        figures = zip(models.header, self.log_likelihoods, self.parameters, strict=True)
        rows = [[name, number(value), str(count)] for name, value, count in figures]
        sections = [Section(models.title, ["", "logL", "parameters"], rows), test]
        return sections + remark_sections(warnings=self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(PairTest):
    """The result of `compare`. The statistic is the likelihood ratio over `scaling_correction`."""

    scaling_correction: float  # 1 without survey weights or a design

    def _sections(self) -> list[Section]:
        row = [number(self.statistic), str(self.df), _p(self.p_value)]
        scaled = (
            "To allow for the survey's weights and design, the likelihood ratio is divided by a "
            f"scaling correction of {number(self.scaling_correction)}."
        )
        lines = [scaled] * (self.scaling_correction != 1)
        lines.append("A small p-value speaks against the restrictions.")
        return self._report(
            Section("Likelihood ratio test of nested models", ["restricted", "general"]),
            Section("", ["", "χ²", "df", "p-value"], [["test", *row]], lines),
        )


@dataclass(frozen=True, eq=False, repr=False)
class LmrTest(PairTest):
    """The result of `lmr_test`. The statistic is twice the gain in log-likelihood."""

    adjusted: float  # statistic / (1 + 1 / (df · log n))
    adjusted_p_value: float
    components: tuple[int, int]

    def _sections(self) -> list[Section]:
        rows = [
            ["Vuong-Lo-Mendell-Rubin", number(self.statistic), str(self.df), _p(self.p_value)],
            ["adjusted", number(self.adjusted), str(self.df), _p(self.adjusted_p_value)],
        ]
        advice = (
            "A small p-value favours more components. The p-values follow Vuong's weighted χ², so "
            "they differ from Mplus's. They are often too small, above all for latent classes; "
            "`bootstrap_lrt` is more exact."
        )
        return self._report(
            Section("Lo-Mendell-Rubin test", [plural(k, "component") for k in self.components]),
            Section("", ["", "statistic", "added parameters", "p-value"], rows, [advice]),
        )


def compare(restricted: Fit, general: Fit, data: Any = None) -> Comparison:
    """The likelihood ratio test of a model against a more general one that contains it.

    With survey weights or a design the statistic is scaled. Both fits must be to the same people,
    with the same number of components. `data` is needed only if both models were loaded.
    """
    from scipy.special import chdtrc

    few, many = structure_of(restricted), structure_of(general)
    if few.components != many.components and not (few.known_groups or many.known_groups):
        raise ModelError(
            f"The fits have {few.components} and {many.components} components, and the χ² test "
            "does not hold for the number of latent groups. Use `lmr_test` or `bootstrap_lrt`."
        )
    tables = shared_tables(restricted, general, data)
    check_nested(restricted, general)
    gain, df, figures, warnings = _shared_figures(
        restricted, general, tables, ("restricted", "general")
    )
    scaling = 1.0
    if general.survey is not None:
        scaling = ratio.restriction_scaling(ratio.joint_scores(restricted, general, tables))
        warnings += _design_warnings(tables[1], scaling)
    if few.factors < many.factors or few.n_roots == 0 < many.n_roots:
        warnings.append(
            "The restricted model lacks a factor or a variance, which puts it on the edge of the "
            "general one. The χ² distribution is only a rough guide there; see AIC and BIC too."
        )
    for message in warnings:
        warn(message)
    statistic = gain / scaling
    return Comparison(
        statistic, df, float(chdtrc(df, statistic)), *figures, tuple(warnings), scaling
    )


def lmr_test(fewer: Fit, more: Fit, data: Any = None) -> LmrTest:
    """The Vuong-Lo-Mendell-Rubin test of a model against the same with more components.

    It needs no refitting, and allows for survey weights and a design. Both fits must be to the
    same people. `data` is needed only if both models were loaded.
    """
    few, many = structure_of(fewer), structure_of(more)
    if few.known_groups or many.known_groups:
        raise ModelError(KNOWN_GROUPS)
    if few.components >= many.components:
        raise ModelError(
            f"The second fit must have more components than the first; they have {few.components} "
            f"and {many.components}. For nested models with the same number, use `compare`."
        )
    tables = shared_tables(fewer, more, data)
    check_nested(fewer, more)
    result = vuong_test(fewer, more, tables)
    for message in result.warnings:
        warn(message)
    return result


def vuong_test(fewer: Fit, more: Fit, tables: tuple[Data, Data]) -> LmrTest:
    """`lmr_test` for a pair that is known to be sound, with its warnings not issued."""
    gain, df, figures, warnings = _shared_figures(fewer, more, tables, ("smaller", "larger"))
    weights = ratio.vuong_weights(ratio.joint_scores(fewer, more, tables))
    adjusted = gain / (1 + 1 / (df * math.log(more.n)))
    # With no gain the two fits are one, and the weights are only rounding errors.
    p, adjusted_p = (
        ratio.weighted_chi_squared_tail(x, weights) if gain > _SHORTFALL else 1.0
        for x in (gain, adjusted)
    )
    sizes = fewer.components, more.components
    return LmrTest(gain, df, p, *figures, tuple(warnings), adjusted, adjusted_p, sizes)


def _shared_figures(
    small: Fit, large: Fit, tables: tuple[Data, Data], names: tuple[str, str]
) -> tuple[float, int, tuple[tuple[float, float], tuple[int, int]], list[str]]:
    """The likelihood ratio, the added parameters, each model's figures, and what is doubtful."""
    gain = 2 * (large.log_likelihood - small.log_likelihood)
    warnings = [
        f"The {name} model did not converge, so the test cannot be trusted. See its warnings."
        for name, fit in zip(names, (small, large), strict=True)
        if not fit.converged
    ]
    warnings += check_design(large, tables[1])  # whose design the tests use
    if small.prior != large.prior:
        warnings.append(
            "The fits have different priors, which distorts the test. Give both the same."
        )
    if gain < -_SHORTFALL:
        warnings.append(
            f"The {names[1]} model's log-likelihood is {-gain / 2:.2f} lower, so the statistic is "
            "taken as 0. A prior can cost that little; otherwise refit it with more starts."
        )
    values = small.log_likelihood, large.log_likelihood
    counts = small.n_parameters, large.n_parameters
    return max(gain, 0.0), counts[1] - counts[0], (values, counts), warnings


def _design_warnings(table: Data, scaling: float) -> Iterator[str]:
    if np.isnan(scaling):
        yield (
            "The data do not pin down the parameters that the general model adds, so the test "
            "cannot be scaled. Refit both models with the default prior."
        )
    if table.design is not None and len(table.design.strata) < _FEW_CLUSTERS:
        yield (
            f"With only {table.design.describe()}, the scaling correction is itself uncertain, and "
            "a p-value near the threshold should not decide the matter."
        )


def _p(value: float) -> str:
    return "< 0.0001" if value < 1e-4 else number(value, 4)
