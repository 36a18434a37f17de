"""The parameters in the form that the likelihood depends on, and its gradient taken back."""

from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from fmab_jax.integration.route import Route
from fmab_jax.model.batches import Batch
from fmab_jax.model.factored import Factored
from fmab_jax.model.population import (
    FAR_OUT,
    extreme_shares,
    placements,
    placements_pulled_back,
)
from fmab_jax.runtime.matrices import Array, inverse, namespace, product, taken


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

    def part(batch: Part) -> Part:
        batch = jax.tree.map(widened, batch)
        far = np.zeros(batch.coefficients.shape[-2:], batch.coefficients.dtype)
        far[-len(shares) :, 0] = [FAR_OUT[name] for name in shares]
        return batch._replace(coefficients=batch.coefficients + far)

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
        continuous = route.roles.normal[0].rows[0]
        slopes["residual_covariances"] = np.zeros((*leading, k, rows, rows))
        slopes["residual_covariances"][..., continuous[:, None], continuous] = (
            gradient.residual_covariances
        )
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
