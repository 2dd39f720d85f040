"""What a run simulates for itself: which media, seen by which antennas."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hpscnn.data.options import InputOptions
from hpscnn.data.storage.manifest import plain_known
from hpscnn.data.synthetic.changes import extras_with
from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.data.synthetic.media import DRAWN, Media, open_media
from hpscnn.data.synthetic.setup import rig_to_simulate, simulated_acquisition, simulated_known
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest, rounded
from hpscnn.runtime.progress import say, warn
from hpscnn.train.settings import Settings


@dataclass(frozen=True)
class Simulation:
    """`arguments` are those of `generate_dataset` that give the acquisition and the media.

    `identity` tells a rig and media from others by their content. It is empty for the paper's, which the settings fix.
    """

    acquisition: Acquisition
    arguments: dict[str, Any]
    gap: float = 0.0
    identity: dict[str, str] = field(default_factory=dict)
    extras: tuple[str, ...] = ()  # the media's images besides q
    supply: Media | None = None

    def run(self, location: str, settings: Settings, kbar: Float[np.ndarray, " frequency"] | None = None) -> None:
        """Make what `location` lacks of the settings' samples, at all frequencies or at `kbar` alone."""
        shown = ", ".join(f"{each:.3g}" for each in (self.acquisition.kbar if kbar is None else kbar))
        say(f"Data: {settings.simulated + settings.validation} media at kbar {shown}, in {location}")
        chosen: dict[str, Any] = {} if kbar is None else {"kbar": kbar, "frequencies": None}
        if kbar is not None and self.acquisition.debye is not None:  # its kbar depends on the top frequency
            chosen = {"kbar": None, "frequencies": kbar * self.acquisition.speed / self.acquisition.side}  # type: ignore
        generate_dataset(
            location,
            train=settings.simulated,
            validation=settings.validation,
            test=0,
            contrast=settings.contrast,
            n=settings.data_grid,
            seed=settings.seed,
            solver=settings.solver,
            **self.arguments | chosen,
        )


def plan_simulation(
    settings: Settings, asked: set[str], media: str, physics: dict[str, Any]
) -> tuple[Simulation, Settings]:
    """Check the rig and the media. They overrule the settings that were not `asked` for, so those are returned too."""
    options = InputOptions(**physics)
    rig = rig_to_simulate(options.rig)
    arguments = dict(physics)
    if rig.layout is None or asked & {"receivers", "sources"}:
        arguments["antennas"] = Antennas.ring(settings.receivers, settings.sources)
    if "kbar" in asked or (rig.layout is None and rig.under(options).frequencies is None):
        arguments["kbar"] = np.array(settings.kbar)
    acquisition, gap = simulated_acquisition(**arguments)
    receivers, sources = acquisition.antennas.shape
    settings = replace(settings, kbar=tuple(acquisition.kbar.tolist()), receivers=receivers, sources=sources)

    grid = settings.data_grid if "data_grid" in asked or media in DRAWN else None
    supply = open_media(media, acquisition, n=grid, contrast=settings.contrast, seed=settings.seed)
    if supply.count is not None:
        settings = _within_file(settings, asked, supply, supply.count)
    identity = {"rig": digest(rounded([acquisition.to_plain(), gap]))[:16]} if physics else {}
    identity |= {} if supply.identity == "paper" else {"media": supply.identity}
    extras = supply.extras
    if (known := simulated_known(acquisition, **physics)) is not None:
        identity["known"], extras = digest(rounded(plain_known(known)))[:16], extras_with(known, extras, acquisition)
    arguments |= {"media": media, "side": acquisition.side}
    return Simulation(acquisition, arguments, gap, identity, extras, supply), settings


def _within_file(settings: Settings, asked: set[str], supply: Media, count: int) -> Settings:
    """A preset that wants more media than there are takes them all, in its own proportion."""
    if "first_guess" in asked and settings.first_guess:
        raise InputError(f"--first_guess draws further media, and {supply.name} has only its own. Leave it out")
    if "contrast" in asked:
        warn(f"--contrast can only shape drawn media, and those of {supply.name} are used as they are")
    train, validation = settings.train, settings.validation
    if "validation" not in asked:
        room = count - train if "train" in asked else round(count * validation / (settings.simulated + validation))
        validation = max(1, min(validation, room))
    if "train" not in asked:
        train = max(1, min(train, count - validation))
    supply.check_counts({"train": train, "validation": validation})
    return replace(settings, train=train, validation=validation, first_guess=0, data_grid=supply.n)
