"""The main job: from an input on disk to q.npy, medium.h5, report.json and figure.png."""

import contextlib
import importlib
import json
import math
import shutil
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.eval.imaging import images, volumes
from hpscnn.eval.imaging.job import Job, VolumeJob, open_job
from hpscnn.eval.imaging.report import Report, full_report, sample_entry
from hpscnn.models.reconstruction import Reconstruction, require_finite
from hpscnn.runtime import cluster
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.progress import say, warn
from hpscnn.runtime.scope import own_call
from hpscnn.runtime.stopwatch import Stopwatch

OUTPUTS = ("q.npy", "medium.h5", volumes.TIFF, "figure.png", "report.json")
PICTURED = 3  # samples
MOST_WARNINGS = 5


@own_call()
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
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
    **options: Any,
) -> Report:
    """Do what `hpscnn reconstruct` does, with its flags as arguments, and return the report.

    `options` are the other ones of `data.open_input`: `wave`, `rig`, `calibration` and so on.
    Samples are streamed. Earlier results in `output` are replaced only when the new ones are complete.
    """
    folder = _checked_folder(output)
    options |= {"split": split, "side": side, "speed": speed, "time_sign": time_sign}
    job = open_job(
        input, method, model, options, fast, n, samples, noise, frequency, model_error, unknowns, q_min, q_max
    )
    if isinstance(job, VolumeJob):
        return _reconstruct_volume(job, str(input), folder)
    count = job.samples.count
    say(f"Reconstructing {count} sample{'s' * (count > 1)} with {job.method.name}. A first run compiles for a while.")

    with _staged(folder) as staging:
        stopwatch = Stopwatch()
        with _importing_writers():
            pictured = _spool_my_share(job, staging)
        cluster.barrier("reconstructed")
        parts = [json.loads((staging / f"samples-{part}").read_text()) for part in range(cluster.process_count())]
        cluster.barrier("collected")
        require_finite(any(part["finite"] for part in parts), job.method.name)
        entries = [entry for part in parts for entry in part["entries"]]
        if (growth := entries[0]["growth"]) > 1:  # only a single sample's square may grow
            job = replace(job, first=job.first.on_square(growth))
        report = full_report(job.method.name, str(input), job.first, stopwatch.set_up_seconds, entries)
        if cluster.is_leader():
            _write(staging, job, report, pictured)
            _warn_of_doubts(entries)
    return report


def _reconstruct_volume(job: VolumeJob, input: str, folder: Path) -> Report:
    """The views are spread over the devices of one process."""
    if cluster.process_count() > 1:
        raise InputError("holograms are reconstructed by one process, on all its devices. Start only one")
    say(f"Reconstructing {len(job.holograms.field)} views with {job.method.name}. A first run compiles for a while.")
    with _staged(folder) as staging:
        stopwatch = Stopwatch()
        with _importing_writers():
            result = job.result()
        from hpscnn.eval.imaging.sections import draw

        report = volumes.full_report(input, job.holograms, result, stopwatch.set_up_seconds)
        volumes.write(staging, result, job.holograms)
        _write_report(staging, report)
        draw(staging / "figure.png", f"{Path(input).name}: {result.method}", result, job.holograms)
        _warn_of_doubts(report["samples"])
    return report


def _write_report(staging: Path, report: Report) -> None:
    (staging / "report.json").write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")


def _checked_folder(output: str | Path) -> Path:
    if not str(output) or "://" in str(output):
        raise InputError(f"--output={output} must name a directory on a file system")
    folder = Path(output).expanduser()
    for name in OUTPUTS:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a directory, where a result would go. Choose another --output")
    return folder


@contextlib.contextmanager
def _importing_writers() -> Iterator[None]:
    """matplotlib and h5py are slow to import, so a thread does that while the solver works."""

    def load() -> None:
        with contextlib.suppress(Exception):  # the import that needs them reports it
            for name in ("h5py", "matplotlib.figure", "matplotlib.backends.backend_agg", "PIL.PngImagePlugin"):
                importlib.import_module(name)

    thread = threading.Thread(target=load if cluster.is_leader() else None)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _spool_my_share(job: Job, staging: Path) -> list[Reconstruction]:
    """Reconstruct this process's run of samples. Leave their images and entries in `staging`, and return the first."""
    me, share = cluster.process_index(), math.ceil(job.samples.count / cluster.process_count())
    entries, finite = [], False
    pictured: list[Reconstruction] = []
    with (staging / f"images-{me}").open("wb") as file:
        for result in job.results(range(job.samples.count)[me * share :][:share]):
            images.spool(file, result, job.first.acquisition)
            entries.append(sample_entry(result))
            finite |= bool(np.isfinite(result.q).all())
            pictured += [result] * (len(pictured) < PICTURED)
    (staging / f"samples-{me}").write_text(json.dumps({"finite": finite, "entries": entries}))
    return pictured


def _write(staging: Path, job: Job, report: Report, pictured: list[Reconstruction]) -> None:
    from hpscnn.eval.imaging.picture import draw

    spools = [staging / f"images-{part}" for part in range(cluster.process_count())]
    count, n, acquisition = job.samples.count, job.n, job.first.acquisition
    known = job.first.known and job.first.known.medium(n)
    with_density = any("density" in entry["unknowns"] for entry in report["samples"]) or (
        known and known.density is not None
    )
    left_out = {*["density"] * (not with_density), *["q_change", "loss_change"] * (not known)}
    images.write_q(staging / "q.npy", images.spooled(spools, n), count, n)
    images.write_medium(staging / "medium.h5", images.spooled(spools, n), count, n, acquisition, left_out)
    _write_report(staging, report)
    shown = [
        (result, (job.samples.read(index) if index else job.first).truth(0)) for index, result in enumerate(pictured)
    ]
    methods = ", ".join(dict.fromkeys(result.method for result in pictured))
    draw(staging / "figure.png", f"{Path(report['input']).name}: {methods}", acquisition, shown)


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
                    if (staging / name).exists():
                        (staging / name).replace(output / name)
                    else:  # it would pass for one of these results
                        (output / name).unlink(missing_ok=True)
            finally:
                if cluster.is_leader():
                    shutil.rmtree(staging, ignore_errors=True)
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                output.rmdir()  # only if it is empty


def _warn_of_doubts(entries: list[Report]) -> None:
    doubted = [(index, entry["reason"]) for index, entry in enumerate(entries) if not entry["trusted"]]
    for index, reason in doubted[:MOST_WARNINGS]:
        warn(f"sample {index} is not trusted: {reason}")
    if len(doubted) > MOST_WARNINGS:
        warn(f"{len(doubted) - MOST_WARNINGS} more samples are not trusted; see report.json")
