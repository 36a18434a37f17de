"""`invariance`: whether a scale measures alike in known groups, by ever stricter models."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.files.values import token
from fmab_jax.diagnostics.goodness import GoodnessOfFit, checked_fit
from fmab_jax.diagnostics.saturated import is_normal
from fmab_jax.diagnostics.significance import p_value
from fmab_jax.display import Displayed, Section, number, remark_sections
from fmab_jax.errors import ModelError, warn
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.model.params import Params
from fmab_jax.model.prior import DEFAULT_PRIOR, Prior
from fmab_jax.model.table.parameter_table import Varying
from fmab_jax.options import as_list, choice
from fmab_jax.phrases import listing
from fmab_jax.progress import progress_bar
from fmab_jax.results.fitting import fit_all
from fmab_jax.results.intervals import intervals_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.comparison import compare
from fmab_jax.specification.axis_names import items_of
from fmab_jax.specification.request import Specification
from fmab_jax.uncertainty.information import degrees_of_freedom, standard_errors

if TYPE_CHECKING:
    import pandas as pd

# Each model, with what it makes equal that the one before it did not.
_STEPS = {
    "configural": None,
    "metric": "loadings",
    "scalar": "intercepts",
    "strict": "residual_variances",
}
_WITH_MEANS = ("scalar", "strict")
# The printed tables: each column's heading and decimals.
_FIT = {"parameters": 0, "log_likelihood": 3, "bic": 1, "statistic": 3, "df": 0, "p_value": 4}
_FIT |= {"cfi": 3, "rmsea": 3}
_CHANGES = {"ratio": 3, "ratio_df": 0, "ratio_p_value": 4, "cfi_change": 3, "rmsea_change": 3}
_MEANS = {"difference": 3, "standard_error": 3, "low": 3, "high": 3, "p_value": 4}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Invariance(Displayed):
    """The models of `invariance`, from the freest to the strictest.

    Attributes:
        table: one row a model. `test` names its test of fit, which has `statistic`, `df` and
            `p_value`. `ratio` is the likelihood ratio against the row above, as in `compare`, and
            the changes are from that row too.
        means: each group's factor means less those of the `reference` group, in that group's
            standard deviations, with 95 % intervals. The scalar and the strict model have them.
        fits: each model, by its name.
    """

    known_groups: str
    reference: Any
    table: "pd.DataFrame"
    means: "pd.DataFrame"
    fits: dict[str, Fit]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """One row a model."""
        return self.table.copy()

    def __repr__(self) -> str:
        return f"Invariance(known_groups={self.known_groups!r}, models={list(self.fits)})"

    def _sections(self) -> list[Section]:
        def cells(row: Any, decimals: dict[str, int]) -> list[str]:
            return [number(row[name], digits) for name, digits in decimals.items()]

        test = " or ".join(self.table["test"].unique())
        sections = [
            Section(
                f"Measurement invariance between the groups of {self.known_groups}",
                ("model", "parameters", "logL", "BIC", test, "df", "p", "CFI", "RMSEA"),
                [(name, *cells(row, _FIT)) for name, row in self.table.iterrows()],
            ),
            Section(
                "Each model against the one before",
                ("model", "likelihood ratio", "df", "p", "ΔCFI", "ΔRMSEA"),
                [(name, *cells(row, _CHANGES)) for name, row in self.table[1:].iterrows()],
            ),
        ]
        if len(self.means):
            rows = [
                (row["model"], str(row["group"]), row["factor"], *cells(row, _MEANS))
                for _, row in self.means.iterrows()
            ]
            title = f"Factor means less those of {self.reference}, in its standard deviations"
            header = "model", "group", "factor", "difference", "error", "2.5 %", "97.5 %", "p"
            sections.append(Section(title, header, rows))
        return sections + remark_sections(self.notes, self.warnings)


def invariance(
    data: Any,
    *,
    known_groups: str,
    reference: Any = None,
    model: Any = None,
    factors: Any = 1,
    link: str = "logit",
    free_loadings: Any = None,
    varying: Mapping[str, Any] | None = None,
    factors_on: Any = None,
    items_on: Any = None,
    prior: Prior | None = DEFAULT_PRIOR,
    weights: Any = None,
    starts: int | None = None,
    seed: int = 0,
    quadrature: int | str = "auto",
    precision: str = "auto",
    progress: bool | None = None,
) -> Invariance:
    """Test whether the items measure the factors alike in known groups, and compare their means.

    The configural model gives each group item parameters of its own. The metric model makes the
    loadings equal, the scalar one the intercepts or thresholds too, and with continuous items the
    strict one their residual variances too. The other arguments are those of `fit`.

    Args:
        known_groups: the column of the groups.
        reference: the group with which the others' means are compared; by default the first.
        varying: for partial invariance, a dict from "intercepts", "loadings" or
            "residual_variances" to the items that keep their own in every model.
    """
    import pandas as pd

    specification = Specification.of(locals() | {"varying": None})
    if not as_list(known_groups):
        raise ModelError("invariance compares groups. Name their column with known_groups=.")
    table = table_for(data, specification, {"weights": weights})
    how: dict[str, Any] = {"prior": prior, "starts": starts, "seed": seed}
    how |= {"quadrature": quadrature, "precision": precision}
    if not specification.table(table.coding)[0].factors:
        raise ModelError("invariance needs factors, and factors=0 has none.")
    first = _position(table, reference)
    plans = {
        name: make_plan(table, specification, varying=varies, **how)
        for name, varies in _varying_by_model(table, varying).items()
    }
    fits: dict[str, Fit] = {}
    with progress_bar("Fitting", len(plans), progress) as tick:
        for name, plan in reversed(plans.items()):  # each starts from the stricter one too
            fits = {name: fit_all(plan, [table], [[*fits.values()][:1]])[0]} | fits
            tick(1)
    fits = _distinct(fits)
    checks = {name: checked_fit(fit, table, trusted_only=True) for name, fit in fits.items()}
    tests = {name: compare(fits[name], fits[freer]) for freer, name in pairwise(fits)}
    rows = {name: _figures(fit, checks[name]) for name, fit in fits.items()}
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    for column, field in (("ratio", "statistic"), ("ratio_df", "df"), ("ratio_p_value", "p_value")):
        frame[column] = [math.nan, *(getattr(test, field) for test in tests.values())]
    like = frame["test"] == frame["test"].shift()  # M2 stands in where C2 has no degrees of freedom
    for index in ("cfi", "rmsea"):
        frame[f"{index}_change"] = frame[index].diff().where(like)
    means = [row for name in _WITH_MEANS if name in fits for row in _means(name, fits[name], first)]
    warnings = list(_warnings(table, fits, checks))
    for message in warnings:
        warn(message)
    some = fits["configural"]
    return Invariance(
        known_groups=str(some.known_groups),
        reference=some.component_labels[first],
        table=frame,
        means=pd.DataFrame(means, columns=["model", "group", "factor", *_MEANS]),
        fits=fits,
        notes=tuple(_notes(table, fits, varying)),
        warnings=(*warnings, *dict.fromkeys(x for test in tests.values() for x in test.warnings)),
    )


def _position(table: Data, reference: Any) -> int:
    """Where the `reference` stands among the groups."""
    assert table.coding.groups is not None
    name, levels = table.coding.groups
    labels = [token(level) or str(level) for level in levels]
    label = labels[0] if reference is None else token(reference) or str(reference)
    if label not in labels:
        raise ModelError(f"reference={reference!r} is no group of {name!r}: {listing(labels)}.")
    return labels.index(label)


def _varying_by_model(table: Data, kept: Any) -> dict[str, dict[str, Any]]:
    """The option `varying` of each model. What is `kept` varies in all of them."""
    if not isinstance(kept, Mapping | None):
        raise ModelError(
            "For invariance, varying must name the items that keep their own parameters, such as "
            f"{{'intercepts': ['q3']}}; got {kept!r}."
        )
    kept = {choice("varying", kind, Varying._fields): items for kind, items in (kept or {}).items()}
    ancillary = {item.parameter.varies_with for item in items_of(table.coding) if item.parameter}
    kinds = [kind for kind in Varying._fields if kind in {"intercepts", "loadings", *ancillary}]
    models = {}
    for name, equal in _STEPS.items():
        if equal is None or equal in kinds:
            kinds = [kind for kind in kinds if kind != equal]
            models[name] = kept | dict.fromkeys(kinds, True)
    return models


def _distinct(fits: dict[str, Fit]) -> dict[str, Fit]:
    """Without a model that is no stricter than the one before, as where loadings are fixed."""
    counts = [fit.n_parameters for fit in fits.values()]
    pairs = zip(fits.items(), [math.inf, *counts], strict=False)
    return {name: fit for (name, fit), before in pairs if fit.n_parameters < before}


def _figures(fit: Fit, check: GoodnessOfFit) -> dict[str, Any]:
    name, test, cfi = check.m2_name, check.m2[:3], check.m2.cfi
    if check.chi_squared.statistic >= 0:
        name, test, cfi = "χ²", check.chi_squared, check.cfi
        if fit.survey is not None:
            name, test = "robust χ²", check.robust_chi_squared
    return {
        **{"parameters": fit.n_parameters, "log_likelihood": fit.log_likelihood, "bic": fit.bic},
        **dict(zip(("test", "statistic", "df", "p_value"), (name, *test), strict=True)),
        **{"cfi": cfi, "rmsea": check.rmsea},
    }


def _differences(params: Params, first: int) -> np.ndarray:
    return (params.means - params.means[first]) / np.sqrt(params.covariances[first].diagonal())


def _means(name: str, fit: Fit, first: int) -> Iterator[tuple]:
    """The rows of `Invariance.means`. A factor whose means the model fixes has none."""
    assert fit.data is not None
    function, compared = partial(_differences, first=first), structure_of(fit).free.means
    differences, spread = function(fit.params), intervals_of(fit, standard_errors(fit), function)
    for i, r in np.ndindex(differences.shape):
        if i != first and compared[:, r].any():
            difference, error, low, high = (x[i, r] for x in (differences, *spread))
            p = p_value((difference / error) ** 2, 1, degrees_of_freedom(fit.data))
            names = name, fit.component_labels[i], fit.factor_names[r]
            yield *names, difference, error, low, high, p


def _notes(table: Data, fits: dict[str, Fit], kept: Mapping[str, Any] | None) -> Iterator[str]:
    yield (
        "In a large sample the tests reject trivial differences. By a common rule, a step holds if "
        "CFI falls by less than 0.01 and RMSEA rises by less than 0.015. That rule was made for "
        "continuous items. The means can be compared only if the scalar model holds; `dif` finds "
        "the items that keep it from doing so."
    )
    for kind, items in (kept or {}).items():
        names = "all items" if items is True else listing(as_list(items))
        yield f"Partial invariance: the {kind.replace('_', ' ')} of {names} differ in every model."
    some = fits["configural"]
    for name, equal in _STEPS.items():
        if equal and name not in fits:
            yield f"There is no {name} model: no {equal.replace('_', ' ')} are left to make equal."
    if some.factors > 1 and structure_of(some).exploratory:
        yield (
            "The factors are exploratory, so their means depend on the rotation. Name each "
            "factor's items with factors= to get means that can be reported."
        )
    if some.covariate_names:
        yield "The means and standard deviations are of people with the same covariates."
    if table.is_survey:
        yield "The tests and the errors allow for the survey's weights and design."
        if is_normal(some):
            yield "CFI and RMSEA allow only for Kish's design effect, and not for clusters."
    elif any(item.closed_form for item in some.params.items):
        yield "The tests and errors take continuous answers to be normal."
    if some.prior is not None:
        yield "The estimates are posterior modes. Other programs' figures need prior=None."


def _warnings(table: Data, fits: dict[str, Fit], checks: dict[str, GoodnessOfFit]) -> Iterator[str]:
    """Each warning once, with the models that have it, and why a model has no test of fit."""
    models: dict[str, list[str]] = {}
    for name, fit in fits.items():
        tested = _figures(fit, checks[name])["p_value"] >= 0
        for message in (*fit.warnings, *(() if tested else checks[name].warnings)):
            if message not in table.notes:  # which were issued when the data were prepared
                models.setdefault(message, []).append(name)
    for message, names in models.items():
        yield message if len(names) == len(fits) else f"{', '.join(names).capitalize()}: {message}"
