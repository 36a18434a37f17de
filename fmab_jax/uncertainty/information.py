"""Standard errors from the observed information or the sandwich, by the delta method."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.errors import DataError, warn
from fmab_jax.estimation.sandwich import information_at, score_variance
from fmab_jax.model.items import parameters
from fmab_jax.model.params import EXTREMES, ON_BOUND, Params
from fmab_jax.phrases import plural
from fmab_jax.results.estimates import estimates, kinds, label
from fmab_jax.results.fitted_data import check_design, fitted_data
from fmab_jax.results.intervals import Errors, Linearised, stacked, unstacked
from fmab_jax.results.record import mean_shares, plan_of, structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.summary import FROM_INFORMATION
from fmab_jax.uncertainty.alignment import like_fit

_STEP = 1e-5  # of the central differences through standardisation and rotation, in standard units
_FROM_SCORES = " The information was estimated by the outer products of the scores."


def standard_errors(
    fit: Fit, *, data: Any = None, sandwich: bool | None = None, from_scores: bool = False
) -> Params:
    """Return the standard errors of `fit.params`, shaped like them; 0 for what the model fixes.

    The information H is minus the Hessian of the objective, prior included. `sandwich` gives
    the robust form H⁻¹ V H⁻¹, where V is the variance of the total score. It is the default for
    survey weights, and for clusters and strata, which only it allows for. Where H is singular, a
    warning names the parameters involved, and their errors are NaN.

    `from_scores` estimates H by the outer products of people's scores, as Mplus's MLF does. That
    takes seconds where the Hessian takes minutes, but needs a true model and a large sample.

    `Fit.summary`, `Fit.profiles` and others take the result, and work out from it the errors of
    what they derive. A loaded model needs the `data` that it was fitted to.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> errors = fmab.standard_errors(fit)
        >>> table = fit.to_frame(errors)
    """
    table = fitted_data(fit, data)
    plan, robust = plan_of(fit, table), table.is_survey if sandwich is None else bool(sandwich)
    design_warnings = check_design(fit, table) if robust or sandwich is None else []
    df = degrees_of_freedom(table) if robust else math.inf
    rule = plan.rule(fit.computation.nodes)
    information = information_at(plan, table, fit.params, rule, from_scores=from_scores)
    vector, directions, curvatures, floor = information
    firm = ~information.flat
    if robust:
        influence = directions[firm] / curvatures[firm, None]
        covariance = influence @ score_variance(plan, table, vector, rule) @ influence.T
    else:
        covariance = np.diag(1 / curvatures[firm])

    ends = vector + _STEP * np.concatenate([directions, -directions])
    models = stacked([like_fit(plan.params(end), fit) for end in ends], fit.params)
    method = _method(fit, robust, df) + (_FROM_SCORES if from_scores else "")
    around = fit.params, models, shares_of(models, table), df, method
    errors = Errors.of(
        Linearised(*around, _STEP, ~firm, floor, covariance), replace(fit, data=None).summary
    )
    if fit.survey and fit.survey.design and not robust:
        warn(f"{method} Leave out sandwich=False to allow for it.")
    warn(*design_warnings, *_without_errors(fit, errors), *warnings_about_errors(fit, errors))
    return errors


def degrees_of_freedom(table: Data) -> float:
    """The clusters that hold someone in the analysis, less their strata; infinite with no design.

    Where every stratum has one cluster, they count as one stratum.
    """
    if table.design is None:
        return math.inf
    clusters = np.unique(table.design.clusters[table.row_weights > 0])
    if len(clusters) < 2:
        raise DataError(
            "Everyone is in one cluster, so the data say nothing about how clusters vary. Read "
            "them without cluster=."
        )
    return float(len(clusters) - len(np.unique(table.design.strata[clusters])) or len(clusters) - 1)


def shares_of(models: Params, table: Data) -> np.ndarray | None:
    """The `shares` of stacked models among the people of `table`, if covariates affect them."""
    if models.membership_effects is None:
        return None
    return np.array([mean_shares(model, table) for model in unstacked(models)])


def warnings_about_errors(fit: Fit, errors: Params) -> Iterator[str]:
    """Reasons to distrust standard errors, however they were found."""
    if not fit.converged:
        yield "The fit did not converge, so its standard errors are in doubt. Refit it first."
    if fit.free_loadings is None and fit.rotation is None:
        for r, row in enumerate(structure_of(fit).anchor_rows[: max(fit.factors - 1, 0)]):
            if np.any(abs(fit.params.loadings[..., row, r]) < 3 * errors.loadings[..., row, r]):
                yield (
                    f"The item {fit.row_names[row]} hardly loads on {fit.factor_names[r]}, whose "
                    "direction it fixes, so the errors of loadings, means and covariances mostly "
                    "reflect an unstable rotation. Use `rotate`, or put one item of each factor "
                    "first."
                )
                return


def _method(fit: Fit, robust: bool, df: float) -> str:
    if math.isfinite(df):
        return (
            f"Linearised standard errors and t intervals from the survey design, with "
            f"{plural(df, 'degree')} of freedom."
        )
    if robust:
        return "Standard errors and normal intervals from the sandwich estimator."
    if fit.survey is None:
        return FROM_INFORMATION
    return (
        f"{FROM_INFORMATION} They treat the people as a simple random sample and ignore the "
        f"survey's {'design' if fit.survey.design else 'weighting'}, so they are usually too small."
    )


def _some(names: list[str]) -> str:
    return "; ".join(names[:12]) + (f"; and {len(names) - 12} more" if len(names) > 12 else "")


def _without_errors(fit: Fit, errors: Params) -> Iterator[str]:
    if all(
        np.array_equal(np.isnan(x), np.isnan(getattr(errors, name)))
        for name, x in fit.params._asdict().items()
    ):
        return
    least = {x.name: x.bounds[0] for x in parameters().values() if x.reaches_bound}
    least |= dict.fromkeys(EXTREMES, 0)
    resting: list[str] = []
    involved: list[str] = []
    for record in estimates(fit, errors):
        name = record["parameter"]
        if kinds()[name].field and np.isnan(record["standard_error"]):
            rests = record["estimate"] < least.get(name, -math.inf) + ON_BOUND
            (resting if rests else involved).append(
                " of ".join(filter(None, [name.replace("_", " "), label(record)]))
            )
    if resting:
        yield (
            "These estimates rest on their lower bound, so they have no standard error (NaN), and "
            f"the other errors take them as fixed: {_some(resting)}. Use the default prior, or "
            "`bootstrap`."
        )
    if involved:
        yield (
            "The information matrix is singular, so these have no standard error (NaN): "
            f"{_some(involved)}. Use "
            f"{'the default prior, or ' if fit.prior is None else ''}fewer components or factors."
        )
