"""Who is in each component, and what follows from it: the bias-corrected three-step methods.

Step one is the fit. Step two assigns each person to a component. Step three relates the assignment
to other variables, allowing for the matrix D of P(assigned to s | belongs to t). Vermunt's ML takes
the assignment for one fallible indicator of the component. BCH (Bolck, Croon and Hagenaars) counts
a person assigned to s in every component t, with the weight D⁻¹[t, s].
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.coding.response_patterns import answered
from fmab_jax.data.survey.background_variables import Variable, variable_warnings, variables
from fmab_jax.diagnostics.significance import p_value
from fmab_jax.errors import DataError, ModelError, warn
from fmab_jax.interpretation.assignment import Assignment, assign, error_matrix, shares_of
from fmab_jax.interpretation.membership_logit import Design, Logit, design_of
from fmab_jax.interpretation.three_step_results import DistalOutcomes, MembershipCovariates
from fmab_jax.options import choice, whole_number
from fmab_jax.phrases import listing
from fmab_jax.results.estimates import component_name
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import is_labelled
from fmab_jax.uncertainty.information import degrees_of_freedom

_ON_COVARIATES = (
    "This assumes that the covariates bear on the answers only through the component, and not on "
    "the factors or the items within it."
)
_ON_OUTCOMES = "This assumes that within a component the variables are unrelated to the answers."


def membership_covariates(
    fit: Fit,
    covariates: Any,
    *,
    data: Any = None,
    method: str = "ml",
    reference: int | str = 0,
    first_step_uncertainty: bool = True,
) -> MembershipCovariates:
    """Regress component membership on covariates, by a multinomial logit.

    The covariates are assumed to bear on the answers only through the component. One that also
    shifts the factors within a component breaks that, and its effect is then overstated or masked.

    Args:
        covariates: names of columns in `Data.background`, a frame or an array. Text and
            categorical columns are compared with their first level. A row that lacks any
            covariate is left out.
        data: the answers; by default those that were fitted.
        method: "ml" (Vermunt), "bch", or "naive", which takes the assignments for the truth.
        reference: the component that the others are compared with: its number from 0, or as
            text its label.
        first_step_uncertainty: False takes the fit and its error rates as known, as Mplus's
            `R3STEP` does, which makes the standard errors too small.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression(), factors=0, components=2)
        >>> odds = fmab.membership_covariates(fit, ["anger", "gender"]).to_frame()
    """
    table, method = data_of(fit, data), choice("method", method, ("ml", "bch", "naive"))
    k = fit.components
    if is_labelled(fit) and isinstance(reference, str):
        reference = fit.component_labels.index(choice("reference", reference, fit.component_labels))
    if (reference := whole_number("reference", reference, least=0)) >= k:
        raise ModelError(f"reference must be a component from 0 to {k - 1}; got {reference}.")
    columns = variables(covariates, table, "covariates")
    assignment = assign(fit, table, corrected=method != "naive", known=not first_step_uncertainty)
    design_df = degrees_of_freedom(table)
    rows, left_out = _usable(assignment, columns)
    weights = table.row_weights[rows]
    design = design_of(columns, rows, weights)

    others = np.delete(np.eye(k), reference, axis=0)
    logit = Logit(design, weights, assignment.components[rows], others, method)
    solution, slope = logit.solve(assignment.table)
    standard_covariance = assignment.covariance(rows, partial(logit.scores, solution), slope)
    expand = np.kron(design.to_raw, others.T)
    coefficients = (expand @ solution).reshape(-1, k)
    covariance = expand @ standard_covariance @ expand.T
    tests = {}
    for position, column in enumerate(columns):
        contrasts = np.eye(len(solution))[np.repeat(design.owners == position, k - 1)]
        tests[column.name] = (
            weights.sum(),
            *_wald(contrasts, solution, standard_covariance, design_df),
        )
    warnings = [x for column in columns for x in _uneven_gaps(table, rows, column)]
    warnings += [x for column in columns for x in variable_warnings(column, table, rows)]
    result = MembershipCovariates(
        **_common(
            fit, assignment, method, tests, [*left_out, *design.notes, _ON_COVARIATES], warnings
        ),
        terms=design.terms,
        reference=reference,
        coefficients=coefficients,
        standard_errors=np.sqrt(covariance.diagonal()).reshape(-1, k),
        covariance=covariance.reshape(2 * coefficients.shape),
    )
    warn(*result.warnings)
    return result


def distal_outcomes(
    fit: Fit,
    outcomes: Any,
    *,
    covariates: Any = None,
    data: Any = None,
    method: str = "bch",
    first_step_uncertainty: bool = True,
) -> DistalOutcomes:
    """Estimate each component's mean of other variables, whatever their distribution.

    An outcome is assumed to be unrelated to the answers within a component.

    Args:
        outcomes: names of columns in `Data.background`, a frame or an array. Text and categorical
            columns give each category's share. Each outcome uses all the rows that have it.
        covariates: variables to adjust for, given in the same way. Each has one linear effect in
            all components, and the means are those at the covariates' means.
        data: the answers; by default those that were fitted.
        method: "bch", or "naive", which takes the assignments for the truth.
        first_step_uncertainty: False takes the fit and its error rates as known.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression(), factors=0, components=2)
        >>> means = fmab.distal_outcomes(fit, "anger").to_frame()
    """
    table, method = data_of(fit, data), choice("method", method, ("bch", "naive"))
    columns, k = variables(outcomes, table, "outcomes"), fit.components
    controls = [] if covariates is None else variables(covariates, table, "covariates")
    if both := {c.name for c in columns} & {c.name for c in controls}:
        raise DataError(f"{listing(sorted(both))} cannot be both an outcome and a covariate.")
    assignment = assign(fit, table, corrected=method != "naive", known=not first_step_uncertainty)
    design_df = degrees_of_freedom(table)
    terms, means, covariances, tests, notes, warnings = [], [], [], {}, [], []
    effects: list[tuple[str, str, float, float]] = []
    for column in columns:
        rows, left_out = _usable(assignment, [column, *controls])
        levels, values = column.columns(rows)
        design = design_of(controls, rows, table.row_weights[rows])
        estimates, covariance = _regression(assignment, rows, values, design, method, column.name)
        centres, covariance, errors = (
            estimates[:, :k],
            covariance[:, :k, :, :k].reshape(len(estimates) * k, -1),
            np.sqrt(np.einsum("asas->as", covariance).clip(0)),
        )
        # Shares sum to one, so the first category adds nothing to the test.
        contrasts = np.kron(np.eye(len(centres))[bool(levels) :], np.diff(np.eye(k), axis=0))
        tests[column.name] = (
            table.row_weights[rows].sum(),
            *_wald(contrasts, centres, covariance, design_df),
        )
        terms += (names := [f"{column.name}[{level}]" for level in levels] or [column.name])
        effects += [
            (names[a], design.terms[1 + c], estimates[a, k + c], errors[a, k + c])
            for a, c in np.ndindex(estimates[:, k:].shape)
        ]
        means.append(centres)
        covariances.append(np.einsum("asat->ast", covariance.reshape(2 * centres.shape)))
        notes += [*left_out, *design.notes]
        for used in (column, *controls):
            warnings += _uneven_gaps(table, rows, used) + variable_warnings(used, table, rows)
        slack = 1e-9 * np.ptp(values)
        if centres.min() < values.min() - slack or centres.max() > values.max() + slack:
            warnings.append(
                f"A corrected mean of {column.name!r} lies outside the range of its values. Either "
                "it is near the edge and the sample is small, or the outcome also follows the "
                "factors within components. Merge rare categories, and compare method='naive'."
            )
    if controls:
        notes.append(
            f"Means are adjusted for {listing(c.name for c in controls)}, by linear effects that "
            "the components share, and hold at the means of those covariates."
        )
    stacked = np.concatenate(covariances)
    result = DistalOutcomes(
        **_common(fit, assignment, method, tests, [*notes, _ON_OUTCOMES], warnings),
        terms=tuple(terms),
        means=np.concatenate(means),
        standard_errors=np.sqrt(stacked.diagonal(axis1=1, axis2=2)),
        covariances=stacked,
        _effects=tuple(effects),
    )
    warn(*result.warnings)
    return result


def _regression(
    assignment: Assignment,
    rows: np.ndarray,
    values: np.ndarray,
    design: Design,
    method: str,
    name: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, in which each person counts in every component with their share in it.

    Returns each column's k means followed by its slopes, and the covariance of them all.
    """
    assigned, weights = assignment.components[rows], assignment.data.row_weights[rows]
    shares, x = shares_of(assignment.table, method)[assigned], design.matrix[:, 1:]
    sizes, crossed, k = weights @ shares, (shares.T * weights) @ x, len(assignment.table)
    products = np.block([[np.diag(sizes), crossed], [crossed.T, (x.T * weights) @ x]])
    if sizes.min() <= 0:
        empty = component_name(assignment.labels[sizes.argmin()])
        raise DataError(
            f"Among the people who have {name!r}, {empty} is estimated to be empty. Leave that "
            "outcome out, or use fewer components."
        )
    if x.size and np.linalg.eigvalsh(products / weights.sum())[0] < 1e-9:
        raise DataError(
            f"The covariates all but determine the component, so {name!r} cannot be adjusted for "
            "them. Leave out the covariate that differs most between the components."
        )
    estimates = np.linalg.solve(products, (np.hstack([shares, x]).T * weights) @ values).T
    residuals = (values - x @ estimates[:, k:].T)[:, :, None] - estimates[:, :k]

    def terms(table: np.ndarray) -> np.ndarray:
        weighted = residuals * shares_of(table, method)[assigned, None]
        return np.dstack([weighted, weighted.sum(2, keepdims=True) * x[:, None]]).reshape(
            len(values), -1
        )

    covariance = assignment.covariance(rows, terms, np.kron(np.eye(len(estimates)), products))
    units = np.append(np.ones(k), design.to_raw.diagonal()[1:])
    return estimates * units, covariance.reshape(2 * estimates.shape) * units[:, None, None] * units


