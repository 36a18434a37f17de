"""The log-posterior of many parameter vectors at once, each on its own sample.

Starts, resamples and simulation replicates are all such lanes, and all go through here.
"""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple

import jax
import numpy as np

from fmab_jax.core import bernoulli
from fmab_jax.core.joint import Arithmetic, arithmetic_for
from fmab_jax.core.likelihood import Blocks, in_blocks, total_log_likelihood
from fmab_jax.core.matrices import Array
from fmab_jax.core.precision import float_type
from fmab_jax.core.prior import Penalty, log_prior
from fmab_jax.core.quadrature import Rule
from fmab_jax.core.scores import score_products
from fmab_jax.core.structure import Structure
from fmab_jax.estimation.devices import lane_width, map_lanes, prepare, share
from fmab_jax.estimation.gem import gem_step

_PREPARED: dict[Any, Callable[[], object]] = {}  # for each program compiled ahead, how to await it


class Sample(NamedTuple):
    """Distinct answer patterns (1 yes, 0 no, -1 missing) and the weight of each."""

    patterns: np.ndarray  # (m, p)
    counts: np.ndarray  # (m,)


def sample_of(data: Any) -> Sample:
    """The patterns of a `Data` that carry weight."""
    used = data.counts > 0
    if used.all():
        return Sample(data.patterns, data.counts)
    return Sample(data.patterns[used], data.counts[used])


class Constants(NamedTuple):
    """What is the same in every lane."""

    used: Array  # blocks that hold data
    rule: Rule
    penalty: Penalty
    arithmetic: Arithmetic = Arithmetic.LOGS

    def blocks(self, design: Array, counts: Array) -> Blocks:
        """One lane's data."""
        return Blocks(design, counts, self.used, self.arithmetic)


def log_posterior(
    structure: Structure, vector: Array, design: Array, counts: Array, constants: Constants
) -> Array:
    """Log-likelihood plus log-prior, in one lane."""
    model, blocks = structure.unpack(vector), constants.blocks(design, counts)
    fit = total_log_likelihood(model, blocks, constants.rule, structure.link)
    return fit + log_prior(model, constants.penalty, structure)


def value_and_gradient(structure: Structure, vector: Array, *data: Any) -> tuple[Array, Array]:
    """The kernel of the finish and of the bootstrap."""
    return jax.value_and_grad(log_posterior, 1)(structure, vector, *data)


def hessian_product(structure: Structure, vector: Array, along: Array, *data: Any) -> tuple[Array]:
    """The exact Hessian of `log_posterior` times a vector."""
    return (jax.jvp(lambda x: value_and_gradient(structure, x, *data)[1], (vector,), (along,))[1],)


def outer_scores(
    structure: Structure, vector: Array, design: Array, counts: Array, constants: Constants
) -> tuple[Array]:
    """`score_products`, in one lane."""
    blocks = constants.blocks(design, counts)
    return (score_products(structure.unpack, vector, blocks, constants.rule, structure.link),)


def gem_iterations(
    structure: Structure,
    vector: Array,
    free: Array,
    iterations: Array,
    design: Array,
    counts: Array,
    constants: Constants,
) -> tuple[Array]:
    """The kernel of GEM: `iterations` steps, in one lane."""
    shared = constants.blocks(design, counts), constants.rule, constants.penalty, structure
    params = jax.lax.fori_loop(
        0, iterations, lambda _, params: gem_step(params, free, *shared), structure.params(vector)
    )
    return (structure.pack(params),)


