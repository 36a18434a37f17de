"""Keeping a CPU's cores busy. To JAX they are one device, which small programs do not fill."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax


def in_shares(work: Callable[[Any], list], jobs: Sequence) -> list:
    """`work(jobs)`, with a run of the jobs for each core of a CPU, and the results in order.

    `work` must set its own precision, wait for its results, and not call this function.
    """
    if len(jobs) <= 1 or jax.default_backend() != "cpu":
        return work(jobs)
    length = -(-len(jobs) // _cores())
    first, *rest = (jobs[start : start + length] for start in range(0, len(jobs), length))
    others = [workers().submit(work, share) for share in rest]
    return work(first) + [result for other in others for result in other.result()]


def workers() -> ThreadPoolExecutor:
    """This process's threads; a forked child must not wait on its parent's."""
    return _workers_of(os.getpid())


@cache
def _workers_of(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="fmab")


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)
