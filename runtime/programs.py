"""Compile the kernels that a user waits for, with the options that make that wait short."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Our kernels spend their time in BLAS and LAPACK. These compile them four times as fast, and they run no slower.
QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def compiled(function: Function) -> Function:
    """`jax.jit`, for a function that is only called from the host."""
    jitted = cache(lambda: jax.jit(function, compiler_options=_options()))
    return cast(Function, wraps(function)(lambda *arguments: jitted()(*arguments)))


def for_products(array: jax.Array) -> jax.Array | np.ndarray:
    """The same memory, for many products of a millisecond or less. On a CPU, NumPy starts them far sooner."""
    return np.asarray(array) if jax.default_backend() == "cpu" else array


@cache
def _options() -> dict[str, Any]:
    """Those of `QUICK` that this XLA knows. They are not a stable interface."""
    if jax.default_backend() != "cpu":
        return {}
    for options in (QUICK, {"xla_backend_optimization_level": 1}):
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
        except (ValueError, RuntimeError):
            continue
        return options
    return {}
