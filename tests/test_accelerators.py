"""The accelerators' way, on four simulated devices: the results of a CPU's way on one, from few programs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, os, types
import jax
jax.config.update("jax_num_cpu_devices", 4)
import equinox as eqx, numpy as np
from jax import export
from hpscnn import models, physics
from hpscnn.models.method import Architecture
from hpscnn.models.methods.hps_cnn import HPSCNN
from hpscnn.models.reconstruction import stacked_estimates
from hpscnn.physics.hps import batching
from hpscnn.physics.simulation import Simulator
from hpscnn.runtime.scope import own_call
from hpscnn.runtime.traffic import counted, watching
from tests.reference import bump, relative

rig = physics.Acquisition(np.array([1.0, 2.0]), physics.Antennas.ring(16, 16))
q = np.stack([bump(32, 0.3 + 0.1 * i, 0.05j * i - 0.1) for i in range(5)]).astype(np.float32)
simulate = Simulator(rig, 32, "hps")
with own_call():
    model = HPSCNN.untrained(rig, Architecture(grid=32, channels=4, angles=16, fourier_modes=4, polar_channels=4))
    for stage in range(2):
        block, random = model.new_block(stage, jax.random.key(stage)), np.random.default_rng(stage)
        network = jax.tree.map(lambda w: np.float32(0.05 * random.normal(size=w.shape)), block.network)
        model = model.with_block(jax.device_get(block.with_network(network)))

os.environ["HPSCNN_EXECUTION"] = "cpu"
scans = physics.Measurements(simulate(q), rig, q)
four, one = scans.samples(np.arange(4)), scans.samples(np.arange(1))
WORK = {
    "data": lambda: simulate(q),
    "estimates": lambda: stacked_estimates(model, four),
    "batch": lambda: np.stack([each.q for each in models.reconstruct(scans, model, 32)]),
    "descent": lambda: models.reconstruct(one, "reclin", 32)[0].q,
}
found, programs = {}, {}

def keep(program, arguments):
    programs.setdefault((program.__name__, jax.tree.structure(arguments[:1])), (program, arguments))

for name, work in WORK.items():
    os.environ["HPSCNN_EXECUTION"] = "cpu"
    expected = work()
    os.environ["HPSCNN_EXECUTION"] = "accelerator"
    with watching(keep):
        found[name] = {"difference": relative(work(), expected)}

for name in ("data", "estimates", "descent"):
    with counted() as traffic:
        WORK[name]()
    found[name] |= vars(traffic)

# On a GPU the factorisations are batched, and not looped over.
jax.clear_caches()
batching.default_device = lambda: types.SimpleNamespace(platform="gpu")
found["exported"] = []
for program, arguments in programs.values():
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(program(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))))
    with own_call():
        exported = export.export(flat, platforms=["cuda"])(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves))
    text = exported.mlir_module()
    found["exported"].append([program.__name__, exported.nr_devices, "cusolver" in text, "lapack" in text])
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found():
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize(("work", "most"), [("data", 1e-5), ("estimates", 1e-4), ("batch", 1e-4), ("descent", 1e-3)])
def test_results_are_those_of_small_programs(found, work, most):
    assert found[work]["difference"] < most


def test_work_takes_few_launches(found):
    assert found["data"]["launches"] == 4  # two frequencies, and five media on four devices
    assert found["estimates"]["launches"] == 1
    assert 0 < found["descent"]["launches"] <= 12


def test_only_the_estimates_come_back_from_a_batch(found):
    assert found["estimates"]["bytes_read"] == 4 * 2 * 32**2 * 4  # samples, stages, pixels, and float32
    assert found["estimates"]["bytes_sent"] == 4 * 2 * 16**2 * 8


def test_every_program_exports_for_cuda(found):
    names, devices, on_gpu, on_cpu = zip(*found["exported"], strict=True)
    assert {"_descend", "_solved", "_gradients_of_noise"} <= set(names) and max(devices) == 4
    assert any(on_gpu) and not any(on_cpu)
