"""The records that the three-step methods return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.diagnostics.significance import printed_header, printed_test
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.results.estimates import component_name
from fmab_jax.results.intervals import critical

if TYPE_CHECKING:
    import pandas as pd

_METHODS = {"ml": "three-step ML", "bch": "BCH", "naive": "uncorrected"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _ThreeStep(Displayed):
    method: str
    component_labels: tuple[Any, ...]  # those of the fit
    terms: tuple[str, ...]  # a number's name, or "name[level]"
    standard_errors: np.ndarray  # (terms, k)
    tests: "pd.DataFrame"  # a Wald test for each variable: n, statistic, df, p_value
    classification: np.ndarray  # (k, k): [s, t] is P(assigned to s | belongs to t)
    first_step_uncertainty: bool  # whether the standard errors include that of the fit
    design_df: float  # of the survey's design, which turns the Wald tests into F; else infinite
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(method={self.method!r}, terms={self.terms})"

    def _frame(self, estimates: np.ndarray, level: float) -> "pd.DataFrame":
        import pandas as pd

        margins = critical(level, self.design_df) * self.standard_errors
        columns = {
            "term": np.repeat(self.terms, estimates.shape[1]),
            "component": np.tile(self.component_labels, len(self.terms)),
            "estimate": estimates,
            "standard_error": self.standard_errors,
            "low": estimates - margins,
            "high": estimates + margins,
        }
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def _closing(self, hypothesis: str) -> list[Section]:
        rows = [
            (str(name), f"{n:,.0f}", *printed_test(statistic, df, self.design_df))
            for name, n, statistic, df, _ in self.tests.itertuples()
        ]
        return [
            Section(
                f"Wald tests of {hypothesis}", ("", "n", *printed_header(self.design_df)), rows
            ),
            *remark_sections(self.notes, self.warnings),
        ]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MembershipCovariates(_ThreeStep):
    """This is a multinomial logit: log P(t | x)/P(`reference` | x) = x · `coefficients`[:, t]."""

    reference: int  # its position among the components
    coefficients: np.ndarray  # (terms, k), zero in the reference's column
    covariance: np.ndarray  # (terms, k, terms, k)

    def to_frame(self, *, level: float = 0.95) -> "pd.DataFrame":
        """Return a row for each coefficient, with its interval, p-value and odds ratio."""
        frame = self._frame(self.coefficients, level)
        others = frame["component"] != self.component_labels[self.reference]
        frame = frame[others].reset_index(drop=True)
        with np.errstate(over="ignore"):
            return _with_p_values(frame, self.design_df).assign(
                odds_ratio=np.exp(frame["estimate"])
            )

    def _sections(self) -> list[Section]:
        rows = [
            (term, str(component), *(f"{x:.4g}" for x in values), number(p_value, 4))
            for term, component, *values, p_value, _ in self.to_frame().to_numpy()
        ]
        with np.errstate(over="ignore"):
            ratios = [
                (term, str(component), *(f"{x:.4g}" for x in np.exp([estimate, low, high])))
                for term, component, estimate, _, low, high, *_ in self.to_frame().to_numpy()
            ][len(self.component_labels) - 1 :]  # an intercept is no ratio
        against = component_name(self.component_labels[self.reference])
        title = f"Log-odds of membership against {against}"
        header = ("", "component", "estimate", "s.e.", "2.5 %", "97.5 %", "p")
        table = Section(f"{title} ({_METHODS[self.method]})", header, rows)
        header_of_ratios = ("", "component", "odds ratio", "2.5 %", "97.5 %")
        odds = Section(
            f"Odds ratios against {against}, for one unit more", header_of_ratios, ratios
        )
        return [table, odds, *self._closing("no effect")]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DistalOutcomes(_ThreeStep):
    """This holds each component's mean of each outcome, or its share in each category of one."""

    means: np.ndarray  # (terms, k)
    covariances: np.ndarray  # (terms, k, k), between the components' means of one term
    _effects: tuple[tuple[str, str, float, float], ...] = ()

    def effects(self) -> "pd.DataFrame":
        """Return a row for each effect of a covariate on an outcome, within the components."""
        import pandas as pd

        names = ["term", "covariate", "estimate", "standard_error"]
        frame = pd.DataFrame(list(self._effects), columns=names)
        return _with_p_values(frame.astype(dict.fromkeys(names[2:], float)), self.design_df)

    def to_frame(self, *, level: float = 0.95) -> "pd.DataFrame":
        """Return a row for each mean, with its interval."""
        return self._frame(self.means, level)

    def differences(self) -> "pd.DataFrame":
        """Return each component's mean less each earlier one's, with unadjusted p-values."""
        import pandas as pd

        later, earlier = np.tril_indices(self.means.shape[1], -1)
        contrasts = np.eye(self.means.shape[1])[later] - np.eye(self.means.shape[1])[earlier]
        variances = ((contrasts @ self.covariances) * contrasts).sum(2)
        columns = {
            "term": np.repeat(self.terms, len(later)),
            "component": np.tile(np.take(self.component_labels, later), len(self.terms)),
            "against": np.tile(np.take(self.component_labels, earlier), len(self.terms)),
            "estimate": (self.means @ contrasts.T).ravel(),
            "standard_error": np.sqrt(variances.clip(0)).ravel(),
        }
        return _with_p_values(pd.DataFrame(columns), self.design_df)

    def _sections(self) -> list[Section]:
        rows = [
            (term, *(f"{mean:.5g} ({error:.3g})" for mean, error in zip(*fields, strict=True)))
            for term, *fields in zip(self.terms, self.means, self.standard_errors, strict=True)
        ]
        header = ("", *map(component_name, self.component_labels))
        title = f"Means and shares, with standard errors ({_METHODS[self.method]})"
        tables = [Section(title, header, rows)]
        if self._effects:
            slopes = [
                (f"{term} on {covariate}", f"{estimate:.4g}", f"{error:.4g}", number(p_value, 4))
                for term, covariate, estimate, error, p_value in self.effects().to_numpy()
            ]
            tables.append(
                Section("Effects of the covariates", ("", "estimate", "s.e.", "p"), slopes)
            )
        return [*tables, *self._closing("no difference between components")]


def _with_p_values(frame: "pd.DataFrame", design_df: float) -> "pd.DataFrame":
    from scipy.special import stdtr

    z = frame["estimate"].abs() / frame["standard_error"].clip(1e-150)
    return frame.assign(p_value=2 * stdtr(design_df, -z))
