"""Running one function on many lanes: `vmap` within a device, sharding across devices."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fmab_jax.runtime.compiling import Program, jit
from fmab_jax.runtime.precision import computing_in
from fmab_jax.runtime.threads import in_shares

# A tree of arrays and each lane's row in them, or a value that all lanes `share` and None
Argument = tuple[Any, np.ndarray | None]
_AXIS = "lanes"
_TURNS, _SMALL = 16, 2**22  # batches in one call, for lanes of at most so many cells


def lane_width(cells: int, lanes: int) -> int:
    """How many lanes of `cells` pattern × node cells one device takes in one call.

    On a CPU they should fit its cache, and how many `lanes` there are plays no part, so that one
    program serves any number. An accelerator wants as many as its memory holds. The number of
    devices plays no part either, so that it cannot change a result.
    """
    budget, most = 2**16, 8
    if jax.default_backend() != "cpu":
        budget, most = 2**27, min(512, 1 << (lanes - 1).bit_length())
    return min(2 ** int(np.log2(max(budget // cells, 1))), most)


def takes_turns(cells: int) -> bool:
    """Whether one call should run through several batches of lanes, one after another.

    On a CPU, calling a small program costs as much as its work, and holds up the other threads.
    """
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and cells <= _SMALL


def program(kernel: Callable[..., Any], static: tuple, axes: tuple, sharded: bool) -> Program:
    """`kernel(*static, *arguments)`, compiled for a batch of lanes along the `vmap` axes given."""
    return jit(_on_devices if sharded else _on_lanes, kernel, static, axes)


def _in_turn(
    kernel: Callable[..., Any], static: tuple, axes: tuple, used: Any, *arguments: Any
) -> Any:
    """`_on_lanes` for the first so many batches, which lie along a further leading axis."""

    @jax.jit  # so that it is traced once
    def batch(index: Any) -> Any:
        pairs = zip(arguments, axes, strict=True)
        return _on_lanes(
            kernel, static, axes, *(x if axis is None else _rows(x, index) for x, axis in pairs)
        )

    def step(index: Any, outputs: Any) -> Any:
        return jax.tree.map(lambda x, new: x.at[index].set(new), outputs, batch(index))

    empty = jax.tree.map(lambda x: jnp.zeros((_TURNS, *x.shape), x.dtype), batch.eval_shape(used))
    outputs = jax.lax.fori_loop(0, used, step, empty)
    return jax.tree.map(lambda x: x.reshape(_TURNS * x.shape[1], *x.shape[2:]), outputs)


def _on_lanes(kernel: Callable[..., Any], static: tuple, axes: tuple, *arguments: Any) -> Any:
    lane, pairs = partial(kernel, *static), list(zip(arguments, axes, strict=True))
    if len(jax.tree.leaves(arguments[axes.index(0)])[0]) > 1:
        return jax.vmap(lane, in_axes=axes)(*arguments)
    alone = (value if axis is None else _rows(value, 0) for value, axis in pairs)
    return _rows(lane(*alone), None)  # quicker to trace and to run


def _on_devices(kernel: Callable[..., Any], static: tuple, axes: tuple, *arguments: Any) -> Any:
    spread = jax.shard_map(
        partial(_on_lanes, kernel, static, axes),
        mesh=_mesh(),
        in_specs=tuple(PartitionSpec() if axis is None else PartitionSpec(_AXIS) for axis in axes),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )
    # Every host receives every lane's result, so all of them take the same next step.
    everywhere = NamedSharding(_mesh(), PartitionSpec())
    return jax.lax.with_sharding_constraint(spread(*arguments), everywhere)


def share(tree: Any, precision: str) -> Any:
    """Put arguments that all lanes use on every device, once."""
    with computing_in(precision):
        return jax.device_put(tree) if jax.device_count() == 1 else _place(tree, PartitionSpec())


def prepare(
    kernel: Callable[..., Any],
    static: tuple,
    arguments: list[Argument],
    *,
    width: int,
    precision: str,
    in_turn: bool = False,
) -> None:
    """Have another core load or compile what `map_lanes` will need for such arguments."""
    if jax.device_count() == 1:
        with computing_in(precision):
            compiled, values = _call(kernel, static, arguments, np.zeros((1, width), int), in_turn)
            compiled.prepare(*values)


def map_lanes(
    kernel: Callable[..., Any],
    static: tuple,
    arguments: list[Argument],
    *,
    width: int,
    precision: str,
    in_turn: bool = False,
    meanwhile: Callable[[], object] | None = None,
) -> Any:
    """Run `kernel` on every lane, `width` lanes a device at a time, and stack its outputs.

    The host runs `meanwhile` while the first lanes are computed.
    """
    lanes = next(len(rows) for _, rows in arguments if rows is not None)
    stride, together = width * jax.device_count(), _TURNS if in_turn else 1
    batches = np.minimum(np.arange(lanes + -lanes % stride), lanes - 1).reshape(-1, stride)

    def run(batches: np.ndarray) -> list[Any]:
        outputs = []
        with computing_in(precision):
            for start in range(0, len(batches), together):
                chosen = batches[start : start + together]
                compiled, values = _call(kernel, static, arguments, chosen, in_turn)
                output = compiled(*values)
                if meanwhile and not chosen[0, 0]:
                    meanwhile()
                outputs.append(jax.tree.map(lambda x, n=chosen.size: np.asarray(x)[:n], output))
        return outputs

    outputs = run(batches) if jax.device_count() > 1 else in_shares(run, batches)
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:lanes], *outputs)


def _call(
    kernel: Callable[..., Any],
    static: tuple,
    arguments: list[Argument],
    batches: np.ndarray,
    in_turn: bool,
) -> tuple[Program, list]:
    """The program for the lanes in `batches` (batches, lanes), and what to call it with."""
    axes = tuple(None if rows is None else 0 for _, rows in arguments)
    chosen = batches.take(range(_TURNS), 0, mode="clip") if in_turn else batches[0]
    values = [x if rows is None else _rows(x, rows[chosen]) for x, rows in arguments]
    if in_turn:
        return jit(_in_turn, kernel, static, axes), [np.int32(len(batches)), *values]
    if sharded := jax.device_count() > 1:
        pairs = zip(values, axes, strict=True)
        values = [x if axis is None else _place(x, PartitionSpec(_AXIS)) for x, axis in pairs]
    return program(kernel, static, axes, sharded), values


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def _place(tree: Any, spec: PartitionSpec) -> Any:
    """Global arrays from values that every host holds in full."""
    sharding = NamedSharding(_mesh(), spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )
