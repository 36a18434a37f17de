"""Programs are compiled once, kept only under all that could change them, and let go."""

import gc
import json
import os
import shutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import jax
import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.integration.route import Route
from fmab_jax.model.items import Binary
from fmab_jax.runtime import compiling, fingerprint as fingerprints
from fmab_jax.runtime.compiling import counting, jit
from fmab_jax.runtime.fingerprint import fingerprint
from fmab_jax.runtime.matrices import inverse
from fmab_jax.runtime.precision import computing_in

MATRIX = np.eye(3) + np.tri(3)  # of an order that needs LAPACK
INVERT = """
import numpy as np
from fmab_jax.runtime.matrices import inverse
from fmab_jax.runtime.precision import computing_in
with computing_in():
    result = np.asarray(jit(inverse)(np.eye(3) + np.tri(3))).tolist()
"""
FIT = """
import fmab_jax as fmab
result = fmab.fit(fmab.gss_abortion()).log_likelihood
"""
AROUND = """
import json, sys, jax, jax.monitoring
from fmab_jax.runtime.compiling import counting, jit
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
with counting() as tally:
    exec(sys.argv[1])
assert settings.items() <= jax.config.values.items()
traced = any("trace" in event for event in events)
print(json.dumps({"result": result, "compiled": len(tally.compiled), "traced": traced}))
"""


@pytest.fixture
def process(tmp_path):
    """Runs code in a new process, with a store that is empty at first."""

    def run(code, source=Path(fmab.__file__).parents[1], **environment):
        clean = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        own = {"FMAB_CACHE": str(tmp_path / "store"), "PYTHONPATH": str(source)}
        command = [sys.executable, "-c", AROUND, code]
        output = subprocess.check_output(command, env=clean | own | environment, cwd=tmp_path)
        return json.loads(output)

    return run


@pytest.fixture
def store(tmp_path, monkeypatch):
    """An empty store, and room in memory for two programs."""
    monkeypatch.setenv("FMAB_CACHE", str(tmp_path))
    monkeypatch.setattr(compiling, "_executable", lru_cache(2)(compiling._Executable))
    with computing_in():
        yield tmp_path


def scaled(factor, x):
    return factor * x


@pytest.mark.slow
def test_the_next_process_neither_traces_nor_compiles_a_fit(process):
    first = process(FIT)
    assert first["compiled"] and first["traced"]
    assert process(FIT) == {"result": first["result"], "compiled": 0, "traced": False}


@pytest.mark.slow
def test_a_kept_program_finds_lapack_and_goes_with_its_source(process, tmp_path):
    package = shutil.copytree(Path(fmab.__file__).parent, tmp_path / "copy" / "fmab_jax")
    assert process(INVERT, package.parent)["compiled"] == 1
    second = process(INVERT, package.parent)
    assert second["compiled"] == 0
    np.testing.assert_allclose(second["result"], np.linalg.inv(MATRIX), atol=1e-15)
    with (package / "runtime" / "matrices.py").open("a") as file:
        file.write("\ndef inverse(matrices):\n    return matrices\n")
    assert process(INVERT, package.parent)["result"] == MATRIX.tolist()


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_does_not_spoil_the_store(process, tmp_path):
    cached = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first = process(INVERT, FMAB_CACHE="off", **cached)["result"]
    assert process(INVERT, **cached)["result"] == process(INVERT)["result"] == first


def test_the_key_follows_all_that_could_change_a_program(monkeypatch):
    route = Route((Binary((0, 1)),), "logit")
    values = [1, 1.0, True, "1", (1,), None, np.float32, np.float64, inverse, route]
    values += [replace(route, link="probit"), replace(route, items=(Binary((0, 2)),))]
    values += [jax.tree.structure(tree) for tree in (route, [route], {"a": 1}, {"b": 1})]
    keys = [fingerprint(value) for value in values]
    assert fingerprint(replace(route)) == fingerprint(route)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(fingerprint(1))
    for part in ("_machine", "_libraries"):
        monkeypatch.setattr(fingerprints, part, list)
        keys.append(fingerprint(1))
    assert None not in keys and len(set(keys)) == len(keys)


def test_what_our_source_does_not_define_has_no_key(monkeypatch):
    @dataclass(frozen=True)
    class Toy(Binary):
        pass

    foreign = jax.tree.structure(Route((Toy((0, 1)),), "logit"))
    for value in (foreign, scaled, lambda x: x, np.ones(2), object()):
        assert fingerprint(value) is None
    monkeypatch.setattr(fmab, "_IMPORTED_AT", 0)  # as if the source had been edited since
    assert fingerprint(inverse) is None


def test_each_shape_precision_and_static_value_has_a_program(store):
    with counting() as tally:
        for factor, size in [(2, 3), (2, 3), (3, 3), (3, 4)]:
            assert jit(scaled, factor)(np.ones(size)).tolist() == [factor] * size
        with computing_in("single"):
            assert jit(scaled, 3)(np.ones(4)).dtype == np.float32
    assert tally.compiled == list(tally.needed.values()) == ["scaled"] * 4
    assert not list(store.iterdir())


def test_a_prepared_program_is_compiled_once_for_all_threads(store):
    def call(value):
        with computing_in():
            return float(jit(scaled, 2)(np.float64(value)))

    with counting() as tally, ThreadPoolExecutor(4) as pool:
        jit(scaled, 2).prepare(np.float64(0))
        assert list(pool.map(call, range(8))) == list(range(0, 16, 2))
    assert tally.compiled == ["scaled"]


def test_an_unknown_option_of_xla_is_dropped(store, monkeypatch):
    monkeypatch.setitem(compiling._QUICK, "xla_cpu_of_another_version", True)
    assert jit(scaled, 2)(np.ones(1)).tolist() == [2]


def test_programs_that_were_used_longest_ago_leave_memory(store):
    with counting() as tally:
        jit(scaled, 2)(np.ones(1))
    first = weakref.ref(next(iter(tally.needed)).get()._executable)
    del tally
    for size in (2, 3):
        jit(scaled, 2)(np.ones(size))
    gc.collect()
    assert first() is None
