"""Step three for covariates: a multinomial logit whose outcome is seen with known errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.data.survey.background_variables import Variable, check_independent
from fmab_jax.errors import ModelError
from fmab_jax.interpretation.assignment import error_matrix, shares_of


class Design(NamedTuple):
    """An intercept and the covariates, standardised so that their units do not matter."""

    terms: tuple[str, ...]
    owners: np.ndarray  # (terms,) each term's variable; -1 for the intercept
    matrix: np.ndarray  # (rows, terms)
    to_raw: np.ndarray  # (terms, terms) from coefficients of `matrix` to the covariates' own units
    notes: tuple[str, ...]


def design_of(covariates: Sequence[Variable], rows: np.ndarray, weights: np.ndarray) -> Design:
    """The design on `rows`. Each category but the first gets an indicator."""
    terms, owners, parts, notes = ["intercept"], [-1], [np.ones((len(rows), 1))], []
    for position, covariate in enumerate(covariates):
        levels, values = covariate.columns(rows)
        if levels:
            notes.append(f"The levels of {covariate.name!r} are compared with {levels[0]!r}.")
        names = [f"{covariate.name}[{level}]" for level in levels[1:]] or [covariate.name]
        terms, owners = terms + names, owners + [position] * len(names)
        parts.append(values[:, bool(levels) :])
    raw = np.hstack(parts)
    if covariates:
        check_independent(raw[:, 1:], terms[1:])
    centres = np.append(0, np.average(raw[:, 1:], axis=0, weights=weights))
    scales = np.sqrt(np.average((raw - centres) ** 2, axis=0, weights=weights))
    matrix, to_raw = (raw - centres) / scales, np.diag(1 / scales)
    to_raw[0] -= centres / scales
    return Design(tuple(terms), np.array(owners), matrix, to_raw, tuple(notes))


class Logit(NamedTuple):
    """The regression. Its coefficients are a flat (terms, k − 1) array."""

    design: Design
    weights: np.ndarray  # (rows,)
    assigned: np.ndarray  # (rows,)
    others: np.ndarray  # (k − 1, k) picks every component but the reference
    method: str

    def scores(self, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Each person's gradient, given the classification `table`."""
        _, chances, shares = self._evaluate(coefficients, table)
        gaps = (shares - chances) @ self.others.T
        return (self.design.matrix[:, :, None] * gaps[:, None]).reshape(len(gaps), -1)

    def solve(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and minus the Hessian there."""
        from scipy.optimize import minimize

        n = self.weights.sum()

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value = self.weights @ self._evaluate(x, table)[0]
            return -value / n, -self.weights @ self.scores(x, table) / n

        found = minimize(
            loss,
            np.zeros(len(self.design.terms) * len(self.others)),
            jac=True,
            hess=lambda x: self._information(x, table) / n,
            method="trust-exact",
            options={"gtol": 1e-10, "maxiter": 60, "max_trust_radius": 10},
        )
        information = self._information(found.x, table)
        curvatures, axes = np.linalg.eigh(information / n)
        # On the way to an infinite estimate, the Newton step stays long as the gradient vanishes.
        steps = np.abs(axes.T @ found.jac) / curvatures.clip(1e-300)
        if curvatures[0] < 1e-12 or steps.max() > 1e-3:
            flattest = np.abs(axes[:, 0]).reshape(-1, len(self.others)).max(1)
            term = self.design.terms[1 + flattest[1:].argmax()]
            remedy = ", or use method='ml'" if self.method == "bch" else ""
            raise ModelError(
                f"The effect of {term!r} has no finite estimate: at some of its values a component "
                f"is estimated to be empty. Merge rare categories or leave it out{remedy}."
            )
        return found.x, information

    def _evaluate(
        self, coefficients: np.ndarray, table: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By person: the log-likelihood, P(component | x), and the share in each component."""
        from scipy.special import log_softmax

        logits = self.design.matrix @ coefficients.reshape(-1, len(self.others)) @ self.others
        logs = log_softmax(logits, axis=1)
        chances = np.exp(logs)
        if self.method != "ml":
            shares = shares_of(table, self.method)[self.assigned]
            return (shares * logs).sum(1), chances, shares
        joint = chances * error_matrix(table)[self.assigned]
        totals = joint.sum(1).clip(1e-300)
        return np.log(totals), chances, joint / totals[:, None]

    def _information(self, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
        _, chances, shares = self._evaluate(coefficients, table)
        x, size = self.design.matrix, len(self.others)
        chances, shares = chances @ self.others.T, shares @ self.others.T
        information = np.empty((x.shape[1], size, x.shape[1], size))
        for s, t in np.ndindex(size, size):
            variance = chances[:, s] * ((s == t) - chances[:, t])
            if self.method == "ml":  # less what not seeing the component loses
                variance -= shares[:, s] * ((s == t) - shares[:, t])
            information[:, s, :, t] = (x.T * (self.weights * variance)) @ x
        return information.reshape(len(coefficients), -1)
