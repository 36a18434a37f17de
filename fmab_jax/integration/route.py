"""How each item enters the likelihood."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np

from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.spherical import CentredRule
from fmab_jax.model.batches import batches, row_items
from fmab_jax.model.items import Item
from fmab_jax.model.params import Params
from fmab_jax.model.population import (
    with_bend,
)
from fmab_jax.model.table.parameter_table import ParameterTable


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
    skewed: bool = False  # whether the nodes need their `bend`, so that nothing is in closed form
    within: int = 1  # the components in each known group

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:  # it is asked for on every call of a kernel
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    @property
    def roles(self) -> Roles:
        """The batches of items in each role."""
        return _roles(self.items, self.direct, self.moving, self.skewed)

    @property
    def closed_form(self) -> bool:
        """Whether all items are integrated without nodes."""
        return not (self.roles.tabulated or self.roles.personal)

    def on(self, rule: Rule) -> "Route":
        """The route that `rule` is meant for."""
        if isinstance(rule, NestedRule):
            return replace(self, moving=True, nesting=rule.nesting)
        return replace(self, moving=True, centred=True) if isinstance(rule, CentredRule) else self

    def bent(self, rule: Rule) -> Rule:
        """`rule` as the likelihood takes it: with a further column if the trait is skewed."""
        return rule._replace(nodes=with_bend(rule.nodes)) if self.skewed else rule

    @property
    def ways(self) -> int:
        """The most ways to answer one cluster of a `nesting`; 0 if they cannot be tabulated."""
        countable = all(item.categories for item in self.items)
        if self.nesting is None or self.nesting.shifted or not countable:
            return 0
        ways = dict.fromkeys(self.nesting.clusters, 1)
        for item, cluster in zip(self.items, self.nesting.clusters, strict=True):
            ways[cluster] *= item.categories + self.gaps
        return max(ways.values())

    def in_logs(self) -> "Route":
        """The route that cannot underflow."""
        return replace(self, products=False)

    @property
    def cost(self) -> int:
        """About how many times a cell's work is that of tabulated items alone."""
        items = sum(len(batch.columns) for batch in self.roles.personal)
        return 1 + items * (1 if self.nesting is None else self.nesting.size)


def route_of(
    model: ParameterTable | Params, link: str, *, moving: bool = True, any_values: bool = False
) -> Route:
    """The route for a table, or for NumPy `Params`. Unless `moving`, factor effects reweight nodes.

    With `any_values`, it is right for all `Params` of the same shapes, so they may be traced.
    """
    items = model.items
    if isinstance(model, ParameterTable):
        direct = [j for j, _ in model.items_on]
        skewed, effects, points = model.shape == "skewed", bool(model.factors_on), not model.n_roots
    else:
        skewed, effects = model.skewness is not None, model.factor_effects is not None
        points = not (model.means.shape[-1] if any_values else model.covariances.any())
        direct = [] if model.item_effects is None else row_items(items).tolist()
        if direct and not any_values:
            direct = row_items(items)[np.atleast_2d(model.item_effects.any(-1)).any(0)].tolist()
    # Nodes must follow continuous answers, and effects cannot reweight a point or a skewed law.
    must_move = effects if points or skewed else any(item.closed_form for item in items)
    return Route(
        items,
        link,
        direct=tuple(sorted(set(direct))),
        moving=must_move or (moving and effects),
        skewed=skewed,
        within=model.within,
    )


@lru_cache(maxsize=256)
def _roles(items: tuple[Item, ...], direct: tuple[int, ...], moving: bool, skewed: bool) -> Roles:
    roles = tuple(
        2 if item.closed_form and not skewed else int(moving or j in direct)
        for j, item in enumerate(items)
    )
    found = batches(items, roles)
    return Roles(*(tuple(b for b in found if roles[b.columns[0]] == role) for role in range(3)))
