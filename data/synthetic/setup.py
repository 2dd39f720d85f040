"""The acquisition of simulated data: the paper's, one described in sides and kbar, or a lab's rig."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpscnn.data import limits
from hpscnn.data.options import PHYSICS, InputOptions
from hpscnn.data.rig import read_rig
from hpscnn.data.scans import sweep, units
from hpscnn.data.scans.scan import Layout
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.physics.measurements import SIMULATED_MODEL_ERROR, Acquisition, Antennas
from hpscnn.runtime.errors import InputError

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
    rig = read_rig(flags.rig)
    options, where = rig.under(flags), rig.where or "the acquisition"
    if antennas is not None and rig.layout is not None:
        raise InputError(f"{where} has antennas of its own. Leave out the other description of them")
    if kbar is not None and flags.frequencies is not None:
        raise InputError("give --kbar or --frequencies, not both")
    ring = antennas or Antennas.ring()
    layout = rig.layout or Layout(
        ring.receiver_angles, ring.receiver_radii, ring.source_angles, ring.source_radii, True
    )
    hertz = rig.keys.get("frequencies") if options.frequencies == "all" else options.frequencies

    if kbar is None and isinstance(hertz, tuple):
        acquisition = _in_hertz(np.array(hertz), layout, options, where)
    elif kbar is None and rig.layout is not None:
        raise InputError(f"{where} does not say at which frequencies to simulate. Give --frequencies, in hertz")
    else:
        acquisition = _in_kbar(np.asarray(PAPER_KBAR if kbar is None else kbar, float), layout, options, where)
    limits.check_sample_shape(len(acquisition.kbar), *layout.shape, where)
    gap = rig.gap if gap is None else float(gap)
    if not gap >= 0 or within_gap(acquisition.antennas, gap).all():
        raise InputError(f"the gap must be at least 0 degrees and leave some data; {gap:g} does not")
    return replace(acquisition, model_error=SIMULATED_MODEL_ERROR), gap


def _in_hertz(hertz: np.ndarray, layout: Layout, options: InputOptions, where: str) -> Acquisition:
    hertz, background = np.unique(hertz), units.background_of(options, None, where)
    side, top = options.side or units.default_side(layout, hertz[-1], background.speed, where), hertz[-1]
    if len(hertz) > sweep.LONG_SWEEP and options.frequencies != "all":  # as on reading the rig's own scans
        hertz = hertz[sweep.useful(hertz * side / background.speed, max(layout.shape), None)]
    return units.acquisition_in_units(hertz, top, layout, side, background, where)


def _in_kbar(kbar: np.ndarray, layout: Layout, options: InputOptions, where: str) -> Acquisition:
    kbar = np.sort(kbar)
    limits.check_kbar(kbar, "kbar")
    if options.side is None:
        options.refuse(units.NEED_UNITS, where, "a simulation without --side, which has no units")
        return Acquisition(kbar, units.antennas_of(layout, None, where), wave=options.wave or "tm")
    background = units.background_of(options, None, where)
    hertz = kbar * background.speed / options.side
    acquisition = units.acquisition_in_units(hertz, hertz[-1], layout, options.side, background, where)
    return replace(acquisition, kbar=kbar, top_kbar=kbar[-1])  # without the rounding of the way through hertz
