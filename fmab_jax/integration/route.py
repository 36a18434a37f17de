"""How each item enters the likelihood, and the parameters in the form that it depends on."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.spherical import CentredRule
from fmab_jax.model.batches import Batch, batches
from fmab_jax.model.factored import Factored
from fmab_jax.model.items import Item
from fmab_jax.model.population import (
    FAR_OUT,
    extreme_shares,
    placements,
    placements_pulled_back,
    with_bend,
)
from fmab_jax.runtime.matrices import Array, inverse, namespace, product, taken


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

    def on(self, rule: Rule) -> "Route":
        """The route that `rule` is meant for."""
        if isinstance(rule, NestedRule):
            return replace(self, moving=True, nesting=rule.nesting)
        return replace(self, moving=True, centred=True) if isinstance(rule, CentredRule) else self

    def bent(self, rule: Rule) -> Rule:
        """`rule` with the further column that a skewed trait needs."""
        return rule._replace(nodes=with_bend(rule.nodes)) if self.skewed else rule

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

    def in_logs(self) -> "Route":
        """The route that cannot underflow."""
        return replace(self, products=False)

    @property
    def cost(self) -> int:
        """About how many times a cell's work is that of tabulated items alone."""
        items = sum(len(batch.columns) for batch in self.roles.personal)
        return 1 + items * (1 if self.nesting is None else self.nesting.size)


def must_move(items: tuple[Item, ...], *, spread: bool, factor_effects: bool, skewed: bool) -> bool:
    """Whether shared nodes cannot serve, where the components do or do not have any `spread`."""
    return any(item.closed_form for item in items) if spread and not skewed else factor_effects


@lru_cache(maxsize=256)
def _roles(items: tuple[Item, ...], direct: tuple[int, ...], moving: bool, skewed: bool) -> Roles:
    roles = tuple(
        2 if item.closed_form and not skewed else int(moving or j in direct)
        for j, item in enumerate(items)
    )
    found = batches(items, roles)
    return Roles(*(tuple(b for b in found if roles[b.columns[0]] == role) for role in range(3)))


class Part(NamedTuple):
    """One batch of items, as a latent trait model on each component's own standard normal."""

    coefficients: Array  # (predictors, items, k, 1 + q): intercepts and slopes
    ancillary: Array  # (n_ancillary, items, k, 1), or None
    shifts: Array  # (predictors, items, k, m): the effects of covariates, or None


class Reduced(NamedTuple):
    """All that the likelihood depends on. The fields may have the same leading axes."""

    tabulated: tuple[Part, ...]
    personal: tuple[Part, ...]
    normal: tuple[Part, ...]
    log_weights: Array  # (k,)
    membership_effects: Array  # (k, m), or None
    node_shifts: Array  # (k, q, m): factor effects on the standard normals, if they reweight nodes
    residual_covariances: Array = None  # (k, items, items) of the `normal`, below the diagonal


def reduced(model: Factored, route: Route) -> Reduced:
    """`model` with each component's mean and root taken into its items (NumPy or JAX).

    The floor and the ceiling become further components.
    """
    xp, k = namespace(model.log_weights), model.log_weights.shape[-1]
    loadings = model.loadings.swapaxes(-3, -2)
    slopes = product(loadings, placements(model)).swapaxes(-3, -2)
    coefficients = slopes + model.intercepts[..., None] * (np.arange(slopes.shape[-1]) == 0)

    node_shifts, shifts = None, model.item_effects
    if (effects := model.factor_effects) is not None:
        if route.moving:
            shifts = product(loadings, effects).swapaxes(-3, -2) + (0 if shifts is None else shifts)
        else:
            node_shifts = inverse(model.roots) @ effects
    ancillary = None if model.ancillary is None else model.ancillary[..., None]

    def at(field: Array, rows: np.ndarray) -> Array:
        if field is None or not rows.size:
            return None
        if field.shape[-2] != k:
            field = xp.repeat(field, k, axis=-2)
        return taken(field, rows, field.ndim - 3)

    def parts(kinds: tuple[Batch, ...], shifts: Array) -> tuple[Part, ...]:
        return tuple(
            Part(at(coefficients, b.rows), at(ancillary, b.ancillary), at(shifts, b.rows))
            for b in kinds
        )

    by_role = map(parts, route.roles, (None, shifts, shifts))
    pairs = model.residual_covariances
    if pairs is not None:
        (rows,) = route.roles.normal[0].rows
        pairs = pairs[..., rows, :][..., rows]
    result = Reduced(*by_role, model.log_weights, model.membership_effects, node_shifts, pairs)  # type: ignore[call-arg]
    return _with_extremes(result, shares) if (shares := extreme_shares(model)) else result


