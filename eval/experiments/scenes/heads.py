"""Random heads under microwaves and ultrasound, and what is measured on their images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from hpscnn.data.options import InputOptions
from hpscnn.data.scans.known_medium import StatedPicture, start_of
from hpscnn.data.synthetic import heads
from hpscnn.eval.experiments.scenes import rigs, scores
from hpscnn.models.result import Reconstruction
from hpscnn.physics.grid import cell_averages
from hpscnn.physics.measurements import Measurements

DRAW = 31  # a stream of random numbers
BATH = 40.0  # the permittivity of the matching liquid
RIM = 0.025  # sides, or 5 mm
BLUR = 4e-3  # metres


def by_microwaves() -> rigs.Rig:
    """24 antennas in a matching liquid, from 0.6 to 1.4 GHz."""
    options = InputOptions(side=0.2, permittivity=BATH, conductivity=0.2)
    return rigs.Rig(2e8 * np.arange(3, 8), rigs.line_sources(rigs.ring(24, 0.125)), options)


def by_sound() -> rigs.Rig:
    """64 transducers in water, from 40 to 90 kHz."""
    options = InputOptions(side=0.2, speed=1500)
    return rigs.Rig(1e4 * np.array([4, 6, 9]), rigs.line_sources(rigs.ring(64, 0.125)), options)


@dataclass(frozen=True, eq=False)
class Subject:
    """One head in one rig. Each reading is off by the share `noise` of itself."""

    seed: int
    rig: rigs.Rig
    noise: float

    @cached_property
    def random(self) -> np.random.Generator:
        return rigs.stream(self.seed, rigs.NOISE)

    @cached_property
    def healthy(self) -> list[heads.Part]:
        return heads.head(rigs.stream(self.seed, DRAW))

    @cached_property
    def bleeding(self) -> list[heads.Part]:
        return [*self.healthy, heads.bleed(rigs.stream(self.seed, rigs.PLACE))]

    @cached_property
    def empty(self) -> rigs.Field:
        return heads.with_noise(self.rig.incident, self.noise, self.random)

    def scan(self, parts: Sequence[heads.Part], jitter: float = 0.0) -> Measurements:
        """Its shots are late by about `jitter` seconds."""
        acquisition, empty = self.rig.acquisition, self.empty
        delays = self.random.normal(0, jitter, empty.shape[-1])
        total = heads.with_noise(self.rig.incident + heads.scattered(parts, acquisition), self.noise, self.random)
        total *= np.exp(2j * np.pi * self.rig.hertz[:, None, None] * delays)
        return self.rig.read(heads.medium(parts, acquisition), total=total, incident=empty)

    def from_its_skull(self, scan: Measurements, shift: float = 0.0) -> Measurements:
        """With the skull of a CT scan as the start, which may lie so many metres off along x."""
        images = heads.skull(self.healthy, self.rig.acquisition)
        axes = {"x": images.pop("x") + shift, "y": images.pop("y")}
        picture = StatedPicture("the skull", axes, True, images, np.zeros(images["density"].shape, bool))
        return replace(scan, start=start_of(picture, None, scan.acquisition))


def healthy(seed: int) -> Measurements:
    subject = Subject(seed, by_microwaves(), 0.003)
    return subject.scan(subject.healthy)


def bleed(seed: int) -> Measurements:
    """With the healthy head as the baseline."""
    subject = Subject(seed, by_microwaves(), 0.003)
    return subject.scan(subject.bleeding).since(subject.scan(subject.healthy))


def behind_the_skull(seed: int) -> Measurements:
    """By ultrasound whose shots jitter, from a skull that is 3% too slow."""
    subject = Subject(seed, by_sound(), 0.01)
    return subject.from_its_skull(subject.scan(subject.bleeding, jitter=300e-9))


def tissue_scores(result: Reconstruction, scene: Measurements) -> scores.Scores:
    """The blurred error, how far the image's peak exceeds the truth's, and the head's pixels beyond two σ."""
    assert scene.q is not None
    excess = max(float((1 + result.q.max()) / (1 + scene.q.max())) - 1, 0.0)
    blurred = scores.blurred_error(BLUR, result, scene)["blurred error"]
    return {"blurred error": blurred, "above the brightest tissue": excess} | _beyond_error_bars(result, scene)


def bleed_scores(result: Reconstruction, scene: Measurements) -> scores.Scores:
    """The relative error of the change in the bleed's middle, and the largest change elsewhere over the true one."""
    assert scene.q is not None and result.q_change is not None
    middle, clear = _in_and_clear_of_the_bleed(scene)
    true = _q_of("blood", scene) - _q_of("white", scene)
    found = cell_averages(result.q_change, len(middle))
    return {
        "the bleed": float(abs(found[middle].mean() / true - 1)),
        "elsewhere": float(abs(found[clear]).max() / true),
    }


def brain_scores(result: Reconstruction, scene: Measurements) -> scores.Scores:
    """The speed's error: its root mean square over the brain 5 mm clear of the skull, and its mean in the bleed."""
    assert scene.q is not None and scene.density is not None and scene.acquisition.speed is not None
    truth, bone = scene.q[0], scene.density[0] > 1.2
    brain = ndimage.distance_transform_edt(ndimage.binary_fill_holes(bone) & ~bone) > RIM * len(truth)
    miss = scene.acquisition.speed * ((1 + cell_averages(result.q, len(truth))) ** -0.5 - (1 + truth) ** -0.5)
    in_bleed = miss[_in_and_clear_of_the_bleed(scene)[0]].mean()
    found = {"brain in m/s": float(np.sqrt(np.mean(miss[brain] ** 2))), "bleed in m/s": float(abs(in_bleed))}
    return found | _beyond_error_bars(result, scene)


def _in_and_clear_of_the_bleed(scene: Measurements) -> tuple[Bool[np.ndarray, "n n"], Bool[np.ndarray, "n n"]]:
    """Its inner half, and all beyond twice its radius."""
    assert scene.q is not None
    depth = ndimage.distance_transform_edt(np.isclose(scene.q[0], _q_of("blood", scene), rtol=1e-4))
    centre = np.unravel_index(depth.argmax(), depth.shape)
    distance = np.hypot(*(np.indices(depth.shape) - np.reshape(centre, (2, 1, 1))))
    return distance < depth.max() / 2, distance > 2 * depth.max()


def _q_of(tissue: str, scene: Measurements) -> float:
    return float(heads.medium([heads.Part(tissue, 0j, 1 + 1j)], scene.acquisition, n=4).q[0, 0])


def _beyond_error_bars(result: Reconstruction, scene: Measurements) -> scores.Scores:
    assert scene.q is not None and result.q_sigma is not None
    truth = scene.q[0]
    miss, variance = abs(cell_averages(result.q, len(truth)) - truth), cell_averages(result.q_sigma**2, len(truth))
    return {"beyond two σ": float((miss**2 > 4 * variance)[ndimage.binary_fill_holes(truth != 0)].mean())}
