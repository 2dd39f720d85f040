import select
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hpscnn.runtime import cluster, rendezvous
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.rendezvous import Membership
from tests.processes import free_port, pair_flags

PROGRAM = """
import jax, numpy, threadpoolctl
from hpscnn.runtime import cli
from hpscnn.runtime import cluster
def main(values):
    assert all(pool["num_threads"] == 1 for pool in threadpoolctl.threadpool_info()), "they would fight over the cores"
    total = jax.pmap(lambda x: jax.lax.psum(x, "i"), "i")
    for _ in range(2):
        cluster.barrier("twice")
    print("result", cluster.my_share("abcde"), total(numpy.array([1 + cluster.process_index()]))[0], flush=True)
    while {forever}:
        total(numpy.ones(1)).block_until_ready()
cli.run(main, lambda values: None, "")
"""
SHARES = """
import jax
from hpscnn.runtime import cli, sharing
sharing.usable_cores = lambda: list(range(6))
cli.run(lambda _: print(jax.local_device_count(), jax.config.values["jax_cuda_visible_devices"]), lambda _: None, "")
"""
WRITES = """
from absl import flags
from hpscnn.runtime import cli
cli.run(lambda _: None, lambda values: flags.DEFINE_string("output", None, "", values), "")
"""
HOST = """
import sys, jax
address, index, run = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address)
jax.devices()
if index == 1:
    from hpscnn import train
    sizes = dict(grid=16, angles=16, fourier_modes=4, polar_channels=3, data_grid=16, receivers=16, sources=16)
    train.train_model("fynet", run=run, kbar=[1], train=3, validation=2, first_guess=0, steps=1, compare=0, **sizes)
"""


@pytest.fixture
def pair(monkeypatch, tmp_path):
    monkeypatch.setenv("HPSCNN_CACHE", str(tmp_path))
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    started = []

    def start(program, arguments=None):
        for flags in arguments or pair_flags():
            command = [sys.executable, "-c", program, *flags]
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
        processes = pair(PROGRAM.format(forever=False))
        assert [process.communicate(timeout=60) for process in processes] == [
            ("result ace 3\n", ""),
            ("result bd 3\n", ""),
        ]
        assert [process.returncode for process in processes] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_survivor_stops_with_our_message(pair, victim):
    processes = pair(PROGRAM.format(forever=True))
    for process in processes:
        assert select.select([process.stdout], [], [], 60)[0] and process.stdout.readline().startswith("result")
    processes[victim].kill()
    (line,) = processes[1 - victim].communicate(timeout=60)[1].splitlines()
    assert processes[1 - victim].returncode == 1 and line.startswith("error: another process has stopped")


def test_leader_names_the_processes_that_never_came(monkeypatch):
    monkeypatch.setattr(rendezvous, "JOIN_SECONDS", 0)
    with pytest.raises(RunError, match="process 1, 2 did not join"):
        rendezvous.meet(Membership("127.0.0.1", free_port(), 3, 0), None)


def test_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(InputError, match="cannot listen on port"):
        rendezvous.meet(Membership("127.0.0.1", other.getsockname()[1], 2, 0), None)


@pytest.mark.slow
def test_processes_with_a_coordinator_divide_their_machine(pair, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    processes = pair(SHARES, [flags[1:] for flags in pair_flags()])
    assert [process.communicate(timeout=60)[0] for process in processes] == ["3 0,1\n", "3 2,3\n"]


@pytest.mark.slow
def test_one_process_of_a_distributed_host_trains_without_waiting_for_the_other(pair, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    for process in reversed(pair(HOST, [[address, index, tmp_path / "run"] for index in "01"])):
        errors = process.communicate(timeout=280)[1]
        assert process.returncode == 0, errors
    assert (tmp_path / "run" / "model.json").is_file()


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("gpu07", "gpu07"), ("gpu[07-08]", "gpu07"), ("a1,b[2-3]", "a1"), ("r[1,4]-n[09-12,15],big", "r1-n09")],
)
def test_slurm_variables_give_the_membership(monkeypatch, nodes, first):
    for name, value in {"JOB_ID": 5, "STEP_NODELIST": nodes, "PROCID": 1, "LOCALID": 1, "NTASKS": 8}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cluster.membership(None, None, None) == Membership(first, 61445, 8, 1, "5.0")
    assert cluster.membership(None, 1, None) is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "1")
    assert cluster.membership(None, None, None) is None


def job_step(monkeypatch, job, step, index):
    variables = {"JOB_ID": job, "STEP_ID": step, "STEP_NODELIST": "127.0.0.1", "PROCID": index, "LOCALID": index}
    for name, value in (variables | {"NTASKS": 2}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    return cluster.membership(None, None, None)


def test_steps_of_a_job_and_of_its_neighbours_have_ports_of_their_own(monkeypatch):
    assert len({job_step(monkeypatch, job, step, 0).port for job in range(70, 90) for step in range(20)}) == 400


def test_process_of_another_step_is_turned_away_from_a_shared_port(monkeypatch):
    monkeypatch.setenv("JAX_COORDINATOR_PORT", str(free_port()))
    monkeypatch.setattr(rendezvous, "JOIN_SECONDS", 1)
    leader, stranger = job_step(monkeypatch, 5, 0, 0), job_step(monkeypatch, 5, 1, 1)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(rendezvous.meet, leader, None)
        with pytest.raises(RunError, match="turned this one away"):
            rendezvous.meet(stranger, None)
        with pytest.raises(RunError, match="process 1 did not join"):
            waiting.result()


@pytest.mark.slow
def test_process_of_a_command_that_writes_elsewhere_is_turned_away(pair):
    arguments = [[*flags, f"--output={name}"] for flags, name in zip(pair_flags(), "ab", strict=True)]
    _, stranger = pair(WRITES, arguments)
    assert "turned this one away" in stranger.communicate(timeout=60)[1]
