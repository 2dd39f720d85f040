"""Size and tabulate the solver of one frequency in 3D."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from hpscnn.physics import clearance
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.grid import axis
from hpscnn.physics.operator import Box, Needs
from hpscnn.physics.scattering import Rigged
from hpscnn.physics.space import dipoles
from hpscnn.physics.space.green import green_spectrum
from hpscnn.physics.space.operator import BATCH, Modes, VolumeOperator
from hpscnn.physics.space.voxels import Voxels
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.tables import kept_tables

WHOLE: Box = ((-0.5, 0.5),) * 3
MOST_VOXELS = 128  # along a side of an image, or of the solver's grid
MOST_BYTES = 2 * 2**30  # of the antennas' fields at one frequency. A solve holds them about four times
MOST_PERMITTIVITY = 100.0  # over the background's. Beyond it the iteration does not converge
SINGLE = 1e-5  # the least residual that single precision reaches

# For an inversion.
POINTS, FEWEST = 4.0, 16  # the solver's voxels to the shortest wavelength, and the fewest along the cube's side
TOLERANCES = 4e-3, 6e-2  # of the fields that give the prediction, and of those that serve only the derivative
FAINT = 5e-3  # of the strongest mode. Weaker ones see nothing of the object
MOST_PRODUCTS = 400


def grid_for(kbar: float, permittivity: float) -> int:
    """The solver's voxels along the cube's side. There are few sizes, since each is compiled once."""
    return max(FEWEST, 4 * math.ceil(POINTS * kbar * math.sqrt(max(permittivity, 1)) / 4))


def volume_operator(kbar: float | complex, antennas: Antennas, n: int, needs: Needs) -> VolumeOperator:
    """The operator of an inversion, for such media on an n grid. A wild estimate is left unresolved."""
    grid = min(grid_for(kbar.real, needs.permittivity) + 2 * needs.finer, max(n, FEWEST))
    return _for_inversion(kbar, antennas, n, grid, needs.box or WHOLE, jax.config.jax_default_device)  # type: ignore[attr-defined]


def volume_solver(
    kbar: float | complex,
    n: int,
    grid: int | None,
    antennas: Antennas,
    contrast: float | int,
    tolerance: float,
    limit: int,
) -> Rigged:
    """The solver of a `Forward`. Its prediction is ten times as precise as its derivative, where that is possible."""
    if 1 + contrast > MOST_PERMITTIVITY:
        raise InputError(f"in 3D the contrast must be below {MOST_PERMITTIVITY:g}, not {contrast:g}")
    grid = grid or max(n, grid_for(kbar.real, 1.0 + contrast))
    tolerances = max(tolerance / 10, min(tolerance, 1e-13)), tolerance
    operator = tabulated(kbar, antennas, n, grid, WHOLE, tolerances, min(10 * tolerance, FAINT), limit)
    return Rigged(operator, operator.left, operator.right)


def check_size(n: int, voxels: int, antennas: Antennas, double: bool = False) -> None:
    """Refuse a grid of n voxels a side, or fields on so many of the solver's, before anything is allocated."""
    if n > MOST_VOXELS:
        raise InputError(
            f"this needs {n} voxels a side, and the limit in 3D is {MOST_VOXELS}. "
            "Choose a smaller n or a smaller cube, or leave out the top frequencies"
        )
    count = antennas.shape[0] if antennas.are_ports else sum(antennas.shape)
    size = count * voxels * (1 if antennas.polarizations[0] is None else 3) * (16 if double else 8)
    if size > MOST_BYTES:
        raise InputError(
            f"the fields of {count} antennas on {voxels:,} voxels take {size / 2**30:.1f} GiB, over the limit of "
            f"{MOST_BYTES // 2**30} GiB. Keep fewer antennas, or choose a coarser grid, a smaller cube or lower "
            "frequencies"
        )


@kept_tables
@set_up
def _for_inversion(
    kbar: float | complex, antennas: Antennas, n: int, grid: int, box: Box, device: object
) -> VolumeOperator:
    """Each GPU's thread keeps its own copy."""
    return tabulated(kbar, antennas, n, grid, box, TOLERANCES, FAINT, MOST_PRODUCTS)


