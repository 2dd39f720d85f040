"""The speed of reconstruction: per sample, by phase, and as a whole command."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from hpscnn.data.readers.npz import write_npz
from hpscnn.eval.benchmarks.measuring import Row, best_seconds, run_python
from hpscnn.eval.benchmarks.solvers import PAPER, baseline_seconds, media
from hpscnn.models.inversion.survey import screen
from hpscnn.models.method import apply_block
from hpscnn.models.methods import newton
from hpscnn.models.methods.newton_cnn import NewtonCNN
from hpscnn.models.quality.verdict import judge
from hpscnn.models.reconstruction import load_method, reconstruct
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.simulation import Simulator

SAMPLES = 4


@cache
def _measurements() -> Measurements:
    q = media(SAMPLES)
    return Measurements(Simulator(PAPER, 192, "hps")(q), PAPER, q)


def _in_gradients(seconds: float, target: str = "") -> str:
    return f"{seconds / baseline_seconds():.2f} plain gradients" + (target and f"; target {target}")


def reconstruction() -> Iterator[Row]:
    """Seconds per noise-free sample, the misfit check included."""
    every, default = _measurements(), load_method("newton_cnn")
    one = every.samples(np.array([0]))
    for name, method, batch, target in (
        ("newton_cnn", default, every, "1"),
        ("newton_cnn, a single sample", default, one, "1"),
        ("newton_cnn --fast", default.hurried(), every, ""),
        ("newton", load_method("newton"), every, ""),
        ("hps_cnn", load_method("hps_cnn"), every, ""),
    ):
        seconds = best_seconds(partial(reconstruct, batch, method), 2) / len(batch)
        yield Row(f"per sample, {name}", seconds, "s", _in_gradients(seconds, target))
    assert isinstance(default, NewtonCNN)
    yield from _phases(default, one)


def _phases(model: NewtonCNN, one: Measurements) -> Iterator[Row]:
    """Where a single sample's time goes, and how near its inner loop comes to a plain matrix product."""
    survey = screen(one).survey(np.array([0]), True, model.architecture.grid)
    start = newton.search(survey)
    q = newton.march(survey, start)[-1]
    inputs = model.step(1, survey, q)
    phases: dict[str, Callable[[], object]] = {
        "screening and noise": lambda: screen(replace(one)).survey(np.array([0]), True, survey.n),
        "search for a start": partial(newton.search, survey),
        "march up the frequencies": partial(newton.march, survey, start),
        "a step over all frequencies": partial(model.step, 1, survey, q),
        "a learned filter": partial(apply_block, model.blocks[1], inputs),
        "misfit and verdict": partial(judge, one, model.estimates(one)[-1]),
    }
    for name, call in phases.items():
        yield Row(f"  phase: {name}", best_seconds(call), "s")

    top = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[0]), survey.bands[-1].linearise(q))
    repeat = jax.jit(lambda top, dq: jax.lax.fori_loop(0, 50, lambda _, x: jnp.tanh(top.normal(x)), dq))
    modes, points = top.fields.basis.shape
    yield Row(
        "CG product at kbar = 10", 50 * 4e-9 * points * modes**2 / best_seconds(partial(repeat, top, q[0])), "GFLOP/s"
    )
    square = jnp.ones((1500, 1500), jnp.float32)
    yield Row(
        "plain float32 matrix product", 2e-9 * 1500**3 / best_seconds(partial(jnp.matmul, square, square)), "GFLOP/s"
    )


def command() -> Iterator[Row]:
    """`eval.reconstruct` in a new process, with an empty cache and then with a full one."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_npz(folder / "input.npz", _measurements())
        arguments = ["-m", "eval.reconstruct", f"--input={folder / 'input.npz'}", f"--output={folder / 'output'}"]
        seconds, megabytes = run_python(arguments, folder / "cache")
        yield Row(f"first command ever, {SAMPLES} samples", seconds, "s", "target 60")
        launched = time.time()
        whole, _ = run_python(arguments, folder / "cache")
        samples = json.loads((folder / "output/report.json").read_text())["samples"]
        # q.npy is written after the last sample, and before the figure is drawn.
        start_up = (folder / "output/q.npy").stat().st_mtime - launched - sum(sample["seconds"] for sample in samples)
        yield Row("repeated command, start-up", start_up, "s", _in_gradients(start_up, "6"))
        yield Row(f"repeated command, {SAMPLES} samples and figure", whole, "s")
        yield Row("peak memory of the command", megabytes, "MB", "target 2000")