def _with_extremes(model: Reduced, shares: dict[str, Array]) -> Reduced:
    """`model` with components whose intercepts are so far out that they have one answer."""
    xp, weights = namespace(model.log_weights), model.log_weights

    def widened(field: Array, axis: int = -2) -> Array:
        widths = [(0, len(shares) * (i == axis)) for i in range(-field.ndim, 0)]
        return xp.pad(field, widths)

    def part(own: Part) -> Part:
        own = jax.tree.map(widened, own)
        far = np.zeros(own.coefficients.shape[-2:], own.coefficients.dtype)
        far[-len(shares) :, 0] = [FAR_OUT[name] for name in shares]
        return own._replace(coefficients=own.coefficients + far)

    extremes = xp.stack([*shares.values()], axis=-1) + 1e-30
    rest = weights + xp.log(1 - extremes.sum(-1, keepdims=True))
    return model._replace(
        tabulated=tuple(map(part, model.tabulated)),
        personal=tuple(map(part, model.personal)),
        log_weights=xp.concatenate([rest, xp.log(extremes)], axis=-1),
        node_shifts=None if model.node_shifts is None else widened(model.node_shifts, -3),
    )


def pulled_back(gradient: Reduced, model: Factored, route: Route) -> Factored:
    """A `gradient` in `reduced(model)`, as one in `model` (NumPy). Their leading axes broadcast."""
    leading, k = gradient.log_weights.shape[:-1], model.log_weights.shape[-1]
    rows, placed = model.loadings.shape[-3], placements(model)
    effects = [x for x in (model.factor_effects, model.item_effects) if x is not None]
    on_coefficients = np.empty((*leading, rows, k, placed.shape[-1]))
    on_ancillary = (
        None if model.ancillary is None else np.empty((*leading, model.ancillary.shape[-2], k, 1))
    )
    on_shifts = np.zeros((*leading, rows, k, effects[0].shape[-1] if effects else 0))
    for batch, part in zip(chain(*route.roles), chain(*gradient[:3]), strict=True):
        fields = on_coefficients, on_ancillary, on_shifts
        for whole, places, x in zip(
            fields, (batch.rows, batch.ancillary, batch.rows), part, strict=True
        ):
            if whole is not None and x is not None:
                whole[..., places, :, :] = x[..., :k, :]

    by_component, loadings = on_coefficients.swapaxes(-3, -2), model.loadings.swapaxes(-3, -2)
    on_loadings = by_component @ placed.mT
    slopes = placements_pulled_back(loadings.mT @ by_component, model)
    if gradient.node_shifts is not None:
        undo = inverse(model.roots)
        slopes["factor_effects"] = each = undo.mT @ gradient.node_shifts[..., :k, :, :]
        slopes["roots"] -= each @ (undo @ model.factor_effects).mT
    elif model.factor_effects is not None:
        on_loadings += on_shifts.swapaxes(-3, -2) @ model.factor_effects.mT
        slopes["factor_effects"] = loadings.mT @ on_shifts.swapaxes(-3, -2)
    if model.factor_effects is not None and model.factor_effects.shape[-3] < k:
        slopes["factor_effects"] = slopes["factor_effects"].sum(-3, keepdims=True)

    def shared(field: np.ndarray, width: int = model.loadings.shape[-2]) -> np.ndarray:
        return field if width == k else np.einsum("...is->...s", field)[..., None, :]

    if model.item_effects is not None:
        slopes["item_effects"] = shared(on_shifts, model.item_effects.shape[-2])
    if model.factor_regressions is not None:  # which act through the means and roots alone
        slopes["factor_regressions"] = np.zeros_like(slopes["roots"])
    if gradient.residual_covariances is not None:
        own = route.roles.normal[0].rows[0]
        slopes["residual_covariances"] = np.zeros((*leading, k, rows, rows))
        slopes["residual_covariances"][..., own[:, None], own] = gradient.residual_covariances
    on_weights, shares = gradient.log_weights[..., :k], extreme_shares(model)
    for i, (name, share) in enumerate(shares.items(), k):
        others = on_weights.sum(-1) / (1 - sum(shares.values()))
        slopes[name] = gradient.log_weights[..., i] / (share + 1e-30) - others
    return Factored(
        shared(on_coefficients[..., :1])[..., 0],
        shared(on_loadings.swapaxes(-3, -2)),
        None if on_ancillary is None else shared(on_ancillary)[..., 0],
        on_weights,
        membership_effects=gradient.membership_effects,
        **slopes,
    )
