"""Several devices, several hosts, and accelerators that this machine need not have."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.core.joint import Arithmetic
from fmab_jax.core.precision import computing_in
from fmab_jax.core.prior import penalty_of
from fmab_jax.core.quadrature import rule_of_size
from fmab_jax.estimation import objective as kernels
from fmab_jax.estimation.devices import program
from fmab_jax.estimation.fitting import make_plan
from tests.designs import PAPER, TWO_GROUPS

WORK = """
import json, sys, jax
if sys.argv[1:]:
    address, host = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, host, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
import fmab_jax as fmab
from tests.designs import TWO_GROUPS
fit = fmab.fit(fmab.simulate(TWO_GROUPS, 600, seed=0).responses, components=2)
boot = fmab.bootstrap(fit, resamples=21)
results = fit.params.loadings.tolist(), boot.replicates.means.tolist()
print(json.dumps([jax.device_count(), *results]))
"""


def start(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", WORK, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_like_one_device(processes, devices):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    fit = fmab.fit(fmab.simulate(TWO_GROUPS, 600, seed=0).responses, components=2)
    boot = fmab.bootstrap(fit, resamples=21)
    for output in outputs:
        count, loadings, means = json.loads(
            next(x for x in output.splitlines() if x[:2] == f"[{devices}")
        )
        assert count == devices
        np.testing.assert_allclose(loadings, fit.params.loadings, atol=1e-8)
        np.testing.assert_allclose(means, boot.replicates.means, atol=1e-8)


def test_three_devices_give_the_result_of_one():
    assert_like_one_device([start(JAX_NUM_CPU_DEVICES="3")], 3)


@pytest.mark.skipif(sys.platform != "linux", reason="JAX's CPU collectives are tested on Linux")
def test_two_hosts_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_like_one_device([start(address, str(host)) for host in (0, 1)], 2)


@pytest.mark.parametrize("platform, precision", [("cuda", "double"), ("tpu", "single")])
@pytest.mark.parametrize("kernel", ["gem_iterations", "value_and_gradient", "outer_scores"])
def test_kernels_lower_for_accelerators_at_full_precision(kernel, platform, precision):
    data = fmab.read(fmab.simulate(PAPER, 300).responses)
    plan, sample = make_plan(data, factors=2, components=3), kernels.sample_of(data)
    resamples = [sample, sample._replace(counts=sample.counts[::-1])]
    objective = kernels.Objective(
        plan.structure,
        resamples,
        rule_of_size(2, 64),
        penalty_of(plan.prior),
        lanes=2,
        precision=precision,
    )
    vectors, free = plan.lanes([PAPER, PAPER])
    own = [[vectors, free], np.int32(3)] if kernel == "gem_iterations" else [[vectors]]
    values, rows = zip(*objective.arguments(np.arange(2), *own), strict=True)
    values = *values[:-1], values[-1]._replace(arithmetic=Arithmetic.LOGS)  # as on an accelerator
    axes = tuple(None if row is None else 0 for row in rows)
    with computing_in(precision):
        compiled = program(getattr(kernels, kernel), plan.structure, axes, False)
        text = jax.export.export(compiled, platforms=[platform])(*values).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert ("f64>" in text) == (precision == "double")
