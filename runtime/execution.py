"""How work is laid out: as small programs that Python drives, or as few large ones over all devices."""

import os

import jax

from hpscnn.runtime.errors import InputError

VARIABLE = "HPSCNN_EXECUTION"


def as_on_accelerators() -> bool:
    """Whether to run few, large programs. The environment can choose that way on any backend, to test it."""
    chosen = os.environ.get(VARIABLE) or "auto"
    if chosen not in ("auto", "cpu", "accelerator"):
        raise InputError(f"{VARIABLE}={chosen} is not known. Choose auto, cpu or accelerator")
    return jax.default_backend() != "cpu" if chosen == "auto" else chosen == "accelerator"
