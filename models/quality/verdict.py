"""The one verdict: judge an estimate by the data alone, through a table of checks."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from hpscnn.models.quality import antenna_checks as antennas
from hpscnn.models.quality import case as common
from hpscnn.models.quality import hologram_checks as holograms
from hpscnn.models.quality.antenna_case import AntennaCase
from hpscnn.models.quality.case import Case
from hpscnn.models.quality.hologram_checks import HologramCase


class Check(NamedTuple):
    """A function that says what it has found, or nothing. It is put to the cases of one kind, or to all."""

    find: Callable[[Any], str | None]
    kind: type = Case


# The first doubt makes an image unreliable, so causes come before their effects.
DOUBTS = (
    Check(common.faulty_data),
    Check(antennas.few_readings, AntennaCase),
    Check(antennas.noise_alone, AntennaCase),
    Check(antennas.wrong_sign, AntennaCase),
    Check(antennas.unresolved, AntennaCase),
    Check(holograms.beyond_the_model, HologramCase),
    Check(antennas.intricate, AntennaCase),
    Check(antennas.sticks_out, AntennaCase),
    Check(common.poor_fit),
    Check(antennas.opaque, AntennaCase),
    Check(antennas.cycle_ambiguity, AntennaCase),
    Check(antennas.gain_or_contrast, AntennaCase),
    Check(antennas.undetermined, AntennaCase),
)
# Each of these makes it approximate.
CAVEATS = (
    Check(antennas.unchanged, AntennaCase),
    Check(antennas.may_not_be_unique, AntennaCase),
    Check(antennas.dispersive, AntennaCase),
    Check(antennas.noisy_tissue, AntennaCase),
    Check(common.beyond_the_noise),
    Check(antennas.reaches_the_border, AntennaCase),
    Check(antennas.open_side, AntennaCase),
    Check(antennas.in_one_plane, AntennaCase),
    Check(antennas.weakly_determined, AntennaCase),
    Check(holograms.poorly_aligned, HologramCase),
    Check(holograms.noisy_views, HologramCase),
    Check(holograms.fills_the_volume, HologramCase),
    Check(holograms.without_phase, HologramCase),
    Check(holograms.missing_cone, HologramCase),
)
NOTES = (
    Check(antennas.holds_at_the_top, AntennaCase),
    Check(antennas.jittered, AntennaCase),
    Check(antennas.freed_gain, AntennaCase),
    Check(antennas.drifted, AntennaCase),
)


class Verdict(NamedTuple):
    """A `doubt` makes the image unreliable, and `caveats` make it approximate."""

    doubt: str | None
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def judge(case: Case) -> Verdict:
    """What else was found rests on the image, and so is said only of one that holds."""
    for _, doubt in findings(case, DOUBTS):
        return Verdict(doubt)
    caveats, notes = (tuple(text for _, text in findings(case, table)) for table in (CAVEATS, NOTES))
    return Verdict(None, caveats, notes)


def findings(case: Case, table: tuple[Check, ...]) -> Iterator[tuple[str, str]]:
    """The name and the text of each check that finds something, one at a time."""
    for check in table:
        text = check.find(case) if isinstance(case, check.kind) else None
        if text:
            yield check.find.__name__, text
