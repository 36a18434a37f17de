"""The Wald test of restrictions on a fit's labelled parameters."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.diagnostics.significance import p_value
from fmab_jax.display import Displayed, Section, number
from fmab_jax.errors import ModelError
from fmab_jax.model.params import Params
from fmab_jax.results.defined_parameters import named_values
from fmab_jax.results.intervals import required_variation, unstacked
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.specification import rows as ops
from fmab_jax.specification.expressions import evaluate, names_in
from fmab_jax.specification.text.tokens import joined, split, statements_in
from fmab_jax.uncertainty.information import standard_errors

if TYPE_CHECKING:
    import pandas as pd

_NO_VARIATION = 1e-8  # a standard error, beside the size of the restriction's two sides
_DEPENDENT = 1e-9  # an eigenvalue of the restrictions' correlations
_CONTRADICTION = 1e-3  # in standard errors


@dataclass(frozen=True, eq=False, repr=False)
class WaldTest(Displayed):
    """This is the result of `wald_test`. A small p-value speaks against the restrictions."""

    statistic: float
    df: int  # the number of independent restrictions
    p_value: float
    design_df: float  # the clusters less the strata; infinite without a survey's design
    restrictions: tuple[str, ...]
    differences: np.ndarray  # each left side less its right side
    standard_errors: np.ndarray  # of those
    method: str  # how the errors were found

    def to_frame(self) -> "pd.DataFrame":
        """Return the test as one row."""
        import pandas as pd

        return pd.DataFrame([{x: getattr(self, x) for x in ("statistic", "df", "p_value")}])

    def __repr__(self) -> str:
        return f"WaldTest(statistic={self.statistic:.3f}, df={self.df}, p_value={self.p_value:.3g})"

    def _sections(self) -> list[Section]:
        each_one = zip(self.restrictions, self.differences, self.standard_errors, strict=True)
        rows = [[text, f"{x:z.4g}", f"{error:.4g}"] for text, x, error in each_one]
        p = "< 0.001" if self.p_value < 0.001 else number(self.p_value)
        lines = [self.method, "A small p-value speaks against the restrictions."]
        if math.isfinite(self.design_df):
            lines.append(
                f"To allow for the survey's design, the p-value is from the F distribution with "
                f"{self.df} and {self.design_df - self.df + 1:,.0f} degrees of freedom."
            )
        test = [["all together", number(self.statistic), str(self.df), p]]
        return [
            Section("Wald test", ["restriction", "difference", "SE"], rows),
            Section("", ["", "statistic", "df", "p-value"], test, lines),
        ]


def wald_test(
    fit: Fit, restrictions: str | Iterable[str], uncertainty: Any = None, *, data: Any = None
) -> WaldTest:
    """Test restrictions on parameters together, without fitting the restricted model.

    With a survey's design of d degrees of freedom, the statistic W of r restrictions is referred,
    as W (d − r + 1) / (d r), to the F distribution with r and d − r + 1 (Korn and Graubard).

    Args:
        fit: a model whose text or table has labels.
        restrictions: such as "a == b == c; d == 2*e", or a list. Each side may be any smooth
            function of the labels and of the parameters that := defines.
        uncertainty: what `standard_errors` or `bootstrap` returned. By default it is the former,
            which allows for survey weights and a design.
        data: the data that it was fitted to, if the model has been loaded.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.bfi(), model="neuroticism =~ N1 + a*N2 + b*N3 + N4")
        >>> p_value = fmab.wald_test(fit, "a == b").p_value
    """
    structure_of(fit)
    pairs = _sides(restrictions)
    texts = tuple(f"{left} == {right}" for left, right in pairs)
    if not named_values(fit._rows()):
        raise ModelError(
            "The model has no labels to test. Add some to the text `fit.model`, as in "
            "'f =~ x1 + a*x2 + b*x3', and fit that as model=."
        )

    def sides(params: Params) -> np.ndarray:
        values = named_values(fit._rows(params))
        return np.array([[evaluate(side, values) for side in pair] for pair in pairs]).T

    left, right = sides(fit.params)
    uncertainty = standard_errors(fit, data=data) if uncertainty is None else uncertainty
    variation = required_variation(fit, uncertainty)
    around = np.array([np.subtract(*sides(model)) for model in unstacked(variation.models)])
    differences = left - right
    errors = variation.intervals(differences, around).standard_error
    for text, error, size in zip(texts, errors, abs(left) + abs(right), strict=True):
        _check_testable(text, error, size)
    correlations = variation.covariance_of(around) / np.outer(errors, errors)
    statistic, df = _quadratic_form(differences / errors, correlations)
    if df > variation.df:
        raise ModelError(
            f"The survey's design has {variation.df:.0f} degrees of freedom, too few to test {df} "
            "restrictions. Test fewer at once."
        )
    tail = p_value(statistic, df, variation.df)
    return WaldTest(statistic, df, tail, variation.df, texts, differences, errors, variation.method)


def _sides(restrictions: Any) -> list[tuple[str, str]]:
    several = isinstance(restrictions, Iterable) and not isinstance(restrictions, str)
    lines = list(restrictions) if several else [restrictions]
    if not all(isinstance(line, str) for line in lines):
        raise ModelError(f"restrictions must be text, such as 'a == b'; got {restrictions!r}.")
    pairs: list[tuple[str, str]] = []
    for tokens in statements_in("\n".join(lines))[0]:
        if {token.text for token in tokens if token.kind == "operator"} != {ops.EQUAL}:
            raise ModelError(
                f"{joined(tokens)!r} is no restriction like 'a == b'. Inequalities cannot be "
                "tested, and a new name is defined in the model's text."
            )
        pairs += pairwise(map(joined, split(tokens, ops.EQUAL)))
    if not any(names_in(side) for pair in pairs for side in pair):
        raise ModelError("Give a restriction on the model's labels, such as 'a == b'.")
    return pairs


def _check_testable(text: str, error: float, size: float) -> None:
    if not math.isfinite(error + size):
        raise ModelError(
            f"{text!r} cannot be tested: near the estimates it is not defined, or the data do not "
            "determine it. Leave it out."
        )
    if error <= _NO_VARIATION * size:
        raise ModelError(
            f"{text!r} cannot be tested, because the model already fixes the difference of its "
            "sides. Free those parameters, or leave it out."
        )


def _quadratic_form(z: np.ndarray, correlations: np.ndarray) -> tuple[float, int]:
    """zᵀR⁻z and the rank of R. A restriction that follows from others adds to neither."""
    sizes, axes = np.linalg.eigh(correlations)
    kept, along = sizes > _DEPENDENT, axes.T @ z
    if (abs(along[~kept]) > _CONTRADICTION).any():
        raise ModelError(
            "The restrictions cannot be tested together: they contradict one another or the "
            "model, or they outnumber the clusters or the resamples. Test fewer at once."
        )
    return float((along[kept] ** 2 / sizes[kept]).sum()), int(kept.sum())
