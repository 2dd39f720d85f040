"""The hierarchical Poincaré-Steklov forward model: direct, fast and differentiable."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

from hpscnn.physics import waves
from hpscnn.physics.fields import Fields
from hpscnn.physics.forward import Forward, check_settings
from hpscnn.physics.hps.box import MOST_GROWTH, NUDGE
from hpscnn.physics.hps.modal import ModalSolver, Plan, modal_solver
from hpscnn.physics.hps.sizing import size_for
from hpscnn.physics.measurements import Antennas
from hpscnn.runtime.errors import InputError

_solve = jax.jit(ModalSolver.solve)  # so that finding its shapes and running it share one trace


class HPS(Forward):
    """F[q] by a direct solver, for any q that vanishes at the edge of the square.

    The tree's `levels` and the leaves' order `p` follow from kbar and from `contrast`, the largest q to expect.
    The paper's are `levels=3, p=16`. A q too strong for them raises an error.
    """

    n: int = eqx.field(static=True)
    solver: ModalSolver
    receive: Complex[Array, "receiver mode"]
    send: Complex[Array, "source mode"]

    def __init__(
        self,
        kbar: float,
        n: int = 192,
        antennas: Antennas | None = None,
        *,
        levels: int | None = None,
        p: int | None = None,
        contrast: float = 3.0,
    ) -> None:
        check_settings(kbar, n)
        if (levels is not None and levels < 1) or (p is not None and p < 4) or contrast < 0:
            raise InputError(f"HPS needs levels ≥ 1, p ≥ 4 and contrast ≥ 0, not {levels=}, {p=}, {contrast=}")
        antennas = antennas or Antennas.ring()
        modes = waves.mode_count(kbar, waves.CORNER, antennas.nearest)
        size = size_for(kbar * math.sqrt(1 + contrast), modes, levels=levels)
        self.n = n
        self.solver = jax.tree.map(jnp.asarray, modal_solver(kbar, n, Plan(size.levels, p or size.p, modes)))
        self.receive, self.send = map(jnp.asarray, waves.antenna_matrices(kbar, modes, antennas))

    def fields(self, q: Inexact[Array, "n n"]) -> Fields:
        q = q.astype(jnp.result_type(q, jnp.float64))
        phase = self.solver.box.k * jnp.sqrt(1 + jnp.maximum(q.real.max(), 0)) / 2**self.solver.plan.levels
        q = eqx.error_if(q, ~jnp.isfinite(q).all(), "HPS failed: q must be finite.")
        unresolved = phase / 2 + 2 > self.solver.plan.p
        q = eqx.error_if(q, unresolved, "HPS cannot resolve the waves in this q. Pass contrast=max(q), or a larger p.")

        # A rare solve falls close enough to a resonance to lose digits. Scaling q by a hair moves
        # it off, and changes d by less than the discretisation does.
        def attempt(state: tuple[Array, Fields, Array]) -> tuple[Array, Fields, Array]:
            fields, growth = _solve(self.solver, q * (1 + NUDGE * state[0]))
            return state[0] + 1, fields, growth

        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), _solve.eval_shape(self.solver, q)[0])
        _, fields, growth = jax.lax.while_loop(
            lambda state: (state[0] < 4) & ~(state[2] < MOST_GROWTH),
            attempt,
            (jnp.asarray(0), blank, jnp.asarray(jnp.inf)),
        )
        return eqx.error_if(fields, ~(growth < MOST_GROWTH), "HPS is stuck on a resonance. Change levels or p.")
