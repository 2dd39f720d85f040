"""A rig in 3D: its antennas with their dipoles, around the imaged cube."""

from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpscnn.physics.measurements import Acquisition

FARTHEST_DRAWN = 3.0  # sides; antennas beyond it are drawn nearer, in their directions
MOST_NUMBERED = 32


def draw_rig(acquisition: Acquisition, place: Axes) -> None:
    """In perspective, where these flat axes stand."""
    place.set_axis_off()
    axes: Any = place.inset_axes((0, 0, 1, 1), projection="3d")
    antennas, side, centre = acquisition.antennas, acquisition.side or 1.0, np.array(acquisition.centre)
    scale, unit = (1.0, "sides") if acquisition.side is None else (1.0, "m") if side >= 1 else (1000.0, "mm")
    shrink = 1.2 / antennas.nearest if antennas.nearest > FARTHEST_DRAWN else 1.0
    corners = scale * (centre + side * np.array(list(product((-0.5, 0.5), repeat=3))))
    for ends in combinations(corners, 2):
        if np.count_nonzero(ends[0] != ends[1]) == 1:
            axes.plot(*np.transpose(ends), color="0.5", linewidth=0.8)
    names = ("ports",) if antennas.are_ports else ("receivers", "sources")
    for name, places, colour in zip(names, antennas.sets, ("C0", "C1"), strict=False):
        points = scale * (centre + side * shrink * places.points)
        axes.plot(*points.T, ".", color=colour, markersize=5, label=name)
        if places.polarizations is not None:
            dipoles = 0.25 * scale * side * places.polarizations
            axes.quiver(*(points - dipoles / 2).T, *dipoles.T, color=colour, linewidth=0.8, arrow_length_ratio=0)
        if name == "ports" and len(points) <= MOST_NUMBERED:
            for number, point in enumerate(points, 1):
                axes.text(*point, f" {number}", fontsize=6)
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", zlabel=f"z ({unit})", aspect="equal")
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize=7, pad=0)
    axes.legend(loc="upper left", fontsize=8, frameon=False)
    place.set_title(
        "antennas and the cube" + ("" if shrink == 1 else f"\n(really {1 / shrink:.3g} times as far)"), size="medium"
    )
