"""Pure functions of arrays: antennas, cylindrical waves, the two solvers and their derivatives."""

from typing import TYPE_CHECKING

from runtime.packages import check_shapes, lazy_names

if TYPE_CHECKING:
    from physics.hps import HPS
    from physics.lippmann_schwinger import LippmannSchwinger
    from physics.measurements import Acquisition, Antennas, Measurements

check_shapes(__name__)

__all__ = ["HPS", "Acquisition", "Antennas", "LippmannSchwinger", "Measurements"]
__getattr__ = lazy_names(
    __name__,
    {
        "HPS": "physics.hps",
        "LippmannSchwinger": "physics.lippmann_schwinger",
        **dict.fromkeys(["Acquisition", "Antennas", "Measurements"], "physics.measurements"),
    },
)
