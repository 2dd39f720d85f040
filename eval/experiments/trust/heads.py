"""A random head, and what ordinarily goes wrong in imaging one.

Each scene gives its scan, and the medium that the user has beforehand. The score is on what differs from that.
"""

from collections.abc import Callable

from hpscnn.data.synthetic import heads
from hpscnn.eval.experiments.scenes import heads as scenes
from hpscnn.eval.experiments.scenes import rigs
from hpscnn.eval.experiments.scenes.heads import Subject
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium

Scene = Callable[[Subject], tuple[Measurements, Medium | None]]

NOISES = 0.001, 0.003, 0.01


def whole_head(subject: Subject) -> tuple[Measurements, None]:
    return subject.scan(subject.bleeding), None


def since_a_baseline(subject: Subject, shift: complex = 0j) -> tuple[Measurements, Medium]:
    later = [part._replace(centre=part.centre + shift) for part in subject.bleeding]
    scan = subject.scan(later).since(subject.scan(subject.healthy))
    return scan, heads.medium(subject.healthy, subject.rig.acquisition)


def from_a_skull(subject: Subject, shift: float = 0.0) -> tuple[Measurements, None]:
    return subject.from_its_skull(subject.scan(subject.bleeding, jitter=300e-9), shift), None


def moved_head(subject: Subject) -> tuple[Measurements, Medium]:
    """By 2 mm since the baseline. That is a change too."""
    return since_a_baseline(subject, 2e-3j)


def misplaced_skull(subject: Subject) -> tuple[Measurements, None]:
    """The start lies 3 mm off."""
    return from_a_skull(subject, 3e-3)


MISHAPS: tuple[Scene, ...] = moved_head, misplaced_skull
SCENES: tuple[Scene, ...] = whole_head, since_a_baseline, from_a_skull, whole_head, since_a_baseline, *MISHAPS


def draw_head(seed: int) -> tuple[Scene, Subject]:
    """Seeds take the scenes in turn."""
    scene = SCENES[seed % len(SCENES)]
    rig = scenes.by_sound() if scene in (from_a_skull, misplaced_skull) else scenes.by_microwaves()
    return scene, Subject(seed, rig, float(rigs.stream(seed, rigs.SHAPES).choice(NOISES)))
