"""We are a guest in the host's process. Each host is a fresh Python, without the settings that the other tests have."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HOST = """
import logging, os, sys, threading
from pathlib import Path
import jax, numpy as np, scipy.linalg, threadpoolctl

def state():
    settings = {name: value for name, value in jax.config.values.items() if name != "jax_num_cpu_devices"}
    handlers = [list(logging.getLogger(name).handlers) for name in (None, "jax", "jaxhps")]
    return settings | dict(os.environ) | {"handlers": handlers, "blas": blas(), "draw": draw()}

def blas():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

def draw():
    return float(jax.random.normal(jax.random.key(0)))

def unchanged(after_what):
    now = state()
    changes = {name: (value, now.get(name)) for name, value in before.items() if now.get(name) != value}
    assert not changes and not [name for name in now.keys() - before if "THREADS" in name], (after_what, changes)

def compile_new(factor):
    jax.jit(lambda x: x * factor)(np.float32(1))

def stored(folder="ours"):
    return sum(path.is_file() for path in Path(folder).rglob("*"))

before = state()
"""

OVERLAPPING = """
from hpscnn.runtime.scope import own_call

entered, may_leave = threading.Event(), threading.Event()

@own_call()
def other_call():
    entered.set()
    may_leave.wait()
    compile_new(3)

other = threading.Thread(target=other_call)
with own_call():
    try:
        with own_call():
            raise KeyError
    except KeyError:
        assert jax.numpy.zeros(1).dtype == np.float64 and blas() == {1}
    other.start()
    entered.wait()
    count = stored()
    plain = threading.Thread(target=compile_new, args=(2,))
    plain.start()
    plain.join()
    assert stored() == count + 1, "the cache serves a thread that has entered no scope"
assert blas() == {1} and not jax.config.jax_enable_x64, "the other call still runs, but not in this thread"
may_leave.set()
other.join()
compile_new(4)
assert stored() == count + 2, "the other call's program is kept, and the host's is not"
unchanged("the calls")

jax.config.update("jax_enable_compilation_cache", False)
with own_call():
    compile_new(5)
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", "theirs")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.experimental.compilation_cache.compilation_cache.reset_cache()
before = state()
with own_call():
    compile_new(6)
compile_new(7)
assert (stored(), stored("theirs")) == (count + 2, 2)
unchanged("a call under the host's own cache")
"""

EVERY_CALL = """
import hpscnn
from hpscnn import data, eval, models, physics, runtime, train

for package in (hpscnn, data, eval, models, physics, runtime, train):
    for name in package.__all__:
        getattr(package, name)
        unchanged(name)

antennas = physics.Antennas.ring(16, 16)
data.generate_dataset("data", train=2, validation=2, test=1, kbar=(1,), n=16, antennas=antennas, solver="hps")
unchanged("generate_dataset")
data.convert_input("data", "converted")
measurements = data.Noisy(data.open_input("data", split="train"), 0.01, 0).read([0, 1])
unchanged("reading")
train.train_model("fynet", data="data", run="run", grid=16, angles=16, fourier_modes=4, polar_channels=3, steps=1)
unchanged("train_model")
models.load_method(model="run").estimates(measurements.samples(np.arange(1)))
eval.reconstruct_input("data", "images", model="run", n=16)
unchanged("reconstruct_input")
single = hpscnn.reconstruct(measurements, method="newton", n=16)
direct = models.load_method("newton").estimates(measurements.samples(np.arange(1)))[-1]
unchanged("reconstruct")
assert "jaxhps" not in sys.modules

physics.HPS(1, 16, antennas)
assert jax.config.jax_enable_x64
double = models.reconstruct(measurements, "newton", n=16)
np.testing.assert_array_equal([each.q for each in single], [each.q for each in double])
np.testing.assert_array_equal(direct, models.load_method("newton").estimates(measurements.samples(np.arange(1)))[-1])
"""

NEWER_JAX = """
import builtins

plain_import = builtins.__import__

def without_private_names(name, globals=None, *args, **kwargs):
    if name.startswith(("jax._src", "jaxlib", "jaxhps")) and "hpscnn" in str((globals or {}).get("__package__")):
        raise ImportError(f"{name} has moved")
    return plain_import(name, globals, *args, **kwargs)

builtins.__import__ = without_private_names
import hpscnn
from hpscnn.runtime import cli

for package in (hpscnn.data, hpscnn.eval, hpscnn.models, hpscnn.physics, hpscnn.train):
    for name in set(package.__all__) - {"run_benchmark"}:
        getattr(package, name)
cli.run(lambda values: compile_new(2), lambda values: None, "")
assert stored("ours/compiled-plain") == 1
"""

SECOND_GPU_PROCESS = """
from hpscnn.runtime.baseline import import_jaxhps

class ForeignGPU:
    device_kind = "NVIDIA"

    def memory_stats(self):
        raise RuntimeError("MemoryStats is only supported for addressable devices")

def without_cpu(listing):
    def devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return listing
    return devices

own = jax.local_devices()
jax.devices, jax.local_devices = without_cpu([ForeignGPU(), *own]), without_cpu(own)
assert import_jaxhps().solve.__defaults__[-2:] == (own[0], own[0])
unchanged("importing jaxhps")
"""


def host(program, folder, cache=None):
    ignored = ("OPENBLAS_NUM_THREADS", "JAX_ENABLE_X64", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in ignored}
    environment |= {"PYTHONPATH": str(Path(__file__).parents[2]), "JAX_NUM_CPU_DEVICES": "2"}
    environment |= {"HPSCNN_CACHE": str(folder / cache)} if cache else {}
    command = [sys.executable, "-W", "error:Explicitly requested dtype", "-c", HOST + program]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_nested_and_overlapping_calls_give_the_host_its_settings_back(tmp_path):
    host(OVERLAPPING, tmp_path, "ours")


@pytest.mark.slow
def test_no_import_or_call_changes_the_host_and_its_32_bit_mode_changes_no_result(tmp_path):
    host(EVERY_CALL, tmp_path)


def test_imports_and_commands_work_without_the_private_names_of_jax(tmp_path):
    host(NEWER_JAX, tmp_path, "ours")


def test_baseline_imports_beside_foreign_gpus_and_without_a_cpu(tmp_path):
    host(SECOND_GPU_PROCESS, tmp_path)
