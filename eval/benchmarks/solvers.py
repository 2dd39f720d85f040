"""The speed of the forward models."""

import json
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from hpscnn.data.synthetic.potentials import potential
from hpscnn.eval.benchmarks.measuring import Row, best_seconds, run_python
from hpscnn.eval.benchmarks.plain_jaxhps import plain_gradient
from hpscnn.physics.hps.solver import HPS
from hpscnn.physics.measurements import Acquisition, Antennas
from hpscnn.physics.simulation import Simulator
from hpscnn.physics.volume.lippmann_schwinger import LippmannSchwinger

PAPER = Acquisition(np.arange(1.0, 11))
TIMED_SOURCES = 2


def media(count: int) -> Float[np.ndarray, "sample n n"]:
    """The paper's potentials, the same in every run."""
    return np.stack([potential(np.random.default_rng([2000, index])) for index in range(count)]).astype(np.float32)


@cache
def baseline_seconds() -> float:
    """One gradient through plain jaxhps: the unit in which the targets are set."""
    return best_seconds(plain_gradient())


def gradient_seconds(kbar: float) -> float:
    """`jax.grad` of the misfit through `HPS`, as a user would write it."""
    forward, q = HPS(kbar), media(1)[0]
    measured = forward(0.9 * q)
    return best_seconds(partial(jax.grad(lambda q: (abs(forward(q) - measured) ** 2).sum() / 2), q), 5)


def gradient() -> Iterator[Row]:
    """A gradient at kbar = 10, n = 192."""
    yield Row("gradient, plain jaxhps", baseline_seconds(), "s")
    seconds = gradient_seconds(10)
    yield Row("gradient, physics.HPS", seconds, "s", f"{baseline_seconds() / seconds:.1f} times as fast; target 8")


def simulation() -> Iterator[Row]:
    """Lippmann-Schwinger data for one potential: ten frequencies, 192 sources."""
    simulate, q = Simulator(PAPER, 192), media(jax.local_device_count())
    alone = best_seconds(partial(simulate, q[:1]), 1)
    yield Row("data for one potential, block GMRES", alone, "s", "target 15")
    yield Row("the same, one potential per device", best_seconds(partial(simulate, q), 1) / len(q), "s", "each")
    few = Antennas.ring(sources=TIMED_SOURCES)
    solvers = [LippmannSchwinger(kbar, antennas=few, method="bicgstab") for kbar in PAPER.kbar.tolist()]
    seconds = best_seconds(lambda: [solver(q[0]) for solver in solvers], 1) * 192 / TIMED_SOURCES
    remark = f"{seconds / alone:.0f} times as long; scaled up from {TIMED_SOURCES} sources"
    yield Row("the same, BiCGSTAB source by source", seconds, "s", remark)


def scaling() -> Iterator[Row]:
    """How a gradient's time and its process's memory grow with frequency."""
    for kbar in (10, 20, 40):
        with tempfile.TemporaryDirectory() as folder:
            result = Path(folder) / "seconds"
            script = f"import {__name__} as s; open({str(result)!r}, 'w').write(str(s.gradient_seconds({kbar})))"
            _, megabytes = run_python(["-c", script])
            yield Row(
                f"gradient at kbar = {kbar}", json.loads(result.read_text()), "s", f"peak memory {megabytes:.0f} MB"
            )
