"""The rows that the options of `fit` write, with items and covariates given by their positions."""

from dataclasses import replace
from functools import lru_cache
from inspect import signature
from typing import Any

import numpy as np

from fmab_jax.model.batches import row_items
from fmab_jax.model.items import Item
from fmab_jax.model.params import varies_with
from fmab_jax.model.table.entries import COMPONENT_AXES, Entries, ancillary_rows, positions
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable, Varying, is_bifactor

_NOTHING = Varying()


@lru_cache(maxsize=256)  # equal options give one object, so what follows is worked out once
def written(
    items: tuple[Item, ...],
    factors: int,
    components: int,
    covariance: str = "full",
    link: str = "logit",
    mask: tuple[tuple[bool, ...], ...] | None = None,
    equal_loadings: bool = False,
    varying: Varying = _NOTHING,
    known_groups: bool = False,
    covariates: int = 0,
    membership_on: tuple[int, ...] = (),
    factors_on: tuple[int, ...] = (),
    items_on: tuple[tuple[int, int], ...] = (),
    correlated_residuals: bool = False,
    shape: str = "normal",
    floor: bool = False,
    ceiling: bool = False,
    within: int = 1,
) -> ParameterTable:
    """The table of a model. `mask` has each item's factors, and `items_on` (item, column) pairs.

    Each row starts as a parameter of its own. It is tied by giving it another row's number.
    """
    q, owner = factors, row_items(items)
    at, rows = (positions(items, q, components, covariates, correlated_residuals) for _ in range(2))
    pattern = np.ones((len(owner), q), bool) if mask is None else np.array(mask, bool)[owner]
    varying_intercepts, varying_loadings = (np.isin(owner, chosen) for chosen in varying[:2])
    if equal_loadings:  # one loading for the items whose loadings vary, and one for the others
        rows.loadings[:] = rows.loadings[np.where(varying_loadings, *_first_of(varying_loadings))]
    rows = _tied_across_components(rows, items, varying)
    rows.loadings.swapaxes(1, 2)[~pattern] = FIXED

    # Parameters that all vary take the place of their factor's means, or of its variances.
    centred, scaled = (
        (x[:, None] | ~pattern).all(0) for x in (varying_intercepts, varying_loadings)
    )
    rows.means[:, centred] = FIXED
    ones = np.diag(scaled) & (covariance != "zero")
    uncorrelated = is_bifactor(mask) or (mask is None and ones.any())
    free = (np.eye(q) if uncorrelated else np.tri(q)).astype(bool) & ~ones & (covariance != "zero")
    rows.covariances[:] = np.where(
        free, rows.covariances[: 1 if covariance == "equal" else None], FIXED
    )
    values = np.zeros(len(rows.raveled()))
    values[at.covariances[:, ones]] = 1

    direct = np.zeros((len(items), covariates), bool)
    for pair in items_on:
        direct[pair] = True
    rows.membership_effects[0] = FIXED
    rows.membership_effects[:, np.setdiff1d(range(covariates), membership_on).astype(int)] = FIXED
    rows.factor_effects[:] = np.where(
        np.isin(range(covariates), factors_on), rows.factor_effects[0], FIXED
    )
    rows.item_effects[:] = np.where(direct[owner, None], rows.item_effects[:, :1], FIXED)
    rows.factor_regressions[:] = FIXED
    for field, free in (
        (rows.skewness, shape == "skewed"),
        (rows.floor, floor),
        (rows.ceiling, ceiling),
    ):
        field[...] = field if free else FIXED
    if correlated_residuals:
        pairs, varies = rows.residual_covariances, np.isin(owner, varying.residual_variances)
        continuous = np.array([item.closed_form for item in items])[owner]
        pairs[:] = np.where(np.outer(varies, varies), pairs, pairs[0])
        pairs[:, ~np.tril(np.outer(continuous, continuous), -1)] = FIXED
    return ParameterTable(
        items=items,
        link=link,
        factors=q,
        components=components,
        covariates=covariates,
        known_groups=known_groups,
        within=within,
        pairs=correlated_residuals,
        numbers=rows.raveled(),
        values=values,
        covariance=covariance,
        varying=varying,
        exploratory=mask is None,
    )


_READ_BACK = tuple(signature(written).parameters)  # a table has a property for each


def rewritten(structure: ParameterTable, **changes: Any) -> ParameterTable:
    """The table that the options nearest to `structure` write, after some `changes` to them."""
    return written(*(changes.get(name, getattr(structure, name)) for name in _READ_BACK))


