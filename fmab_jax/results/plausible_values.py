"""Plausible values: draws of each person's component and factors from their posterior."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.model.table.parts import refuse
from fmab_jax.options import whole_number
from fmab_jax.results.conditional_posterior import ConditionalPosterior, in_chunks
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import Record, structure_of
from fmab_jax.results.scoring import labelled, posterior_of

if TYPE_CHECKING:
    import pandas as pd

_STEPS = 30  # of each chain, which forgets its start whenever it accepts a proposal of high weight
_FREEDOM = 4  # of the proposal, whose tails must be heavier than any posterior's


def plausible_values(fit: Record, m: int, data: Any, seed: int) -> "pd.DataFrame":
    """`Fit.plausible_values`."""
    import pandas as pd

    table = data_of(fit, data)
    refuse(structure_of(fit), "plausible_values", "skewness", "floor", "ceiling")
    if fit.factors:
        refuse(structure_of(fit), "plausible_values", "residual_covariances")
    m = whole_number("m", m, most=max(limits.MAX_ROWS // table.n_rows, 1))
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    patterns, people = np.tile(table.row_pattern, m), sample_of(table, weightless=True)
    memberships = posterior_of(fit, table).memberships
    known = np.flatnonzero(~np.isnan(memberships[patterns, 0]))
    components = np.full(len(patterns), -1)
    factors = np.full((len(patterns), fit.factors), np.nan)
    known = known[np.argsort(patterns[known], kind="stable")]  # so that a chunk has few modes
    for chunk in in_chunks(len(known), len(fit.row_names)):
        rows = known[chunk]
        below = memberships[patterns[rows], :-1].cumsum(1)
        components[rows] = (rng.random((len(rows), 1)) >= below).sum(1)
        factors[rows] = _factors(fit, people, patterns[rows], components[rows], rng)

    index = pd.RangeIndex(table.n_rows) if table.index is None else table.index
    frame = pd.DataFrame(factors, index.take(np.tile(range(table.n_rows), m)), fit.factor_names)
    frame.insert(0, "component", labelled(fit, components), allow_duplicates=True)
    frame.insert(0, "draw", np.arange(m).repeat(table.n_rows), allow_duplicates=True)
    return frame


def _factors(
    fit: Record,
    people: Sample,
    patterns: np.ndarray,
    components: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One draw for each of these patterns, given its component.

    Each is the end of a Metropolis-Hastings chain of its own, whose proposals are independent: a
    multivariate t at the posterior's mode, scaled by the curvature there. Where there may
    be other modes, a step that proposes from the prior follows each of those.
    """
    conditional = ConditionalPosterior.of(fit.params, fit.link, people.at(patterns), components)
    if not conditional.roots.size:
        return conditional.means
    kinds = patterns * fit.components + components
    _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
    distinct = ConditionalPosterior.of(
        fit.params, fit.link, people.at(patterns[first]), components[first]
    )
    modes, roots = (field[kind] for field in distinct.mode())
    n, q = modes.shape
    whitening = np.linalg.inv(roots)

    def log_proposal(u: np.ndarray) -> np.ndarray:
        t = (whitening * (u - modes)[:, None]).sum(-1)
        return -0.5 * (_FREEDOM + q) * np.log1p((t**2).sum(1) / _FREEDOM)

    def log_prior(u: np.ndarray) -> np.ndarray:
        return -0.5 * (u**2).sum(1)

    u, height = modes, np.full(n, -np.inf)

    def step(proposal: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]) -> None:
        nonlocal u, height
        proposed = conditional.log_posterior(proposal)
        gain = proposed - log_density(proposal) - (height - log_density(u))
        accept = gain + rng.standard_exponential(n) > 0
        u, height = np.where(accept[:, None], proposal, u), np.where(accept, proposed, height)

    for _ in range(_STEPS):
        t = rng.standard_normal((n, q)) / np.sqrt(rng.chisquare(_FREEDOM, (n, 1)) / _FREEDOM)
        step(modes + (roots * t[:, None]).sum(-1), log_proposal)
        if not conditional.log_concave:
            step(rng.standard_normal((n, q)), log_prior)
    return conditional.factors(u)
