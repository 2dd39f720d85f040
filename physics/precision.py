"""The solvers' arithmetic: 64-bit types exist, and a GPU may not round matrix products to 10 bits."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def turn_on_64_bit() -> None:
    """For a solver that the user builds: it runs under their own `jit` and `grad`, where no scope of ours can reach.

    Within one of our own calls the mode is already on, so the host program's setting stays as it is.
    """
    if not jax.enable_x64.value:
        jax.config.update("jax_enable_x64", True)


def full_precision(function: Function) -> Function:
    """Trace `function`, and all that it calls, with matrix products at the full precision of their type."""

    @wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, traced)
