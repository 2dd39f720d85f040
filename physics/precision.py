"""64-bit mode, for solvers that run outside our own calls."""

import jax


def turn_on_64_bit() -> None:
    """For a solver that the user builds: it runs under their own `jit` and `grad`, where no scope of ours can reach.

    Within one of our own calls the mode is already on, so the host program's setting stays as it is.
    """
    if not jax.enable_x64.value:
        jax.config.update("jax_enable_x64", True)
