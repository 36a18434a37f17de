"""What a fit says about people: the posterior of each pattern, and of each row."""

from functools import partial
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.integration.accuracy import RESCORING_SIZE, missed_by
from fmab_jax.integration.posterior import Posterior, posterior
from fmab_jax.integration.quadrature import Rule, select_rule
from fmab_jax.integration.schemes import rule_in
from fmab_jax.integration.spherical import centred_rule
from fmab_jax.model.population import extreme_logs
from fmab_jax.model.rotation import unrotated_roots
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.model.table.parts import part_among
from fmab_jax.results.conditional_posterior import ConditionalPosterior, in_chunks
from fmab_jax.results.record import Record, structure_of

# In a component's standard deviations: a posterior's distance from it, and the posterior's width.
_FAR, _NARROW = 3.0, 0.2


def scoring_rule(fit: Record) -> Rule:
    """The rule that scores people: the user's own, or one that the fit found accurate."""
    how = fit.computation
    if how.scheme != "shared":
        return rule_in(how.scheme, structure_of(fit), how.scoring_nodes)
    return select_rule(
        fit.factors, how.points, how.scoring_nodes if structure_of(fit).needs_nodes else 1
    )


def posterior_of(fit: Record, table: Data | Sample, *, moments: bool = False) -> Posterior:
    """What each pattern of `table` says under `fit`; NaN for one that lacks a covariate."""
    people = table if isinstance(table, Sample) else sample_of(table, weightless=True)
    roots = unrotated_roots(fit.params) if fit.rotation else None
    # The fit checked that reweighted nodes serve its own people, but others may lie further out.
    moving = fit.computation.moving or table is not fit.data
    score = partial(
        posterior, fit.params, link=fit.link, moments=moments, moving=moving, roots=roots
    )
    result = score(people, scoring_rule(fit))
    if table is not fit.data and (missed := _beyond_the_nodes(fit, people)).any():
        exact = score(people.at(missed), centred_rule(fit.factors, RESCORING_SIZE))
        for field, values in zip(result, exact, strict=True):
            field[missed] = values
    return result


def _beyond_the_nodes(fit: Record, people: Sample) -> np.ndarray:
    """The people whose posterior may lie outside nodes that all share, or fall between them.

    Counts can put it anywhere. Categories bound it, and nodes follow continuous answers.
    """
    missed, model = np.zeros(len(people.patterns), bool), structure_of(fit)
    unbounded = any(not (item.categories or item.closed_form) for item in model.items)
    if not (unbounded and model.needs_nodes) or fit.computation.scheme == "centred":
        return missed
    if part_among(model, "residual_covariances", "skewness"):  # whose modes are not sought below
        fixed = fit.computation.points is not None
        return missed_by(scoring_rule(fit), fit.params, people, fit.link, users_rule=fixed)
    rows = np.arange(len(missed))
    if people.covariates is not None:
        rows = rows[~np.isnan(people.covariates).any(1)]
    for chunk in in_chunks(len(rows), len(fit.row_names)):
        some = rows[chunk]
        for i in range(fit.components):
            conditional = ConditionalPosterior.of(
                fit.params, fit.link, people.at(some), np.full(len(some), i)
            )
            modes, roots = conditional.mode()
            missed[some] |= np.linalg.norm(modes, axis=1) > _FAR
            if fit.computation.points is None:  # or else the coarseness is the user's choice
                missed[some] |= np.linalg.norm(roots, axis=1).min(1) < _NARROW
    return missed


def extremes_of(fit: Record, table: Data, scored: Posterior) -> dict[str, np.ndarray]:
    """Each pattern's probability of the class at the floor and at the ceiling, if there is one."""
    logs = extreme_logs(fit.params, table.patterns)
    return {name: np.exp(x - scored.log_probabilities) for name, x in logs.items()}


def summed(table: Data, by_pattern: np.ndarray) -> float:
    """The sum over people. A pattern that lacks a covariate has no weight, and no value."""
    return float(table.counts @ np.where(table.counts > 0, by_pattern, 0))


def is_labelled(fit: Record) -> bool:
    """Whether the components go by labels, and not by their numbers."""
    return isinstance(fit.component_labels[0], str)


def labelled(fit: Record, components: np.ndarray) -> np.ndarray:
    """People's `components` as users see them. Among labels, None stands for −1."""
    labels = np.array([*fit.component_labels, None], object)
    return labels[components] if is_labelled(fit) else components


def by_row(table: Data, by_pattern: np.ndarray, names: Any) -> Any:
    """Each row's entry of `by_pattern`; in pandas, under `names`, if the rows have an index."""
    values = by_pattern[table.row_pattern]
    if table.index is None:
        return values
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, index=table.index, name=names)
    return pd.DataFrame(values, index=table.index, columns=names)
