"""Choose and tabulate the probe of a frequency. Probes come in a few sizes, since each size is compiled once."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from hpscnn.physics import waves
from hpscnn.physics.hps import sampling
from hpscnn.physics.hps.box import boundary_modes, boundary_points, make_box
from hpscnn.physics.hps.close import close_waves
from hpscnn.physics.hps.driven import Waves
from hpscnn.physics.hps.probes import ComplexProbe, Modes, RealProbe
from hpscnn.physics.hps.sizing import Size, size_for
from hpscnn.physics.measurements import Antennas
from hpscnn.physics.probe import Probe
from hpscnn.runtime.stopwatch import set_up

COMPACT = 0.47  # the reach for which modes are counted when an object lies within the square's inscribed disc
TOPS = (3, 7, 10, 14, 20, 28, 40, 56, 80, 128)  # frequencies share the sizes of the next of these, and its programs
PADDED = (8, 16, 32, 48, 64, 96)  # so do numbers of antennas, and above these, multiples of 64
NARROWEST = 32  # fewer combinations of antennas save less time than another program takes to compile
FAINT = 2e-3  # of the strongest combination of antennas; weaker ones see nothing of the object
SHARED_UP_TO = 10  # kbar. Beyond it a solve costs more than compiling one of its own size


class Needs(NamedTuple):
    """What a medium asks of a solver."""

    permittivity: float = 1.0  # the highest in which waves travel
    lossy: bool = False
    stiffness: bool = False  # whether the equation has one: in TE, or with a density
    cells: bool = True  # whether pixels are constant cells, or samples of a band-limited function
    compact: bool = False  # whether it lies within the inscribed disc
    direct: bool = False  # whether it comes so near the antennas that no sum of modes gives their fields
    finer: int = 0  # terms to add to the leaves' polynomials


def probe_for(kbar: float | complex, antennas: Antennas, n: int, needs: Needs) -> Probe:
    """The cheapest probe for such media on an n grid. A lossy background has a complex kbar."""
    wavelengths, device = wavelengths_for(kbar.real, needs.permittivity), jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(kbar, complex) or needs.lossy or needs.stiffness or needs.direct:
        cells = needs.cells or needs.stiffness  # samples of 1/ρ would ring
        size = size_for(wavelengths, finer=needs.finer, shared=True, rough=cells)
        return _complex_probe(kbar, antennas, n, size, cells, needs.stiffness, needs.direct, device)
    top = top_of(kbar) if kbar <= SHARED_UP_TO else kbar
    modes = _mode_count(top, COMPACT if needs.compact else antennas.reach, antennas.nearest)
    size = size_for(wavelengths, modes, finer=needs.finer, shared=True, rough=needs.cells)
    points = None if needs.cells else 16 * math.ceil(4.4 * wavelengths / 16)  # they hold the product of two fields
    return _real_probe(kbar, antennas, n, size, modes, points, device)


def top_of(kbar: float) -> float:
    """The highest frequency that shares a solver's size with this one."""
    return min((top for top in TOPS if kbar <= top * 1.001), default=kbar)


def wavelengths_for(kbar: float, densest: float) -> float:
    """How many wavelengths per side to size for, where the permittivity reaches `densest`.

    Small solvers are cheap and slow to compile, so all are sized for a permittivity of 3, and serve up to 4.5.
    A wild estimate cannot ask for a solver without limit: it is left unresolved.
    """
    top = top_of(kbar)
    if top > SHARED_UP_TO:
        return kbar * math.sqrt(np.clip(densest, 1.15, 4.5))
    return float(np.clip(kbar * math.sqrt(max(densest, 1) / 1.5), top * math.sqrt(3), 30))


def work_grid(kbar: float) -> int:
    """The grid that holds all that waves up to this frequency can reveal."""
    top = top_of(kbar)
    return 64 if top <= 7 else 16 * math.ceil(max(min(8 * top, 112), 4.8 * kbar) / 16)


def padded(count: int) -> int:
    """The next of the few widths that programs are compiled for."""
    return min((width for width in PADDED if count <= width), default=64 * math.ceil(count / 64))


@lru_cache(maxsize=64)
@set_up
def _real_probe(
    kbar: float, antennas: Antennas, n: int, size: Size, modes: int, points: int | None, device: object
) -> RealProbe:
    """Each GPU's thread keeps its own copy."""
    box = make_box(kbar, n, size, standing=True, cells=points is None)
    sampler = sampling.on_cells(box, slopes=False) if points is None else sampling.on_grid(box, points)
    bases, sums = [], []
    for matrix in waves.antenna_matrices(kbar, modes, antennas):
        (basis, triangle), width = np.linalg.qr(matrix), min(modes, padded(len(matrix)))
        bases.append(_widened(basis, width))
        sums.append(_widened(triangle.T, width).T)
    flux_scale = 1 / (abs(box.k) * boundary_points(float(box.side), size)[2])
    tables = Modes(*boundary_modes(kbar, size, modes), flux_scale, *sums)
    probe = RealProbe(bases[0], bases[1], *jax.device_put((box, sampler, tables, _no_reactions(bases))))
    # A solver for band-limited media is fine enough to have no error of its own.
    return replace(probe, empty=probe.solve(np.zeros((1, n, n))).t) if points is None else probe


@lru_cache(maxsize=64)
@set_up
def _complex_probe(
    kbar: float | complex,
    antennas: Antennas,
    n: int,
    size: Size,
    cells: bool,
    slopes: bool,
    direct: bool,
    device: object,
) -> ComplexProbe:
    box = make_box(kbar, n, size, standing=False, cells=cells)
    bases, made, scale = [], [], 1.0
    for samples, each in close_waves(kbar, antennas, box) if direct else _far_waves(kbar, antennas, size):
        basis, singular, _ = np.linalg.svd(samples, full_matrices=False)
        width = padded(max(int((singular > FAINT * singular[0]).sum()), min(len(samples), NARROWEST)))
        bases.append(_widened(basis[:, :width], width))
        combined = bases[-1].conj() / singular[0]
        made.append(jax.tree.map(lambda table, combined=combined: table @ combined, each))
        scale *= float(singular[0])
    sampler = sampling.on_cells(box, slopes) if cells else replace(sampling.on_grid(box, n), weigh=None)
    tables = box, sampler, *made, np.asarray(scale), _no_reactions(bases)
    probe = ComplexProbe(bases[0], bases[1], *jax.device_put(tables))
    return replace(probe, empty=probe.solve(np.zeros((1 + slopes, n, n), complex)).t)


def _no_reactions(bases: list[np.ndarray]) -> Complex[np.ndarray, "row column"]:
    return np.zeros([basis.shape[1] for basis in bases], complex)


def _far_waves(
    kbar: float | complex, antennas: Antennas, size: Size
) -> list[tuple[Complex[np.ndarray, "_antenna _mode"], Waves]]:
    """For the receivers and the sources: their fields where the medium may be, in any orthonormal basis, and waves."""
    modes = _mode_count(kbar, antennas.reach, antennas.nearest)
    strength, on_boundary = waves.strengths(kbar, modes, antennas.reach), boundary_modes(kbar, size, modes)
    return [
        (matrix * strength, Waves(*(table @ matrix.T for table in on_boundary)))
        for matrix in waves.antenna_matrices(kbar, modes, antennas)
    ]


def _widened(columns: Complex[np.ndarray, "row _"], width: int) -> Complex[np.ndarray, "row {width}"]:
    return np.pad(columns, ((0, 0), (0, width - columns.shape[1])))


_mode_count = lru_cache(maxsize=256)(waves.mode_count)
