"""What the command and the call share: an opened input, the method chosen for it, and its results one by one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpscnn.data import options as input_options
from hpscnn.data.holograms import Frames, holds_holograms
from hpscnn.data.inputs import open_input
from hpscnn.data.limits import check_grid
from hpscnn.data.scans import sweep
from hpscnn.data.source import InMemory, Source
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.eval.imaging.bounds import bounds_on_q
from hpscnn.models.choice import check_input, granting, load_method
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.method import Learned, Method
from hpscnn.models.methods.classical import BackProjection
from hpscnn.models.reconstruction import GRID, Sample, reconstruct_series, reconstruct_stream
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import progress, warn


@dataclass(frozen=True)
class Samples:
    """The first `count` samples of a source, under the user's `model_error` if there is one."""

    source: Source
    count: int
    model_error: float | None

    def read(self, index: int) -> Measurements:
        sample = self.source.read([index])
        stated = sample.acquisition.model_error if self.model_error is None else self.model_error
        return replace(sample, acquisition=replace(sample.acquisition, model_error=stated))


@dataclass(frozen=True)
class Job:
    """So many samples to `read` and reconstruct on an n grid, with a method that can take them."""

    read: Callable[[int], Sample]
    count: int
    first: Sample
    method: Method
    n: int | None

    def results(self, indices: range) -> Iterator[Reconstruction]:
        """Only a few samples are in memory at a time."""
        with progress(total=len(indices), label="samples", shown=self.count > 1) as bar:
            samples: Any = (self.read(index) if index else self.first for index in indices)
            if isinstance(self.first, Holograms):
                results = reconstruct_series(samples, self.method)
            else:
                results = reconstruct_stream(samples, self.method, self.n)
            for result in results:
                bar.update()
                yield result


def open_job(
    input: str | Path | Measurements | Holograms,
    method: str | Method | type[Method],
    model: str | Path | None,
    options: dict[str, Any],
    fast: bool,
    n: int | None,
    samples: int | None,
    noise: float,
    frequency: float | None,
    model_error: float | None,
    unknowns: str | Sequence[str],
    q_min: float | None,
    q_max: float | None,
    solver: str,
    bounds: Sequence[float] | str | None,
) -> Job:
    """Check every argument before any work. `options` are those of `open_input`."""
    check_grid(GRID if n is None else n, "--n")
    if unknown := [name for name in options if name not in input_options.NAMES]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    options = {name: value for name, value in options.items() if value is not None}
    if samples is not None and samples < 1:
        raise InputError(f"--samples must be at least 1, not {samples}")
    if isinstance(input, Holograms) or (not isinstance(input, Measurements) and holds_holograms(input, options)):
        others = {"n": n not in (None, GRID), "noise": noise, "frequency": frequency is not None}
        others |= {"model_error": model_error is not None} | dict.fromkeys(options, isinstance(input, Holograms))
        if unused := [name for name, given in others.items() if given]:
            raise InputError(f"--{unused[0]} has no meaning for these holograms. Leave it out")
        frames = None if isinstance(input, Holograms) else Frames(input, **options)
        read: Callable[[int], Any] = [input].__getitem__ if frames is None else frames.read
        count = 1 if frames is None else min(len(frames), samples or len(frames))
    else:
        opened = _open_samples(input, options, samples, noise, model_error)
        read, count = opened.read, opened.count
    first: Sample = read(0)
    if bounds is not None:
        if (q_min, q_max) != (None, None):
            raise InputError("--bounds does not go with --q_min or --q_max, which say the same of q. Keep one kind")
        q_min, q_max = bounds_on_q(bounds, first)
    if not isinstance(method, Method):
        method = load_method(method, model, first, unknowns=unknowns, q_min=q_min, q_max=q_max, solver=solver)
    elif (model, unknowns, q_min, q_max) != (None, "auto", None, None):
        raise InputError("model, unknowns and bounds go with a method's name. Give them to models.load_method")
    else:
        method = granting(Limits(), solver, method)
    if isinstance(first, Holograms):
        return Job(read, count, first, method.hurried() if fast else method, n)
    if frequency is not None:
        if not isinstance(method, BackProjection):
            raise InputError(
                "--frequency is for --method=fbp; a fynet uses the one that it was trained on. "
                "To choose among the input's frequencies, use --frequencies"
            )
        method = replace(method, kbar=frequency)
    if isinstance(method, Learned) and len(method.blocks) < len(method.stages):
        warn(f"{model or method.name} has only {len(method.blocks)} of its {len(method.stages)} stages trained")
    try:
        check_input(method, first)
    except InputError as error:
        raise error if isinstance(input, Measurements) else InputError(f"{input}: {error}") from None
    return Job(read, count, first, method.hurried() if fast else method, n)


def _open_samples(
    input: str | Path | Measurements,
    options: dict[str, Any],
    samples: int | None,
    noise: float,
    model_error: float | None,
) -> Samples:
    for name, value in (("noise", noise), ("model_error", model_error or 0)):
        if not 0 <= value < math.inf:
            raise InputError(f"--{name} must be a fraction of 0 or more, not {value}")
    source = _in_memory(input, options) if isinstance(input, Measurements) else open_input(input, **options)
    if not len(source):
        if isinstance(input, Measurements):
            raise InputError("the measurements hold no sample")
        raise InputError(f"{input}: this split has no samples. Choose another with --split")
    if noise:
        if source.read([0], [0]).baseline is not None:
            raise InputError("--noise does not go with --baseline, which would stay without it. Leave out one of them")
        from hpscnn.train.settings import TEST_SEEDS

        source = Noisy(source, noise, TEST_SEEDS)
    return Samples(source, min(len(source), samples or len(source)), model_error)


def _in_memory(measurements: Measurements, options: dict[str, Any]) -> Source:
    if described := [name for name in options if name != "frequencies"]:
        raise InputError(f"{described[0]} describes a file, and measurements carry their own Acquisition. Leave it out")
    asked, acquisition = input_options.InputOptions(**options).frequencies, measurements.acquisition
    if asked is not None and not isinstance(asked, str):
        in_kbar = acquisition.hertz is None
        available = acquisition.kbar if acquisition.hertz is None else acquisition.hertz
        chosen = sweep.nearest(available, asked, "the measurements", in_kbar)
        notes = (*measurements.notes, *sweep.describe_choice(available[chosen], asked, in_kbar))
        measurements = replace(measurements.frequencies(chosen), notes=notes)
    return InMemory(measurements)
