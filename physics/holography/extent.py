"""The voxels in which an object is sought: how many, how thick, and where they lie about the views."""

import math
from dataclasses import dataclass

from scipy import fft

from hpscnn.physics.holography.microscope import Microscope
from hpscnn.physics.images import Grid

CHEAP = 2**19  # voxels. Up to so many, slices are as thin as pixels are wide
SAMPLING = 0.75  # the thickest slice, over the one that only just holds the finest detail along z
FEWEST_SLICES = 4
FILLED = 0.75  # of the depth: the rest is room, in which little scatters


@dataclass(frozen=True)
class Extent:
    """A volume [z, y, x] that is centred on views of so many `pixels` [y, x]. Lengths are in those pixels.

    Its `middle` lies so far downstream of the origin. In 2D there is no y.
    """

    shape: tuple[int, ...]
    pixels: tuple[int, ...]
    thickness: int = 1  # of a slice
    middle: float = 0.0

    @classmethod
    def of_views(cls, microscope: Microscope, pixels: tuple[int, ...]) -> "Extent":
        """As wide as the views. An object that turns is as deep as that, and any other as their lesser side."""
        return cls((min(pixels) if microscope.angles is None else pixels[-1], *pixels), pixels)

    @classmethod
    def of_slab(cls, microscope: Microscope, pixels: tuple[int, ...], depth: tuple[float, float]) -> "Extent":
        """Between two depths in metres downstream of the focus. It holds all that the tilted beams cross."""
        first, last = (round(each / microscope.pixel) for each in depth)
        # Two waves of the pupil differ along z by no more than the axis and the pupil's rim do.
        thickest = SAMPLING * math.pi / microscope.k / (1 - math.sqrt(1 - microscope.widest**2))
        room = math.prod(_widths(microscope, pixels, first, last)) * (last - first) / CHEAP
        thickness = max(1, min(math.ceil(room), int(thickest)))
        slices = max(FEWEST_SLICES, math.ceil((last - first) / thickness))
        middle = first + math.ceil((last - first - slices * thickness) / 2) + slices * thickness / 2
        middle += microscope.distance / microscope.pixel
        return cls((slices, *_widths(microscope, pixels, first, last)), pixels, thickness, middle)

    def widened(self, microscope: Microscope) -> "Extent":
        """The same slices, with all that the tilted beams cross."""
        half, focus = self.shape[0] * self.thickness / 2, microscope.distance / microscope.pixel - self.middle
        widths = _widths(microscope, self.pixels, -half - focus, half - focus)
        return Extent((self.shape[0], *widths), self.pixels, self.thickness, self.middle)

    def about(self, pixels: tuple[int, ...]) -> "Extent":
        """The same slices and at least the same margins, about views of another size."""
        widths = (_fast(n, margin) for n, margin in zip(pixels, self.margins, strict=True))
        return Extent((self.shape[0], *widths), pixels, self.thickness, self.middle)

    @property
    def margins(self) -> tuple[int, ...]:
        """The voxels beyond the views on each side, along y and x."""
        return tuple((wide - n) // 2 for wide, n in zip(self.shape[1:], self.pixels, strict=True))

    @property
    def is_wide(self) -> bool:
        """Whether it goes on beyond the views, as a sample does that runs out of the picture."""
        return any(self.margins)

    def grid(self, pixel: float) -> Grid:
        """In metres. A thick slice is a screen in its middle plane, and no mean over a cell."""
        spacing = pixel * self.thickness, *[pixel] * len(self.pixels)
        first, *others = (-step * (n - 1) / 2 for step, n in zip(spacing, self.shape, strict=True))
        return Grid(self.shape, (first + pixel * self.middle, *others), spacing, cells=self.thickness == 1)


def _widths(microscope: Microscope, pixels: tuple[int, ...], first: float | int, last: float | int) -> tuple[int, ...]:
    """A beam that ends at the views' border has come from so far aside. Waves that leave one side enter the other."""
    sideways = FILLED * max(abs(first), abs(last)) * microscope.steepest / math.sqrt(1 - microscope.steepest**2)
    return tuple(_fast(n, min(max(math.ceil(sideways), 4), n)) for n in pixels)


def _fast(n: int, margin: int) -> int:
    """A width whose FFT is quick, with equal margins of at least this."""
    width = fft.next_fast_len(n + 2 * margin, real=True)
    while (width - n) % 2:
        width = fft.next_fast_len(width + 1, real=n % 2 == 0)
    return width
