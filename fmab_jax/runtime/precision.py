"""The library's own floating-point settings, scoped so that the user's stay untouched."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from fmab_jax.options import choice
from fmab_jax.runtime.forks import refuse_if_forked

_TYPES = {"double": np.float64, "single": np.float32}
# JAX 0.7 keeps this switch among its experiments.
_enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

# GPUs and TPUs round the inputs of a matrix product unless asked not to.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


def resolve(precision: str = "auto") -> str:
    """ "double" or "single". "auto" is double except on a TPU, which has none."""
    if choice("precision", precision, ("auto", *_TYPES)) == "auto":
        return "single" if jax.default_backend() == "tpu" else "double"
    return precision


@contextmanager
def computing_in(precision: str = "auto") -> Iterator[None]:
    """Run JAX in `precision`, with matrix products at full precision, in this thread only."""
    refuse_if_forked()
    with (
        _enable_x64(resolve(precision) == "double"),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        _without_mesh(),
    ):
        yield


def _without_mesh() -> AbstractContextManager[Any]:
    """Set aside any mesh that the user has put in force, since our programs bring their own."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    try:
        return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))
    except ValueError:  # we are being traced into the user's program, which keeps its mesh
        return nullcontext()


def float_type(precision: str) -> Any:
    """The NumPy type of `precision`."""
    return _TYPES[resolve(precision)]


def traced_in_double(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)` in double precision, under a caller's `jit`, `grad` or `vmap`.

    JAX batches and transposes a traced function after it has returned, when our scope is over
    and the caller's precision is back. These rules enter the scope again at that time.
    """
    return _differentiable(function, jnp.result_type(float), arrays, jax.jacrev)


def _differentiable(function: Callable[..., Any], dtype: Any, arrays: Any, jacobian: Any) -> Any:
    call = jax.custom_jvp(partial(_batchable, function, dtype))

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
        both = jacobian(lambda *arrays: (function(*arrays),) * 2, moving, has_aux=True)
        slopes, values = _differentiable(both, dtype, primals, jax.jacfwd)

        def change(_: Any, gradients: tuple) -> Any:
            pairs = zip(gradients, (tangents[i] for i in moving), strict=True)
            return sum((s * t).sum(tuple(range(-t.ndim, 0))) for s, t in pairs)

        return values, jax.tree.map(change, values, slopes)

    call.defjvp(rule, symbolic_zeros=True)
    return call(*arrays)


def _batchable(function: Callable[..., Any], dtype: Any, *arrays: Any) -> Any:
    @custom_vmap
    def call(*arrays: Any) -> Any:
        widened = (x if x.dtype == np.int8 else x.astype(float) for x in arrays)
        return jax.tree.map(lambda x: x.astype(dtype), function(*widened))

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        axes = [0 if flag else None for flag in batched]
        values = _batchable(jax.vmap(function, in_axes=axes), dtype, *arrays)
        return values, jax.tree.map(lambda _: True, values)

    with computing_in():
        return call(*arrays)
