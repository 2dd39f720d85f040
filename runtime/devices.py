"""Set up JAX's devices. On a CPU each core becomes a device, because our kernels mostly run on one thread."""

import contextlib
import os
import platform
import re
import sys
import threading
from functools import cache
from pathlib import Path
from typing import Any

import jax

from hpscnn.runtime import cluster, rendezvous, sharing
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn

MOST_CPU_DEVICES = 8  # each holds a solver's working memory

_shares_a_gpu = threading.Event()


def start(
    devices: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_index: int | None = None,
    job: str = "",
) -> None:
    """Choose a command's devices, and join the other processes if there are any.

    Call it before JAX computes anything. The arguments are the flags that every command takes, and the `job`
    that only its own processes share.
    """
    member = cluster.membership(coordinator, processes, process_index, job)
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # a failed solve reports through a callback on the CPU
    if member is None:
        _choose_devices(devices, sharing.ALONE)
        return
    port, cards = rendezvous.meet(member, sharing.card())
    _choose_devices(devices, sharing.seats(cards, member.index))
    cluster.join(member, port)


@cache
def prepare() -> None:
    """Give a library call a command's devices, if there is still time and the host has no processes to agree with."""
    if not jax.distributed.is_initialized():
        _choose_devices(None, sharing.ALONE)


def can_report() -> bool:
    """Whether a compiled program can raise an error. That takes the CPU's backend, which a host may leave out."""
    platforms = jax.config.values["jax_platforms"]
    return not platforms or "cpu" in platforms.split(",")


def default_device() -> Any:
    """The device on which this thread computes."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def check_own_gpus() -> None:
    """Refuse work that sums over all devices, if processes share a GPU. NCCL takes only one rank on each."""
    if _shares_a_gpu.is_set():
        raise InputError("several processes share a GPU, and training needs one of its own for each. Start fewer")


def silence_xla() -> None:
    """Turn off XLA's own log, unless the user has set its level. Its errors also arrive as exceptions."""
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1" and "JAX_LOGGING_LEVEL" not in os.environ:  # 1 is JAX's
        with contextlib.suppress(ImportError, AttributeError):  # the public setting also hides "no GPU was found"
            from jaxlib import utils

            utils.absl_set_min_log_level(3)


def silence_gloo() -> None:
    """Keep out of stdout the line that collectives between CPU processes print for every connection."""
    if cluster.process_count() > 1 and jax.default_backend() == "cpu":
        sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)


def hardware() -> str:
    """The devices of this process, in words."""
    device, count = jax.local_devices()[0], jax.local_device_count()
    if device.platform != "cpu":
        return f"{count} × {device.device_kind}"
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text()):
            name = found[1]
    cores = min(count, len(sharing.usable_cores()))  # `--devices` may simulate more devices than there are cores
    return f"{cores} CPU core{'s' * (cores > 1)} ({name})"


def _choose_devices(asked: int | None, seats: sharing.Seats) -> None:
    cores = max(1, len(sharing.usable_cores()) // seats.cores.sharers)
    count = asked or _users_count() or min(cores, MOST_CPU_DEVICES)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:  # JAX has started
        if asked not in (None, found := jax.local_device_count()):
            raise InputError(f"JAX has already started with {found} devices; ask for {asked} sooner") from None
        return
    gpus, sharers = sharing.gpu_count(), seats.gpus.sharers
    if asked is None and (sharers == 1 or not gpus):
        return
    mine = sharing.my_gpus(gpus or count, seats.gpus, asked)
    if gpus and sharers * len(mine) > gpus:
        _shares_a_gpu.set()
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each process takes 75% of it
    if asked is None and gpus % sharers and gpus > 1 and not seats.gpus.place:
        warn(f"{sharers} processes cannot share this machine's {gpus} GPUs evenly. Each takes {len(mine)}")
    for vendor in ("cuda", "rocm"):
        jax.config.update(f"jax_{vendor}_visible_devices", ",".join(map(str, mine)))


def _users_count() -> int | None:
    """The number of CPU devices that has already been asked of JAX or of XLA."""
    if (count := jax.config.values["jax_num_cpu_devices"]) > 0:
        return count
    found = re.search(r"xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    return int(found[1]) if found else None
