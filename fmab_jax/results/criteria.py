"""Information criteria, and how sharply a model tells its components apart."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.integration.posterior import Posterior
from fmab_jax.results.fitted_data import is_fitted_to
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of, summed

CRITERIA = ("aic", "bic", "sabic", "caic", "icl")


def criteria(fit: Fit, data: Data, parameters: float | None = None) -> dict[str, float]:
    """aic, bic, sabic, caic and icl (smaller is better), and the relative entropy.

    With d `parameters`, by default the fit's effective number, each criterion adds to −2 logL: 2d
    (AIC), d log n (BIC), d log((n + 2)/24) (sample-size-adjusted BIC), d (log n + 1) (CAIC), or
    d log n + 2H (ICL), where H = −Σ p log p over people and components. The relative entropy is
    1 − H/(n log k); it is 1 for k = 1, where nobody's component is in doubt.
    """
    return criteria_of(fit, data, posterior_of(fit, data), parameters)


def criteria_of(
    fit: Fit, data: Data, scored: Posterior, parameters: float | None = None
) -> dict[str, float]:
    """`criteria`, from the result of `posterior_of`."""
    n, d, k = data.n, fit.effective_parameters if parameters is None else parameters, fit.components
    deviance = -2 * log_likelihood_on(fit, data, scored)
    entropy = relative_entropy(scored.memberships, data.counts)
    return {
        "aic": deviance + 2 * d,
        "bic": deviance + d * math.log(n),
        "sabic": deviance + d * math.log((n + 2) / 24),
        "caic": deviance + d * (math.log(n) + 1),
        "icl": deviance + d * math.log(n) + 2 * (1 - entropy) * n * math.log(k),
        "entropy": entropy,
    }


def charged_parameters(fit: Fit, data: Data, smaller: Iterable[tuple[int, float]]) -> float:
    """The effective parameters of one of several nested models, steadied by the `smaller` ones.

    Each of those gives its number of parameters, and what it was charged. A model with a component
    too many bends towards the heaviest respondents, which shrinks their scores and so tr(H⁻¹V),
    just when it gains most in likelihood. So no added parameter is charged less than the smaller
    model's average, or than the design effect of the weights alone if that is lower: clusters
    inflate the variance of means far more than that of the parameters that come after them.
    """
    if fit.survey is None:
        return fit.n_parameters
    unequal = design_effect(data)
    floors = [
        charged + (fit.n_parameters - count) * min(charged / count, unequal)
        for count, charged in smaller
    ]
    effective = fit.effective_parameters
    return max([effective if math.isfinite(effective) else unequal * fit.n_parameters, *floors])


def log_likelihood_on(fit: Fit, data: Data, scored: Posterior) -> float:
    """logL of `data`: for the fitted data the fit's own value, which had the finest rule."""
    if is_fitted_to(fit, data, scored):
        return fit.log_likelihood
    return summed(data, scored.log_probabilities)


def relative_entropy(memberships: np.ndarray, counts: np.ndarray) -> float:
    """1 − H/(n log k): 1 if nobody's component is in doubt, and 0 if the answers say nothing."""
    memberships, counts = memberships[counts > 0], counts[counts > 0]
    if (k := memberships.shape[1]) == 1:
        return 1.0
    entropy = -counts @ (memberships * np.log(np.clip(memberships, 1e-300, 1))).sum(1)
    return max(1 - float(entropy / counts.sum()) / math.log(k), 0.0)


def classification(memberships: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    """What a fit keeps of how sharply it assigns its people."""
    sizes, means = mean_probabilities(memberships, counts)
    return {
        "assigned": tuple(sizes.tolist()),
        "mean_probabilities": tuple(map(tuple, means.tolist())),
        "entropy": relative_entropy(memberships, counts),
    }


def mean_probabilities(
    memberships: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The people assigned to each component, and (k, k) their mean memberships, or 0 for none."""
    sizes = np.bincount(memberships.argmax(1), counts, memberships.shape[1])
    return sizes, classification_table(memberships, counts) / np.where(sizes > 0, sizes, 1)[:, None]


def classification_table(memberships: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(k, k): [s, t] is the expected number of people assigned to s who belong to t."""
    memberships, counts = memberships[counts > 0], counts[counts > 0]
    assigned = np.eye(memberships.shape[1])[memberships.argmax(1)]
    return (assigned.T * counts) @ memberships
