"""Refusing to compute in a forked process, which inherits JAX's locks but not its threads.

A fork is seen only once this module is imported, so it imports nothing that is slow.
"""

import os
import sys

_inherited_jax = False


def refuse_if_forked() -> None:
    """Raise in a process where JAX would wait for ever."""
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, so it would hang. Start "
            'workers with "spawn": multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _note_fork() -> None:
    global _inherited_jax
    # JAX's public functions would start its backends, or wait for a lock that nobody will release.
    _inherited_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
