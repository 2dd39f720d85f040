"""What was read from an input, and the signs of a good rig that need no reconstruction."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from hpscnn.data.holograms import Frames, holds_holograms
from hpscnn.data.inputs import open_input
from hpscnn.data.scans.gains import unit_field
from hpscnn.physics.antennas import Antennas, Places
from hpscnn.physics.diagnosis import faults, flatness
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write

VERSION = 1


def inspect_input(input: str | Path, output: str | Path | None = None, *, sample: int = 0, **options: Any) -> dict:
    """The facts about one sample of an input, as JSON. The other options are those of `open_input`.

    With an `output` directory, they are also written to inspection.json there, and drawn in inspection.png.
    """
    source: Any = Frames(input, **options) if holds_holograms(input, options) else open_input(input, **options)
    if not 0 <= sample < len(source):
        raise InputError(f"{input}: there is no sample {sample}. Choose one from 0 to {len(source) - 1}")
    facts = {"version": VERSION, "input": str(input), "samples": len(source), "sample": sample}
    if isinstance(source, Frames):
        from hpscnn.data.inspection import holograms

        measurements: Any = holograms.Inspected.of(source, sample)
        facts |= holograms.facts_of(measurements)
    else:
        facts |= _facts(measurements := source.read([sample]))
    if output is not None:
        from hpscnn.data.inspection import picture, views  # matplotlib is slow to import

        draw: Any = views.draw if isinstance(source, Frames) else picture.draw
        if any(place.is_file() for place in (Path(output), *Path(output).parents)):
            raise InputError(f"{output}: a file is in the way of this directory. Choose another path")
        facts["figure"] = figure = str(Path(output) / "inspection.png")
        with atomic_write(figure) as temporary:
            draw(measurements, facts).savefig(temporary, dpi=90)
        with atomic_write(Path(output) / "inspection.json") as temporary:
            temporary.write_text(json.dumps(facts, indent=1, allow_nan=False) + "\n")
    return facts


def _facts(measurements: Measurements) -> dict[str, Any]:
    acquisition, d = measurements.acquisition, measurements.d[0].astype(complex)
    antennas, unit = acquisition.antennas, unit_field(acquisition)
    change = d - abs(unit) if acquisition.magnitudes else d
    return {
        "wave": acquisition.wave,
        "side": acquisition.side,
        "centre": list(acquisition.centre),
        "speed": acquisition.speed,
        "dispersive": acquisition.debye is not None,
        "known": None if measurements.known is None else _known(measurements.known, acquisition.background_loss),
        "start": None if measurements.start is None else _known(measurements.start, acquisition.background_loss),
        "change": None if measurements.baseline is None else _change(measurements.d[0], measurements.baseline[0]),
        "background_loss": acquisition.background_loss,
        "magnitudes": acquisition.magnitudes,
        "kbar": acquisition.kbar.tolist(),
        "hertz": None if acquisition.hertz is None else acquisition.hertz.tolist(),
        "receivers": _ring(antennas.sets[0]),
        "sources": _ring(antennas.sets[1]),
        "reach": antennas.reach,
        "calibration": acquisition.calibration,
        "gains": measurements.gains,
        "model_error": acquisition.model_error,
        "faults": faults(measurements),
        "coverage": (~np.isnan(d)).mean(axis=(1, 2)).tolist(),
        "strength": [_relative(field, model) for field, model in zip(change, unit, strict=True)],
        "reciprocity_error": _reciprocity_errors(change, antennas),
        "truth": [name for name in ("q", "loss", "density") if getattr(measurements, name) is not None],
        "notes": [*measurements.notes, *filter(None, [flatness(antennas)])],
    }


def _change(d: np.ndarray, baseline: np.ndarray) -> float:
    """The difference of two scans, over the earlier one's scattered field."""
    return float(np.sqrt(np.nansum(abs(d - baseline) ** 2.0) / (np.nansum(abs(baseline) ** 2.0) or 1)))


def _known(known: Known, background_loss: float) -> dict[str, Any]:
    """Its parts, the side in sides of the square that holds it, its range of q, and how much of the image is fixed."""
    n = 256 if known.picture is None or known.picture.z is None else 64
    q = known.on_square(known.extent).medium(n, background_loss).q
    return {
        "cylinders": len(known.bodies),
        "image": None if known.picture is None else list(known.picture.fixed.shape),
        "extent": known.extent,
        "q": [float(q.min()), float(q.max())],
        "fixed": float(known.fixed(n).mean()),
    }


def _ring(places: Places) -> dict[str, Any]:
    """The count, the least and greatest radius in sides (None for plane waves), and the widest gap in degrees.

    In 3D that gap is around the z axis, and the least and greatest elevation follow.
    """
    angles, radii, aim = places
    around = np.sort(np.degrees(angles) % 360)
    return {
        "count": len(angles),
        "radii": None if radii is None else [float(radii.min()), float(radii.max())],
        "widest_gap": float(np.diff(around, append=around[0] + 360).max()),
    } | (
        {}
        if aim is None
        else {
            "elevations": np.degrees([aim.elevations.min(), aim.elevations.max()]).tolist(),
            "dipoles": aim.polarizations is not None,
        }
    )


def _reciprocity_errors(d: Complex[np.ndarray, "frequency receiver source"], antennas: Antennas) -> list[float | None]:
    """‖d_ij − d_ji‖/‖d_ij‖ among the places that both send and receive. Noise of σ alone gives √2·σ."""
    if antennas.source_radii is None:
        return [None] * len(d)
    distance, (received, sent) = antennas.distances, antennas.polarizations
    if received is not None and sent is not None:  # a dipole of another direction is another antenna
        distance = distance + 1 - received @ sent.T
    senders = np.flatnonzero(distance.min(axis=0) < 1e-4)
    shared = d[:, distance.argmin(axis=0)[senders]][:, :, senders]
    shared[:, np.eye(len(senders), dtype=bool)] = np.nan
    return [_relative(matrix - matrix.T, matrix) for matrix in shared]


def _relative(part: np.ndarray, whole: np.ndarray) -> float | None:
    """The ratio of two norms, over the entries that both have."""
    known = np.isfinite(part) & np.isfinite(whole)
    size = np.linalg.norm(whole[known])
    return float(np.linalg.norm(part[known]) / size) if size else None
