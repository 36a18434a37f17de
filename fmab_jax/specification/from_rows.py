"""From a user's rows to the parameter table, with what is wrong with them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Coding
from fmab_jax.data.files.values import name_key, token
from fmab_jax.errors import ModelError
from fmab_jax.model.inputs import checked_link
from fmab_jax.model.table.entries import ancillary_rows
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable, Varying
from fmab_jax.options import whole_number
from fmab_jax.phrases import listing
from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import covariate_names, items_of
from fmab_jax.specification.expressions import linear_form
from fmab_jax.specification.model_options import check_population
from fmab_jax.specification.roles import factors_in
from fmab_jax.specification.row_names import Words, named_rows
from fmab_jax.specification.rows import Row
from fmab_jax.specification.writing import rewritten, what_varies, written


def words_for(rows: Sequence[Row], coding: Coding, components: int = 1) -> Words:
    """The factors and the number of components that `rows` speak of."""
    latent = factors_in(rows)
    if both := [name for name in latent if name in coding.item_names]:
        raise ModelError(f"{listing(both)} names both a factor and an item. Rename the factor.")
    continuous = [
        name
        for name, item in zip(coding.item_names, items_of(coding), strict=True)
        if item.closed_form
    ]
    covarying = [
        {row.lhs, row.rhs} for row in rows if row.op == ops.COVARIANCE and not _is_zero(row)
    ]
    factors = (*latent, *_observed_factors(rows, covarying, latent, continuous))
    whole_number("The number of factors", len(factors), least=0, most=limits.MAX_COMPONENTS - 1)
    others = {*continuous} - {*factors}
    pairs = any(
        row.op == ops.COVARIANCE
        and {row.lhs, row.rhs} <= others
        and (row.lhs != row.rhs or _is_zero(row))
        for row in rows
    )
    k = _components(rows, coding, components)
    names = tuple({str(row.component): None for row in rows if row.component is not None})
    if coding.groups is None and any(not (token(x) or x).isdecimal() for x in names):
        coding = replace(coding, component_names=names)
    return Words(coding, factors, k, pairs or factors != latent)


def _is_zero(row: Row) -> bool:
    return not row.free and row.value == 0


def _observed_factors(
    rows: Sequence[Row], covarying: list[set[str]], latent: Sequence[str], continuous: list[str]
) -> list[str]:
    """The continuous items that predict, and those that covary with these or with a factor."""
    chosen = {*latent, *(row.rhs for row in rows if row.op == ops.EFFECT)}
    for _ in covarying:
        chosen = chosen.union(*(pair for pair in covarying if pair & chosen))
    return [name for name in continuous if name in chosen]


def _components(rows: Sequence[Row], coding: Coding, components: int) -> int:
    if coding.groups is not None:
        nested = any(row[:2] == (coding.groups.name + ops.WITHIN, ops.SHARE) for row in rows)
        ends = {str(row.component).rpartition(": ")[2] for row in rows if nested}
        classes = max([components if nested else 1, *(int(x) + 1 for x in ends if x.isdecimal())])
        return whole_number(
            "components", classes * len(coding.groups.levels), most=limits.MAX_COMPONENTS
        )
    numbers = {
        token(row.component) or str(row.component) for row in rows if row.component is not None
    }
    if named := sorted(x for x in numbers if not x.isdecimal()):
        if len(named) == len(numbers) and (ops.LATENT, ops.SHARE) in (row[:2] for row in rows):
            return len(named)
        raise ModelError(
            f"The table's components are {listing(named)}, but latent ones are numbered from 0. "
            "If these are known groups, name their column with known_groups=."
        )
    k = max([components, *(int(number) + 1 for number in numbers)])
    return whole_number("components", k, most=limits.MAX_COMPONENTS)


def structure_from(rows: Sequence[Row], words: Words, link: str) -> ParameterTable:
    """The table that `rows` describe.

    A loading, mean, covariance or effect that has no row is 0. Any other parameter is then free.
    """
    items, q, k = items_of(words.coding), len(words.factors), words.components
    named = {
        name_key(name) for row in rows for name in (row.lhs, row.rhs.rpartition(": ")[0], row.rhs)
    }
    if absent := [name for name in words.coding.item_names if name_key(name) not in named]:
        raise ModelError(
            f"The table has no row for the item(s) {listing(absent)}. Add rows, or leave them out "
            "with items= in `read`."
        )
    link = checked_link(
        next((row.rhs for row in rows if row[:2] == (ops.LINK, ops.SETTING)), link), items
    )
    unsaid = written(
        *(items, q, k, "full", link),
        varying=Varying(() if q else tuple(range(len(items)))),
        known_groups=words.coding.groups is not None,
        covariates=len(covariate_names(words.coding)),
        correlated_residuals=words.pairs,
        within=1 if words.coding.groups is None else k // len(words.coding.groups.levels),
    )
    at, numbers = unsaid.positions, unsaid.numbers.copy()
    between_factors = at.covariances[:, ~np.eye(q, dtype=bool)]
    for field in at.loadings, at.means, at.residual_covariances, between_factors:
        numbers[field] = FIXED
    values, labels = np.zeros(len(numbers)), np.full(len(numbers), "", object)
    for r, j in words.observed.items():
        ancillary = at.ancillary[ancillary_rows(items) == j]
        numbers[at.intercepts[j]] = numbers[ancillary] = FIXED
        numbers[at.means[:, r]], values[at.loadings[j, :, r]] = len(numbers) + at.means[:, r], 1
    for tied in _parameters(rows, words):
        places = np.concatenate([positions for _, positions in tied])
        value = _fixed_value([row for row, _ in tied])
        numbers[places] = len(numbers) + places[0] if value is None else FIXED
        values[places], labels[places] = value or 0, tied[0][0].label
    table = replace(unsaid, numbers=numbers, values=values, exploratory=False)
    table = _with_equations(_described(table, labels), rows, labels)
    check_population(table)
    table = _released(table)
    _check_values(table, words)
    exploratory = (
        table.symmetries.rotatable and not table.regressed
        if q > 1
        else bool(table.free.loadings.all())
    )
    shown = tuple("" if label.startswith(".p") else label for label in labels)
    table = replace(table, exploratory=exploratory, labels=shown if any(shown) else ())
    return replace(table, constrained=table != rewritten(table))


def _parameters(rows: Sequence[Row], words: Words) -> list[list[tuple[Row, np.ndarray]]]:
    """The rows of each parameter, with their positions."""
    parameters: dict[Any, list[tuple[Row, np.ndarray]]] = {}
    claims: dict[int, dict[int, Any]] = {}  # what each component says of a position
    for number, (row, places) in enumerate(words.placed(rows, strict=True)):
        for i in np.flatnonzero(places >= 0).tolist():
            if i in claims.setdefault(int(places[i]), {}):
                raise ModelError(f"The table has two rows for {row}. Remove one.")
            claims[int(places[i])][i] = row.label or (number if row.free else str(row.value))
        parameters.setdefault(row.label or number, []).append((row, places[places >= 0]))
    for row, places in words.rows() if words.components > 1 else ():
        said = claims.get(int(places[0]), {})
        shared = said and places[0] == places[-1]
        if shared and (len(said) < len(places) or len({*said.values()}) > 1):
            raise ModelError(
                f"The row {row} cannot differ by component. Give its rows one label in every "
                "component, or keep one row and leave its component blank."
            )
    return list(parameters.values())


def _fixed_value(tied: list[Row]) -> float | None:
    """Rows with one label are all fixed if one of them is."""
    if len({row.op == ops.SHARE for row in tied}) > 1:
        raise ModelError(f"The label {tied[0].label!r} ties a share to what is no share.")
    fixed = [row for row in tied if not row.free]
    for row in fixed[1:]:
        if row.value != fixed[0].value:
            raise ModelError(
                f"The rows {fixed[0]} and {row} have the label {row.label!r}, which makes them "
                f"equal, but are fixed at {fixed[0].value:g} and {row.value:g}. Clear their labels."
            )
    return fixed[0].value if fixed else None


def _described(table: ParameterTable, labels: np.ndarray) -> ParameterTable:
    """`table`, with what differs between its components."""
    covariance = "zero" if table.factors and not table.present.covariances.any() else "full"
    if covariance == "full" and table.components > 1 and not table.differs("covariances").any():
        tied = table.free.covariances.any() or any(labels[table.positions.covariances].ravel())
        covariance = "equal" if tied else "full"
    return replace(table, varying=what_varies(table), covariance=covariance)


def _with_equations(
    table: ParameterTable, rows: Sequence[Row], labels: np.ndarray
) -> ParameterTable:
    """`table` with the definitions and the linear restrictions among `rows`."""
    equations = tuple(row[:3] for row in rows if row.op in (ops.EQUAL, ops.DEFINED))
    definitions = {name: text for name, op, text in equations if op == ops.DEFINED}

    def form(text: str, known: dict[str, str]) -> np.ndarray:
        weights, constant = linear_form(text)
        total = np.append(np.zeros(len(labels)), constant)
        for name, weight in weights.items():
            places = np.flatnonzero(labels == name)
            if name in known:
                total += weight * form(known[name], {x: known[x] for x in known if x != name})
            elif not len(places):
                raise ModelError(
                    f"The restriction on {text!r} names {name!r}, which labels no row."
                )
            elif places[0] in (
                *table.positions.shares,
                table.positions.floor,
                table.positions.ceiling,
            ):
                raise ModelError(
                    f"'==' cannot restrict the share {name!r}. Fix it, or tie it by a label."
                )
            else:
                total[places[0]] += weight
        return total

    sides = [(lhs, rhs) for lhs, op, rhs in equations if op == ops.EQUAL]
    matrix = np.array([form(lhs, definitions) - form(rhs, definitions) for lhs, rhs in sides])
    table = replace(table, equations=equations, restrictions=matrix if sides else None)
    met = np.append(table.at(np.ones(table.numbers.max() + 1)), 1)
    if sides and (abs(matrix @ met) > 1e-8 * (1 + abs(matrix) @ abs(met))).any():
        written_out = listing(" == ".join(pair) for pair in sides)
        raise ModelError(
            f"The restrictions {written_out} cannot all hold with the values that are fixed. "
            "Remove one."
        )
    return table


def _released(table: ParameterTable) -> ParameterTable:
    """One component's means of 0 and variances of 1 set free, where standardising restores them."""
    if table.components > 1 or not table.factors or table.regressed or table.equations:
        return table

    def freeing(table: ParameterTable, places: np.ndarray) -> ParameterTable:
        numbers, values = table.numbers.copy(), table.values.copy()
        numbers[places], values[places] = len(numbers) + places, 0
        return replace(table, numbers=numbers, values=values)

    (means,), (covariances,) = table.positions.means, table.positions.covariances
    zeros, ones = ~table.present.means[0], table.values[covariances.diagonal()] == 1
    table = freeing(table, means[zeros & freeing(table, means[zeros]).symmetries.shiftable])
    ones &= freeing(table, covariances.diagonal()[ones]).symmetries.rescalable
    table = freeing(table, covariances.diagonal()[ones])
    below = covariances[np.tril_indices(table.factors, -1)]
    if ones.all() and not table.present.raveled()[below].any():
        turning = freeing(table, below)
        return turning if turning.symmetries.rotatable else table
    return table


