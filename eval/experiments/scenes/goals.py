"""What a scene must reach over its draws. A goal says what was measured, and whether that meets its limit."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from hpscnn.eval.experiments.scenes.scores import Scores

RIGHT, WRONG = 0.15, 0.3  # errors below which an image is right, and above which it is wrong
UNITS = "mm", "m/s"


class Finding(NamedTuple):
    """What came of one draw of a scene."""

    scores: Scores
    trusted: bool
    notes: list[str]
    seconds: float
    hardware: str

    def score(self, name: str) -> float:
        """It is infinite if there was nothing to measure."""
        value = self.scores[name]
        return math.inf if value is None else value


Findings = dict[str, list[Finding]]  # by scene


@runtime_checkable
class Goal(Protocol):
    @property
    def limit(self) -> str: ...

    def assess(self, own: list[Finding], every: Findings) -> tuple[str, bool | None]: ...


@dataclass(frozen=True)
class AtMost:
    """Limits on the worst draw's scores, or on their means. Without limits, the scores are only reported."""

    limits: dict[str, float] = field(default_factory=dict)
    on_average: bool = False
    trusted: bool = False
    note: str = ""  # a word that a note of every draw must hold

    @property
    def limit(self) -> str:
        parts = [_spelt(name, value).replace(".0%", "%") for name, value in self.limits.items()]
        parts += ["on average"] * self.on_average + ["trusted"] * self.trusted
        return ", ".join(parts + [f"a note of {self.note}"] * bool(self.note))

    def assess(self, own: list[Finding], every: Findings) -> tuple[str, bool | None]:
        over = np.mean if self.on_average else np.max
        values = {name: float(over([each.score(name) for each in own])) for name in own[0].scores}
        parts = [_spelt(name, value) for name, value in values.items()]
        met = all(values[name] <= most for name, most in self.limits.items())
        met &= not self.trusted or all(each.trusted for each in own)
        if self.note:
            noted = sum(self.note in " ".join(each.notes).lower() for each in own)
            parts.append(f"{noted} with the note")
            met &= noted == len(own)
        return ", ".join(parts), met if self.limits else None


@dataclass(frozen=True)
class AsGoodAs:
    """A limit on the error, which must also lie within a point of that of the same draw of another scene."""

    scene: str
    most: float

    @property
    def limit(self) -> str:
        return f"error {self.most:.0%}, and 1 point more than the clean {self.scene}"

    def assess(self, own: list[Finding], every: Findings) -> tuple[str, bool | None]:
        measured, met = AtMost({"error": self.most}).assess(own, every)
        if self.scene not in every:
            return measured, met and None
        above = max(a.score("error") - b.score("error") for a, b in zip(own, every[self.scene], strict=True))
        return f"{measured}, {100 * above:+z.1f} points", met and above <= 0.01


@dataclass(frozen=True)
class Reliable:
    """A share of the images must be right, a share of those trusted, and no wrong one trusted."""

    right: float = 0.0
    trusted: float = 0.0

    @property
    def limit(self) -> str:
        shares = f"{self.right:.0%} within {RIGHT:.0%}, {self.trusted:.0%} of those trusted; " * (self.right > 0)
        return f"{shares}none trusted above {WRONG:.0%}"

    def assess(self, own: list[Finding], every: Findings) -> tuple[str, bool | None]:
        right = [each for each in own if each.score("error") <= RIGHT]
        trusted = sum(each.trusted for each in right)
        misled = sum(each.trusted for each in own if each.score("error") > WRONG)
        shares = f"{len(right)} within {RIGHT:.0%}, {trusted} of those trusted"
        met = len(right) >= self.right * len(own) and trusted >= self.trusted * len(right) and not misled
        return f"{shares if self.right else AtMost().assess(own, every)[0]}; {misled} trusted above {WRONG:.0%}", met


@dataclass(frozen=True)
class FewMissed:
    """Of the draws of the scenes in `pool` together, one in so many may be wrong. Without a pool they are counted."""

    pool: tuple[str, ...] = ()
    one_in: int = 48
    means: dict[str, float] = field(default_factory=dict)  # limits on this scene's mean scores

    @property
    def limit(self) -> str:
        parts = [f"one in {self.one_in} of {', '.join(self.pool)} above {WRONG:.0%}"] * bool(self.pool)
        return "; ".join(parts + [AtMost(self.means, on_average=True).limit] * bool(self.means))

    def assess(self, own: list[Finding], every: Findings) -> tuple[str, bool | None]:
        def wrong(findings: list[Finding]) -> list[Finding]:
            return [each for each in findings if each.score("error of q") > WRONG]

        means, met = AtMost(self.means, on_average=True).assess(own, every)
        misled = sum(each.trusted for each in wrong(own))
        measured = f"{means} on average; {len(wrong(own))} above {WRONG:.0%}, {misled} of those trusted"
        if met is False or not self.pool:
            return measured, met
        if sum(len(wrong(every.get(name, []))) for name in self.pool) > len(own) * len(self.pool) // self.one_in:
            return measured, False
        return measured, every.keys() >= set(self.pool) or None


def _spelt(name: str, value: float) -> str:
    """Scores are fractions, unless their name ends in a unit."""
    unit = next((unit for unit in UNITS if name.endswith(f" in {unit}")), "")
    name = name.removesuffix(f" in {unit}")
    if not math.isfinite(value):
        return f"{name} not found"
    if unit:
        return f"{name} {round(value, 1):g} {unit}"
    return f"{name} {value:.{2 if 0 < value < 0.01 and value != round(value, 3) else 1}%}"
