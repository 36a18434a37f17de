"""Compiling our programs quickly and once: on small data, compiling takes longer than computing."""

import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from threading import Lock, local
from typing import Any, NamedTuple

import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from fmab_jax.runtime.fingerprint import fingerprint
from fmab_jax.runtime.precision import computing_in
from fmab_jax.runtime.store import Store
from fmab_jax.runtime.threads import compiler

PROGRAMS_IN_MEMORY = 64  # of about 3 MB each
_CONFIG: Any = jax.config  # its attributes are made at run time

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


def jit(function: Callable[..., Any], *static: Hashable) -> "Program":
    """`function(*static, *arguments)` as a program that is compiled once and kept on disk.

        with computing_in(precision):
            jit(kernel, items).prepare(vectors, table)  # optional: compile on another core
            value, gradient = jit(kernel, items)(vectors, table)

    `jit` itself costs nothing, so its result needs no cache. The arguments are pytrees of arrays,
    which may hold static nodes such as `Route`. They are passed by position, and never from inside
    another program. Each leaf adds about a microsecond to a call, and `static` is hashed on each.

    A program is kept between processes if `function` and all static values can be described: they
    are this package's module-level functions, its classes and frozen dataclasses, tuples, strings,
    numbers, dtypes and None. Anything else, such as a closure or a user's item type, is compiled
    in each process. Static values end up on disk, so they must hold no data, and `function` must
    depend on nothing else that can change.
    """
    return Program(function, static)


class Program(NamedTuple):
    """A function with its static arguments. It has an executable for each shape of the others."""

    function: Callable[..., Any]
    static: tuple

    def __call__(self, *arguments: Any) -> Any:
        if _CONFIG.jax_disable_jit:
            return self.function(*self.static, *jax.tree.map(jnp.asarray, arguments))
        leaves, tree = jax.tree_util.tree_flatten(arguments)
        return self._executable(tree, leaves).get()(*leaves)

    def prepare(self, *arguments: Any) -> None:
        """Have another core load or compile what a call with arguments of these shapes needs."""
        leaves, tree = jax.tree_util.tree_flatten(arguments)
        self._executable(tree, leaves).start()

    def _executable(self, tree: Any, leaves: list) -> "_Executable":
        several = _several_devices()
        arrays = (leaf if hasattr(leaf, "shape") else np.asarray(leaf) for leaf in leaves)
        shapes = tuple((x.shape, x.dtype, _spread(x) if several else None) for x in arrays)
        precision = "double" if _CONFIG.jax_enable_x64 else "single"
        with _LOOKING_UP:
            found = _executable(self, tree, shapes, precision, _CONFIG.jax_default_device)
        for tally in _TALLIES:
            tally.needed[found] = found.name
        return found


class Tally(NamedTuple):
    """The names of programs, one for each shape."""

    needed: dict[Hashable, str]  # all that were called or prepared, wherever they came from
    compiled: list[str]  # those that were neither in memory nor on disk


@contextmanager
def counting() -> Iterator[Tally]:
    """Count all threads' programs. `len(tally.needed)` is what a first process would compile."""
    _TALLIES.append(Tally({}, []))
    try:
        yield _TALLIES[-1]
    finally:
        _TALLIES.pop()


class _Executable:
    """A program for arguments of one shape. The first thread that needs it loads or compiles it."""

    def __init__(
        self, program: Program, tree: Any, shapes: tuple, precision: str, device: Any
    ) -> None:
        self._program, self._tree, self._shapes = program, tree, shapes
        self._precision, self._device = precision, device
        self._lock, self._started = Lock(), False
        self._lowered: Lowered | None = None
        self._compiled: Compiled | None = None
        functions = (part for part in (*program.static, program.function) if callable(part))
        self.name = getattr(next(functions), "__name__", "program")
        self._store = Store.chosen()
        self._key = None
        if self._store is not None:
            self._key = fingerprint(program, tree, repr((shapes, precision, device)))

    def start(self) -> None:
        """Tracing stays in this thread: threads that all run Python only hold each other up."""
        if self._started or self._compiled is not None:
            return
        self._started = True
        if not (self._store and self._key and self._store.has(self._key)):
            with self._lock, self._settings():
                self._lowered = self._lower()
        compiler().submit(self.get)  # an error will recur in the caller

    def get(self) -> Compiled:
        if self._compiled is not None:
            return self._compiled
        with self._lock, self._settings():
            if self._compiled is None:
                self._compiled, self._lowered = self._load() or self._compile(), None
            return self._compiled

    @contextmanager
    def _settings(self) -> Iterator[None]:
        with computing_in(self._precision), jax.default_device(self._device):
            yield

    def _lower(self) -> Lowered:
        # A new function each time, so that JAX's caches let go of it when we do.
        bound, tree = partial(self._program.function, *self._program.static), self._tree

        def flat(*leaves: Any) -> Any:
            return bound(*tree.unflatten(leaves))

        flat.__name__ = self.name
        arrays = (
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype), sharding=sharding)
            for shape, dtype, sharding in self._shapes
        )
        return jax.jit(flat).lower(*arrays)

    def _compile(self) -> Compiled:
        lowered = self._lowered or self._lower()
        for tally in _TALLIES:
            tally.compiled.append(self.name)
        _THREAD.used_jax_cache = False
        compiled = _compile_quickly(lowered)
        # What came from JAX's own cache is serialised without its code, and fails only when run.
        if self._store and self._key and not _THREAD.used_jax_cache:
            with suppress(Exception):  # not every backend can serialise every program
                self._store.write(self._key, _packed(compiled))
        return compiled

    def _load(self) -> Compiled | None:
        if self._store and self._key and (packed := self._store.read(self._key)):
            with suppress(Exception):  # whatever went wrong, compiling mends it
                return _unpacked(packed)
        return None


_executable = lru_cache(maxsize=PROGRAMS_IN_MEMORY)(_Executable)
_LOOKING_UP = Lock()  # or else two threads could each make an executable for one program
_TALLIES: list[Tally] = []
_THREAD = local()


def _note_jax_cache(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _THREAD.used_jax_cache = True


jax.monitoring.register_event_listener(_note_jax_cache)


def _compile_quickly(lowered: Lowered) -> Compiled:
    """Compile with those of the options that this version of XLA knows; none on an accelerator."""
    options = dict(_QUICK) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[unknown[0]]


def _packed(compiled: Compiled) -> bytes:
    devices = [device.id for device in compiled.runtime_executable().local_devices()]  # type: ignore[union-attr]
    return pickle.dumps((serialize(compiled), devices))


def _unpacked(packed: bytes) -> Compiled:
    (code, inputs, outputs), devices = pickle.loads(packed)
    if b"lapack_" in packed:
        _link_lapack()
    by_id = {device.id: device for device in jax.devices()}
    chosen = [by_id[number] for number in devices]
    return deserialize_and_load(code, inputs, outputs, execution_devices=chosen)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Without them, it crashes."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@cache
def _several_devices() -> bool:
    return jax.device_count() > 1


def _spread(array: Any) -> Any:
    """How an array lies on the devices, unless JAX is free to move it."""
    return array.sharding if getattr(array, "committed", False) else None
