"""Run `newton` as it is, and then again without each stage of its plan that has changed the image."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import ClassVar

import equinox as eqx

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan import refinement
from hpscnn.models.inversion.plan.antennas import PLAN
from hpscnn.models.inversion.plan.stages import Stage
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.method import Inverting
from hpscnn.models.methods.newton import Newton, by_plan
from hpscnn.models.result import Reconstruction
from hpscnn.physics.measurements import Acquisition


class Planned(Inverting):
    """`newton` with other stages, from the start or from a given state."""

    name: ClassVar[str] = Newton.name

    plan: tuple[Stage, ...] = eqx.field(static=True)
    state: AntennaState | None = None

    def check(self, acquisition: Acquisition) -> None:
        Newton().check(acquisition)

    def estimate(self, survey: Survey) -> Estimate:
        return by_plan(self.plan, self.state or AntennaState(survey, Limits()))


class Ablation:
    """It keeps the state before each stage, so that a run without that stage need not repeat the search."""

    def __init__(self) -> None:
        self._before: dict[str, AntennaState] = {}

    def whole(self) -> Planned:
        """The usual plan."""
        return Planned(tuple(stage._replace(run=self._recording(stage)) for stage in PLAN))

    def each_without_one(self, result: Reconstruction) -> Iterator[tuple[str, Planned]]:
        """The name of each stage that changed the whole plan's result, and the method without that stage."""
        for index, stage in enumerate(PLAN):
            if stage.required or not result.stages.get(stage.name):
                continue
            # The search goes on in place, so only the states that follow it can be used again.
            if stage.run.__module__ == refinement.__name__:
                yield stage.name, Planned(PLAN[index + 1 :], self._before[stage.name])
            else:
                yield stage.name, Planned(PLAN[:index] + PLAN[index + 1 :])

    def _recording(self, stage: Stage) -> Callable[[AntennaState], AntennaState]:
        @wraps(stage.run)
        def run(state: AntennaState) -> AntennaState:
            self._before[stage.name] = state
            return stage.run(state)

        return run