class Objective:
    """Samples and a rule, laid out on the devices for about `lanes` lanes.

    Each method takes the lanes' vectors (lanes, d) and their `owners`: each one's sample.
    """

    def __init__(
        self,
        structure: Structure,
        samples: Sequence[Sample],
        rule: Rule,
        penalty: Penalty,
        *,
        lanes: int,
        precision: str,
    ) -> None:
        self.structure, self.rule, self.precision = structure, rule, precision
        self.dtype = float_type(precision)
        self.sizes = np.array([sample.counts.sum() for sample in samples])
        longest = max(len(sample.counts) for sample in samples)
        nodes = len(rule.nodes) * structure.components
        capacity = max(1024, 1 << (longest - 1).bit_length())
        rows = _block_rows(nodes)
        self.width = lane_width(nodes * max(capacity // 4, rows), lanes)

        gaps = any(sample.patterns.min() < 0 for sample in samples)
        self._same = all(s.patterns is samples[0].patterns for s in samples), len(samples) == 1
        # Patterns with gaps go together, because a block without any is cheaper.
        distinct = samples[:1] if self._same[0] else samples
        orders = [np.argsort(sample.patterns.min(1), kind="stable") for sample in distinct]
        designs = [
            in_blocks(bernoulli.design(sample.patterns, gaps=gaps)[order], rows, capacity)
            for sample, order in zip(distinct, orders, strict=True)
        ]
        counts = [
            in_blocks(sample.counts[order].astype(self.dtype), rows, capacity)
            for sample, order in zip(samples, cycle(orders))
        ]
        self._tables = [
            share(tables[0], precision) if same else np.stack(tables)
            for tables, same in zip((designs, counts), self._same, strict=True)
        ]
        arithmetic = arithmetic_for(
            structure.items, len(rule.nodes), structure.components, precision
        )
        self._constants = Constants(
            _shared_count(-(-longest // rows), precision),
            share(Rule(*(np.asarray(field, self.dtype) for field in rule)), precision),
            _shared_penalty(penalty, precision),
            arithmetic,
        )
        self._shapes = (
            structure,
            precision,
            self.width,
            len(rule.nodes),
            designs[0].shape,
            self._same,
        )

    def prepare(self, *kernels: Callable[..., Any]) -> None:
        """Start compiling `kernels` in the background, in this order."""
        for kernel in kernels:
            key = os.getpid(), kernel, self._shapes
            if key in _PREPARED:
                continue
            own, shared = [self.structure.per_entry(1.0, 1.0, 1.0)[None]], []
            if kernel is gem_iterations:
                own.append(np.ones((1, *self.structure[:2])))
                shared.append(_shared_count(0, self.precision))
            arguments = self.arguments(np.zeros(1, int), own, *shared)
            _PREPARED[key] = prepare(
                kernel, self.structure, arguments, width=self.width, precision=self.precision
            )

    def __call__(self, vectors: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log-posteriors (lanes,) and their gradients (lanes, d)."""
        return self._run(value_and_gradient, owners, [vectors])

    def information(self, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Each lane's sum of outer products of scores, (lanes, d, d)."""
        return self._run(outer_scores, owners, [vectors])[0]

    def hessian(self, vector: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian at one vector on the first sample, times each row of `directions`."""
        vectors = np.broadcast_to(vector, directions.shape)
        return self._run(hessian_product, np.zeros(len(vectors), int), [vectors, directions])[0]

    def gem(
        self, vectors: np.ndarray, owners: np.ndarray, free: np.ndarray, iterations: int
    ) -> np.ndarray:
        """The vectors after GEM `iterations`; a lane that breaks down keeps its start."""
        count = _shared_count(iterations, self.precision)
        (moved,) = self._run(gem_iterations, owners, [vectors, free], count)
        return np.where(np.isfinite(moved).all(1, keepdims=True), moved, vectors)

    def arguments(self, owners: np.ndarray, own: Sequence[np.ndarray], *shared: Any) -> list[Any]:
        """A kernel's arguments, as `map_lanes` takes them."""
        lanes = np.arange(len(owners))
        return [
            *((np.asarray(array, self.dtype), lanes) for array in own),
            *((value, None) for value in shared),
            *(
                (t, None if same else owners)
                for t, same in zip(self._tables, self._same, strict=True)
            ),
            (self._constants, None),
        ]

    def _run(
        self,
        kernel: Callable[..., Any],
        owners: np.ndarray,
        own: Sequence[np.ndarray],
        *shared: Any,
    ) -> tuple[np.ndarray, ...]:
        if wait := _PREPARED.get((os.getpid(), kernel, self._shapes)):
            wait()
        results = self._map(kernel, self.arguments(owners, own, *shared))
        if self._constants.arithmetic is Arithmetic.LOGS or np.isfinite(results[0]).all():
            return results
        lost = _finite(own[0]) & ~_finite(results[0])
        if lost.any():  # a pattern may have underflowed, which it cannot in logs
            *arguments, _ = self.arguments(owners[lost], [array[lost] for array in own], *shared)
            in_logs = self._constants._replace(arithmetic=Arithmetic.LOGS), None
            for part, again in zip(results, self._map(kernel, [*arguments, in_logs]), strict=True):
                part[lost] = again
        return results

    def _map(self, kernel: Callable[..., Any], arguments: list[Any]) -> tuple[np.ndarray, ...]:
        return map_lanes(
            kernel, self.structure, arguments, width=self.width, precision=self.precision
        )


@lru_cache(maxsize=256)  # placing a number on a device takes as long as a small pass
def _shared_count(count: int, precision: str) -> Array:
    return share(np.int32(count), precision)


@lru_cache(maxsize=16)
def _shared_penalty(penalty: Penalty, precision: str) -> Penalty:
    return share(Penalty(*np.array(penalty, float_type(precision))), precision)


def _block_rows(nodes: int) -> int:
    """Patterns in a block: few enough to fit a core's cache, or if none would, to fit memory."""
    cells = 2**14 if nodes <= 256 else 2**20
    return int(np.clip(2 ** int(np.log2(max(cells // nodes, 1))), 32, 128))


def _finite(lanes: np.ndarray) -> np.ndarray:
    return np.isfinite(lanes).reshape(len(lanes), -1).all(1)
