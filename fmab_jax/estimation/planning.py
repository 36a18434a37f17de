"""The door of every fit: the user's data and options, checked once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Coding, Data, prepare_for_fit, read, with_covariates
from fmab_jax.data.files.values import name_key
from fmab_jax.data.reader import WithBackground
from fmab_jax.errors import ModelError, NotIdentifiedError
from fmab_jax.estimation.gem.iteration import beyond_gem
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.rounds import MOST_ROUNDS
from fmab_jax.estimation.starts.proposals import completed
from fmab_jax.integration.quadrature import check_points
from fmab_jax.model.prior import DEFAULT_PRIOR, Prior, penalty_of
from fmab_jax.model.sample import Sample, answered, has_gaps, sample_of
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable
from fmab_jax.model.units import units_of
from fmab_jax.options import as_list, choice, whole_number
from fmab_jax.phrases import listing
from fmab_jax.runtime.matrices import diagonals
from fmab_jax.runtime.precision import resolve
from fmab_jax.specification.axis_names import component_labels, covariate_names
from fmab_jax.specification.identification import (
    check_identified,
    check_linked,
    check_rows_identified,
)
from fmab_jax.specification.model_options import warn_of_idle_varying
from fmab_jax.specification.request import USUAL, Specification
from fmab_jax.specification.rows import rows_in
from fmab_jax.specification.starting_values import earlier_values, starting_values


def table_for(
    data: Any, specification: Specification, reading: Mapping[str, Any] | None = None
) -> Data:
    """The data as a model needs them, read with the options of `read` in `reading`.

    Of data that are not read yet, the model chooses the items where it names them, and no
    covariate is one, unless `reading` has the items.
    """
    reading, groups = dict(reading or {}), specification.groups
    if not isinstance(data, Data) and reading.get("items") is None:
        reading["items"] = specification.items
    background = [name for part in specification.covariates() for name in part]
    with specification.naming_lines():
        table = read(WithBackground(data, [*background, *as_list(groups)]), **reading)
        sets = specification.covariates(table.coding.columns)
        names = [name for part in sets for name in part]
        if specification.text:  # which, as in lavaan, is a model of just the items that it names
            named = {name_key(name) for name in (*(specification.items or ()), *names)}
            used = [name for name in table.item_names if name_key(name) in named]
            table = read(table, items=used) if 0 < len(used) < len(table.item_names) else table
        table = with_covariates(table, names, groups, together=sets)
    return prepare_for_fit(table, written=specification.model is not None)


def make_plan(
    table: Data,
    specification: Specification = USUAL,
    *,
    start: Any = None,
    prior: Prior | None = DEFAULT_PRIOR,
    starts: int | None = None,
    seed: int = 0,
    quadrature: int | str = "auto",
    method: str = "auto",
    precision: str = "auto",
    **changes: Any,
) -> Plan:
    """The options of `fit`, checked, for a table from `table_for`.

    Options of the model itself are `changes` to the `specification`.
    """
    specification, sample = specification.with_changes(**changes), sample_of(table)
    varying, specification = specification.varying, specification.as_rows(table.coding)
    structure, words = specification.table(table.coding)
    units = units_of(structure, sample)
    standard = units.standard_table(structure)
    if structure.constrained:
        check_rows_identified(standard, words)
    else:
        _check_direct_effects(structure, words.factors, covariate_names(table.coding))
        check_identified(structure, words.factors)
    if structure.factors > 1 and has_gaps(sample.patterns):
        check_linked(structure, _answered_together(sample), words.factors)
    _check_respondents(structure, sample, table.coding)
    if choice("method", method, ("auto", "gem")) == "gem" and (part := beyond_gem(structure)):
        raise ModelError(f"method='gem' cannot fit a model with {part}. Leave it out.")
    penalty_of(prior)
    warn_of_idle_varying(structure, varying)
    most_starts = 0
    if starts is None:
        starts = (48 if any(structure.varying) else 24) if structure.latent_groups else 4
        most_starts = MOST_ROUNDS * starts
    given = [] if start is None else [earlier_values(rows_in(start, "start"), words)]
    if specification.model is not None and start is None:
        given.append(starting_values(specification.model, words))
    return Plan(
        structure=standard,
        factor_names=words.factors,
        units=units,
        prior=prior,
        points=check_points(quadrature, structure.factors),
        method=method,
        precision=resolve(precision),
        moving=bool(structure.n_roots and not diagonals(structure.present.covariances).all()),
        starts=whole_number("starts", starts, most=limits.MAX_STARTS),
        most_starts=most_starts,
        seed=whole_number("seed", seed, least=0),
        start=tuple(
            completed(values, structure, units, sample)
            for values in given
            if not np.isnan(values[structure.numbers != FIXED]).all()
        ),
    )


def _check_direct_effects(
    structure: ParameterTable, factors: tuple[str, ...], covariates: tuple[str, ...]
) -> None:
    for column in structure.factors_on:
        direct = np.isin(structure.row_items, [j for j, c in structure.items_on if c == column])
        for r in np.flatnonzero((direct[:, None] | ~structure.pattern).all(0)):
            raise NotIdentifiedError(
                f"{covariates[column]!r} has a direct effect on every item of {factors[r]}, so "
                "its effect on that factor cannot be told apart from them. Take it out of "
                "factors_on, or take at least one item out of items_on."
            )


def _check_respondents(structure: ParameterTable, sample: Sample, coding: Coding) -> None:
    """Refuse parameters that the people who bear on them cannot show."""
    labels = component_labels(coding, structure.components // structure.within)
    names = covariate_names(coding)
    for j in sorted(set().union(*structure.varying)) if structure.known_groups else ():
        groups = np.unique(sample.groups[answered(sample.patterns[:, j])])
        for i in np.setdiff1d(range(len(labels)), groups) if groups[0] >= 0 else ():
            raise NotIdentifiedError(
                f"Nobody in group {labels[i]!r} answered {coding.item_names[j]!r}, so its "
                "parameters cannot vary by group. Name the other items in varying=, or leave this "
                "one out."
            )
    for j in sorted({j for j, _ in structure.items_on}):
        columns = [column for item, column in structure.items_on if item == j]
        people = sample.at(answered(sample.patterns[:, j]))
        if not _tell_apart(people, columns, within_groups=j in structure.varying.intercepts):
            raise NotIdentifiedError(
                f"Among those who answered {coding.item_names[j]!r}, a covariate of "
                f"{listing(names[column] for column in columns)} is constant, or follows from the "
                "others or the groups, so its effect cannot be estimated. Take it out of items_on."
            )
    if structure.known_groups and not _tell_apart(sample, structure.factors_on, within_groups=True):
        raise NotIdentifiedError(
            f"A covariate of {listing(names[column] for column in structure.factors_on)} does not "
            "vary within the known groups, whose means already differ. Take it out of factors_on."
        )


def _tell_apart(people: Sample, columns: Sequence[int], *, within_groups: bool) -> bool:
    """Whether some covariates are independent of each other, and of a constant or the groups."""
    if not columns:
        return True
    x, groups = people.covariates[:, list(columns)], people.groups
    groups = groups if within_groups and groups is not None else np.zeros(len(x))
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    spans = np.ptp(x, axis=0)
    return spans.all() and np.linalg.matrix_rank((x - x[first[group]]) / spans) == len(columns)


def _answered_together(sample: Sample) -> np.ndarray:
    """(p, p): the pairs of items that someone answered."""
    together = np.zeros((sample.patterns.shape[1],) * 2, bool)
    for start in range(0, len(sample.patterns), 2**14):
        given = answered(sample.patterns[start : start + 2**14]).astype(np.float32)
        if (together := together | (given.T @ given > 0)).all():
            break
    return together
