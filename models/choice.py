"""Choose a method by its name, and check that it can take the input."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpscnn.models.inversion.antennas.survey import unmodelled
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.method import Learned, Method
from hpscnn.models.methods.newton import Newton
from hpscnn.models.methods.stored.smooth import SmoothNewtonCNN
from hpscnn.models.table import METHODS, is_ours, learned_method, method_class
from hpscnn.models.weights.checkpoint import load_model, read_manifest, trained_on
from hpscnn.physics.diagnosis import disorder
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.solver_names import HOLOGRAM_SOLVER, SOLVERS, chosen_solver
from hpscnn.runtime.classes import place_of
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.scope import own_call

PRETRAINED = Path(__file__).parent / "pretrained"
BEST = "newton_cnn"


@own_call()
def load_method(
    name: str | type[Method] = "auto",
    model: str | Path | None = None,
    like: Measurements | Holograms | None = None,
    *,
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
    solver: str = "auto",
) -> Method:
    """A method by name, with its shipped weights, or the one of a run directory.

    A method of your own is given as its class, or as "mine.py:Mine" or "package.module:Mine".
    "auto" is the best shipped model if the measurements `like` are of the kind that it was trained on, else `newton`.
    Only `newton` takes `unknowns`, such as "q,loss", bounds on q, and another `solver` than its fastest.
    """
    limits = Limits.of(unknowns, q_min, q_max)
    if like is not None:
        chosen_solver(
            solver, isinstance(like, Holograms), 2 if isinstance(like, Holograms) else like.acquisition.dimensions
        )
    kind = None if name == "auto" else method_class(name)
    name = "auto" if kind is None else kind.name
    if isinstance(like, Holograms) and (model is not None or name not in ("auto", "newton", "fbp")):
        asked = name if model is None else "a trained model"
        raise InputError(f"{asked} has no meaning for holograms. Use --method=newton, or fbp for the linear image")
    if model is not None:
        stored = read_manifest(model)["method"]
        if name not in ("auto", stored):
            remedy = "Leave out --method" if stored in METHODS else "Give the class of that name"
            raise InputError(f"{model} holds a {stored} model, not {name}. {remedy}")
        return granting(limits, solver, load_model(model, kind=None if kind is None else learned_method(kind)))
    if name == "auto":
        name = BEST if isinstance(like, Measurements) and is_usual(limits, solver) and _suits_best(like) else "newton"
    kind = kind or METHODS[name]
    if not issubclass(kind, Learned):
        return granting(limits, solver, kind())
    if not (PRETRAINED / name).is_dir():
        given = name if is_ours(kind) else place_of(kind)
        raise InputError(
            f"{name} has no shipped weights. Run `hpscnn train --method={given}`, then pass --model=RUN_DIR"
        )
    shipped = load_model(PRETRAINED / name)
    # A user's own weights of this design keep the results that they had, and so every frequency.
    return granting(limits, solver, replace(shipped, sparing=True) if isinstance(shipped, SmoothNewtonCNN) else shipped)


def granting(limits: Limits, solver: str, method: Method) -> Method:
    """The method under the user's limits, and with the user's solver."""
    if solver not in ("auto", HOLOGRAM_SOLVER, *SOLVERS):
        raise InputError(f"there is no solver {solver!r}. Choose from auto, {', '.join(SOLVERS)} and {HOLOGRAM_SOLVER}")
    if isinstance(method, Newton):
        limits = method.limits if limits == Limits() else limits
        return replace(method, limits=limits, solver=method.solver if solver == "auto" else solver)
    if limits != Limits():
        raise InputError(f"{method.name} takes neither --unknowns nor bounds on q. Use --method=newton")
    if not is_usual(limits, solver):
        raise InputError(f"{method.name} cannot use --solver={solver}. Use --method=newton")
    return method


def is_usual(limits: Limits, solver: str) -> bool:
    """Whether every method works in this way anyway."""
    return limits == Limits() and solver in ("auto", "hps", HOLOGRAM_SOLVER)


def _suits_best(measurements: Measurements) -> bool:
    acquisition = measurements.acquisition
    if unmodelled(acquisition) or measurements.base or measurements.baseline is not None:
        return False
    return acquisition.matches(trained_on(read_manifest(PRETRAINED / BEST))) and not np.isnan(measurements.d).any()


def check_input(method: Method, measurements: Measurements) -> None:
    """Refuse measurements that a method cannot take, before any work is done."""
    method.check(measurements.acquisition)
    if (measurements.start or measurements.baseline is not None) and not isinstance(method, Newton):
        raise InputError(f"{method.name} takes neither --start nor --baseline. Use --method=newton")
    if measurements.known and not (method.from_known or method.any_square):
        raise InputError(f"{method.name} cannot start from a known medium. Use --method=newton")
    # A scan without the object leaves no doubt of this. Otherwise it only spoils the verdict.
    if measurements.incident is not None and len(measurements) and (fault := disorder(measurements)):
        raise InputError(fault)
    if isinstance(method, Learned):
        for stage in range(len(method.blocks)):
            method.seen_by(stage, measurements)
