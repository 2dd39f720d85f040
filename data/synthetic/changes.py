"""Simulated media within a known one, and the change that they make to its field."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium

LEAST_Q = -0.95  # two media that are each less dense than the bath must not add up to none


def extras_with(known: Known, extras: tuple[str, ...], acquisition: Acquisition) -> tuple[str, ...]:
    """The images besides q that media with these `extras` have once the known one is added."""
    own = known.on_square(known.extent).medium(64, acquisition.background_loss)
    return tuple(name for name in ("loss", "density") if name in extras or getattr(own, name) is not None)


def added_to(known: Known, media: Medium, extras: tuple[str, ...], acquisition: Acquisition) -> Medium:
    """The known medium, plus what each of the media has over the background wherever that is not fixed."""
    n, backgrounds = media.q.shape[-1], _backgrounds(acquisition)
    own, free, images = known.medium(n, acquisition.background_loss), ~known.fixed(n), {}
    for name in ("q", *extras):
        base, drawn = (
            backgrounds[name] if getattr(each, name) is None else getattr(each, name) for each in (own, media)
        )
        whole = base + free * np.broadcast_to(drawn - backgrounds[name], media.q.shape)
        images[name] = np.maximum(whole, np.minimum(base, LEAST_Q if name == "q" else 0)).astype(np.float32)
    return Medium(**images)


def change_simulator(
    known: Known, acquisition: Acquisition, n: int, solver: str, peak: float
) -> Callable[..., np.ndarray]:
    """As a `Simulator`, but less the known medium's own field, and with its parts beyond the square."""
    from hpscnn.physics.simulation import Simulator

    pad = math.ceil((known.extent - 1) * n / 2) + (known.extent > 1)
    factor, backgrounds = (n + 2 * pad) / n, _backgrounds(acquisition)
    around = known.on_square(factor).medium(n + 2 * pad, acquisition.background_loss)
    simulate = Simulator(acquisition.on_square(factor), n + 2 * pad, solver, max(peak, 0) + float(around.q.max()))

    def surroundings(name: str, count: int) -> np.ndarray:
        own = getattr(around, name)
        return np.full((count, *around.q.shape), backgrounds[name] if own is None else own, np.float32)

    @cache
    def alone() -> np.ndarray:
        return simulate(**{name: surroundings(name, 1) for name in backgrounds if getattr(around, name) is not None})

    def change(q: np.ndarray, **extras: np.ndarray) -> np.ndarray:
        images = {name: surroundings(name, len(q)) for name in ("q", *extras)}
        for name, inner in ({"q": q} | extras).items():
            images[name][:, pad : pad + n, pad : pad + n] = inner
        return simulate(**images) - alone()

    return change


def _backgrounds(acquisition: Acquisition) -> dict[str, float]:
    return {"q": 0.0, "loss": acquisition.background_loss, "density": 1.0}
