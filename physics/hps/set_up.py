"""Choose and tabulate the direct solver of a frequency. There are few sizes, since each is compiled once."""

import math
from dataclasses import replace
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Complex

from hpscnn.physics import waves
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.hps import sampling
from hpscnn.physics.hps.box import boundary_modes, boundary_points, make_box
from hpscnn.physics.hps.close import close_waves
from hpscnn.physics.hps.driven import Waves
from hpscnn.physics.hps.operators import ComplexHPS, Modes, RealHPS
from hpscnn.physics.hps.sizing import Size, size_for
from hpscnn.physics.operator import AntennaOperator, Needs
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.tables import kept_tables

COMPACT = 0.47  # the reach for which modes are counted when an object lies within the square's inscribed disc
TOPS = (3, 7, 10, 14, 20, 28, 40, 56, 80, 128)  # frequencies share the sizes of the next of these, and its programs
PADDED = (8, 16, 32, 48, 64, 96)  # so do numbers of antennas, and above these, multiples of 64
NARROWEST = 48  # fewer combinations of antennas save less time than another program takes to compile
FAINT = 2e-3  # of the strongest combination of antennas; weaker ones see nothing of the object
SHARED_UP_TO = 10  # kbar. Beyond it a solve costs more than compiling one of its own size
UNSHARED_MARGIN = 3.3  # such a size has no terms to spare, and with the usual margin it is up to 8% off


def hps_operator(kbar: float | complex, antennas: Antennas, n: int, needs: Needs) -> AntennaOperator:
    """The cheapest operator for such media on an n grid. A lossy background has a complex kbar."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    margin = UNSHARED_MARGIN * (kbar.real > SHARED_UP_TO)
    if isinstance(kbar, complex) or needs.lossy or needs.stiffness or needs.direct:
        cells = needs.cells or needs.stiffness  # samples of 1/ρ would ring
        size = size_for(
            wavelengths_for(kbar.real, needs), finer=needs.finer, shared=True, rough=cells, least_margin=margin
        )
        return _complex_operator(kbar, antennas, n, size, cells, needs.stiffness, needs.direct, device)
    # The two smallest solvers differ by less run time than either takes to compile, so one scan uses only one of them.
    at_least = min(needs.highest_kbar, TOPS[1])
    wavelengths = wavelengths_for(kbar, needs, at_least)
    top = top_of(max(kbar, at_least)) if kbar <= SHARED_UP_TO else kbar
    modes = _mode_count(top, COMPACT if needs.compact else antennas.reach, antennas.nearest)
    size = size_for(wavelengths, modes, finer=needs.finer, shared=True, rough=needs.cells, least_margin=margin)
    points = None if needs.cells else 16 * math.ceil(4.4 * wavelengths / 16)  # they hold the product of two fields
    return _real_operator(kbar, antennas, n, size, modes, points, device)


def top_of(kbar: float) -> float:
    """The highest frequency that shares a solver's size with this one."""
    return min((top for top in TOPS if kbar <= top * 1.001), default=kbar)


def wavelengths_for(kbar: float, needs: Needs, at_least: float = 0.0) -> float:
    """How many wavelengths per side to size for, at this kbar or for those that share a size with `at_least`.

    Small solvers are cheap and slow to compile, so all are sized for a permittivity of 3, and serve up to 4.5.
    A wild estimate cannot ask for a solver without limit: it is left unresolved.
    """
    top, densest = top_of(max(kbar, at_least)), needs.permittivity
    if needs.certain:
        return max(kbar * math.sqrt(densest), wavelengths_for(kbar, needs._replace(certain=False), at_least))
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


@kept_tables
@set_up
def _real_operator(
    kbar: float, antennas: Antennas, n: int, size: Size, modes: int, points: int | None, device: object
) -> RealHPS:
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
    operator = RealHPS(bases[0], bases[1], *jax.device_put((box, sampler, tables, _no_reactions(bases))))
    # A solver for band-limited media is fine enough to have no error of its own.
    return replace(operator, empty=operator.predict(np.zeros((1, n, n))).prediction) if points is None else operator


@kept_tables
@set_up
def _complex_operator(
    kbar: float | complex,
    antennas: Antennas,
    n: int,
    size: Size,
    cells: bool,
    slopes: bool,
    direct: bool,
    device: object,
) -> ComplexHPS:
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
    operator = ComplexHPS(bases[0], bases[1], *jax.device_put(tables))
    return replace(operator, empty=operator.solve(np.zeros((1 + slopes, n, n), complex)).prediction)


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


_mode_count = lru_cache(maxsize=1024)(waves.mode_count)
