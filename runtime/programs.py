"""Compile the kernels that a user waits for, with the options that make that wait short."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from hpscnn.runtime.traffic import launching

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

# Our kernels spend their time in BLAS and LAPACK. These compile them four times as fast, and they run no slower.
QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def compiled(function: Function) -> Function:
    """`jax.jit`, with those options where it is called from the host. They cannot be set within another program."""
    quick, plain = cache(lambda: quick_jit(function)), jax.jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if tracing():
            return plain(*arguments)
        launching(function, arguments)
        return quick()(*arguments)

    return cast(Function, call)


def quick_jit(function: Callable[..., Any], optimised: bool = True) -> Any:
    """`jax.jit` with those options, for the host alone."""
    level = {name: 0 for name in _options() if name.endswith("level") and not optimised}
    return jax.jit(function, compiler_options=_options() | level)


def repeat(body: Callable[[State], State], state: State, count: int | jax.Array) -> State:
    """A loop that the host runs over compiled pieces, without waiting for them, or one loop within a trace."""
    if tracing():
        return jax.lax.fori_loop(0, count, lambda _, state: body(state), state)
    for _ in range(count):
        state = body(state)
    return state


def choose(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """An `if` on the host, or `lax.cond` within a trace."""
    if tracing():
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def on_host(values: Any) -> Any:
    """An array as NumPy's, unless within a trace. Each JAX operation outside a kernel would compile a program."""
    return jax.numpy.asarray(values) if tracing() else np.asarray(values)


def tracing() -> bool:
    """Whether we run within a caller's `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _on_the_host()


@cache
def _on_the_host() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()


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
