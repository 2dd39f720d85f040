"""The benchmark's tools. Its figures are never tested."""

import json
from pathlib import Path

import numpy as np
import pytest

from hpscnn.data import open_input
from hpscnn.eval.benchmarks import commands, solvers
from hpscnn.eval.benchmarks.measuring import run_python
from hpscnn.eval.benchmarks.plain_jaxhps import plain_gradient
from hpscnn.eval.benchmarks.sections import run_benchmark
from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.runtime import InputError, RunError


def test_peak_memory_is_that_of_the_child():
    idle, busy = (run_python(["-c", f"b = b'x' * {size}"])[1] for size in (1, 200 * 10**6))
    assert busy - idle == pytest.approx(200, rel=0.1)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        run_python(["-c", "1 / 0"])


@pytest.mark.slow
def test_baseline_solves_forward_and_adjoint_for_every_source():
    _, forward, adjoint = plain_gradient(kbar=1, sources=3, levels=2, p=6)()
    assert forward.shape == adjoint.shape == (16, 36, 3)
    assert np.isfinite(forward).all()


def test_unknown_section_is_refused():
    with pytest.raises(InputError, match="no section 'speed'"):
        run_benchmark(["speed"])


def test_commands_share_one_new_cache_and_get_inputs_in_the_order_of_their_rows(tmp_path, monkeypatch):
    shapes, caches = [], set()

    def command(arguments, cache):
        flags = dict(argument.removeprefix("--").split("=") for argument in arguments[3:])
        side = {"side": float(flags["side"])} if "side" in flags else {}
        shapes.append(open_input(flags["input"], **side).read([0]).d.shape[1:])
        caches.add(cache)
        Path(flags["output"]).mkdir(exist_ok=True)
        sample = {"error": 0.1, "medium_error": 0.2, "misfit": 0.3, "trusted": True}
        (Path(flags["output"]) / "report.json").write_text(json.dumps({"samples": [sample]}))
        return 6.0, 500.0

    monkeypatch.setenv("HPSCNN_SAMPLES", str(tmp_path))
    monkeypatch.setattr(commands, "run_python", command)
    monkeypatch.setattr(commands, "paper_samples", lambda: catalogue.metal(0))
    monkeypatch.setattr(solvers, "baseline_seconds", lambda: 1.5)
    rows = list(commands.command())
    assert shapes == [(4, 32, 16)] * 2 + [(1, 32, 16)] * 2 + [(1, 36, 12), (8, 72, 36)]
    assert [cache.exists() for cache in caches] == [False]
    assert rows[1].remark == "4 plain gradients; error 10.00%"
    assert "simulated" in rows[-1].name
