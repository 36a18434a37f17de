"""What a test of two fits needs: the same people, and one model nested in the other."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.coding.response_patterns import group_rows
from fmab_jax.errors import DataError, ModelError
from fmab_jax.model.sample import Sample, sample_of
from fmab_jax.results.fitted_data import fitted_data
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.specification.nesting import obstacles


def shared_tables(small: Fit, large: Fit, data: Any) -> tuple[Data, Data]:
    """Each fit's data, which must hold the same people with the same answers and weights."""
    if not np.isfinite([small.log_likelihood, large.log_likelihood]).all():
        raise ModelError("A test needs two fitted models, and one of these has given parameters.")
    if small.known_groups != large.known_groups:
        raise ModelError(
            "The fits must have the same known_groups, because the likelihood covers the groups' "
            "labels as well as the answers."
        )
    if set(small.item_names) != set(large.item_names):
        raise DataError("The models were fitted to different data: their items differ.")
    if not np.isclose(small.n, large.n, rtol=1e-9):
        hint = " Rows that lack a covariate were left out; drop them from both fits."
        raise DataError(
            f"The models were fitted to different data: n = {small.n:,.0f} and {large.n:,.0f}."
            + (hint if small.covariate_names != large.covariate_names else "")
        )
    if data is None:  # a loaded model borrows the data of the other
        data = small.data if large.data is None else large.data
    first, other = (
        fitted_data(fit, data) if fit.data is None else fit.data for fit in (small, large)
    )
    if small.weight_type != large.weight_type and "survey" in (
        small.weight_type,
        large.weight_type,
    ):
        raise DataError("The models were fitted to different data: only one has survey weights.")
    if len({fit.survey.design if fit.survey else "" for fit in (small, large)}) > 1:
        raise DataError("The models were fitted to different data: their survey designs differ.")
    shared = [name in large.covariate_names for name in small.covariate_names]
    if not _same_people(sample_of(first), as_seen_by(small, large, sample_of(other)), shared):
        raise DataError(
            "The models were fitted to different data: the answers, weights or covariates differ."
        )
    return first, other


def as_seen_by(small: Fit, large: Fit, sample: Sample) -> Sample:
    """The larger model's `sample`, with the items and covariates of the smaller, in its order."""
    order = [large.item_names.index(name) for name in small.item_names]
    covariates = None
    if small.covariate_names:
        known = {name: sample.covariates[:, c] for c, name in enumerate(large.covariate_names)}
        unused = np.zeros(len(sample.counts))
        covariates = np.column_stack([known.get(name, unused) for name in small.covariate_names])
    return sample._replace(patterns=sample.patterns[:, order], covariates=covariates)


def check_nested(small: Fit, large: Fit) -> None:
    """Refuse the pair unless fixing some parameters of the `large` model gives the `small`."""
    if (obstacle := next(_obstacles(small, large), None)) is not None:
        if next(_obstacles(large, small), None) is None:
            raise ModelError("The second model is nested in the first. Give the smaller one first.")
        raise ModelError(
            f"The first model is not nested in the second: {obstacle}. Compare such models by "
            "their AIC or BIC."
        )
    if small.n_parameters >= large.n_parameters:
        raise ModelError("The two fits are of the same model, so there is nothing to test.")


def _same_people(first: Sample, second: Sample, columns: list[bool]) -> bool:
    """Whether each combination of answers, group and the chosen covariates has one weight."""
    keys = [*np.nan_to_num(np.vstack([first.patterns, second.patterns]), nan=np.inf).T]
    if first.covariates is not None:
        keys += [*np.vstack([first.covariates, second.covariates]).T[columns]]
    if first.groups is not None:
        keys.append(np.concatenate([first.groups, second.groups]))
    kinds, _ = group_rows(keys, len(keys[0]))
    excess = np.bincount(kinds, np.concatenate([first.counts, -second.counts]))
    return bool(np.abs(excess).max() <= 1e-9 * first.counts.sum())


def _obstacles(small: Fit, large: Fit) -> Iterator[str]:
    order = [large.item_names.index(name) for name in small.item_names]
    known = {name: column for column, name in enumerate(large.covariate_names)}
    columns = [known.get(name, -1) for name in small.covariate_names]
    return obstacles(structure_of(small), structure_of(large), order, columns)
