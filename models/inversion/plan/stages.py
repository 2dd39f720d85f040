"""A plan is a list of named stages. Each is a function from one state of the inversion to the next, and a condition."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

State = TypeVar("State", bound=Any)  # it has the `result` so far, and says whether it is `finished`


def always(state: Any) -> bool:
    return True


class Stage(NamedTuple):
    """It is named after the function that it runs. The rest of the plan cannot do without one that is `required`."""

    run: Callable[[Any], Any]
    applies: Callable[[Any], Any] = always
    required: bool = False

    @property
    def name(self) -> str:
        return self.run.__name__


def follow(plan: Sequence[Stage], state: State) -> tuple[State, dict[str, bool]]:
    """The last state, and for each stage that ran whether it changed the result."""
    ran = {}
    for stage in plan:
        if not state.finished and stage.applies(state):
            before, state = state, stage.run(state)
            ran[stage.name] = state.result is not before.result
    return state, ran
