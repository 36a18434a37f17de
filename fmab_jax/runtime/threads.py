"""Keeping a CPU's cores busy. To JAX they are one device, which small programs do not fill."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

_BLAS_LIMIT = threading.Lock()  # held by the call that set the limit, and will lift it


def in_shares(work: Callable[[Any], list], jobs: Sequence | np.ndarray) -> list:
    """`work(jobs)`, with a run of the jobs for each core of a CPU, and the results in order.

    `work` must set its own precision, wait for its results, and not call this function.
    """
    if len(jobs) <= 1 or jax.default_backend() != "cpu":
        return work(jobs)
    length = -(-len(jobs) // _cores())
    first, *rest = (jobs[start : start + length] for start in range(0, len(jobs), length))
    workers = _threads(os.getpid(), "lanes", _cores())
    others = [workers.submit(work, share) for share in rest]
    return work(first) + [result for other in others for result in other.result()]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's linear algebra in the calling thread. It also serves as a decorator.

    BLAS's own threads gain nothing on many small products, and spin while they wait for each other,
    which on busy cores takes many times as long as the work. The limit is the whole process's, so
    only the first of several overlapping calls sets it, and restores the user's setting.
    """
    if not _BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_LIMIT.release()


@cache
def _thread_pools(with_scipy: bool) -> Any:
    """Finding the loaded libraries takes milliseconds, so it is done again only for SciPy's."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def compiler() -> ThreadPoolExecutor:
    """The thread that compiles programs ahead of their use, and so holds up no lanes."""
    return _threads(os.getpid(), "compiler", 1)


@cache
def _threads(process: int, job: str, count: int) -> ThreadPoolExecutor:
    """Those of one `process`: a forked child must not wait on its parent's."""
    return ThreadPoolExecutor(count, thread_name_prefix=f"fmab-{job}")


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)
