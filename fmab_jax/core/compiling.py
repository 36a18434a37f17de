"""Compiling our programs quickly: on small data, compiling takes longer than computing."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import numpy as np

# XLA's older CPU code generator takes half the time for our many small loops. Only its `exp` is
# slower, which `joint` hardly needs on a CPU. The options apply to our programs alone.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a program that is called on arrays, never from inside another one."""
    return jax.jit(function, compiler_options=_quick_options(), **options)


@cache
def _quick_options() -> dict[str, Any] | None:
    """Those of the options that this version of XLA knows; none on an accelerator."""
    if jax.default_backend() != "cpu":
        return None
    trial, known = jax.jit(lambda x: x).lower(np.int32(0)), {}
    for name, value in _QUICK.items():
        with suppress(jax.errors.JaxRuntimeError):
            trial.compile({name: value})
            known[name] = value
    return known
