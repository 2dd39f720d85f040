"""Several processes that run one command, through `jax.distributed`. A single process is the smallest case.

Only processes that have joined here count. If a host program runs `jax.distributed` itself, each of its processes makes
its own calls, on its own devices.
"""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.rendezvous import Membership

Item = TypeVar("Item")

LONGEST_WAIT_MS = 30 * 24 * 3600 * 1000  # a peer may have days of work left; a dead one is noticed otherwise
SLURM_VARIABLES = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
SLURM_PORTS = range(61440, 65536)  # a job's number picks one, as it does in JAX
PORTS_PER_STEP = 1031  # odd, so a job's steps all differ; large, so they miss those of the next jobs


class _Team(NamedTuple):
    processes: int = 1
    place: int = 0
    client: Any = None  # of JAX's coordination service
    cache_was_on: bool = False  # before `join` turned it off


_team = _Team()


def membership(coordinator: str | None, processes: int | None, index: int | None, job: str = "") -> Membership | None:
    """Read the flags or, without them, Slurm's variables. None means that this process is alone.

    `job` is what the peers have in common. Under Slurm, the job step takes its place.
    """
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
    return Membership(host, int(port), processes, index, job)


def _slurm_membership() -> Membership | None:
    if not all(name in os.environ for name in SLURM_VARIABLES):
        return None
    processes = int(os.environ.get("SLURM_STEP_NUM_TASKS", os.environ["SLURM_NTASKS"]))
    if processes == 1:
        return None
    first_node = re.sub(r"\[(\d+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"]).split(",")[0]  # gpu[07-09,12],big
    job, step = int(os.environ["SLURM_JOB_ID"]), int(os.environ.get("SLURM_STEP_ID", 0))
    port = os.environ.get("JAX_COORDINATOR_PORT") or SLURM_PORTS[(job + PORTS_PER_STEP * step) % len(SLURM_PORTS)]
    return Membership(first_node, int(port), processes, int(os.environ["SLURM_PROCID"]), f"{job}.{step}")


def join(member: Membership, port: int) -> None:
    """Connect to the other processes, through the service that `rendezvous.meet` has started on `port`."""
    global _team
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow the SIGTERM of `scancel`
    # Only process 0 writes JAX's cache, so it may load a program that the others compile. The two get different run
    # ids, by which Gloo pairs messages in jaxlib 0.12, and a sum over the processes then waits for ever.
    cache_was_on = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(
        f"{member.host}:{port}",
        member.processes,
        member.index,
        cluster_detection_method="deactivate",  # the other detectors query cloud metadata servers
        coordinator_bind_address="127.0.0.1:0",  # the leader's own service stays idle; `meet` has started another
    )
    _team = _Team(member.processes, member.index, _service_client(), cache_was_on)
    jax.local_devices()  # the backends start together, so none may leave that until it first computes


def _service_client() -> Any:
    """JAX's public barrier is a sum over the devices, which times out while a peer still has hours of work."""
    try:
        from jax._src.distributed import global_state

        return global_state.client
    except (ImportError, AttributeError):
        raise RunError(f"several processes cannot work with jax {jax.__version__}. Use one, or an older jax") from None


def cache_is_on() -> bool:
    """Whether the user lets JAX keep programs on disk, which `join` forbids for a reason of its own."""
    return _team.cache_was_on or bool(jax.config.jax_enable_compilation_cache)  # type: ignore[attr-defined]


def all_devices() -> list[Any]:
    """The devices of all processes that run this command."""
    return jax.devices() if process_count() > 1 else jax.local_devices()


def process_count() -> int:
    """The number of processes that run this command."""
    return _team.processes


def process_index() -> int:
    """Which of them this is, from 0."""
    return _team.place


def is_leader() -> bool:
    """Whether this is the process that talks to the user and writes what all share."""
    return process_index() == 0


def my_share(items: Sequence[Item]) -> Sequence[Item]:
    """The items that fall to this process when they are dealt out in turn."""
    return items[process_index() :: process_count()]


def barrier(name: str) -> None:
    """Wait until every process has come to the barrier of this name."""
    if _team.client is not None:
        _team.client.wait_at_barrier(name, LONGEST_WAIT_MS)
