"""Compiling our programs quickly: on small data, compiling takes longer than computing."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from fmab_jax.runtime.forks import refuse_if_forked

# XLA's older CPU code generator takes half the time for our many small loops. Only its `exp` is
# slower, which `joint` hardly needs on a CPU. Optimising beyond level 1 gains nothing, and our
# matrix products are too small to gain from threads.
# The options apply to our programs alone.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_multi_thread_eigen": False,
}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a program that is called on arrays, never from inside another one."""
    return jax.jit(function, compiler_options=_quick_options(), **options)


@cache
def _quick_options() -> dict[str, Any] | None:
    """Those of the options that this version of XLA knows; none on an accelerator."""
    refuse_if_forked()
    if jax.default_backend() != "cpu":
        return None
    trial = jax.jit(lambda x: x).lower(np.int32(0))

    def known(options: dict[str, Any]) -> bool:
        try:
            trial.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return _QUICK if known(_QUICK) else {k: v for k, v in _QUICK.items() if known({k: v})}
