import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import os, sys
from hpscnn.runtime import devices
devices.usable_cores = lambda: {cores}
devices.start({asked})
early = "scipy.linalg" in sys.modules
import jax
print(len(jax.devices("cpu")), os.environ.get("OPENBLAS_NUM_THREADS"), early)
"""
SETTINGS = ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")


@pytest.mark.parametrize(
    ("cores", "asked", "environment", "expected"),
    [
        (64, None, {}, "8 1"),
        pytest.param(64, 1, {"JAX_NUM_CPU_DEVICES": "3"}, "1 None", marks=pytest.mark.slow),
        pytest.param(2, None, {"JAX_NUM_CPU_DEVICES": "3", "OPENBLAS_NUM_THREADS": "2"}, "3 2", marks=pytest.mark.slow),
        pytest.param(2, None, {"XLA_FLAGS": "--xla_force_host_platform_device_count=5"}, "5 1", marks=pytest.mark.slow),
    ],
)
def test_devices_follow_the_flag_then_the_environment_then_the_cores(cores, asked, environment, expected):
    clean = {name: value for name, value in os.environ.items() if name not in SETTINGS}
    command = [sys.executable, "-c", PROGRAM.format(cores=cores, asked=asked)]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=clean | environment, text=True)
    assert printed == f"{expected} False\n"