def enlarged(
    structure: ParameterTable, varying: Varying, items_on: tuple[tuple[int, int], ...]
) -> ParameterTable:
    """`structure` with more item parameters that vary, and more direct effects.

    The first component keeps its rows, and so do the factors. The result need not be identified.
    """
    rows, first = structure.positions, structure.numbers.max() + 1
    added = Varying(*({*new} - {*old} for new, old in zip(varying, structure.varying, strict=True)))  # type: ignore[arg-type]
    parted = [
        x[chosen, 1:] for x, chosen in zip(rows, _varies(structure.items, added), strict=False)
    ]
    parted[1] = parted[1][
        (structure.numbers[parted[1]] != FIXED) | (structure.values[parted[1]] != 0)
    ]
    direct = [rows.item_effects[structure.row_items == j, :, column] for j, column in items_on]
    direct = [x for x in direct if not structure.present.raveled()[x].any()]
    freed = np.concatenate([x.ravel() for x in (*parted, *direct)])
    numbers, values = structure.numbers.copy(), structure.values.copy()
    numbers[freed], values[freed] = first + freed, 0
    for shared in direct:
        numbers[shared] = numbers[shared[:, :1]]
    both = Varying(
        *(tuple(sorted({*a, *b})) for a, b in zip(varying, structure.varying, strict=True))
    )
    return replace(structure, numbers=numbers, values=values, varying=both, labels=())


def in_each_group(single: ParameterTable, groups: int) -> ParameterTable:
    """The model of one group, with parameters of its own in each of several known groups.

    Nothing links the groups' factors, so each group's first class sets their origin and unit.
    """
    numbers = single.positions.of(single.numbers)
    free, size = single.symmetries, len(single.numbers)
    anchored = np.zeros(size + 1)  # the value of each parameter that is fixed here, plus 1
    anchored[numbers.means[0, free.shiftable]] = 1
    units = numbers.covariances[0].diagonal() if single.n_roots else numbers.means[-1]
    anchored[units[free.rescalable]] = 2
    values = single.positions.of(single.values + (anchored[single.numbers] == 2))
    numbers = single.positions.of(np.where(anchored[single.numbers], FIXED, single.numbers))

    def repeated(entries: Entries, step: int) -> np.ndarray:
        fields = {
            name: np.concatenate(
                [(x := getattr(entries, name)) + step * g * (x >= 0) for g in range(groups)], axis
            )
            for name, axis in COMPONENT_AXES.items()
        }
        return entries._replace(**fields).raveled()

    table = replace(
        single,
        known_groups=True,
        components=groups * single.components,
        within=single.components,
        numbers=repeated(numbers, size),
        values=repeated(values, 0),
    )
    covariance = "zero" if single.covariance == "zero" else "full"
    table = replace(table, varying=what_varies(table), covariance=covariance)
    return replace(table, constrained=table != rewritten(table))


def what_varies(table: ParameterTable) -> Varying:
    """The items whose rows differ between the components."""
    items, owner = table.items, table.row_items
    varying: dict[str, set[int]] = {kind: set() for kind in Varying._fields}
    varying["intercepts"] = {*owner[table.differs("intercepts")].tolist()}
    varying["loadings"] = {*owner[table.differs("loadings").any(1)].tolist()}
    for j in owner[ancillary_rows(items)[table.differs("ancillary")]].tolist():
        varying[varies_with(items[j].field or "")].add(j)
    if table.components == 1 and not table.factors:
        varying["intercepts"] = {*range(len(items))}
    return Varying(*(tuple(sorted(chosen)) for chosen in varying.values()))


def _tied_across_components(rows: Entries, items: tuple[Item, ...], varying: Varying) -> Entries:
    for field, varies in zip(rows, _varies(items, varying), strict=False):
        field[~varies] = field[~varies, :1]
    return rows


def _varies(items: tuple[Item, ...], varying: Varying) -> list[np.ndarray]:
    """Whether each intercept, each row of the loadings and each ancillary parameter varies."""
    owner = row_items(items)
    sets = {kind: set(chosen) for kind, chosen in varying._asdict().items()}
    ancillary = [j in sets[varies_with(items[j].field or "")] for j in owner[ancillary_rows(items)]]
    return [*(np.isin(owner, [*chosen]) for chosen in varying[:2]), np.array(ancillary, bool)]


def _first_of(flags: np.ndarray) -> tuple[int, int]:
    """The first place at which `flags` is set, and the first at which it is not."""
    return int(flags.argmax()), int(flags.argmin())
