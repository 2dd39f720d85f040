"""The field that a known cylinder scatters, against which its scan calibrates a rig."""

from hpscnn.data.options import InputOptions
from hpscnn.data.scans.gains import Ratio
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError


def cylinder_field(acquisition: Acquisition, options: InputOptions, where: str) -> Ratio:
    """The exact scattered field of the cylinder that the options describe."""
    raise InputError(f"{where}: a reference cylinder cannot be read yet")
