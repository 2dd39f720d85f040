"""Pure functions of arrays: antennas, cylindrical waves, the solvers and their derivatives."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.physics.antennas import Antennas
    from hpscnn.physics.holography.microscope import Holograms, Microscope
    from hpscnn.physics.holography.split_step import SplitStep
    from hpscnn.physics.hps.solver import HPS
    from hpscnn.physics.measurements import Acquisition, Measurements
    from hpscnn.physics.pytorch.adapters import to_deepinv, to_torch
    from hpscnn.physics.volume.lippmann_schwinger import LippmannSchwinger

answer_to(__name__)

__all__ = [
    "HPS",
    "Acquisition",
    "Antennas",
    "Holograms",
    "LippmannSchwinger",
    "Measurements",
    "Microscope",
    "SplitStep",
    "to_deepinv",
    "to_torch",
]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "holography.microscope": ["Holograms", "Microscope"],
        "holography.split_step": ["SplitStep"],
        "hps.solver": ["HPS"],
        "pytorch.adapters": ["to_deepinv", "to_torch"],
        "volume.lippmann_schwinger": ["LippmannSchwinger"],
        "antennas": ["Antennas"],
        "measurements": ["Acquisition", "Measurements"],
    },
)
