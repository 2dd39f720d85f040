"""Several processes that run one command, through `jax.distributed`. A single process is the smallest case."""

import os
from collections.abc import Sequence
from typing import TypeVar

import jax
from jax._src.clusters.slurm_cluster import SlurmCluster
from jax._src.distributed import global_state  # unlike `jax.process_index`, it does not start the backend

from hpscnn.runtime.errors import InputError
from hpscnn.runtime.rendezvous import Membership, meet

Item = TypeVar("Item")

LONGEST_WAIT_MS = 30 * 24 * 3600 * 1000  # a peer may have days of work left; a dead one is noticed otherwise
SLURM_VARIABLES = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


def membership(coordinator: str | None, processes: int | None, index: int | None) -> Membership | None:
    """Read the flags or, without them, Slurm's variables. None means that this process is alone."""
    if processes == 1 and not index:
        return None
    if (coordinator, processes, index) == (None, None, None):
        return _slurm_membership()
    if coordinator is None or processes is None or index is None:
        raise InputError("--coordinator, --processes and --process_index go together. Give all three or none")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"--coordinator={coordinator} is not HOST:PORT, such as node1:7300")
    if index >= processes:
        raise InputError(f"--process_index={index} must be below --processes={processes}; it counts from 0")
    return Membership(host, int(port), processes, index)


def _slurm_membership() -> Membership | None:
    if not all(name in os.environ for name in SLURM_VARIABLES):
        return None
    processes = int(os.environ.get("SLURM_STEP_NUM_TASKS", SlurmCluster.get_process_count()))
    if processes == 1:
        return None
    host, _, port = SlurmCluster.get_coordinator_address(None, os.environ.get("JAX_COORDINATOR_PORT")).rpartition(":")
    # Tasks that share a node take one GPU each, unless Slurm has already given each its own.
    shared_node = processes > int(os.environ.get("SLURM_STEP_NUM_NODES", 1))
    gpu = SlurmCluster.get_local_process_id() if shared_node and "," in os.getenv("CUDA_VISIBLE_DEVICES", ",") else None
    return Membership(host, int(port), processes, SlurmCluster.get_process_id(), gpu)


def join(member: Membership) -> None:
    """Connect to the other processes."""
    port = meet(member)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow the SIGTERM of `scancel`
    # Only process 0 writes JAX's cache, so it may load a program that the others compile. The two get different run
    # ids, by which Gloo pairs messages in jaxlib 0.12, and a sum over the processes then waits for ever.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(
        f"{member.host}:{port}",
        member.processes,
        member.index,
        local_device_ids=None if member.gpu is None else [member.gpu],
        cluster_detection_method="deactivate",  # the other detectors query cloud metadata servers
        coordinator_bind_address="127.0.0.1:0",  # the leader's own service stays idle; `meet` has started another
    )
    jax.local_devices()  # the backends start together, so none may leave that until it first computes


def process_count() -> int:
    """The number of processes that run this command."""
    return global_state.num_processes


def process_index() -> int:
    """Which of them this is, from 0."""
    return global_state.process_id


def is_leader() -> bool:
    """Whether this is the process that talks to the user and writes what all share."""
    return process_index() == 0


def my_share(items: Sequence[Item]) -> Sequence[Item]:
    """The items that fall to this process when they are dealt out in turn."""
    return items[process_index() :: process_count()]


def barrier(name: str) -> None:
    """Wait until every process has come to the barrier of this name."""
    if global_state.client is not None:
        global_state.client.wait_at_barrier(name, LONGEST_WAIT_MS)