def tabulated(
    kbar: float | complex,
    antennas: Antennas,
    n: int,
    grid: int,
    box: Box,
    tolerances: tuple[float, float],
    faintest: float,
    limit: int,
) -> VolumeOperator:
    """For images on an n grid, solved on those voxels of another `grid` of the cube that hold the box."""
    real = np.float32 if tolerances[0] >= SINGLE * 0.999 else np.float64
    axes = [_centres(n, grid, *ends) for ends in box]
    shape, vector = tuple(map(len, axes)), antennas.polarizations[0] is not None
    check_size(max(n, grid), math.prod(shape), antennas, real is np.float64)
    sets = [_modes(kbar, antennas, side, axes, faintest, real) for side in range(1 if antennas.are_ports else 2)]
    smaller = min(sets, key=lambda each: len(each[1]))
    modes = []
    for each in sets:
        _, norms, fields = each
        batches = np.sqrt(np.add.reduceat(norms**2, np.arange(0, len(norms), BATCH)))
        # Weak modes add little to the data, and so may keep a larger share of themselves as a residual.
        slack = np.clip(np.sqrt(np.mean(batches**2)) / batches, 1, 5)
        modes.append(Modes(jax.device_put(fields), (tolerances[each is not smaller] * slack).astype(real)))
    (left, receive, _), (right, send, _) = sets[0], sets[-1]
    k, spectrum = 2 * np.pi * kbar, green_spectrum(2 * np.pi * kbar / grid, shape, vector)
    tables: Any = (
        np.zeros((len(receive), len(send)), complex),
        modes[0],
        modes[1] if len(modes) > 1 else None,
        np.stack([spectrum.real, spectrum.imag]).astype(real),
        Voxels(*(_shares(each, n, grid).astype(real) for each in axes)),
        np.asarray(k**2 / grid**3 * receive[0] * send[0], complex),
    )
    arguments: Any = left, right, *jax.device_put(tables), tolerances[1], limit, grid / kbar.real
    return VolumeOperator(*arguments)


def cube_modes(
    kbar: float | complex, antennas: Antennas, side: int, width: float
) -> tuple[Complex[np.ndarray, "antenna mode"], Float[np.ndarray, " mode"]]:
    """The modes of the receivers or the sources over a cube of this width, and each one's root mean square there."""
    axes = [np.linspace(-width / 2, width / 2, math.ceil(2.5 * width * kbar.real) + 6)] * 3
    fields = _fields(kbar, antennas, side, axes, np.complex128)
    basis, norms = dipoles.modes(fields.reshape(len(fields), -1), 1e-6)
    return basis, norms / len(axes[0]) ** 1.5


def opaque_ball(kbar: float | complex, antennas: Antennas) -> float:
    """About the ‖d‖² of a ball of radius 0.4 that scatters all that hits it."""
    receive, send = (np.sum(cube_modes(kbar, antennas, side, 0.5)[1] ** 2) for side in (0, 1))
    return float(receive * send * (4 * np.pi * 0.2) ** 2)


def _centres(n: int, grid: int, low: float, high: float) -> Float[np.ndarray, " _voxel"]:
    """Of an even number of the solver's voxels along one axis. All of them together cover the image exactly."""
    count = min(2 * math.ceil(max((high - low) * grid, 4) / 2 - 1e-9), grid)
    first = np.clip(round(((low + high + 1 + 1 / n) * grid - count) / 2), 0, grid - count)
    return (first + np.arange(count) + 0.5) / grid - 0.5 - 0.5 / n


def _shares(centres: Float[np.ndarray, " voxel"], n: int, grid: int) -> Float[np.ndarray, "voxel n"]:
    return np.clip((0.5 / n + 0.5 / grid - abs(centres[:, None] - axis(n))) * grid, 0, min(1, grid / n)).round(12)


def _fields(
    kbar: float | complex, antennas: Antennas, side: int, axes: list[np.ndarray], kind: Any
) -> Complex[np.ndarray, "antenna _component point"]:
    """By z, y and x. They are cut off around the antennas, where no medium may be."""
    points = np.stack(np.meshgrid(*axes, indexing="ij")[::-1]).reshape(3, -1)
    positions, polarizations = antennas.positions[side], antennas.polarizations[side]
    fields = np.empty((len(positions), 1 if polarizations is None else 3, points.shape[1]), kind)
    for index, position in enumerate(positions):  # one at a time, which stays in the cache
        own = None if polarizations is None else polarizations[index, None]
        fields[index] = dipoles.point_fields(kbar, position[None], own, points)[0, ::-1]
        if abs(position).max() < 0.5 + clearance.CLEARANCE:
            fields[index] *= np.linalg.norm(points.T - position, axis=1) > clearance.TOUCHING
    return fields


def _modes(
    kbar: float | complex, antennas: Antennas, side: int, axes: list[np.ndarray], faintest: float, real: Any
) -> tuple[
    Complex[np.ndarray, "antenna mode"], Float[np.ndarray, " mode"], Float[np.ndarray, "_component _twice point"]
]:
    """The combinations of antennas, their norms, and their fields over the norm of the strongest."""
    fields = _fields(kbar, antennas, side, axes, np.result_type(real, np.complex64))
    scale = float(abs(fields[:, :, ::7]).max()) or 1.0
    fields /= scale
    basis, norms = dipoles.modes(fields.reshape(len(fields), -1), faintest)
    waves = np.empty((fields.shape[1], 2, len(norms), fields.shape[2]), real)
    for component, parts in enumerate(waves):
        combined = basis.conj().T / norms[0] @ fields[:, component]
        parts[0], parts[1] = combined.real, combined.imag
    return basis.astype(complex), scale * norms.astype(float), waves.reshape(len(waves), -1, fields.shape[2])
