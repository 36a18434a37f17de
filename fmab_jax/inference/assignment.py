"""Step two of the three-step methods: assign people, and say how often that goes wrong.

All that step three needs of the model is the table of assigned against true components. That table
is itself an estimate, so each person's influence on it is kept for the standard errors.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmab_jax.assessment.criteria import classification_table, is_fitted_to, pattern_posterior
from fmab_jax.assessment.residuals import at_nodes, blocks
from fmab_jax.assessment.tangents import Tangents, curve_slopes, tangents
from fmab_jax.core import bernoulli
from fmab_jax.core.prior import penalty_of
from fmab_jax.data import Data
from fmab_jax.errors import ModelError
from fmab_jax.estimation.fitting import plan_of
from fmab_jax.estimation.objective import Objective, sample_of
from fmab_jax.estimation.result import Fit, scoring_rule

_WEAK = 0.5  # the smallest singular value of the error matrix; 1 is perfect assignment


class Assignment(NamedTuple):
    """Everyone's most probable component, and the errors of that rule."""

    data: Data
    components: np.ndarray  # (n_rows,)
    table: np.ndarray  # (k, k): people assigned to s who belong to t
    influence: np.ndarray | None  # (patterns, k²): what one person adds to `table`
    first_step: bool  # whether `influence` includes the person's pull on the fitted parameters
    doubts: tuple[str, ...]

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
        return (pulls * (weights**2 if self.data.weight_type == "survey" else weights)) @ pulls.T


def error_matrix(table: np.ndarray) -> np.ndarray:
    """(k, k): [s, t] is P(assigned to s | belongs to t)."""
    return table / table.sum(0)


def shares_of(table: np.ndarray, method: str) -> np.ndarray:
    """(k, k): how much a person assigned to s counts in t. BCH's weights can be negative."""
    return np.linalg.inv(error_matrix(table)).T if method == "bch" else np.eye(len(table))


def assign(fit: Fit, data: Data, *, corrected: bool) -> Assignment:
    """Modal assignment; unless `corrected`, step three will take it for the truth."""
    if fit.components < 2:
        raise ModelError("The model has one component, so there are no groups to compare.")
    scored = pattern_posterior(fit, data)
    modes = scored.memberships.argmax(1)
    table = classification_table(scored.memberships, data.counts)
    if len(empty := np.flatnonzero(table.sum(1) == 0)):
        raise ModelError(
            f"Nobody is assigned to component {', '.join(map(str, empty))}, so nothing can be "
            "learned about its members. Use fewer components."
        )
    if not corrected:
        return Assignment(data, modes[data.row_pattern], table, None, False, ())

    doubts = []
    strength = np.linalg.svd(error_matrix(table), compute_uv=False)[-1]
    if strength < 1e-6:
        raise ModelError("The answers cannot tell the components apart. Use fewer components.")
    if strength < _WEAK:
        doubts.append(
            "The components overlap heavily (the worst is recognised in "
            f"{error_matrix(table).diagonal().min():.0%} of its members), so the correction is "
            "large and leans on the model being right. Compare with fewer components."
        )
    influence = np.eye(fit.components)[modes][:, :, None] * scored.memberships[:, None, :]
    influence = influence.reshape(len(modes), -1)
    first_step = is_fitted_to(fit, data, scored)
    if first_step:
        free = tangents(fit)
        curvatures, axes = np.linalg.eigh(_information(fit, data, free))
        firm = curvatures > 1e-10 * curvatures[-1]
        scores, changes = _derivatives(fit, data, free, modes)
        influence += scores @ ((axes[:, firm] / curvatures[firm]) @ axes[:, firm].T @ changes.T)
        if not (firm.all() and fit.converged):
            doubts.append(
                "The fit is not at a clear maximum, so the standard errors miss part of its "
                "uncertainty. Use the default prior, more starts or a smaller model."
            )
    return Assignment(data, modes[data.row_pattern], table, influence, first_step, tuple(doubts))


def _information(fit: Fit, data: Data, free: Tangents) -> np.ndarray:
    """Minus the Hessian of the objective that was maximised, along the free directions."""
    plan, directions = plan_of(fit), free.directions.T
    objective = Objective(
        plan.structure,
        [sample_of(data)],
        plan.rule(fit.computation.nodes),
        penalty_of(fit.prior),
        lanes=1,
        precision=plan.precision,
    )
    hessian = objective.hessian(plan.structure.pack(free.params), directions) @ directions.T
    return -(hessian + hessian.T) / 2


def _derivatives(
    fit: Fit, data: Data, free: Tangents, modes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's score (m, d), and the Jacobian (k², d) of the classification table.

    The assignments are held fixed: the correction is consistent for any rule, so a small change of
    the rule has no effect to first order.
    """
    rule, (k, p, width, d) = scoring_rule(fit), free.coefficients.shape
    predictors, masses = at_nodes(replace(fit, params=free.params), rule)
    chances = bernoulli.probability(np.hstack([predictors, -predictors]), fit.link).clip(1e-300)
    slopes = curve_slopes(predictors, fit.link)
    log_slopes = (np.hstack([slopes, -slopes]) / chances).reshape(k, -1, 2 * p, 1)
    basis = np.column_stack([np.ones(len(rule.nodes)), rule.nodes])[:, None]
    log_slopes = (log_slopes * basis).reshape(k, len(basis), -1)
    log_chances, log_masses = np.log(chances), np.log(masses.clip(1e-300))

    scores, changes = np.empty((len(modes), d)), np.zeros((k, k, d))
    for rows in blocks(len(modes), max(len(masses), 2 * k * p * width)):
        answers = np.hstack([data.patterns[rows] == 1, data.patterns[rows] == 0]).astype(float)
        log_joint = answers @ log_chances.T + log_masses
        mass = np.exp(log_joint - log_joint.max(1, keepdims=True))
        mass = (mass / mass.sum(1, keepdims=True)).reshape(len(mass), k, -1).swapaxes(0, 1)
        memberships = mass.sum(2, keepdims=True)
        by_item = (mass @ log_slopes).reshape(k, -1, 2 * p, width) * answers[:, :, None]
        by_item = by_item.reshape(k, -1, 2, p * width).sum(2)
        # The derivative of P(pattern, component), over P(pattern): (k, rows, d).
        joint = by_item @ free.coefficients.reshape(k, -1, d)
        joint += memberships * free.log_weights[:, None]
        scores[rows] = joint.sum(0)
        assigned = np.eye(k)[modes[rows]].T * data.counts[rows]
        changes += assigned @ (joint - memberships * scores[rows])
    return scores, changes.swapaxes(0, 1).reshape(k * k, d)
