"""Pure functions of arrays: antennas, cylindrical waves, the two solvers and their derivatives."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.physics.hps.solver import HPS
    from hpscnn.physics.measurements import Acquisition, Antennas, Measurements
    from hpscnn.physics.volume.lippmann_schwinger import LippmannSchwinger

answer_to(__name__)

__all__ = ["HPS", "Acquisition", "Antennas", "LippmannSchwinger", "Measurements"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "hps.solver": ["HPS"],
        "volume.lippmann_schwinger": ["LippmannSchwinger"],
        "measurements": ["Acquisition", "Antennas", "Measurements"],
    },
)
