"""Simulate many potentials at many frequencies, on every local device."""

from functools import cached_property

import numpy as np
from jaxtyping import Array, Complex, Float

from hpscnn.physics import waves
from hpscnn.physics.hps.modal import ModalSolver, Plan, modal_solver
from hpscnn.physics.hps.sizing import size_for
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.solver_names import REFERENCE_SOLVER, check_solver
from hpscnn.physics.volume.lippmann_schwinger import LippmannSchwinger
from hpscnn.runtime.errors import RunError
from hpscnn.runtime.parallel import device_batches, per_device
from hpscnn.runtime.scope import own_call


@per_device
def _iterative(solver: LippmannSchwinger, q: Float[Array, "n n"]) -> Complex[Array, "mode mode"]:
    fields, converged = solver.attempt(q)
    return fields.t * converged / converged  # NaN marks a failure, for the host to report


@per_device
def _direct(solver: ModalSolver, q: Float[Array, "n n"]) -> Complex[Array, "mode mode"]:
    return solver.solve(q)[0].t


class Simulator:
    """Maps q[sample, y, x] to d[sample, frequency, receiver, source], for max q up to `contrast`.

    "hps" is ten times cheaper. It is finer than the solvers of reconstruction, so that networks trained on its
    data still meet their errors.
    """

    def __init__(self, acquisition: Acquisition, n: int, solver: str = REFERENCE_SOLVER, contrast: float = 2.0) -> None:
        check_solver(solver)
        self.acquisition, self.n, self.solver, self.contrast = acquisition, n, solver, contrast

    @own_call()
    def __call__(
        self,
        q: Float[np.ndarray, "sample n n"],
        loss: Float[np.ndarray, "sample n n"] | None = None,
        density: Float[np.ndarray, "sample n n"] | None = None,
    ) -> Complex[np.ndarray, "sample frequency receiver source"]:
        if loss is not None or density is not None or self.acquisition.wave == "te" or self.acquisition.background_loss:
            raise RunError("only lossless media of uniform density can be simulated yet")
        d = np.empty((len(q), len(self.acquisition.kbar), *self.acquisition.antennas.shape), np.complex64)
        run = _direct if self.solver == "hps" else _iterative
        for index, (solver, receive, send) in enumerate(self._bands):
            pending = [(batch[:new], run(solver, q[batch])) for batch, new in device_batches(len(q))]
            for batch, t in pending:
                d[batch, index] = receive @ np.asarray(t)[: len(batch)] @ send.T
            if not np.isfinite(d[:, index]).all():
                kbar = self.acquisition.kbar[index]
                raise RunError(
                    f"the {self.solver} solver failed at kbar = {kbar:g}. Lower the contrast or the frequency"
                )
        return d

    @cached_property
    def _bands(self) -> list[tuple[LippmannSchwinger | ModalSolver, np.ndarray, np.ndarray]]:
        antennas, bands = self.acquisition.antennas, []
        for kbar in self.acquisition.kbar.tolist():
            solver: LippmannSchwinger | ModalSolver
            if self.solver == "hps":
                solver = modal_solver(kbar, self.n, self._plan(kbar))
                modes = solver.plan.modes
            else:
                solver = LippmannSchwinger(kbar, self.n, antennas, tolerance=3e-5)
                modes = len(solver.norms)
            bands.append((solver, *waves.antenna_matrices(kbar, modes, antennas)))
        return bands

    def _plan(self, kbar: float) -> Plan:
        # Neighbouring frequencies share a plan, because compiling one takes as long as a hundred solves.
        top = next(top for top in (1, 3, 7, 10, 14, 20, 28, 40, kbar) if kbar <= top)
        levels, p = size_for(top * (1 + max(self.contrast, 2)) ** 0.5) if top > 3 else (2, 12 if top == 1 else 15)
        modes = waves.mode_count(top, waves.CORNER, self.acquisition.antennas.nearest)
        return Plan(levels, max(p + 2 * (top > 3), modes // 2 ** (levels + 1) + 2), modes)
