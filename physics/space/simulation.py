"""The field of a given medium in 3D, more precisely than an inversion needs it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex

from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium, contrast, densest
from hpscnn.physics.space.set_up import MOST_VOXELS, check_size, grid_for, volume_solver
from hpscnn.runtime.errors import RunError
from hpscnn.runtime.scope import own_call

FINER = 8  # more of the solver's voxels along a side than an inversion takes


@own_call()
def volume_field(
    acquisition: Acquisition, medium_on: Callable[[int], Medium]
) -> Complex[np.ndarray, "frequency receiver source"]:
    """d of unit sources. `medium_on` gives the medium's means over the voxels of an n grid."""
    permittivity, fields = max(densest(medium_on(32)), 1.0), []
    grid = grid_for(float(acquisition.kbar[-1]), permittivity) + FINER
    check_size(grid, grid**3, acquisition.antennas)
    medium = medium_on(n := min(2 * grid, MOST_VOXELS))
    for tone in acquisition.tones:
        solver, left, right = volume_solver(
            tone.complex_kbar, n, grid, acquisition.antennas, permittivity - 1, 1e-2, 2000
        )
        solved = solver.predict(np.asarray(contrast(medium, tone).mass, complex)[None])
        if not solved.converged:
            raise RunError(f"the field of this medium did not converge at kbar = {tone.kbar:.3g}. Lower its contrast")
        fields.append(left @ np.asarray(solved.prediction) @ right.T)
    return acquisition.field_unit * np.stack(fields)
