"""The parameters as the computations want them. These functions take NumPy and JAX alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.model.batches import Batch, batches, merged
from fmab_jax.model.items import ANCILLARY_FIELDS, Item
from fmab_jax.model.params import AXES, ITEM_FIELDS, Params, ancillary_values
from fmab_jax.runtime.matrices import Array, cholesky, diagonals, namespace


class Factored(NamedTuple):
    """`Params` without constraints: weights in logs, and covariances as Cholesky factors.

    The items' parameters have an axis K for the components, of length 1 if none varies. Covariates
    are measured from their means. A part that the model lacks is None.
    """

    intercepts: Array  # (rows, K)
    loadings: Array  # (rows, K, q)
    ancillary: Array  # (the items' ancillary parameters, K)
    log_weights: Array  # (k,)
    means: Array  # (k, q)
    roots: Array  # (k, q, q)
    membership_effects: Array = None  # (k, m)
    factor_effects: Array = None  # (k or 1, q, m)
    item_effects: Array = None  # (rows, k or 1, m)
    factor_regressions: Array = None  # (k, q, q); the roots are then not triangular
    skewness: Array = None  # (q,)
    floor: Array = None
    ceiling: Array = None
    residual_covariances: Array = None  # (k, rows, rows), below the diagonal


_NO_VARIANCE = 1e-20
OPTIONAL = Factored._fields[6:]
_EFFECT_AXES = {"factor_effects": 0, "item_effects": 1}  # those of the components


def factored(params: Params) -> Factored:
    """One model's `params`, with no batch axes, as `Factored`."""
    xp = namespace(params.weights)
    (rows, q), k = params.loadings.shape[-2:], len(params.weights)
    width = k if any(map(params._varies, ITEM_FIELDS)) else 1
    intercepts = xp.broadcast_to(params.intercepts, (width, rows)).T
    loadings = xp.broadcast_to(params.loadings, (width, rows, q)).swapaxes(0, 1)
    ancillary = None
    if values := {batch.item: x for batch, x in ancillary_values(params)}:
        kinds, found = batches(params.items), []
        for batch in kinds:
            part = batch.rows_of(intercepts), None
            if (x := values.get(batch.item)) is not None:
                part = batch.item.unconstrained(part[0], xp.broadcast_to(x, (*x.shape[:2], width)))
            found.append(part)
        intercepts, ancillary = merged_items(kinds, found)
    # A weight can be minute at the covariates' means, and yet large for some people.
    least = np.finfo(xp.result_type(params.weights.dtype, np.float32)).tiny
    log_weights = xp.log(xp.maximum(params.weights, least))
    parts = {name: x for name in OPTIONAL if (x := getattr(params, name)) is not None}
    for name, axis in _EFFECT_AXES.items():
        if name in parts:
            parts[name] = xp.moveaxis(
                parts[name] if params._varies(name) else parts[name][None], 0, axis
            )
    if params.residual_covariances is not None:
        parts["residual_covariances"] = xp.tril(params.residual_covariances, -1)
    roots = cholesky(params.covariances)
    return Factored(intercepts, loadings, ancillary, log_weights, params.means, roots, **parts)


def expanded(
    model: Factored, items: tuple[Item, ...], varying: Sequence[str] = (), within: int = 1
) -> Params:
    """The inverse of `factored`. The fields in `varying` keep their axis of components."""
    xp, kinds = namespace(model.log_weights), batches(items)
    fields = {"intercepts": model.intercepts, "loadings": model.loadings}
    if any(batch.item.field for batch in kinds):
        parts = [
            batch.item.reported(
                batch.rows_of(model.intercepts), batch.ancillary_of(model.ancillary)
            )
            if batch.item.field
            else (batch.rows_of(model.intercepts), None)
            for batch in kinds
        ]
        fields["intercepts"] = merged([part[0] for part in parts], [b.rows for b in kinds])
        for name in ANCILLARY_FIELDS:
            values = [
                x if b.item.field == name else None for b, (_, x) in zip(kinds, parts, strict=True)
            ]
            if any(x is not None for x in values):
                field = _padded(kinds, values)
                fields[name] = field if len(AXES[name]) == 2 else field[..., 0]
    others = {name: x for name in OPTIONAL if (x := getattr(model, name)) is not None}
    for name in _EFFECT_AXES.keys() & others:
        fields[name] = xp.moveaxis(others.pop(name), _EFFECT_AXES[name], 1)
    if (pairs := model.residual_covariances) is not None:
        others["residual_covariances"] = pairs + pairs.mT
    return Params(
        **{name: x.swapaxes(0, 1) if name in varying else x[:, 0] for name, x in fields.items()},
        weights=xp.exp(model.log_weights),
        means=model.means,
        covariances=model.roots @ model.roots.mT,
        **others,
        within=within,
        item_types=items,
        varying=[name for name in varying if name in fields],
    )


def residual_matrices(model: Factored, batch: Batch) -> Array:
    """The residual covariances of the `batch` of continuous items, (..., k, items, items)."""
    xp, rows = namespace(model.log_weights), batch.rows[0]
    pairs = model.residual_covariances[..., rows, :][..., rows]
    variances = xp.exp(model.ancillary[..., batch.ancillary[0], :]).mT
    return pairs + pairs.mT + variances[..., None] * np.eye(len(rows), dtype=pairs.dtype)


def as_correlations(covariances: Array) -> Array:
    """Covariance matrices, scaled to have ones on their diagonals."""
    scales = diagonals(covariances) ** -0.5
    return covariances * scales[..., None] * scales[..., None, :]


def unexplained(model: Factored, batch: Batch) -> np.ndarray:
    """Each residual's variance given the others, (..., items, K). It is infinite if fixed at 0."""
    variances = batch.item.latent_variance(np.moveaxis(model.ancillary, -2, 0)[batch.ancillary], "")
    exact = (variances := np.moveaxis(variances, 0, -2)) < _NO_VARIANCE
    if model.residual_covariances is not None:
        identity = np.eye(len(batch.columns))
        matrices = residual_matrices(model, batch) + exact.mT[..., None] * identity
        sizes, axes = np.linalg.eigh(np.nan_to_num(matrices, posinf=0))
        variances = 1 / (axes**2 / np.maximum(sizes, _NO_VARIANCE)[..., None, :]).sum(-1).mT
    return np.where(exact, np.inf, variances)


def continuous_batch(items: tuple[Item, ...]) -> Batch:
    """The items that may have `residual_matrices`."""
    return next(batch for batch in batches(items) if batch.item.closed_form)


def merged_items(kinds: Sequence[Batch], parts: Sequence[tuple]) -> tuple[Array, Array]:
    """The intercepts and ancillary parameters of all items, from those of each batch."""
    intercepts = merged([part[0] for part in parts], [batch.rows for batch in kinds])
    return intercepts, merged([part[1] for part in parts], [batch.ancillary for batch in kinds])


def _padded(kinds: Sequence[Batch], values: Sequence[Array | None]) -> Array:
    """(rows, K, most values), with NaN where a row has fewer, from (values, items, K) or None."""
    widest = max((x for x in values if x is not None), key=len)
    xp, (most, _, width) = namespace(widest), widest.shape
    parts = [
        xp.full((*batch.rows.shape, width, most), np.nan, widest.dtype)
        if x is None
        else xp.pad(
            x.transpose(1, 2, 0)[None], [(0, 0)] * 3 + [(0, most - len(x))], constant_values=np.nan
        )
        for batch, x in zip(kinds, values, strict=True)
    ]
    return merged(parts, [batch.rows for batch in kinds])
