import select
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from hpscnn.runtime import cluster, rendezvous
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.rendezvous import Membership
from tests.processes import free_port, pair_flags

PROGRAM = """
import os, jax, numpy
from hpscnn.runtime import cli
from hpscnn.runtime import cluster
def main(values):
    assert os.environ.get("OPENBLAS_NUM_THREADS") == "1", "BLAS threads would fight the other process for its cores"
    total = jax.pmap(lambda x: jax.lax.psum(x, "i"), "i")
    for _ in range(2):
        cluster.barrier("twice")
    print("result", cluster.my_share("abcde"), total(numpy.array([1 + cluster.process_index()]))[0], flush=True)
    while {forever}:
        total(numpy.ones(1)).block_until_ready()
cli.run(main, lambda values: None, "")
"""


@pytest.fixture
def pair(monkeypatch, tmp_path):
    monkeypatch.setenv("HPSCNN_CACHE", str(tmp_path))
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    started = []

    def start(forever):
        for flags in pair_flags():
            command = [sys.executable, "-c", PROGRAM.format(forever=forever), *flags]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            started.append(subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes))
        return started[-2:]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.mark.slow
def test_two_processes_share_items_and_sum_across_each_other_on_a_first_and_a_second_run(pair):
    for _ in range(2):  # the second finds whatever the first left in the compile cache
        processes = pair(forever=False)
        assert [process.communicate(timeout=60) for process in processes] == [
            ("result ace 3\n", ""),
            ("result bd 3\n", ""),
        ]
        assert [process.returncode for process in processes] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_survivor_stops_with_our_message(pair, victim):
    processes = pair(forever=True)
    for process in processes:
        assert select.select([process.stdout], [], [], 60)[0] and process.stdout.readline().startswith("result")
    processes[victim].kill()
    (line,) = processes[1 - victim].communicate(timeout=60)[1].splitlines()
    assert processes[1 - victim].returncode == 1 and line.startswith("error: another process has stopped")


def test_leader_names_the_processes_that_never_came(monkeypatch):
    monkeypatch.setattr(rendezvous, "JOIN_SECONDS", 0)
    with pytest.raises(RunError, match="process 1, 2 did not join"):
        rendezvous.meet(Membership("127.0.0.1", free_port(), 3, 0))


def test_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(InputError, match="cannot listen on port"):
        rendezvous.meet(Membership("127.0.0.1", other.getsockname()[1], 2, 0))


@pytest.mark.parametrize(
    ("tasks", "nodes", "visible", "expected"),
    [
        (1, 1, "0", None),
        (8, 2, "0,1,2,3", Membership("gpu07", 61445, 8, 1, gpu=1)),
        (8, 2, "3", Membership("gpu07", 61445, 8, 1)),
        (2, 2, "0,1,2,3", Membership("gpu07", 61445, 2, 1)),
    ],
)
def test_slurm_variables_give_the_membership(monkeypatch, tasks, nodes, visible, expected):
    slurm = {"JOB_ID": 5, "STEP_NODELIST": "gpu[07-08]", "PROCID": 1, "LOCALID": 1, "STEP_NUM_NODES": nodes}
    for name, value in (slurm | {"NTASKS": tasks, "STEP_NUM_TASKS": tasks}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert cluster.membership(None, None, None) == expected
    assert cluster.membership(None, 1, None) is None
