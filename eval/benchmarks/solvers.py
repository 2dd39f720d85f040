"""The speed of the forward models."""

import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hpscnn.data.synthetic.potentials import potential
from hpscnn.eval.benchmarks.measuring import Row, best_seconds, run_python
from hpscnn.eval.benchmarks.plain_jaxhps import plain_gradient
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.hps.solver import HPS
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.simulation import Simulator
from hpscnn.physics.volume.lippmann_schwinger import LippmannSchwinger
from hpscnn.runtime.scope import own_call

PAPER = Acquisition(np.arange(1.0, 11))
TIMED_SOURCES = 2
SEED = 2000


def media(count: int) -> Float[np.ndarray, "sample n n"]:
    """The paper's potentials, the same in every run."""
    return np.stack([potential(np.random.default_rng([SEED, index])) for index in range(count)]).astype(np.float32)


@cache
def baseline_seconds() -> float:
    """One gradient through plain jaxhps: the unit that makes times comparable between machines."""
    return best_seconds(plain_gradient())


def timed_row(name: str, seconds: float, facts: str = "") -> Row:
    """A time, also in plain gradients."""
    ratio = seconds / baseline_seconds()
    gradients = f"1/{1 / ratio:.0f} of a plain gradient" if ratio < 0.1 else f"{ratio:.3g} plain gradients"
    return Row(name, seconds, "s", gradients + (facts and f"; {facts}"))


def matrix_product() -> Row:
    """What this machine can do at best."""
    square = jnp.ones((1500, 1500), jnp.float32)
    return Row("float32 matrix product", 2e-9 * 1500**3 / best_seconds(partial(jnp.matmul, square, square)), "GFLOP/s")


def gradient_seconds(kbar: float) -> float:
    """`jax.grad` of the misfit through `HPS`, as a user would write it."""
    forward, q = HPS(kbar), media(1)[0]
    measured = forward(0.9 * q)
    return best_seconds(partial(jax.grad(lambda q: (abs(forward(q) - measured) ** 2).sum() / 2), q), 5)


def gradient() -> Iterator[Row]:
    """A gradient at kbar = 10, n = 192."""
    yield timed_row("gradient, physics.HPS", gradient_seconds(10.0))


def simulation() -> Iterator[Row]:
    """Lippmann-Schwinger data for one potential: ten frequencies, 192 sources."""
    simulate, q = Simulator(PAPER, 192), media(jax.local_device_count())
    alone = best_seconds(partial(simulate, q[:1]), 1)
    yield timed_row("data for one potential, block GMRES", alone)
    yield timed_row("the same, with one potential per device", best_seconds(partial(simulate, q), 1) / len(q))
    few = Antennas.ring(sources=TIMED_SOURCES)
    solvers = [LippmannSchwinger(kbar, antennas=few, method="bicgstab") for kbar in PAPER.kbar.tolist()]
    seconds = best_seconds(lambda: [solver(q[0]) for solver in solvers], 1) * 192 / TIMED_SOURCES
    remark = f"{seconds / alone:.0f} times as long; scaled up from {TIMED_SOURCES} sources"
    yield timed_row("the same, BiCGSTAB source by source", seconds, facts=remark)


def scaling() -> Iterator[Row]:
    """How a gradient's time and its process's memory grow with frequency."""
    for kbar in (10.0, 20.0, 40.0):
        with tempfile.TemporaryDirectory() as folder:
            result = Path(folder) / "seconds"
            script = f"import {__name__} as solvers; solvers.save_gradient_seconds({kbar}, {str(result)!r})"
            _, megabytes = run_python(["-c", script])
            yield timed_row(f"gradient at kbar = {kbar:g}", float(result.read_text()), facts=f"{megabytes:.0f} MB")


@own_call()
def save_gradient_seconds(kbar: float, path: str) -> None:
    """For a process of its own, whose peak memory is then that of the gradient."""
    Path(path).write_text(str(gradient_seconds(kbar)))
