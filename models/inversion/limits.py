"""What a user has said about the medium, and what follows for the unknowns of an acquisition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from hpscnn.models.inversion.unknowns import HIGHEST_Q, LOWEST_Q, NAMES, Unknowns
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError


@dataclass(frozen=True)
class Limits:
    """None leaves a choice to the data."""

    unknowns: tuple[str, ...] | None = None
    q_min: float | None = None
    q_max: float | None = None

    @classmethod
    def of(cls, unknowns: str | Sequence[str], q_min: float | None, q_max: float | None) -> "Limits":
        """Check the flags of these names."""
        names = [name.strip().lower() for name in (unknowns.split(",") if isinstance(unknowns, str) else unknowns)]
        if names != ["auto"] and ("q" not in names or not set(names) <= set(NAMES)):
            raise InputError(
                f"--unknowns={','.join(names)} is not known. Choose auto, or q with any of loss, density and "
                "dispersion, as in q,loss"
            )
        for flag, bound in (("q_min", q_min), ("q_max", q_max)):
            if bound is not None and np.isnan(bound):
                raise InputError(f"--{flag} must be a number, not {bound}")
        if q_min is not None and q_max is not None and q_min >= q_max:
            raise InputError(f"the bounds cross: --q_min={q_min:g} must be below --q_max={q_max:g}")
        if (q_min or 0) > 0 or (q_max or 0) < 0:
            flag = f"--q_min={q_min:g}" if (q_min or 0) > 0 else f"--q_max={q_max:g}"
            raise InputError(f"{flag} rules out the background, where q = 0. The bounds must include it")
        return cls(None if names == ["auto"] else tuple(name for name in NAMES if name in names), q_min, q_max)

    @property
    def leave_q_free(self) -> bool:
        """Whether they allow q alone, with any value."""
        return self.unknowns in (None, ("q",)) and (self.q_min, self.q_max) == (None, None)

    def range_for(self, acquisition: Acquisition) -> tuple[Unknowns, Unknowns]:
        """The narrowest unknowns and the widest. The data choose between them."""
        possible = NAMES[:3] if acquisition.wave == "sound" else NAMES[:2]
        if acquisition.dimensions == 3:
            possible = NAMES[:2]
            if "density" in (self.unknowns or ()):
                raise InputError("--unknowns has density, which is not modelled in 3D. Leave it out")
        if self.unknowns is not None and not set(self.unknowns) <= {*possible, "dispersion"}:
            raise InputError(
                f"--unknowns has density, which {acquisition.wave.upper()} waves do not feel. Leave it out, "
                "or pass --wave=sound"
            )
        # Nothing is less dense than a vacuum.
        in_vacuum = acquisition.wave != "sound" and np.isclose(acquisition.speed or 0, speed_of_light, rtol=1e-3)
        floor = (
            (0.0 if in_vacuum and self.q_max != 0 else LOWEST_Q) if self.q_min is None else max(self.q_min, LOWEST_Q)
        )
        ceiling = HIGHEST_Q if self.q_max is None else min(self.q_max, HIGHEST_Q)
        usual_floor = 0.0 if self.q_min is None and ceiling > 0 and not in_bath(acquisition) else floor
        return (
            Unknowns(self.unknowns or NAMES[:1], usual_floor, ceiling, acquisition.background_loss),
            Unknowns(self.unknowns or possible, floor, ceiling, acquisition.background_loss),
        )


def in_bath(acquisition: Acquisition) -> bool:
    """Whether the background is a liquid or a tissue, so that an object may as well be less dense as denser."""
    return acquisition.wave == "sound" or acquisition.debye is not None or bool(acquisition.background_loss > 0)
