"""Choose among an input's frequencies: the nearest to those asked for, or a useful few from a long sweep."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from hpscnn.data import limits
from hpscnn.data.scans.units import DEFAULT_MAX_KBAR, spell_frequencies
from hpscnn.runtime.errors import InputError

LONG_SWEEP = 32  # more frequencies than this are thinned out
MOST_CHOSEN = 8
LOWEST_USEFUL_KBAR = 0.25  # below it the square is a point, and scatters next to nothing
IN_BAND = 0.1  # of the antennas' gain at their best
CHEAP_KBAR, COSTLY_KBAR = 16, 48  # above the first, fewer frequencies are chosen; above the second, none if possible
PROBED = 1024  # paths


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


def above_noise(spectra: Complex[np.ndarray, "frequency path"], wanted: float) -> Bool[np.ndarray, " frequency"]:
    """Where a fine sweep or an FFT has the `wanted` signal over noise. That is everywhere unless a part is plain noise.

    Along a signal's spectrum the phase runs nearly straight, whatever a path's delay, and in noise it jumps at random.
    """
    everywhere = np.ones(len(spectra), bool)
    if len(spectra) < 5:
        return everywhere
    spectra = np.ma.masked_invalid(spectra[:, :: max(1, spectra.shape[1] // PROBED) | 1])
    turns = spectra / np.ma.masked_equal(abs(spectra), 0)
    bends = (turns[:-2] * turns[2:] * turns[1:-1].conj() ** 2).mean(axis=1)
    steady, level = (
        _median_of_five(np.pad(abs(bends).filled(0), 1, "edge")),
        np.ma.median(abs(spectra), axis=1).filled(0),
    )
    noise = steady < 0.3
    if not noise.any() or steady.max() < 0.6:  # so also in a coarse sweep, which says nothing
        return everywhere
    # Noise of 1/s in the field scatters each phase by 1/(√2·s), and a second difference √6 times as much.
    enough = min(math.exp(-1.5 / wanted**2), steady.max() ** 4)  # or half of the best
    return (steady >= enough) | (np.minimum(level, _median_of_five(level)) > wanted * np.median(level[noise])) & ~noise


def _median_of_five(values: Float[np.ndarray, " frequency"]) -> Float[np.ndarray, " frequency"]:
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, "edge"), 5), axis=1)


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
        gain = np.minimum(gain, _median_of_five(gain))  # a spike is interference
        candidates = prefer(gain >= IN_BAND * gain.max())
    # Few antennas cannot resolve the detail of a high frequency, which costs the most.
    candidates = prefer(kbar <= max(DEFAULT_MAX_KBAR, min(antennas / 4, COSTLY_KBAR), 2 * kbar[candidates[0]]))
    candidates = prefer(kbar >= min(LOWEST_USEFUL_KBAR, kbar[candidates[-1]] / 2))
    # Even steps in √kbar are small at the low end, where the search moves from one frequency to the next.
    roots = np.sqrt(kbar[candidates])
    most = round(MOST_CHOSEN * min(CHEAP_KBAR / kbar[candidates[-1]], 1) ** 1.5)
    count = max(3, min(1 + math.ceil(2 * math.log(roots[-1] / roots[0], 1.1)), most))
    return np.unique([candidates[abs(roots - root).argmin()] for root in np.linspace(roots[0], roots[-1], count)])


def describe_choice(used: Float[np.ndarray, " chosen"], asked: Sequence[float], in_kbar: bool) -> list[str]:
    """A note, unless the input had the very frequencies that were asked for."""
    if len(used) == len(asked) and np.allclose(used, sorted(asked), 1e-4, 0):
        return []
    return [f"the nearest to the frequencies asked for are {spell_frequencies(used, in_kbar)}"]