def _usable(assignment: Assignment, columns: Sequence[Variable]) -> tuple[np.ndarray, list[str]]:
    """The rows that have weight and all of `columns`, and a note on the people left out."""
    weights = assignment.data.row_weights
    gaps = np.isnan([column.values for column in columns]) & (weights > 0)
    rows = np.flatnonzero((weights > 0) & ~gaps.any(0))
    lacking = " or ".join(repr(c.name) for c, gap in zip(columns, gaps, strict=True) if gap.any())
    absent = np.setdiff1d(np.arange(len(assignment.table)), assignment.components[rows])
    if len(absent):
        label = assignment.labels[absent[0]]
        who = f"Everyone assigned to {component_name(label)}" if len(rows) else "Everyone"
        raise DataError(f"{who} lacks {lacking}, so the components cannot be compared.")
    note = f"Left out for lack of {lacking}: {weights @ gaps.any(0):,.0f} of {weights.sum():,.0f}."
    return rows, [note] if lacking else []


def _uneven_gaps(data: Data, rows: np.ndarray, column: Variable) -> list[str]:
    """People who answer less are misassigned more, and one set of error rates cannot show that."""
    what, gaps = "missing answers", (~answered(data.patterns)).sum(1)
    if data.groups is not None:  # only those without a label can be misassigned
        what, gaps = "blank group labels", 1 * (data.groups < 0)
    gaps, weights = gaps[data.row_pattern[rows]], data.row_weights[rows]
    if not np.ptp(gaps):
        return []
    covariance = np.cov(gaps, column.columns(rows)[1].T, aweights=weights, ddof=0)
    correlation = np.abs(
        covariance[0, 1:] / np.sqrt(covariance[0, 0] * covariance.diagonal()[1:])
    ).max()
    if correlation < max(0.1, 4 / np.sqrt(weights.sum())):
        return []
    return [
        f"The number of {what} varies with {column.name!r} (|r| = {correlation:.2f}), so "
        "the errors of assignment may too, and can pass for an effect. Compare with a fit to the "
        "rows, or the items, that have no gaps."
    ]


