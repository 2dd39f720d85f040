"""Calibrate a rig on scans of media whose q is given: simulate them, and fit the antennas' mixing."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from hpscnn.data.scans.calibration import LARGEST_SPREAD, Calibration, Standard
from hpscnn.data.scans.mixing import Mixing, held_out, share_beyond
from hpscnn.data.scans.model_error import model_error_of
from hpscnn.data.scans.reference import without_nulls
from hpscnn.data.scans.refinement import CLEARLY
from hpscnn.data.scans.scan import Scan
from hpscnn.physics import grid
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import say

Fields = Complex[np.ndarray, "scan frequency receiver source"]

MOST_MEDIA = 16  # each costs a simulation, and more of them add little
OBJECT_RADIUS = 0.35  # sides: the mixing must be known for any object within this disc
MOST_UNKNOWN = 0.1  # of such an object's power may lie in modes that the media do not excite


@dataclass(frozen=True, eq=False)
class ReferenceMedia:
    """The mixing at each frequency, the acquisition with the error that it leaves, and what a report says of it."""

    mixings: list[Mixing]
    acquisition: Acquisition
    calibration: Calibration

    @classmethod
    def of(cls, reference: Scan, acquisition: Acquisition, asked: str) -> "ReferenceMedia":
        """Fit the mixing, and refuse a reference that cannot determine it."""
        where = reference.where
        if asked not in ("auto", "fit"):
            raise InputError(
                f"{where}: --calibration={asked} does not go with a reference of known media. Leave it out"
            )
        measured, exact = _distinct_scans(reference, acquisition)
        pairs = list(zip(measured.swapaxes(0, 1), exact.swapaxes(0, 1), strict=True))
        _check_span(exact, acquisition, where, 0)
        undone = [np.stack([held_out(*pair, of_sources) for pair in pairs], axis=1) for of_sources in (False, True)]
        errors = [_error(each, exact) for each in undone]
        of_sources = errors[1] < errors[0] / CLEARLY
        if of_sources:
            _check_span(exact.mT, acquisition, where, 1)
        if not errors[of_sources] < LARGEST_SPREAD:
            raise InputError(
                f"{where}: these scans cannot determine a mixing of the antennas: fitted to the others, it leaves "
                f"{errors[of_sources]:.0%} of each. Check that q[sample, y, x] is what was scanned, on the square of "
                "--side, and check --time_sign. Or add more media"
            )
        note = (
            f"calibration: a mixing of the receivers{' and of the sources' * of_sources}, fitted to {len(exact)} known "
            f"media. Each of their scans is within {errors[of_sources]:.2%} of exact when the others calibrate it"
        )
        left = _model_error(undone[of_sources], exact, acquisition, where)
        report = {"mixing": {"media": len(exact), "sources": of_sources, "error": errors[of_sources]}}
        return cls(
            [Mixing.fitted(*pair, of_sources) for pair in pairs],
            replace(acquisition, model_error=left),
            Calibration("fit" if asked == "fit" else "antenna", None, report, (note,)),
        )

    def undone(self, d: Fields) -> Fields:
        """The fields that exact antennas would have given."""
        return np.stack([mixing.undone(d[:, index]) for index, mixing in enumerate(self.mixings)], axis=1)


def _distinct_scans(reference: Scan, acquisition: Acquisition) -> tuple[Fields, Fields]:
    """The measured and the exact fields of the media that scatter, each once."""
    from hpscnn.physics.simulation import Simulator  # it imports JAX

    where, truth = reference.where, reference.truth
    assert truth is not None
    if reference.side and acquisition.side:
        acquisition = acquisition.on_square(reference.side / acquisition.side)
    elif acquisition.may_grow:
        raise InputError(f"{where}: the width of its q is not known. Give --side, or add side to the file")
    measured = reference.scattered().astype(complex)
    images, levels = (truth.q, truth.loss, truth.density), (0, acquisition.background_loss, 1)
    excess = [each - level for each, level in zip(images, levels, strict=True) if each is not None]
    flat = np.concatenate([each.reshape(len(each), -1) for each in excess], axis=1)
    rows = np.sort(np.unique(flat, axis=0, return_index=True)[1])
    rows = rows[flat[rows].any(1) & np.nan_to_num(measured[rows]).any((2, 3)).all(1)][:MOST_MEDIA]
    if len(rows) < 2:
        raise InputError(
            f"{where}: its media cannot determine a mixing of the antennas. That takes scans of at least two different "
            f"media that scatter, and it has {len(rows)}. For one cylinder, give --reference_radius"
        )
    say(f"Simulating the {len(rows)} known media of {where}")
    simulator = Simulator(acquisition, truth.q.shape[-1], contrast=float(truth.q[rows].max()))
    try:
        exact = simulator(truth.q[rows], *(None if each is None else each[rows] for each in images[1:]))
    except InputError as error:
        raise InputError(f"{where}: its media cannot be simulated: {error}") from None
    return measured[rows], exact.astype(complex)


def _check_span(exact: Fields, acquisition: Acquisition, where: str, side: int) -> None:
    """Refuse media that leave out modes of the receivers (`side` 0) or of the sources (1) which an object may need."""
    from hpscnn.physics.clearance import emitters, room  # it imports SciPy

    antennas, n = acquisition.antennas, 48
    places = (grid.axis(n) + 1j * grid.axis(n)[:, None])[room(antennas, n) & (grid.radius(n) < OBJECT_RADIUS)]
    for index, tone in enumerate(acquisition.tones):
        share = share_beyond(exact[:, index], emitters(antennas)[side].fields(tone.complex_kbar, places).T)
        if share > MOST_UNKNOWN:
            raise InputError(
                f"{where}: its media cannot determine the mixing of the {('receivers', 'sources')[side]}. At kbar = "
                f"{tone.kbar:.4g}, {share:.0%} of what an object may scatter is unlike anything that they do. Give "
                "more media, or ones that fill more of the square"
            )


def _error(found: Fields, exact: Fields) -> float:
    known = np.isfinite(found)
    return float(np.linalg.norm((found - exact)[known]) / np.linalg.norm(exact[known]))


def _model_error(found: Fields, exact: Fields, acquisition: Acquisition, where: str) -> float:
    """The part of what the mixing leaves that is not noise."""
    found, exact = np.concatenate(list(found)), np.concatenate(list(exact))
    standard = Standard("the known media's field", where, found, without_nulls(exact), acquisition.antennas)
    return model_error_of(standard, Calibration("none", np.ones((1, 1, 1)), {}))
