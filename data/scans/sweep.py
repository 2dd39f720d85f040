"""Choose among an input's frequencies: the nearest to those asked for, or a useful few from a long sweep."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from hpscnn.data import limits
from hpscnn.data.scans.units import DEFAULT_MAX_KBAR, spell_frequencies
from hpscnn.runtime.errors import InputError

LONG_SWEEP = 32  # more frequencies than this are thinned out
MOST_CHOSEN = 8
LOWEST_USEFUL_KBAR = 0.25  # below it the square is a point, and scatters next to nothing
IN_BAND = 0.1  # of the antennas' gain at their best


def nearest(
    available: Float[np.ndarray, " frequency"], asked: Sequence[float], where: str, in_kbar: bool
) -> Int[np.ndarray, " chosen"]:
    """The rising indices of the frequencies that lie nearest to those asked for."""
    for value in asked:
        if not available[0] / 2 <= value <= 2 * available[-1]:
            span = spell_frequencies(available[[0, -1]], in_kbar).replace(", ", " to ")
            remedy = "This input has no units, so give values of kbar" if in_kbar else "Give hertz, such as 2.5e9"
            raise InputError(f"{where}: --frequencies={value:g} lies far outside the input's {span}. {remedy}")
    return np.unique([abs(available - value).argmin() for value in asked])


def useful(
    kbar: Float[np.ndarray, " frequency"], antennas: int, strength: Float[np.ndarray, " frequency"] | None
) -> Int[np.ndarray, " chosen"]:
    """A few frequencies that span the band which the rig can use.

    `strength` is that of the incident field, where it was measured: a sweep often runs past its antennas' band.
    """
    candidates = np.arange(len(kbar))

    def prefer(wish: Bool[np.ndarray, " frequency"]) -> Int[np.ndarray, " kept"]:
        return candidates[wish[candidates]] if wish[candidates].any() else candidates

    candidates = prefer((kbar >= limits.MIN_KBAR) & (kbar <= limits.MAX_KBAR))
    if strength is not None:
        gain = strength * np.sqrt(kbar)  # a line source's own field falls as 1/√kbar
        around = np.lib.stride_tricks.sliding_window_view(np.pad(gain, 2, "edge"), 5)
        gain = np.minimum(gain, np.median(around, axis=1))  # a spike is interference
        candidates = prefer(gain >= IN_BAND * gain.max())
    # Few antennas cannot resolve the detail of a high frequency, which costs the most.
    candidates = prefer(kbar <= max(DEFAULT_MAX_KBAR, antennas / 4, 2 * kbar[candidates[0]]))
    candidates = prefer(kbar >= min(LOWEST_USEFUL_KBAR, kbar[candidates[-1]] / 2))
    # Even steps in √kbar are small at the low end, where the search moves from one frequency to the next.
    roots = np.sqrt(kbar[candidates])
    count = min(max(3, 1 + math.ceil(2 * math.log(roots[-1] / roots[0], 1.1))), MOST_CHOSEN)
    return np.unique([candidates[abs(roots - root).argmin()] for root in np.linspace(roots[0], roots[-1], count)])


def describe_choice(used: Float[np.ndarray, " chosen"], asked: Sequence[float], in_kbar: bool) -> list[str]:
    """A note, unless the input had the very frequencies that were asked for."""
    if len(used) == len(asked) and np.allclose(used, sorted(asked), 1e-4, 0):
        return []
    return [f"the nearest to the frequencies asked for are {spell_frequencies(used, in_kbar)}"]