def _wald(
    contrasts: np.ndarray, estimates: np.ndarray, covariance: np.ndarray, design_df: float
) -> tuple[float, int, float]:
    """The test that all `contrasts` of the estimates are zero."""
    gaps, variance = contrasts @ estimates.ravel(), contrasts @ covariance @ contrasts.T
    floor = 1e-12 * variance.diagonal().max() + 1e-100  # an outcome may not vary within components
    statistic = max(gaps @ np.linalg.solve(variance + floor * np.eye(len(gaps)), gaps), 0.0)
    tail = p_value(statistic, len(gaps), design_df)
    return np.nan if np.isnan(tail) else statistic, len(gaps), tail


def _common(
    fit: Fit,
    assignment: Assignment,
    method: str,
    tests: dict[str, tuple[float, float, int, float]],
    notes: list[str],
    warnings: list[str],
) -> dict[str, Any]:
    """The fields that both results have."""
    import pandas as pd

    if method == "naive":
        errors = "take the assignments for the truth, as do the estimates, which that biases"
    elif assignment.influence is None:
        errors = "take the fitted model and the error rates as known, so they are on the small side"
    elif assignment.first_step:
        errors = "include the uncertainty of the fitted model and of the error rates"
    else:
        errors = "take the model's parameters as known, because it was not fitted to these data"
    frame = pd.DataFrame(list(tests.values()), list(tests), ["n", "statistic", "df", "p_value"])
    return {
        "method": method,
        "component_labels": assignment.labels,
        "design_df": degrees_of_freedom(assignment.data),
        "tests": frame.rename_axis("variable"),
        "classification": error_matrix(assignment.table),
        "first_step_uncertainty": assignment.first_step,
        "notes": (
            *dict.fromkeys(notes),
            *_about(fit, assignment.data, method),
            f"Standard errors {errors}.",
        ),
        "warnings": (*assignment.warnings, *dict.fromkeys(warnings)),
    }


def _about(fit: Fit, data: Data, method: str) -> list[str]:
    notes, used = [], data.counts > 0
    if data.weight_type == "count":
        notes.append("Each row stands for as many people as its count.")
    if data.weight_type == "survey":
        unknown = "; strata and clusters are not known here" if data.design is None else ""
        notes.append(f"Survey weights enter every step and every count{unknown}.")
    if (design := data.design) is not None:
        lonely = ""
        if design.lonely:
            lonely = " A stratum's only cluster is measured from the mean of all."
        notes.append(
            f"Standard errors are linearised over {design.describe()}, and intervals and tests "
            f"allow for its {degrees_of_freedom(data):,.0f} degrees of freedom.{lonely}"
        )
    if fit.membership_on:
        notes.append(
            "People are assigned by their answers alone, without the model's covariates. Rows "
            "that lack one of those are left out."
        )
    if data.groups is not None:
        notes.append("People who have a group's label are assigned to that group.")
    elif method != "naive" and not answered(data.patterns[used]).all():
        notes.append("People with missing answers share one set of error rates with the others.")
    return notes
