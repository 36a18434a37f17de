"""`Params` whose fields have leading batch axes, as the NumPyro distribution takes them."""

import math
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.factored import Factored, factored
from fmab_jax.model.params import AXES, EFFECTS, Params
from fmab_jax.runtime.matrices import Array


def event_shapes(params: Params) -> dict[str, tuple[int, ...]]:
    """Each field's shape in one model. Any axes before those are a batch."""
    return {
        name: field.shape[max(0, field.ndim - len(AXES[name]) - (name in params.varying)) :]
        for name, field in params._asdict().items()
    }


def batch_shapes(params: Params) -> dict[str, tuple[int, ...]]:
    """The batch shape of each field that has one."""
    events = event_shapes(params)
    shapes = {name: x.shape[: x.ndim - len(events[name])] for name, x in params._asdict().items()}
    return {name: shape for name, shape in shapes.items() if shape}


def broadcast(shapes: Collection[tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ModelError(
            f"The batch shapes of params, covariates and groups do not broadcast: {[*shapes]}. If "
            "an item array differs by component, name it in Params(..., varying=)."
        ) from error


def flat(array: Array, shape: tuple[int, ...], rank: int) -> Array:
    """`array`, whose last `rank` axes are its own, with one leading axis for the batch `shape`."""
    if array is None:
        return None
    event = array.shape[array.ndim - rank :]
    return jnp.broadcast_to(array, (*shape, *event)).reshape(math.prod(shape), *event)


def factored_batch(params: Params) -> Factored:
    """`factored`, with the batch axes of `params` before every field."""
    if not (batched := batch_shapes(params)):
        return factored(params)
    shape, ranks = broadcast(batched.values()), event_shapes(params)
    arrays = {name: flat(getattr(params, name), shape, len(ranks[name])) for name in batched}
    models = jax.vmap(lambda arrays: factored(params._replace(**arrays)))(arrays)
    return jax.tree.map(lambda field: field.reshape(*shape, *field.shape[1:]), models)


def weights_as_effects(params: Params, x: Array, shape: tuple[int, ...]) -> tuple[Params, Array]:
    """Each person's log-weights as k more covariates of membership, so that all share the nodes."""
    k, logs = params.weights.shape[-1], jnp.log(jnp.maximum(params.weights, 1e-30))
    parts = [part for part in (x, logs) if part is not None]
    x = jnp.concatenate([jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], -1)
    effects = {
        name: jnp.pad(field, [(0, 0)] * (field.ndim - 1) + [(0, k)])
        for name in EFFECTS
        if (field := getattr(params, name)) is not None
    }
    identity = jnp.eye(k, x.shape[-1], x.shape[-1] - k)
    effects["membership_effects"] = effects.get("membership_effects", 0) + identity
    return params._replace(weights=jnp.full(k, 1 / k), **effects), x
