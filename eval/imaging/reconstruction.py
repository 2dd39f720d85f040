"""The main job: from an input on disk to q.npy, report.json and figure.png."""

import contextlib
import json
import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpscnn.data.inputs import open_input
from hpscnn.data.limits import check_grid
from hpscnn.data.source import Source
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.eval.imaging.report import Report, full_report, sample_entry
from hpscnn.models.method import Learned, Method
from hpscnn.models.methods.classical import BackProjection
from hpscnn.models.reconstruction import Reconstruction, load_method, reconstruct_batch
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime import cluster
from hpscnn.runtime.devices import prepare
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.parallel import device_batches
from hpscnn.runtime.progress import progress, say, warn
from hpscnn.runtime.stopwatch import Stopwatch
from hpscnn.train.settings import TEST_SEEDS

OUTPUTS = ("q.npy", "figure.png", "report.json")
PICTURED = 3  # samples
MOST_WARNINGS = 5


def reconstruct_input(
    input: str | Path,
    output: str | Path,
    method: str = "auto",
    model: str | Path | None = None,
    *,
    fast: bool = False,
    n: int = 192,
    split: str | None = None,
    samples: int | None = None,
    noise: float = 0,
    frequency: float | None = None,
    side: float | None = None,
    speed: float | None = None,
    time_sign: str | None = None,
    model_error: float | None = None,
) -> Report:
    """Do what `hpscnn reconstruct` does, with its flags as arguments, and return the report.

    Samples are streamed. Earlier results in `output` are replaced only when the new ones are complete.
    """
    prepare()
    _check_options(output, n, samples, noise, model_error)
    source = open_input(input, split=split, side=side, speed=speed, time_sign=time_sign)
    if not len(source):
        raise InputError(f"{input}: this split has no samples. Choose another with --split")
    source = Noisy(source, noise, TEST_SEEDS) if noise else source
    first, count = _read(source, [0], model_error), min(len(source), samples or len(source))
    chosen = _choose(method, model, first, fast, frequency)
    with _naming(input):
        for stage in range(len(chosen.blocks) if isinstance(chosen, Learned) else 0):
            chosen.seen_by(stage, first)  # type: ignore[attr-defined]
    say(f"Reconstructing {count} sample{'s' * (count > 1)} with {chosen.name}. A first run compiles for a while.")

    with _staged(Path(output).expanduser()) as staging:
        stopwatch, entries = Stopwatch(), []
        pictured: list[tuple[Reconstruction, np.ndarray | None]] = []
        with (staging / f"q-{cluster.process_index()}").open("wb") as pixels:
            for result, truth in _my_results(source, count, chosen, n, model_error):
                pixels.write(result.q.astype("<f4").tobytes())
                entries.append(sample_entry(result))
                pictured += [(result, truth)] * (len(pictured) < PICTURED)
        (staging / f"samples-{cluster.process_index()}").write_text(json.dumps(entries))
        cluster.barrier("reconstructed")
        parts = range(cluster.process_count())
        entries = [entry for part in parts for entry in json.loads((staging / f"samples-{part}").read_text())]
        report = full_report(chosen.name, str(input), first, stopwatch.set_up_seconds, entries)
        cluster.barrier("reported")
        if cluster.is_leader():
            _join_pixels([staging / f"q-{part}" for part in parts], staging / "q.npy", (count, n, n))
            (staging / "report.json").write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")
            from hpscnn.eval.imaging.picture import (
                draw,  # matplotlib is slow to import, and the first sample need not wait for it
            )

            draw(staging / "figure.png", f"{Path(input).name}: {chosen.name}", first.acquisition, pictured)
            _warn_of_doubts(entries)
    return report


def _check_options(output: str | Path, n: int, samples: int | None, noise: float, model_error: float | None) -> None:
    check_grid(n, "--n")
    if not str(output) or "://" in str(output):
        raise InputError(f"--output={output} must name a directory on a file system")
    if samples is not None and samples < 1:
        raise InputError(f"--samples must be at least 1, not {samples}")
    for name, value in (("noise", noise), ("model_error", model_error or 0)):
        if not 0 <= value < math.inf:
            raise InputError(f"--{name} must be a fraction of 0 or more, not {value}")
    for name in OUTPUTS:
        if (Path(output) / name).is_dir():
            raise InputError(f"{Path(output) / name} is a directory, where a result would go. Choose another --output")


def _choose(name: str, model: str | Path | None, first: Measurements, fast: bool, frequency: float | None) -> Method:
    method = load_method(name, model, first)
    if frequency is not None:
        if not isinstance(method, BackProjection):
            raise InputError("--frequency is for --method=fbp. A fynet uses the frequency that it was trained on")
        method = replace(method, kbar=frequency)
    if isinstance(method, Learned) and len(method.blocks) < len(method.stages):
        warn(f"{model} has only {len(method.blocks)} of its {len(method.stages)} stages trained")
    return method.hurried() if fast else method


def _read(source: Source, rows: list[int], model_error: float | None) -> Measurements:
    batch = source.read(rows)
    return (
        batch
        if model_error is None
        else replace(batch, acquisition=replace(batch.acquisition, model_error=model_error))
    )


def _my_results(
    source: Source, count: int, method: Method, n: int, model_error: float | None
) -> Iterator[tuple[Reconstruction, np.ndarray | None]]:
    """Each result of this process's run of samples, with its truth."""
    share = math.ceil(count / cluster.process_count())
    mine = np.arange(count)[cluster.process_index() * share :][:share]
    with progress(total=len(mine), label="samples") as bar:
        for rows, new in device_batches(len(mine)):
            batch = _read(source, mine[rows].tolist(), model_error)
            for index, result in enumerate(reconstruct_batch(batch, method, n, new)):
                yield result, None if batch.q is None else batch.q[index]
            bar.update(new)


@contextlib.contextmanager
def _naming(input: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{input}: {error}") from None


@contextlib.contextmanager
def _staged(output: Path) -> Iterator[Path]:
    """Yield a folder to work in, and move its results to `output` only if all goes well."""
    staging, is_new = output / ".partial", not output.exists()
    try:
        with exclusive(output):
            cluster.barrier("locked")
            staging.mkdir(exist_ok=True)
            try:
                yield staging
                for name in OUTPUTS if cluster.is_leader() else ():
                    (staging / name).replace(output / name)
            finally:
                if cluster.is_leader():
                    shutil.rmtree(staging, ignore_errors=True)
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                output.rmdir()  # only if it is empty


def _join_pixels(parts: list[Path], path: Path, shape: tuple[int, int, int]) -> None:
    with path.open("wb") as joined:
        np.lib.format.write_array_header_1_0(joined, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for part in parts:
            with part.open("rb") as pixels:
                shutil.copyfileobj(pixels, joined)


def _warn_of_doubts(entries: list[Report]) -> None:
    doubted = [(index, entry["reason"]) for index, entry in enumerate(entries) if not entry["trusted"]]
    for index, reason in doubted[:MOST_WARNINGS]:
        warn(f"sample {index} is not trusted: {reason}")
    if len(doubted) > MOST_WARNINGS:
        warn(f"{len(doubted) - MOST_WARNINGS} more samples are not trusted; see report.json")
