"""The streaming interface of models.reconstruction, until that module has it."""
# ruff: noqa: ANN
# mypy: ignore-errors

from dataclasses import replace

from hpscnn.models import reconstruction as _models
from hpscnn.runtime.errors import RunError


def _load_method(name, model, like, **_):
    return _models.load_method(name, model, like)


def _check_input(method, measurements):
    for stage in range(len(getattr(method, "blocks", ()))):
        method.seen_by(stage, measurements)


def _stream(samples, method, n):
    for sample in samples:
        (result,) = _models.reconstruct(sample, method, n)
        yield replace(result, method=method.name, loss=0 * result.q)


def _require_finite(any_finite, name):
    if not any_finite:
        raise RunError(f"{name} gave an estimate that is not finite")


_landed = hasattr(_models, "reconstruct_stream")
load_method = _models.load_method if _landed else _load_method
check_input = _models.check_input if _landed else _check_input
reconstruct_stream = _models.reconstruct_stream if _landed else _stream
require_finite = _models.require_finite if _landed else _require_finite


def cell_averages(image, n):
    return image.reshape(n, len(image) // n, n, -1).mean((1, 3))
