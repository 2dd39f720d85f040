"""What each kind of work asks of the devices: its launches, its waits, the bytes through the host, and its time."""

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax

from hpscnn.data.inputs import open_input
from hpscnn.data.synthetic.examples import write_examples
from hpscnn.eval.benchmarks.measuring import Row, best_seconds
from hpscnn.eval.benchmarks.solvers import PAPER, media, timed_row
from hpscnn.models.choice import load_method
from hpscnn.models.reconstruction import reconstruct, stacked_estimates
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.simulation import Simulator
from hpscnn.runtime.execution import as_on_accelerators
from hpscnn.runtime.traffic import counted


def devices() -> Iterator[Row]:
    """Everything is compiled beforehand. A batch has one of the paper's media on each device."""
    count, way = jax.local_device_count(), "few large programs" if as_on_accelerators() else "many small programs"
    yield Row("devices", count, jax.default_backend(), way)
    q, simulate, paper = media(count), Simulator(PAPER, 192, "hps"), load_method("hps_cnn")
    batch = Measurements(simulate(q), PAPER)
    with tempfile.TemporaryDirectory() as folder:
        demo = open_input(write_examples(folder, ["demo"])[0]).read([0])
    yield from _rows("data for a batch, by HPS", lambda: simulate(q))
    yield from _rows("a batch, hps_cnn without its verdict", lambda: stacked_estimates(paper, batch))
    yield from _rows("the same with its verdict", lambda: reconstruct(batch, paper))
    default = load_method(like=demo)
    yield from _rows("the demo, with its verdict", lambda: reconstruct(demo, default))


def _rows(name: str, work: Callable[[], Any]) -> Iterator[Row]:
    yield timed_row(name, best_seconds(work, 1))
    with counted() as traffic:
        work()
    yield Row("  launches", traffic.launches, "")
    yield Row("  waits", traffic.waits, "")
    yield Row("  to the devices", traffic.bytes_sent / 1e6, "MB")
    yield Row("  to the host", traffic.bytes_read / 1e6, "MB")
