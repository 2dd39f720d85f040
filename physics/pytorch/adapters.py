"""The public calls. PyTorch and DeepInverse are imported only when one of them is made."""

from importlib.util import find_spec
from typing import Any

from hpscnn.physics.forward import Forward
from hpscnn.runtime.errors import InputError


def to_torch(solver: Forward) -> Any:
    """A `torch.nn.Module` that maps q [batch, 1, y, x] to the scattered field [batch, source, receiver].

    `solver` is an `HPS` or a `LippmannSchwinger`. q may be real or complex, and the result has its precision. Autograd
    works to first order, backward and forward.
    """
    _check(solver, "to_torch", "torch")
    from hpscnn.physics.pytorch.module import Scattering

    return Scattering(solver)


def to_deepinv(solver: Forward, **settings: Any) -> Any:
    """The same as a DeepInverse `Physics`. `settings`, such as `noise_model`, go to that class."""
    _check(solver, "to_deepinv", "torch", "deepinv")
    from hpscnn.physics.pytorch.deep_inverse import ScatteringPhysics

    return ScatteringPhysics(solver, **settings)


def require(purpose: str, *packages: str) -> None:
    """Refuse to go on without these optional packages."""
    if missing := [name for name in packages if find_spec(name) is None]:
        raise InputError(
            f"{purpose} needs {' and '.join(missing)}. Install hpscnn with its torch extra: pip install '.[torch]'"
        )


def _check(solver: object, call: str, *packages: str) -> None:
    if not isinstance(solver, Forward):
        raise InputError(f"{call} takes a physics.HPS or a physics.LippmannSchwinger, not a {type(solver).__name__}")
    require(f"physics.{call}", *packages)
