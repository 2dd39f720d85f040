"""How work is laid out: as small programs that Python drives, or as few large ones over all devices."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from hpscnn.runtime.errors import InputError
from hpscnn.runtime.programs import tracing
from hpscnn.runtime.traffic import launching

Function = TypeVar("Function", bound=Callable[..., Any])

VARIABLE = "HPSCNN_EXECUTION"


def as_on_accelerators() -> bool:
    """Whether to run few, large programs. The environment can choose that way on any backend, to test it."""
    chosen = os.environ.get(VARIABLE) or "auto"
    if chosen not in ("auto", "cpu", "accelerator"):
        raise InputError(f"{VARIABLE}={chosen} is not known. Choose auto, cpu or accelerator")
    return jax.default_backend() != "cpu" if chosen == "auto" else chosen == "accelerator"


def fusing() -> bool:
    """Whether the host should now launch one large program, where a CPU would run many small ones."""
    return as_on_accelerators() and not tracing()


def fused(function: Function) -> Function:
    """One program on accelerators, and the function itself on a CPU. Arguments other than arrays are static."""
    whole = eqx.filter_jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not fusing():
            return function(*arguments)
        launching(function, arguments)
        return whole(*arguments)

    return cast(Function, call)
