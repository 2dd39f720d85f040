"""What the learned methods that correct `newton`'s image share: their objects, their rig, and their family of media."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.unknowns import Image, Unknowns
from hpscnn.models.method import Inverting, Learned
from hpscnn.models.networks.family import Family
from hpscnn.physics import grid
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium

ALIKE = 0.02  # the networks see only images, so a rig may differ this much from that of training


class Correcting(Inverting, Learned):
    """Its networks see objects: the unknowns of a medium, less those of the background or of a known medium."""

    name: ClassVar[str] = "newton_cnn"
    allows_gaps: ClassVar[bool] = True
    tolerance: ClassVar[float] = ALIKE
    fast: bool = eqx.field(static=True, default=False)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return len(self.architecture.unknowns), *super().image_shape

    @property
    def family(self) -> Family:
        family = self.blocks[0]
        assert isinstance(family, Family)
        return family

    def check(self, acquisition: Acquisition) -> None:
        """It models all that `newton` does in a plane."""
        acquisition.antennas.require_2d(self.name)

    def sees(self, antennas: Antennas) -> bool:
        def same_places(mine: Complex[np.ndarray, " a"], theirs: Complex[np.ndarray, " b"]) -> bool:
            return len(mine) == len(theirs) and bool((abs(mine[:, None] - theirs).min(1) <= ALIKE * abs(mine)).all())

        return all(map(same_places, self.acquisition.antennas.places, antennas.places))

    def unknowns(self, acquisition: Acquisition) -> Unknowns:
        return Unknowns(self.architecture.unknowns, background_loss=acquisition.background_loss)

    def targets(self, stage: int, measurements: Measurements) -> Float[np.ndarray, "sample unknown n n"]:
        media = [measurements.truth(row) for row in range(len(measurements))]
        return self.objects(media, measurements.known if self.from_known else None)  # type: ignore[arg-type]

    def objects(self, media: list[Medium], known: Known | None = None) -> Float[np.ndarray, "sample unknown n n"]:
        """True media as the networks are to draw them."""
        unknowns, n = self.unknowns(self.acquisition), len(media[0].q)
        base = unknowns.background(1) if known is None else unknowns.image(known.medium(n, unknowns.background_loss))
        images = [self.on_own_grid(unknowns.image(each).clip(*unknowns.limits) - base) for each in media]
        return np.stack(images).astype(np.float32)

    def on_own_grid(self, objects: Image) -> Float[np.ndarray, "unknown n n"]:
        return grid.cell_averages(objects, self.architecture.grid)

    def object_of(self, estimate: Estimate, survey: Survey) -> Image:
        """An estimate's object on the networks' grid."""
        unknowns, n, known = self.unknowns(survey.acquisition), self.architecture.grid, survey.measurements.known
        if known is not None and self.from_known:
            whole = unknowns.image(estimate.medium).clip(*unknowns.limits)
            return estimate.on_grid(whole - unknowns.image(survey.known(whole.shape[-1])), n)
        images = (None if image is None else estimate.on_grid(image, n) for image in vars(estimate.medium).values())
        return unknowns.image(Medium(*images)).clip(*unknowns.limits) - unknowns.background(1)  # type: ignore[arg-type]

    def unusable(self, plain: Estimate, image: Image) -> str | None:
        """Why the networks cannot start from `newton`'s estimate, whose object this is."""
        if (plain.search and not (plain.search.succeeded or plain.search.confirmed)) or not np.isfinite(image).all():
            return "there is no sound image to start from"
        found = (name for name, values in vars(plain.medium).items() if values is not None)
        other = next((name for name in found if name not in self.architecture.unknowns), None)
        return other and f"the medium has {other}, and those of training had none"
