"""The hierarchical Poincaré-Steklov forward model: direct, fast and differentiable."""

import math
from typing import Any

import jax.numpy as jnp

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.forward import Forward, checked_tone
from hpscnn.physics.hps.direct import direct_solver, modes_for
from hpscnn.physics.hps.set_up import SHARED_UP_TO, top_of, wavelengths_for
from hpscnn.physics.hps.sizing import Size, size_for
from hpscnn.physics.medium import Tone
from hpscnn.physics.operator import Needs
from hpscnn.physics.precision import turn_on_64_bit
from hpscnn.physics.scattering import Rigged
from hpscnn.physics.waves import mode_count
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.tables import kept_tables

LEVELS_FOR_EDGES = 4  # a field has a kink where 1/ρ jumps, and small leaves follow it better than high orders do


class HPS(Forward):
    """F by a direct solver, for any medium that is the background at the edge of the square.

    The tree's `levels` and the leaves' order `p` follow from kbar and from `contrast`, the largest q to expect.
    The paper's are `levels=3, p=16`. A q too strong for them raises an error.
    """

    def __init__(
        self,
        kbar: float,
        n: int = 192,
        antennas: Antennas | None = None,
        *,
        wave: str = "tm",
        background_loss: float = 0.0,
        levels: int | None = None,
        p: int | None = None,
        contrast: float = 3.0,
        on_failure: str = "raise",
    ) -> None:
        turn_on_64_bit()
        antennas = antennas or Antennas.ring()
        antennas.require_2d("HPS")
        tone = checked_tone(kbar, n, antennas.checked_wave(wave), background_loss, contrast)
        if (levels is not None and levels < 1) or (p is not None and p < 4):
            raise InputError(f"HPS needs levels ≥ 1 and p ≥ 4, not {levels=}, {p=}")
        modes = modes_for(tone.complex_kbar, antennas)
        wavelengths = kbar * math.sqrt(1 + contrast)
        if levels is None and wave != "tm":
            levels = max(size_for(wavelengths).levels, LEVELS_FOR_EDGES)
        size = size_for(wavelengths, modes, levels=levels)
        rigged = direct_solver(tone.complex_kbar, n, Size(size.levels, p or size.p), antennas, modes)
        super().__init__(tone, n, antennas, rigged, on_failure)


class _Unchecked(HPS):
    """It takes a q of any strength, and gives what its leaves make of that."""

    def __init__(self, tone: Tone, n: int, antennas: Antennas, rigged: Rigged) -> None:
        Forward.__init__(self, tone, n, antennas, rigged, "nan")

    def _resolves(self, q: Any) -> Any:
        return jnp.asarray(True)


@kept_tables
@set_up
def block_solver(kbar: float, n: int, antennas: Antennas, wave: str) -> HPS:
    """The solver of a learned method's block. A wild estimate must not end a batch: the verdict will catch it.

    Neighbouring frequencies share their sizes, and so their compiled programs.
    """
    top = top_of(kbar) if kbar <= SHARED_UP_TO else kbar
    modes = mode_count(top, antennas.reach, antennas.nearest)
    size = size_for(wavelengths_for(kbar, Needs()), modes, shared=True)
    return _Unchecked(Tone(kbar, wave), n, antennas, direct_solver(kbar, n, size, antennas, modes))