def _check_values(table: ParameterTable, words: Words) -> None:
    """Refuse fixed values that no model could have."""
    at, fixed = table.positions, table.positions.of(table.values)

    def refuse(places: np.ndarray, reason: str) -> None:
        if places.size:
            raise ModelError(f"The row(s) {named_rows(words, places)} {reason}")

    is_fixed = ~table.free.shares
    total = fixed.shares.sum()
    if (fixed.shares[is_fixed] <= 0).any() or (
        abs(total - 1) > 1e-6 if is_fixed.all() else total >= 1
    ):
        refuse(at.shares[is_fixed], "must be above 0, and all the shares must sum to 1.")
    refuse(
        at.membership_effects[0, table.present.membership_effects[0]],
        "must be 0: effects on membership compare with the first component. Remove them.",
    )
    extremes = np.array([at.floor, at.ceiling])
    if (table.values[extremes] < 0).any() or table.values[extremes].sum() >= 1:
        refuse(extremes[table.values[extremes] != 0], "must lie between 0 and 1.")
    rows = ancillary_rows(table.items)
    continuous = np.array([item.closed_form for item in table.items])[table.row_items[rows]]
    unexplained = ~table.pattern[rows].any(1) | (not table.n_roots)
    errors = at.ancillary[(continuous & unexplained)[:, None] & ~table.present.ancillary]
    refuse(errors, "must be above 0, because no factor gives the item any variance.")
    variances = at.covariances.diagonal(0, 1, 2)
    refuse(variances[table.values[variances] < 0], "must not be negative.")
    refuse(
        table.coordinates.invalid_rows(table.coordinates.generic()),
        "cannot all hold. Thresholds must rise, variances must not be negative, a probability "
        "must lie between 0 and 1, and correlations between −1 and 1.",
    )
