"""Set up JAX's devices. On a CPU each core becomes a device, because our kernels mostly run on one thread."""

import contextlib
import os
import platform
import re
import sys
from functools import cache
from pathlib import Path

import jax
from jax._src import xla_bridge
from jaxlib import utils

from hpscnn.runtime import cluster
from hpscnn.runtime.cache import enable_compile_cache
from hpscnn.runtime.errors import InputError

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
        _keep_blas_to_one_thread()  # the others may be on this machine
        cluster.join(membership)


@cache
def prepare() -> None:
    """Give a library call the defaults of a command: the compile cache and, if there is still time, the devices."""
    if not _backend_started():
        _choose_devices(None)
    enable_compile_cache()
    jax.config.update("jax_enable_x64", True)


def silence_xla() -> None:
    """Turn off XLA's own log, unless the user has set its level. Its errors also arrive as exceptions."""
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1" and "JAX_LOGGING_LEVEL" not in os.environ:  # 1 is JAX's
        utils.absl_set_min_log_level(3)


def silence_gloo() -> None:
    """Keep out of stdout the line that collectives between CPU processes print for every connection."""
    if cluster.process_count() > 1 and jax.default_backend() == "cpu":
        sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def hardware() -> str:
    """The devices of this process, in words."""
    device, count = jax.local_devices()[0], jax.local_device_count()
    if device.platform != "cpu":
        return f"{count} × {device.device_kind}"
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text()):
            name = found[1]
    return f"{count} CPU core{'s' * (count > 1)} ({name})"


def _backend_started() -> bool:
    return xla_bridge.backends_are_initialized()


def _choose_devices(asked: int | None) -> None:
    count = asked or _users_count() or min(usable_cores(), MOST_CPU_DEVICES)
    if _backend_started():
        if jax.local_device_count() != count:
            raise InputError(f"JAX has already started with {jax.local_device_count()} devices; ask for {count} sooner")
        return
    jax.config.update("jax_num_cpu_devices", count)
    if asked is not None:
        for vendor in ("cuda", "rocm"):
            jax.config.update(f"jax_{vendor}_visible_devices", ",".join(map(str, range(count))))
    if count > 1:
        _keep_blas_to_one_thread()


def _keep_blas_to_one_thread() -> None:
    """JAX factors matrices with SciPy's OpenBLAS, whose threads would fight the other devices for their cores."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))


def _users_count() -> int | None:
    """The number of CPU devices that has already been asked of JAX or of XLA."""
    if (count := jax.config.values["jax_num_cpu_devices"]) > 0:
        return count
    found = re.search(r"xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    return int(found[1]) if found else None
