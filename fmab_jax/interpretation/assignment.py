"""Step two of the three-step methods: assign people, and say how often that goes wrong.

All that step three needs of the model is the table of assigned against true components. That table
is itself an estimate, so each person's influence on it is kept for the standard errors.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.errors import ModelError
from fmab_jax.estimation.sandwich import design_variance, information_at
from fmab_jax.model.params import Params
from fmab_jax.model.table.parts import refuse
from fmab_jax.phrases import listing
from fmab_jax.results.estimates import component_name
from fmab_jax.results.fitted_data import check_design, is_fitted_to
from fmab_jax.results.record import plan_of, structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of
from fmab_jax.runtime.precision import float_type, resolve

_WEAK = 0.5  # the smallest singular value of the error matrix; 1 is perfect assignment


class Assignment(NamedTuple):
    """Everyone's most probable component, and the errors of that rule."""

    data: Data
    labels: tuple[Any, ...]  # of the components
    components: np.ndarray  # (n_rows,)
    table: np.ndarray  # (k, k): people assigned to s who belong to t
    influence: np.ndarray | None  # (patterns, k²): what one person adds to `table`
    first_step: bool  # whether `influence` includes the person's pull on the fitted parameters
    warnings: tuple[str, ...]

    def covariance(
        self, rows: np.ndarray, terms: Callable[[np.ndarray], np.ndarray], slope: np.ndarray
    ) -> np.ndarray:
        """The sandwich covariance of estimates that solve Σ weight · `terms(table)` = 0.

        `terms` has a row for each of `rows`, and `slope` is minus that sum's Jacobian. People
        outside `rows` still count, through their influence on the table.
        """
        weights = self.data.row_weights
        pulls = np.zeros((len(weights), len(slope)))
        pulls[rows] = terms(self.table)
        if self.influence is not None:
            step = 1e-6 * self.table.sum(0).min()
            changes = [
                weights[rows] @ (terms(self.table + move) - terms(self.table - move)) / (2 * step)
                for move in step * np.eye(self.table.size).reshape(-1, *self.table.shape)
            ]
            pulls += (self.influence @ np.array(changes))[self.data.row_pattern]
        pulls = np.linalg.solve(slope, pulls.T)
        if self.data.design is not None:
            return design_variance(self.data.design, weights, pulls.T.__getitem__)
        return (pulls * (weights**2 if self.data.weight_type == "survey" else weights)) @ pulls.T


def error_matrix(table: np.ndarray) -> np.ndarray:
    """(k, k): [s, t] is P(assigned to s | belongs to t)."""
    return table / table.sum(0)


def shares_of(table: np.ndarray, method: str) -> np.ndarray:
    """(k, k): how much a person assigned to s counts in t. BCH's weights can be negative."""
    return np.linalg.inv(error_matrix(table)).T if method == "bch" else np.eye(len(table))


def assign(fit: Fit, data: Data, *, corrected: bool, known: bool = False) -> Assignment:
    """Modal assignment. Step three takes it for the truth unless it is `corrected`, and the table
    for exact if that is `known`.
    """
    _check_model(fit)
    warnings = check_design(fit, data)
    scored, labels = posterior_of(fit, data), fit.component_labels
    memberships = np.nan_to_num(scored.memberships)  # a row that lacks a covariate has no weight
    modes = (_from_answers(fit, data) if fit.membership_on else memberships).argmax(1)
    assigned = np.eye(fit.components)[modes]
    table, components = (assigned.T * data.counts) @ memberships, modes[data.row_pattern]
    if len(empty := np.flatnonzero(table.sum(1) == 0)):
        raise ModelError(
            f"Nobody is assigned to {', '.join(component_name(labels[i]) for i in empty)}, so "
            "nothing can be learned about its members. Use fewer components."
        )
    if not corrected:
        return Assignment(data, labels, components, table, None, False, tuple(warnings))

    strength = np.linalg.svd(error_matrix(table), compute_uv=False)[-1]
    if strength < 1e-6:
        raise ModelError("The answers cannot tell the components apart. Use fewer components.")
    if strength < _WEAK:
        warnings.append(
            "The components overlap heavily (the worst is recognised in "
            f"{error_matrix(table).diagonal().min():.0%} of its members), so the correction is "
            "large and leans on the model being right. Compare with fewer components."
        )
    if known:
        return Assignment(data, labels, components, table, None, False, tuple(warnings))
    influence = (assigned[:, :, None] * memberships[:, None, :]).reshape(len(modes), -1)
    first_step = is_fitted_to(fit, data, scored)
    in_doubt = data.groups is None or (data.groups[data.counts > 0] < 0).any()
    if first_step and in_doubt:
        through_fit, firm = _influence_through_fit(fit, data, assigned)
        influence += through_fit
        if not (firm and fit.converged):
            warnings.append(
                "The fit is not at a clear maximum, so the standard errors miss part of its "
                "uncertainty. Use the default prior, more starts or a smaller model."
            )
    return Assignment(data, labels, components, table, influence, first_step, tuple(warnings))


def _check_model(fit: Fit) -> None:
    refuse(structure_of(fit), "A three-step method", "within", "floor", "ceiling")
    if fit.components < 2:
        raise ModelError("The model has one component, so there are no groups to compare.")
    direct = [name for covariates in fit.items_on.values() for name in covariates]
    for option, names in (("factors_on", fit.factors_on), ("items_on", direct)):
        if names:
            raise ModelError(
                f"The three-step methods cannot serve a model with {option}: errors of assignment "
                f"then depend on {listing(dict.fromkeys(names))}, and they allow for one set of "
                f"error rates. Put the variables in membership_on, or fit without {option}."
            )


def _from_answers(fit: Fit, data: Data) -> np.ndarray:
    """Memberships without the covariates, so that errors of assignment do not depend on them."""
    effects = np.zeros_like(fit.params.membership_effects)
    blind = fit.params._replace(weights=fit.shares, membership_effects=effects)
    return np.nan_to_num(posterior_of(replace(fit, params=blind), data).memberships)


def _influence_through_fit(fit: Fit, data: Data, assigned: np.ndarray) -> tuple[np.ndarray, bool]:
    """What one person adds to the table by moving the estimates, and whether those are all firm.

    Along each axis of the information that is score / curvature · the table's slope. Both slopes
    are differences of posteriors, which need no program of their own. The assignments are held
    fixed: the correction is consistent for any rule, so a small change of it has no effect.
    """
    plan = plan_of(fit, data)
    information = information_at(plan, data, fit.params, plan.rule(fit.computation.nodes))
    step, firm = 10 * np.sqrt(np.finfo(float_type(resolve("auto"))).eps), ~information.flat
    unrotated, weighted = replace(fit, rotation=None), assigned.T * data.counts

    def at(params: Params) -> tuple[np.ndarray, np.ndarray]:
        scored = posterior_of(replace(unrotated, params=params), data)
        return np.nan_to_num(scored.log_probabilities), weighted @ np.nan_to_num(scored.memberships)

    logs, table = at(plan.params(information.vector))
    influence = np.zeros((len(logs), table.size))
    for axis, curvature in zip(
        information.directions[firm], information.curvatures[firm], strict=True
    ):
        new_logs, new_table = at(plan.params(information.vector + step * axis))
        influence += np.outer(new_logs - logs, new_table - table) / (step**2 * curvature)
    return influence, bool(firm.all())
