"""Clocks and scales: the best time of a call, and the time and peak memory of a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

import hpscnn
from hpscnn.runtime.errors import RunError

PACKAGES = Path(hpscnn.__file__).parents[1]


class Row(NamedTuple):
    """One figure of the benchmark."""

    name: str
    value: float
    unit: str
    remark: str = ""


def best_seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of some calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def run_python(arguments: Sequence[str], cache: Path | None = None) -> tuple[float, float]:
    """Run a new interpreter. Return its wall seconds and its peak resident memory in MB."""
    environment = os.environ | {"PYTHONPATH": str(PACKAGES)} | ({"HPSCNN_CACHE": str(cache)} if cache else {})
    environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process holds 75% of a GPU already
    if cache:
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    # A child's ru_maxrss starts from its parent's size at the fork, so a small go-between starts the real one.
    reporter = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL); "
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
    )
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-c", reporter, sys.executable, *arguments]
        done = subprocess.run(command, cwd=empty, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"python {' '.join(arguments)} failed: {done.stderr.strip()[-400:]}")
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)
