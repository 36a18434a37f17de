"""Information criteria, and how sharply a model tells its components apart."""

import math

import numpy as np

from fmab_jax.core.accuracy import tolerance
from fmab_jax.core.posterior import Posterior, posterior
from fmab_jax.data import Data
from fmab_jax.estimation.result import Fit, scoring_rule


def criteria(fit: Fit, data: Data) -> dict[str, float]:
    """aic, bic, sabic, caic and icl (smaller is better), and the relative entropy.

    With d parameters, each criterion adds to −2 logL: 2d (AIC), d log n (BIC), d log((n + 2)/24)
    (sample-size-adjusted BIC), d (log n + 1) (CAIC), or d log n + 2H (ICL), where H = −Σ p log p
    over people and components. The relative entropy is 1 − H/(n log k); it is 1 for k = 1, where
    nobody's component is in doubt.
    """
    return criteria_of(fit, data, pattern_posterior(fit, data))


def criteria_of(fit: Fit, data: Data, scored: Posterior) -> dict[str, float]:
    """`criteria`, from the result of `pattern_posterior`."""
    n, d, k = data.n, fit.n_parameters, fit.components
    deviance = -2 * log_likelihood_on(fit, data, scored)
    logs = np.log(np.clip(scored.memberships, 1e-300, 1))
    entropy = abs(float(data.counts @ (scored.memberships * logs).sum(1))) if k > 1 else 0.0
    return {
        "aic": deviance + 2 * d,
        "bic": deviance + d * math.log(n),
        "sabic": deviance + d * math.log((n + 2) / 24),
        "caic": deviance + d * (math.log(n) + 1),
        "icl": deviance + d * math.log(n) + 2 * entropy,
        "entropy": max(1 - entropy / (n * math.log(k)), 0.0) if k > 1 else 1.0,
    }


def pattern_posterior(fit: Fit, data: Data) -> Posterior:
    """The log-probability and the membership probabilities of each pattern in `data`."""
    return posterior(fit.params, data.patterns, scoring_rule(fit), fit.link)


def is_fitted_to(fit: Fit, data: Data, scored: Posterior) -> bool:
    """Whether `data` are the fit's own. A loaded model knows them by their n and their logL."""
    if math.isnan(fit.log_likelihood):
        return False
    gap = abs(data.counts @ scored.log_probabilities - fit.log_likelihood)
    allowed = 2 * (tolerance(fit.log_likelihood) + np.nan_to_num(fit.quadrature_error))
    return data is fit.data or bool(math.isclose(data.n, fit.n) and gap <= allowed)


def log_likelihood_on(fit: Fit, data: Data, scored: Posterior) -> float:
    """logL of `data`: for the fitted data the fit's own value, which had the finest rule."""
    if is_fitted_to(fit, data, scored):
        return fit.log_likelihood
    return float(data.counts @ scored.log_probabilities)


def classification_table(memberships: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(k, k): [s, t] is the expected number of people assigned to s who belong to t."""
    assigned = np.eye(memberships.shape[1])[memberships.argmax(1)]
    return (assigned.T * counts) @ memberships
