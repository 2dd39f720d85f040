import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from hpscnn.runtime import sharing

ROOT = Path(__file__).parents[2]
PROGRAM = """
from hpscnn.runtime import devices, sharing
sharing.usable_cores = lambda: list(range({cores}))
devices.start({asked})
import jax
print({shown})
"""


def started(cores=2, asked=None, shown="jax.local_device_count()", **environment):
    clean = {name: value for name, value in os.environ.items() if name not in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS")}
    command = [sys.executable, "-c", PROGRAM.format(cores=cores, asked=asked, shown=shown)]
    return subprocess.check_output(command, cwd=ROOT, env=clean | environment, text=True).strip()


@pytest.mark.parametrize(
    ("cores", "asked", "environment", "expected"),
    [
        (64, None, {}, "8"),
        pytest.param(64, 1, {"JAX_NUM_CPU_DEVICES": "3"}, "1", marks=pytest.mark.slow),
        pytest.param(2, None, {"JAX_NUM_CPU_DEVICES": "3"}, "3", marks=pytest.mark.slow),
        pytest.param(2, None, {"XLA_FLAGS": "--xla_force_host_platform_device_count=5"}, "5", marks=pytest.mark.slow),
    ],
)
def test_devices_follow_the_flag_then_the_environment_then_the_cores(cores, asked, environment, expected):
    assert started(cores, asked, **environment) == expected


def test_a_command_confined_to_gpus_keeps_the_cpu_for_callbacks():
    assert started(shown="jax.config.values['jax_platforms']", JAX_PLATFORMS="cuda") == "cuda,cpu"


def test_no_source_asks_for_a_cpu_device_which_a_host_may_have_ruled_out():
    asks = re.compile(r"""devices\((backend=)?["']cpu""")
    sources = [path for package in (ROOT / "hpscnn").iterdir() for path in package.rglob("*.py")]
    assert len(sources) > 50 and [path for path in sources if asks.search(path.read_text())] == []


@pytest.mark.parametrize(
    ("gpus", "tasks", "asked", "expected"),
    [
        (4, 4, None, [[0], [1], [2], [3]]),
        (4, 2, None, [[0, 1], [2, 3]]),
        (4, 1, None, [[0, 1, 2, 3]]),
        (8, 2, 2, [[0, 1], [2, 3]]),
        (2, 4, None, [[0], [1], [0], [1]]),
        (2, 1, 3, [[0, 1]]),
    ],
)
def test_tasks_on_each_of_two_nodes_divide_its_gpus(monkeypatch, gpus, tasks, asked, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus))))
    cards = []
    for node in "ab" * tasks:  # dealt out in turn, so that a node's tasks are no neighbours
        monkeypatch.setattr(sharing.socket, "gethostname", lambda node=node: node)
        cards.append(sharing.card())
    shares = [sharing.my_gpus(sharing.gpu_count(), sharing.seats(cards, i).gpus, asked) for i in range(2 * tasks)]
    assert shares[0::2] == shares[1::2] == expected


def test_tasks_that_slurm_has_confined_to_their_own_gpus_share_nothing(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    cards = []
    for files in (["nvidia0", "nvidia1"], ["nvidia2", "nvidia3"]):
        monkeypatch.setattr(sharing, "_gpu_files", lambda files=files: files)
        cards.append(sharing.card())
    assert sharing.seats(cards, 1) == (sharing.Seat(1, 2), sharing.Seat(0, 1))
