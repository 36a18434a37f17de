"""Standard errors from the observed information, by the delta method."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fmab_jax.core.params import Factored, Params
from fmab_jax.core.precision import float_type
from fmab_jax.core.prior import penalty_of
from fmab_jax.core.structure import Structure
from fmab_jax.errors import warn
from fmab_jax.estimation import summary
from fmab_jax.estimation.fitting import plan_of
from fmab_jax.estimation.objective import Objective, Sample, sample_of
from fmab_jax.estimation.result import Fit, fitted_data
from fmab_jax.inference.alignment import like_fit

_FLAT = 2.5e-3  # a curvature below this means a standard error above 20 logits
_STEP = 1e-5  # of the central differences through standardisation and rotation


def standard_errors(fit: Fit, *, data: Any = None, sandwich: bool | None = None) -> Params:
    """Standard errors of `fit.params`, shaped like them; 0 for what the model fixes.

    The information is minus the exact Hessian of the objective, prior included. `sandwich` gives
    the robust form H⁻¹ (Σ w² s sᵀ) H⁻¹, and is the default for survey weights. Where the matrix
    is singular, a warning names the parameters involved, and their errors are NaN.

    A loaded model needs the `data` that it was fitted to.
    """
    table, plan = fitted_data(fit, data), plan_of(fit)
    structure, sample = plan.structure, sample_of(table)
    (vector,), free = plan.lanes([fit.params])
    directions = _identified_directions(structure, vector, plan.entries(free)[0])

    def objective(counts: np.ndarray) -> Objective:
        samples, rule = [Sample(sample.patterns, counts)], plan.rule(fit.computation.nodes)
        penalty = penalty_of(fit.prior)
        return Objective(structure, samples, rule, penalty, lanes=1, precision=plan.precision)

    information = -objective(sample.counts).hessian(vector, directions) @ directions.T
    curvatures, axes = np.linalg.eigh((information + information.T) / 2)
    directions = axes.T @ directions
    floor = _FLAT + 10 * np.finfo(float_type(plan.precision)).eps * curvatures.max()
    flat = curvatures < floor

    def reported(vector: np.ndarray) -> np.ndarray:
        return np.concatenate([x.ravel() for x in like_fit(structure.params(vector), fit)])

    slopes = np.array([reported(vector + d) - reported(vector - d) for d in _STEP * directions])
    slopes /= 2 * _STEP
    influence = slopes[~flat] / curvatures[~flat, None]
    survey = table.weight_type == "survey"
    if survey if sandwich is None else sandwich:
        squares = np.bincount(table.row_pattern, table.row_weights**2)[table.counts > 0]
        lane = vector[None], np.zeros(1, int)
        (products,) = objective(squares if survey else sample.counts).information(*lane)
        influence = directions[~flat].T @ influence
        variances = (influence * (products @ influence)).sum(0)
    else:
        variances = (influence * slopes[~flat]).sum(0)
    errors = np.sqrt(np.maximum(variances, 0))
    errors[errors < 1e-8] = 0  # the rounding error of the differences
    errors[np.linalg.norm(slopes[flat], axis=0) / np.sqrt(floor) > errors + 1e-6] = np.nan

    parts = np.split(errors, np.cumsum([x.size for x in fit.params])[:-1])
    result = Params(*(part.reshape(x.shape) for part, x in zip(parts, fit.params, strict=True)))
    for message in (*_singular(fit, result), *doubts_about(fit, result)):
        warn(message)
    return result


def doubts_about(fit: Fit, errors: Params) -> Iterator[str]:
    """Reasons to distrust standard errors, however they were found."""
    if not fit.converged:
        yield "The fit did not converge, so its standard errors are in doubt. Refit it first."
    if fit.free_loadings is None and fit.rotation is None:
        for r in range(fit.factors - 1):
            if abs(fit.params.loadings[r, r]) < 3 * errors.loadings[r, r]:
                yield (
                    f"The item {fit.item_names[r]} hardly loads on F{r + 1}, whose direction it "
                    "fixes, so the errors of loadings, means and covariances mostly reflect an "
                    "unstable rotation. Use `rotate`, or put one item of each factor first."
                )
                return


def _singular(fit: Fit, errors: Params) -> Iterator[str]:
    involved = [
        f"{record['parameter']} of {summary.label(record)}"
        for record in summary.estimates(fit, errors)
        if record["parameter"] in summary.PARAMETERS and np.isnan(record["standard_error"])
    ]
    if involved:
        more = f"; and {len(involved) - 12} more" if len(involved) > 12 else ""
        yield (
            "The information matrix is singular, so these have no standard error (NaN): "
            f"{'; '.join(involved[:12])}{more}. Use "
            f"{'the default prior, or ' if fit.prior is None else ''}fewer components or factors."
        )


def _identified_directions(
    structure: Structure, vector: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Orthonormal rows, one for each free parameter, that span the changes of the model.

    They are the free entries' directions, less those that merely shift or rescale the factors,
    or scale all the weights.
    """
    model, q = structure.unpack(vector), structure.factors
    still = Factored(*map(np.zeros_like, model))
    moves = [still._replace(log_weights=np.ones_like(model.log_weights))]
    for shift in np.eye(q):
        moves.append(still._replace(intercepts=model.loadings @ shift, means=still.means - shift))
    pairs = np.diag_indices(q) if structure.correlated else np.tril_indices(q)
    for r, s in zip(*pairs, strict=True):
        shear = np.outer(np.eye(q)[r], np.eye(q)[s])
        moves.append(
            still._replace(
                loadings=model.loadings @ shear,
                means=-model.means @ shear.T,
                roots=-shear @ model.roots,
            )
        )
    idle = np.array([structure.flatten(move)[free] for move in moves])
    return np.linalg.svd(idle)[2][len(moves) :] @ np.eye(len(vector))[free]
