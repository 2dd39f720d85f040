"""The media of a simulated dataset: the paper's, random cylinders, or the user's own from a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hpscnn.data.limits import check_grid
from hpscnn.data.storage.manifest import SPLITS
from hpscnn.data.synthetic.layouts import room
from hpscnn.data.synthetic.own_media import HIGHEST_CONTRAST, on_grid, read_media
from hpscnn.data.synthetic.potentials import GRID, potential
from hpscnn.physics.antennas import CORNER
from hpscnn.physics.grid import axis
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError

POTENTIAL_STREAM, CYLINDER_STREAM, SHUFFLE_STREAM = 0, 2, 3  # apart from each other, and from the noise's
CYLINDER_RADII = (0.075, 0.2)
DRAWN = "paper", "cylinders"

Runs = list[list[int]]  # [start, stop] in the shuffled order of a file's media


@dataclass(frozen=True, eq=False)
class Media:
    """A supply of media on an `n` grid, of which `images` gives one: "q" and those of `extras`.

    `identity` is the family's name, or a digest of a file's content. A family is endless, and draws each medium from
    the split and the index. A file has `count` distinct media, which the index alone picks.
    """

    name: str
    identity: str
    n: int
    peak: float
    images: Callable[[str, int], dict[str, Float[np.ndarray, "n n"]]]
    count: int | None = None
    extras: tuple[str, ...] = ()

    def check_counts(self, counts: Mapping[str, int]) -> None:
        """Refuse splits that together need more media than there are."""
        if self.count is not None and sum(counts.values()) > self.count:
            asked = " + ".join(f"{count} {name}" for name, count in counts.items() if count)
            raise InputError(
                f"{self.name}: too few media: {self.count} distinct ones for {asked} samples. "
                "Splits never share a medium, so ask for fewer or add media"
            )

    def allot(self, counts: Mapping[str, int], taken: Mapping[str, Runs]) -> dict[str, Runs]:
        """Give each split a file's next unused media. What it has `taken` stays its own, so any split can grow."""
        if self.count is None:
            return {}
        held = {name: len(indices(taken.get(name, []))) for name in SPLITS}
        self.check_counts({name: max(held[name], counts.get(name, 0)) for name in SPLITS})
        runs, used = {name: list(taken.get(name, [])) for name in SPLITS}, sum(held.values())
        for name in reversed(SPLITS):  # the test media are the same, however many are used for training
            if (more := counts.get(name, 0) - held[name]) > 0:
                start = runs[name].pop()[0] if runs[name] and runs[name][-1][1] == used else used
                used += more
                runs[name].append([start, used])
        return runs

    def draw(self, split: str, chosen: Sequence[int]) -> Medium:
        """The media with these indices, in single precision."""
        each = [self.images(split, index) for index in chosen]
        return Medium(**{name: np.stack([one[name] for one in each]).astype(np.float32) for name in each[0]})


def indices(runs: Runs) -> list[int]:
    """The indices within some runs."""
    return [index for start, stop in runs for index in range(start, stop)]


def open_media(
    media: str | Path,
    acquisition: Acquisition,
    *,
    n: int | None = None,
    contrast: float | Sequence[float] = 2.0,
    seed: int = 0,
) -> Media:
    """Check and count "paper", "cylinders" or a file's media. `n` defaults to the file's grid, or else to 192."""
    if n is not None:
        check_grid(n, "n")
    if seed < 0:
        raise InputError(f"the seed must be at least 0, not {seed}")
    if isinstance(media, Path) or media not in DRAWN:
        return _from_file(Path(media).expanduser(), acquisition, n, seed)
    contrasts, grid, reach = np.atleast_1d(np.asarray(contrast, float)).tolist(), n or GRID, acquisition.antennas.reach
    if not (contrasts and all(-1 < value <= HIGHEST_CONTRAST and value != 0 for value in contrasts)):
        raise InputError(f"a contrast must be above -1, at most {HIGHEST_CONTRAST} and not 0; got {contrasts}")

    free = room(acquisition.antennas, grid)

    def images(split: str, index: int) -> dict[str, Float[np.ndarray, "n n"]]:
        peak = contrasts[index % len(contrasts)]
        if media == "paper":
            q = sample_potential(seed, split, index, grid, peak)
        else:
            # A network that has seen only one kind of rim draws it everywhere, and does badly on the other.
            rng = _stream(seed, CYLINDER_STREAM, SPLITS.index(split), index)
            q = cylinders(rng, grid, peak, reach, whole_pixels=index // len(contrasts) % 3 != 2)
        return {"q": np.where(free, q, 0.0)}

    return Media(str(media), str(media), grid, max(contrasts), images)


def sample_potential(
    seed: int, split: str, index: int, n: int = GRID, contrast: float = 2.0
) -> Float[np.ndarray, "n n"]:
    """One of the paper's media, as a generated dataset has it."""
    return potential(_stream(seed, POTENTIAL_STREAM, SPLITS.index(split), index), n, contrast)


def cylinders(
    rng: np.random.Generator, n: int, contrast: float, reach: float = CORNER, *, whole_pixels: bool = True
) -> Float[np.ndarray, "n n"]:
    """Draw one to three discs inside the square and within `reach`, with q from 0 to `contrast`.

    With `whole_pixels`, a pixel belongs to the last disc that covers its centre, as in the benchmark of Wei and Chen
    (2019). Otherwise the discs are round, and a pixel on the rim holds about the share of it that is covered.
    """
    q, points, missing = np.zeros((n, n)), axis(n) + 1j * axis(n)[:, None], rng.integers(1, 4)
    while missing:
        size = rng.uniform(*CYLINDER_RADII)
        centre = complex(*rng.uniform(size - 0.5, 0.5 - size, 2))
        if abs(centre) + size <= reach:
            depth = n * (size - abs(points - centre))  # in pixels
            share = depth > 0 if whole_pixels else np.clip(depth + 0.5, 0, 1)
            q, missing = (1 - share) * q + share * contrast * rng.uniform(), missing - 1
    return q


def _from_file(path: Path, acquisition: Acquisition, n: int | None, seed: int) -> Media:
    if not path.exists():
        raise InputError(f"{path}: no such file. Give --media=paper, --media=cylinders, or a file of media")
    stored, distinct, identity = read_media(path, acquisition)
    order, grid = _stream(seed, SHUFFLE_STREAM).permutation(distinct), n or stored["q"].shape[-1]
    background = {"q": 0.0, "loss": acquisition.background_loss, "density": 1.0}
    free = room(acquisition.antennas, grid)  # a change of grid smears a medium beyond it

    def images(split: str, index: int) -> dict[str, Float[np.ndarray, "n n"]]:
        moved = {name: on_grid(stack[order[index]], grid) for name, stack in stored.items()}
        return {name: np.where(free, image, background[name]) for name, image in moved.items()}

    extras = tuple(name for name in stored if name != "q")
    return Media(str(path), identity, grid, float(stored["q"].max()), images, len(distinct), extras)


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
