"""How each item enters the likelihood, and the parameters in the form that it depends on."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np

from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.spherical import CentredRule
from fmab_jax.model.batches import Batch, batches
from fmab_jax.model.factored import Factored
from fmab_jax.model.items import Item
from fmab_jax.runtime.matrices import Array, inverse, namespace
from fmab_jax.runtime.precision import einsum


class Roles(NamedTuple):
    """The items, or their parameters, by the way in which they enter."""

    tabulated: tuple  # one table at the nodes serves everyone
    personal: tuple  # evaluated for each person, whose predictors are their own
    normal: tuple  # integrated in closed form


class Nesting(NamedTuple):
    """How a bifactor model's specific factors are integrated."""

    general: int  # the general factor
    clusters: tuple[int, ...]  # each item's specific factor, or else the general one
    size: int  # nodes for each specific factor
    shifted: bool  # whether covariates act on the factors or the items


class NestedRule(Rule):
    """Nodes on the general factor alone."""

    nesting: Nesting


@jax.tree_util.register_static
@dataclass(frozen=True)
class Route:
    """All that decides the program for a pass over the data, apart from the arrays' shapes."""

    items: tuple[Item, ...]
    link: str
    gaps: bool = True
    direct: tuple[int, ...] = ()  # the items on which covariates have effects of their own
    # Whether the nodes move with each person. They must, to follow continuous answers. Covariates
    # of the factors can instead reweight shared nodes, which is far cheaper while shifts are small.
    moving: bool = False
    centred: bool = False  # whether moving nodes lie on each person's posterior; see `centring`
    nesting: Nesting | None = None  # see `bifactor`
    products: bool = False  # see `joint`

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:  # it is asked for on every call of a kernel
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    @property
    def roles(self) -> Roles:
        """The batches of items in each role."""
        return _roles(self.items, self.direct, self.moving)

    def on(self, rule: Rule) -> "Route":
        """The route that `rule` is meant for."""
        if isinstance(rule, NestedRule):
            return replace(self, moving=True, nesting=rule.nesting)
        return replace(self, moving=True, centred=True) if isinstance(rule, CentredRule) else self

    @property
    def ways(self) -> int:
        """The most ways to answer one cluster of a `nesting`; 0 if they cannot be tabulated."""
        if (
            self.nesting is None
            or self.nesting.shifted
            or not all(i.categories for i in self.items)
        ):
            return 0
        ways = dict.fromkeys(self.nesting.clusters, 1)
        for item, cluster in zip(self.items, self.nesting.clusters, strict=True):
            ways[cluster] *= item.categories + self.gaps
        return max(ways.values())

    @property
    def cost(self) -> int:
        """About how many times a cell's work is that of tabulated items alone."""
        items = sum(len(batch.columns) for batch in self.roles.personal)
        return 1 + items * (1 if self.nesting is None else self.nesting.size)


def must_move(items: tuple[Item, ...], *, spread: bool, factor_effects: bool) -> bool:
    """Whether shared nodes cannot serve, where the components do or do not have any `spread`."""
    return any(item.normal for item in items) if spread else factor_effects


@lru_cache(maxsize=256)
def _roles(items: tuple[Item, ...], direct: tuple[int, ...], moving: bool) -> Roles:
    roles = tuple(2 if item.normal else int(moving or j in direct) for j, item in enumerate(items))
    found = batches(items, roles)
    return Roles(*(tuple(b for b in found if roles[b.columns[0]] == role) for role in range(3)))


class Part(NamedTuple):
    """One batch of items, as a latent trait model on each component's own standard normal."""

    coefficients: Array  # (predictors, items, k, 1 + q): intercepts and slopes
    own: Array  # (n_own, items, k, 1), or None
    shifts: Array  # (predictors, items, k, m): the effects of covariates, or None


class Reduced(NamedTuple):
    """All that the likelihood depends on."""

    tabulated: tuple[Part, ...]
    personal: tuple[Part, ...]
    normal: tuple[Part, ...]
    log_weights: Array  # (k,)
    membership_effects: Array  # (k, m), or None
    tilts: Array  # (k, q, m): factor effects on the standard normals, if they reweight the nodes


def reduced(model: Factored, route: Route) -> Reduced:
    """`model` with each component's mean and root taken into its items (NumPy or JAX)."""
    xp, k = namespace(model.log_weights), len(model.log_weights)
    basis = xp.concatenate([model.means[:, :, None], model.roots], axis=2)
    first = np.arange(basis.shape[2]) == 0
    product = np.einsum if xp is np else einsum
    if model.loadings.shape[1] == 1:  # a plain matrix product, which is much quicker to transpose
        slopes = product("jr,irs->jis", model.loadings[:, 0], basis)
    else:
        slopes = product("jir,irs->jis", model.loadings, basis)
    coefficients = slopes + model.intercepts[..., None] * first

    def for_each_component(field: Array) -> Array:
        return None if field is None else xp.broadcast_to(field, (len(field), k, field.shape[2]))

    tilts, shifts = None, None if model.item_effects is None else model.item_effects[:, None]
    if model.factor_effects is not None and route.moving:
        shifts = model.loadings @ model.factor_effects + (0 if shifts is None else shifts)
    elif model.factor_effects is not None:
        tilts = inverse(model.roots) @ model.factor_effects
    own = for_each_component(None if model.own is None else model.own[..., None])
    shifts = for_each_component(shifts)

    def parts(kinds: tuple[Batch, ...], shifts: Array) -> tuple[Part, ...]:
        return tuple(
            Part(
                b.rows_of(coefficients),
                b.own_of(own),
                None if shifts is None else b.rows_of(shifts),
            )
            for b in kinds
        )

    by_role = map(parts, route.roles, (None, shifts, shifts))
    return Reduced(*by_role, model.log_weights, model.membership_effects, tilts)  # type: ignore[call-arg]
