"""The acquisition of simulated data: the paper's, one described in sides and kbar, or a lab's rig."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from hpscnn.data import limits
from hpscnn.data.options import PHYSICS, InputOptions
from hpscnn.data.readers.formats import file_format, open_archive
from hpscnn.data.readers.known_file import read_known
from hpscnn.data.readers.own_arrays import with_positions
from hpscnn.data.rig import Rig, read_rig
from hpscnn.data.scans import sweep, units
from hpscnn.data.scans.known_medium import StatedMedium
from hpscnn.data.scans.layout import Layout
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition, Debye
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn

PAPER_KBAR = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)


def simulated_acquisition(
    kbar: Sequence[float] | np.ndarray | None = None,
    antennas: Antennas | None = None,
    gap: float | None = None,
    **physics: Any,
) -> tuple[Acquisition, float]:
    """The acquisition and the gap in degrees that `generate_dataset` stores for these of its arguments."""
    for name in physics.keys() - set(PHYSICS):
        raise TypeError(f"{name} is no argument of a simulation")
    flags = InputOptions(**physics)
    rig = rig_to_simulate(flags.rig)
    options, where = rig.under(flags), rig.where or "the acquisition"
    if antennas is not None and rig.layout is not None:
        raise InputError(f"{where} has antennas of its own. Leave out the other description of them")
    if kbar is not None and flags.frequencies is not None:
        raise InputError("give --kbar or --frequencies, not both")
    ring = antennas or Antennas.ring()
    layout = rig.layout or Layout.of(*ring.sets, in_sides=True)
    layout.antennas().require_2d("a dataset, and training on it,")
    centre = layout.centre_for(options.centre)
    if not layout.in_sides:  # antennas in sides stand around the square wherever it is
        layout = layout.around(centre)
    hertz = rig.keys.get("frequencies") if options.frequencies == "all" else options.frequencies

    if kbar is None and isinstance(hertz, tuple):
        acquisition = _in_hertz(np.array(hertz), layout, options, where, rig.debye)
    elif kbar is None and rig.layout is not None:
        raise InputError(f"{where} does not say at which frequencies to simulate. Give --frequencies, in hertz")
    else:
        acquisition = _in_kbar(
            np.asarray(PAPER_KBAR if kbar is None else kbar, float), layout, options, where, rig.debye
        )
    limits.check_sample_shape(len(acquisition.kbar), *layout.shape, where)
    gap = rig.gap if gap is None else float(gap)
    if not gap >= 0 or within_gap(acquisition.antennas, gap).all():
        raise InputError(f"the gap must be at least 0 degrees and leave some data; {gap:g} does not")
    return replace(acquisition, centre=centre), gap


def rig_to_simulate(path: str | Path | None) -> Rig:
    """A rig file. Positions that it names are read from its scan without the object."""
    rig = read_rig(path)
    if rig.named is None:
        return rig
    if "incident" not in rig.keys or (format := file_format(Path(rig.keys["incident"]))) in ("npy", "text"):
        raise InputError(
            f"{rig.where}: positions names an array, and a simulation has no data file. List them as [x, y], "
            'or add incident = "FILE" for a file that holds them'
        )
    with open_archive(Path(rig.keys["incident"]), format) as archive:
        return with_positions(rig, archive)


def simulated_known(acquisition: Acquisition, **physics: Any) -> Known | None:
    """The medium that the rig's cylinders and the option `known` put into every sample."""
    rig = rig_to_simulate(physics.get("rig"))
    path = rig.under(InputOptions(**physics)).known
    picture = None if path is None else read_known(Path(path))
    if picture is not None and "dispersion" in picture.images:
        warn(f"{path}: a dataset holds no dispersion, so this medium is simulated without its own")
        picture = replace(picture, images={name: each for name, each in picture.images.items() if name != "dispersion"})
    return StatedMedium(rig.cylinders, picture, rig.layout.middle if rig.layout else (0.0, 0.0)).on(acquisition)


def unmeasured(acquisition: Acquisition, gap: float, rig: str | Path | None) -> Bool[np.ndarray, "receiver source"]:
    """The paths within the gap, which is seen from the rig's middle wherever the square is."""
    layout = rig_to_simulate(rig).layout
    return within_gap(acquisition.antennas if layout is None else layout.as_ring(), gap)


def _in_hertz(hertz: np.ndarray, layout: Layout, options: InputOptions, where: str, debye: Debye | None) -> Acquisition:
    hertz, background = np.unique(hertz), units.background_of(options, None, where, debye)
    side, top = options.side or units.default_side(layout, hertz[-1], background.speed, where), hertz[-1]
    if len(hertz) > sweep.LONG_SWEEP and options.frequencies != "all":  # as on reading the rig's own scans
        hertz = hertz[sweep.useful(hertz * side / background.speed, max(layout.shape), None)]
    return units.acquisition_in_units(hertz, top, layout, side, background, where)


def _in_kbar(kbar: np.ndarray, layout: Layout, options: InputOptions, where: str, debye: Debye | None) -> Acquisition:
    kbar = np.sort(kbar)
    limits.check_kbar(kbar, "kbar")
    if options.side is None:
        options.refuse(units.NEED_UNITS, where, "a simulation without --side, which has no units")
        return Acquisition(kbar, units.antennas_of(layout, None, where), wave=options.wave or "tm")
    background = units.background_of(options, None, where, debye)
    hertz = kbar * background.speed / options.side
    for _ in range(20 if background.debye else 0):  # its speed depends on the top frequency
        hertz = kbar * background.at_top(float(hertz[-1]))[0] / options.side
    acquisition = units.acquisition_in_units(hertz, hertz[-1], layout, options.side, background, where)
    return replace(acquisition, kbar=kbar, top_kbar=kbar[-1])  # without the rounding of the way through hertz
