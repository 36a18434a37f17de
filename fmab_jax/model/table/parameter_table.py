"""The parameter table, which is the model: each row is fixed at a value, or is a free parameter.

Options and users' tables only write rows (see `specification`). All else reads them: what can be
standardised (`symmetries`), the optimiser's vector (`coordinates`), the prior and the summary.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.model.batches import row_items
from fmab_jax.model.factored import Factored, expanded, factored
from fmab_jax.model.items import Item
from fmab_jax.model.params import ITEM_FIELDS, Params, varies_with
from fmab_jax.model.table.coordinates import Coordinates
from fmab_jax.model.table.entries import COMPONENT_AXES, Entries, entries_of, positions
from fmab_jax.model.table.symmetries import Symmetries
from fmab_jax.runtime.matrices import Array

COVARIANCES = ("full", "equal", "zero")
SHAPES = ("normal", "skewed")
FIXED = -1  # in place of a parameter's number
_ROUNDING = 1e-7


class Varying(NamedTuple):
    """The items whose parameters of each kind differ by component. Intercepts cover thresholds."""

    intercepts: tuple[int, ...] = ()
    loadings: tuple[int, ...] = ()
    residual_variances: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterTable:
    """A member of the family. A row's value is `values` + `multipliers` × its parameter.

    The rows are in the order of `Entries`. Tables with the same rows are equal.
    """

    items: tuple[Item, ...]
    link: str
    factors: int
    components: int
    covariates: int  # columns
    known_groups: bool
    within: int = 1  # the components in each known group
    pairs: bool = False  # whether the continuous items' residuals have a covariance matrix

    numbers: np.ndarray  # each row's parameter, or FIXED; rows that are tied have the same
    values: np.ndarray  # 0 for a free row, in the user's units
    multipliers: Any = 1.0  # which differ only in standard units
    labels: tuple[str, ...] = ()  # the user's, if there are any
    restrictions: Any = None  # (r, rows + 1): each one's product with (values, 1) must be 0
    equations: tuple[tuple[str, str, str], ...] = ()  # the user's rows with "==" or ":="

    # What the writer says of the rows. One component leaves these open, and they shape results.
    covariance: str
    varying: Varying
    exploratory: bool  # whether the factors may be rotated
    constrained: bool = False  # whether rows are fixed or tied as no option of `fit` would

    source: "ParameterTable | None" = None  # in the user's units, if this table is not

    def __post_init__(self) -> None:
        free = self.numbers != FIXED
        _, first, inverse = np.unique(self.numbers[free], return_index=True, return_inverse=True)
        numbers = np.full(len(free), FIXED)
        numbers[free] = first.argsort().argsort()[inverse]  # in the order of their first rows
        object.__setattr__(self, "numbers", numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParameterTable) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _key(self) -> tuple:
        columns = [*np.broadcast_arrays(self.numbers, self.values + 0.0, self.multipliers)]
        sizes = self.factors, self.components, self.covariates, self.known_groups, self.within
        columns += [] if self.restrictions is None else [self.restrictions]
        words = self.link, self.covariance, self.varying, self.exploratory
        return self.items, *sizes, *words, *(column.tobytes() for column in columns)

    # The rows

    @cached_property
    def positions(self) -> Entries:
        """Where each value of the model stands in the table."""
        return positions(self.items, self.factors, self.components, self.covariates, self.pairs)

    @property
    def row_multipliers(self) -> np.ndarray:
        """The `multipliers`, with one for every row."""
        return np.broadcast_to(self.multipliers, self.numbers.shape)

    @cached_property
    def free(self) -> Entries:
        """Whether each row is a parameter."""
        return self.positions.of(self.numbers != FIXED)

    @cached_property
    def present(self) -> Entries:
        """Whether each row may be other than 0."""
        return self.positions.of((self.numbers != FIXED) | (self.values != 0))

    def entries_of(self, params: Params) -> Entries:
        """The value that `params` give each row, whether or not the table allows it."""
        return entries_of(factored(params), self.items, self.positions)

    def params_of(self, model: Factored) -> Params:
        """A `model` that the table allows, as users see it."""
        return expanded(model, self.items, self.varying_fields, self.within)

    def at(self, parameters: np.ndarray) -> np.ndarray:
        """The rows' values at these values of the free `parameters`."""
        of_rows = np.append(self.restricted(parameters), 0)[self.numbers]
        return self.values + self.multipliers * of_rows

    @cached_property
    def forbidden(self) -> tuple[np.ndarray, np.ndarray]:
        """The `restrictions` as orthonormal rows, and what their products must be."""
        free, size = self.numbers != FIXED, self.numbers.max() + 1
        if self.restrictions is None:
            return np.zeros((0, size)), np.zeros(0)
        weights = (self.restrictions[:, :-1] * self.multipliers)[:, free]
        matrix = np.array([np.bincount(self.numbers[free], row, size) for row in weights])
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        kept, wanted = sizes > _ROUNDING * sizes[0], -self.restrictions @ np.append(self.values, 1)
        return right[kept], wanted @ left[:, kept] / sizes[kept]

    def restricted(self, parameters: Any) -> Any:
        """The nearest `parameters` that meet the `restrictions` (NumPy or JAX)."""
        if self.restrictions is None:
            return parameters
        rows, wanted = (x.astype(parameters.dtype) for x in self.forbidden)
        return parameters - (parameters @ rows.T - wanted) @ rows

    @property
    def definitions(self) -> tuple[tuple[str, str], ...]:
        """Each name that ":=" defines, with its expression."""
        return tuple((name, text) for name, op, text in self.equations if op == ":=")

    def departures(self, entries: Entries) -> np.ndarray:
        """How far each of the `entries` lies from the nearest ones that the table allows."""
        free, column = self.numbers != FIXED, entries.raveled()
        weights = self.row_multipliers[free]
        sums = np.bincount(self.numbers[free], weights * (column - self.values)[free])
        return column - self.at(sums / np.bincount(self.numbers[free], weights**2))

    def allows(self, entries: Entries) -> bool:
        """Whether the `entries` meet every constraint."""
        return bool(
            (abs(self.departures(entries)) <= _ROUNDING * (1 + abs(entries.raveled()))).all()
        )

    def in_units(self, origins: Entries, units: Entries) -> "ParameterTable":
        """The same table for the values (value − origin) / unit."""
        origin, unit, free = origins.raveled(), units.raveled(), self.numbers != FIXED
        first = np.flatnonzero(free)[np.unique(self.numbers[free], return_index=True)[1]]
        leader = np.where(free, np.append(first, 0)[self.numbers], np.arange(len(free)))
        values = (np.where(free, origin[leader], self.values) - origin) / unit
        table = replace(self, values=values, multipliers=unit[leader] / unit, source=self)
        if (rows := self.restrictions) is None:
            return table
        moved = np.column_stack([rows[:, :-1] * unit, rows @ np.append(origin, 1)])
        return replace(table, restrictions=moved)

    # What follows from them

    @cached_property
    def symmetries(self) -> Symmetries:
        """The changes of factors and components that the table allows."""
        return Symmetries(self) if self.source is None else self.source.symmetries

    @cached_property
    def coordinates(self) -> Coordinates:
        """The vector in which the model is optimised and sampled."""
        return Coordinates(self)

    @property
    def confirmatory(self) -> bool:
        """Whether the table fixes the rotation, so that factors may correlate; see `bifactor`."""
        return not self.exploratory

    @cached_property
    def row_items(self) -> np.ndarray:
        """The item of each row of the intercepts and the loadings."""
        return row_items(self.items)

    @cached_property
    def pattern(self) -> np.ndarray:
        """(rows, q): the loadings that exist."""
        return np.asarray(self.present.loadings.any(1))

    @cached_property
    def mask(self) -> tuple[tuple[bool, ...], ...] | None:
        """Each item's factors; None if the model is exploratory."""
        if self.exploratory:
            return None
        first_rows = np.searchsorted(self.row_items, range(len(self.items)))
        return tuple(map(tuple, np.logical_or.reduceat(self.pattern, first_rows).tolist()))

    @cached_property
    def bifactor(self) -> bool:
        """Whether the loadings have a bifactor pattern, and the factors are uncorrelated."""
        uncorrelated = self.n_roots > 0 and not np.tril(self.present.covariances, -1).any()
        plain = not (self.regressed or self.pairs or self.shape == "skewed")
        return uncorrelated and plain and is_bifactor(self.mask)

    @cached_property
    def regressed(self) -> bool:
        """Whether any factor is regressed on another."""
        return bool(self.present.factor_regressions.any())

    @property
    def shape(self) -> str:
        """That of the factors' law within a component."""
        return SHAPES[int(self.present.skewness.any())]

    @property
    def floor(self) -> bool:
        """Whether some people give every item its lowest answer, whatever their factors."""
        return bool(self.present.floor)

    @property
    def ceiling(self) -> bool:
        """The same for the highest answer."""
        return bool(self.present.ceiling)

    @cached_property
    def correlated_residuals(self) -> bool:
        """Whether the residuals of any items may covary."""
        return bool(self.present.residual_covariances.any())

    def differs(self, field: str) -> Array:
        """Whether each row of one field of `Entries` differs between the components."""
        places = getattr(self.positions, field).swapaxes(0, COMPONENT_AXES[field])
        return np.any([(x != x[:1]).any(0) for x in (self.numbers[places], self.values[places])], 0)

    @cached_property
    def equal_loadings(self) -> bool:
        """Whether the items of each factor have one loading; those whose loadings vary, another."""
        numbers, varies = self.numbers[self.positions.loadings], self.varies("loadings")
        sets = [
            numbers[on_factor & alike, :, r]
            for r, on_factor in enumerate(self.pattern.T)
            for alike in (varies, ~varies)
        ]
        tied = all((x == x[:1]).all() and (x != FIXED).all() for x in sets)
        return tied and any(len(x) > 1 for x in sets)

    @cached_property
    def membership_on(self) -> tuple[int, ...]:
        """The columns of covariates that predict a person's component."""
        return tuple(np.flatnonzero(self.present.membership_effects.any(0)).tolist())

    @cached_property
    def factors_on(self) -> tuple[int, ...]:
        """The columns that shift a factor."""
        return tuple(np.flatnonzero(self.present.factor_effects.any((0, 1))).tolist())

    @cached_property
    def items_on(self) -> tuple[tuple[int, int], ...]:
        """Each (item, column) with a direct effect."""
        rows, columns = np.nonzero(self.present.item_effects.any(1))
        return tuple(sorted({*zip(self.row_items[rows].tolist(), columns.tolist(), strict=True)}))

    @property
    def latent_groups(self) -> bool:
        """Whether there are components to be found, so that the likelihood has many optima."""
        return (self.within if self.known_groups else self.components) > 1

    @property
    def n_roots(self) -> int:
        """How many distinct covariance matrices the components have."""
        if not self.factors:
            return 0
        return {"full": self.components, "equal": 1, "zero": 0}[self.covariance]

    @cached_property
    def needs_nodes(self) -> bool:
        """Whether the likelihood has an integral that is not in closed form."""
        closed = self.shape == "normal" and all(item.closed_form for item in self.items)
        return self.n_roots > 0 and not closed

    @cached_property
    def units(self) -> np.ndarray:
        """What one unit of each row's predictor is worth in logits."""
        return np.array([item.unit(self.link) for item in self.items])[self.row_items]

    def varies(self, kind: str) -> np.ndarray:
        """Whether each row's parameters of one `kind` of `Varying` differ by component."""
        chosen = np.zeros(len(self.items), bool)
        chosen[list(getattr(self.varying, kind))] = True
        return chosen[self.row_items]

    @cached_property
    def varying_fields(self) -> tuple[str, ...]:
        """The fields of `Params` that have an axis for the components."""
        used = {"intercepts", "loadings", *(item.field for item in self.items)}
        fields = [x for x in ITEM_FIELDS if x in used and getattr(self.varying, varies_with(x))]
        if self.factors_on and any(
            self.differs(x).any() for x in ("factor_effects", "factor_regressions")
        ):
            fields.append("factor_effects")
        if self.differs("item_effects").any():
            fields.append("item_effects")
        return tuple(fields)

    @cached_property
    def anchor_rows(self) -> np.ndarray:
        """The rows on which zeros may fix the rotation of an exploratory model."""
        return np.flatnonzero(self.symmetries.scaled.any() | ~self.varies("loadings"))


def is_bifactor(mask: Any) -> bool:
    """Whether one factor has every item, and no item is on two of the several others."""
    if mask is None or len(mask[0]) < 3:
        return False
    return bool(np.all(mask, 0).sum() == 1 and np.sum(mask, 1).max() <= 2)
