"""Several devices, several hosts, and accelerators that this machine need not have."""

import json
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.estimation import kernels
from fmab_jax.estimation.device_layout import for_device, in_precision
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.integration.reduced import reduced
from fmab_jax.model.params import EFFECTS
from fmab_jax.model.prior import Penalty
from fmab_jax.model.sample import sample_of
from fmab_jax.runtime.devices import map_lanes, program
from fmab_jax.runtime.precision import computing_in
from fmab_jax.specification.request import Specification
from tests.designs import PAPER, TWO_GROUPS, random_model
from tests.fits import quiet_fit

ON = {"membership_on": "age", "factors_on": ["age", "sex"], "items_on": {"q1": "sex"}}
WORK = """
import json, sys, jax
job = sys.argv[1]
if sys.argv[2:]:
    address, host = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(
        address, 2, host, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
from tests.runtime import test_devices
results = getattr(test_devices, job)()
print(json.dumps([jax.device_count(), *(array.tolist() for array in results)]))
"""


def ratings():
    """Two factors, two components, ordinal items and covariates."""
    params = random_model(0, [("ordinal", 3)] * 6, 2, 2, effects=EFFECTS[:2])
    params = params._replace(
        loadings=np.kron(np.eye(2), [[2.5], [2], [1.5]]),
        means=np.array([[-1.0, -1], [1, 1]]),
        covariances=np.array([0.5 * np.eye(2)] * 2),
    )
    x = np.random.default_rng(0).integers(0, (4, 2), (400, 2))
    answers = fmab.simulate(params, 400, covariates=x).responses
    names = [f"q{j + 1}" for j in range(6)]
    frame = pd.DataFrame(np.hstack([answers, x]), columns=[*names, "age", "sex"])
    return fmab.read(frame, items=names, item_types="ordinal")


def yes_no_results():
    fit = fmab.fit(fmab.simulate(TWO_GROUPS, 600, seed=0).responses, components=2)
    return fit.params.loadings, fmab.bootstrap(fit, resamples=21).replicates.means


def rating_results():
    fit = quiet_fit(ratings(), factors=2, components=2, **ON, starts=5, quadrature=7)
    return fit.params.thresholds, fit.params.factor_effects, fit.params.membership_effects


def results_under_a_users_mesh():
    answers = fmab.simulate(TWO_GROUPS, 200, seed=0).responses
    mesh = jax.make_mesh((jax.device_count(),), ("theirs",))
    with jax.set_mesh(mesh):
        fit = quiet_fit(answers)
        traced = jax.jit(lambda params: fmab.log_likelihood(params, answers))(fit.params)
        assert traced == pytest.approx(fit.log_likelihood, rel=1e-5)
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
        return fit.params.loadings, fit.scores()


def start(job, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", WORK, job.__name__, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_like_one_device(job, processes, devices):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    expected = job()
    for output in outputs:
        count, *results = json.loads(next(x for x in output.splitlines() if x[:2] == f"[{devices}"))
        assert count == devices
        for found, alone in zip(results, expected, strict=True):
            np.testing.assert_allclose(found, alone, atol=1e-8)


@pytest.mark.parametrize("job", [yes_no_results, rating_results])
@pytest.mark.slow
def test_three_devices_give_the_result_of_one(job):
    assert_like_one_device(job, [start(job, JAX_NUM_CPU_DEVICES="3")], 3)


@pytest.mark.slow
def test_a_users_mesh_changes_nothing():
    job = results_under_a_users_mesh
    assert_like_one_device(job, [start(job, JAX_NUM_CPU_DEVICES="2")], 2)


@pytest.mark.skipif(sys.platform != "linux", reason="JAX's CPU collectives are tested on Linux")
@pytest.mark.slow
def test_two_hosts_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [start(yes_no_results, address, str(host)) for host in (0, 1)]
    assert_like_one_device(yes_no_results, hosts, 2)


@pytest.mark.parametrize("platform, precision", [("cuda", "double"), ("tpu", "single")])
@pytest.mark.parametrize(
    "kernel, rated",
    [("gem", False), ("sweep", False), ("sweep", True), ("scores", True)],
)
@pytest.mark.slow
def test_kernels_lower_for_accelerators_at_full_precision(kernel, rated, platform, precision):
    effects = ON if rated else {}
    data = table_for(
        ratings() if rated else fmab.simulate(PAPER, 300).responses, Specification(**effects)
    )
    plan = make_plan(data, factors=2, components=3, precision=precision, **effects)
    sample = sample_of(data)
    resamples = [sample, sample._replace(counts=sample.counts[::-1])]
    objective = plan.objective(resamples, rule_of_size(2, 64), lanes=2)
    structure, layout, owners = plan.structure, objective.layout, np.arange(2)
    vectors, route = (
        np.ones((2, structure.coordinates.size)),
        objective.route,
    )  # in logs, as on an accelerator
    models = in_precision(reduced(structure.coordinates.unpack(vectors), route), precision)
    static, arguments = (), layout.arguments(owners, [models], route=route)
    if kernel == "gem":
        shared = np.int32(3), Penalty(*np.array(objective.penalty, objective.dtype))
        static = (structure,)
        arguments = layout.arguments(owners, [vectors, vectors], *shared, route=route)
    elif kernel == "scores":
        blocks = sample.map(lambda x: for_device(np.stack([x[:32], x[32:64]]), precision))
        shared = (
            jax.tree.map(lambda x: x[0], models),
            in_precision(objective.rule, precision),
            route,
        )
        arguments = [(blocks, owners), *((value, None) for value in shared)]
    values, rows = zip(*arguments, strict=True)
    axes = tuple(None if row is None else 0 for row in rows)
    with computing_in(precision):
        function, static = program(getattr(kernels, kernel), static, axes, False)
        compiled = jax.jit(partial(function, *static))
        text = jax.export.export(compiled, platforms=[platform])(*values).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert ("f64>" in text) == (precision == "double")


@pytest.mark.parametrize(("lanes", "width"), [(1, 1), (5, 2), (33, 1), (70, 2)])
def test_lanes_that_take_turns_in_one_call_keep_their_order(lanes, width):
    table, rows = (
        np.arange(12.0).reshape(4, 3),
        np.random.default_rng(lanes).integers(4, size=lanes),
    )
    arguments = [(table, rows), (np.array([1.0, 10.0, 100.0]), None)]
    found = map_lanes(jax.numpy.dot, (), arguments, width=width, precision="double", in_turn=True)
    assert found.tolist() == (table[rows] @ [1, 10, 100]).tolist()


def test_an_accelerator_takes_many_rows_at_a_time(monkeypatch):
    data = fmab.read(np.random.default_rng(0).integers(0, 2, (20_000, 30)))
    plan = make_plan(data, factors=1, components=2)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    layout = plan.objective([sample_of(data)], plan.rule(32), 16).layout
    assert layout.blocks == 1 and layout.width == 16
