"""Set up JAX's devices. On a CPU each core becomes a device, because our kernels mostly run on one thread."""

import os
import re
import sys
from functools import cache

from runtime import cluster
from runtime.cluster import barrier, is_leader, my_share
from runtime.errors import InputError

__all__ = ["barrier", "is_leader", "my_share", "prepare", "start", "usable_cores"]

MOST_CPU_DEVICES = 8  # each holds a solver's working memory


def start(
    devices: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_index: int | None = None,
) -> None:
    """Choose the devices, join the other processes if there are any, and turn on the compile cache.

    Call it before JAX computes anything. The arguments are the flags that every command takes.
    """
    membership = cluster.membership(coordinator, processes, process_index)
    if devices is not None or not _backend_started():
        _choose_devices(devices)
    prepare()
    if membership is not None:
        cluster.join(membership)


@cache
def prepare() -> None:
    """Give a library call the defaults of a command: the compile cache and, if there is still time, the devices."""
    if not _backend_started():
        _choose_devices(None)
    from runtime.cache import enable_compile_cache

    enable_compile_cache()


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _backend_started() -> bool:
    if "jax" not in sys.modules:
        return False
    from jax._src import xla_bridge

    return xla_bridge.backends_are_initialized()


def _choose_devices(asked: int | None) -> None:
    count = asked or _count_in_environment() or min(usable_cores(), MOST_CPU_DEVICES)
    if count > 1:
        # OpenBLAS reads this as it loads. Its threads would only fight the other devices for the same cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
    import jax

    if _backend_started():
        if jax.local_device_count() != count:
            raise InputError(f"JAX has already started with {jax.local_device_count()} devices; ask for {count} sooner")
    elif asked is not None:
        jax.config.update("jax_num_cpu_devices", count)
        for platform in ("cuda", "rocm"):
            jax.config.update(f"jax_{platform}_visible_devices", ",".join(map(str, range(count))))
    elif jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", count)


def _count_in_environment() -> int | None:
    """The number of CPU devices that the user has asked of JAX or XLA."""
    by_jax = re.fullmatch(r"(\d+)", os.environ.get("JAX_NUM_CPU_DEVICES", ""))
    found = by_jax or re.search(r"xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    return int(found[1]) if found else None
