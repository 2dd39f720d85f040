"""The field that a known cylinder scatters, against which its scan calibrates a rig."""

import numpy as np

from hpscnn.data.options import InputOptions
from hpscnn.data.scans.gains import Ratio
from hpscnn.data.scans.units import SPEED_OF_LIGHT
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError

FAINTEST = 0.2  # of the field's root mean square; in its nulls a scan holds only noise


def cylinder_field(acquisition: Acquisition, options: InputOptions, where: str, middle: complex = 0j) -> Ratio:
    """The exact scattered field of the cylinder that the options describe, and NaN where it is faint."""
    from hpscnn.physics.cylinders import METAL, Cylinder, Layer, scattered_field  # it imports SciPy

    material, side, speed = options.reference_material, acquisition.side, acquisition.speed
    if side is None or speed is None:
        raise InputError(
            f"{where}: a reference cylinder needs input with units. Give its frequencies in hertz, or give the "
            "reference the array q of its media"
        )
    if options.reference_radius is None or material is None:
        raise InputError(
            f"{where}: the cylinder is not described. Give --reference_radius and --reference_material, or give the "
            "reference the array q of its media"
        )
    radius = options.reference_radius / side
    if acquisition.wave == "sound":
        if isinstance(material, str) or material.imag:
            raise InputError(f"{where}: for sound, give the cylinder's speed in m/s as --reference_material")
        layer = Layer(radius, (speed / material.real) ** 2 - 1, 0.0, options.reference_density or 1.0)
    else:
        options.refuse(["reference_density"], where, f"{acquisition.wave.upper()} waves")
        layer = Layer(radius, loss=METAL)
        if not isinstance(material, str):
            relative = material * (speed / SPEED_OF_LIGHT) ** 2 / acquisition.tones[-1].dispersion
            layer = Layer(radius, relative.real - 1, relative.imag)
    centre = (
        (complex(*options.reference_centre) if options.reference_centre else middle) - complex(*acquisition.centre)
    ) / side
    places = acquisition.antennas.places[: 1 if acquisition.antennas.source_radii is None else 2]
    if abs(np.concatenate(places) - centre).min() <= radius or abs(centre) > abs(places[0]).max():
        raise InputError(f"{where}: the cylinder reaches the antennas. Give its radius and centre in metres")
    field = scattered_field([Cylinder(centre, [layer])], acquisition)
    if not (abs(field).max(axis=(1, 2)) > 1e-12).all():
        raise InputError(f"{where}: a cylinder of the background's own material scatters nothing. Check its material")
    return without_nulls(field)


def without_nulls(field: Ratio) -> Ratio:
    """NaN where a field is faint."""
    level = np.sqrt(np.mean(abs(field) ** 2, axis=(1, 2), keepdims=True))
    return np.where(abs(field) >= FAINTEST * level, field, np.nan)
