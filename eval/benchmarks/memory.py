"""Peak memory against the size of the dataset. It should not grow."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from hpscnn.eval.benchmarks.measuring import Row, run_python

SIZES = (32, 320)


def memory() -> Iterator[Row]:
    """Each command on some samples and on ten times as many, with the paper's antennas and grid at kbar = 1, 2."""
    peaks: dict[str, list[float]] = {}
    for size in (SIZES[0], *SIZES):  # the first round only fills the compile cache, as compiling takes memory too
        with tempfile.TemporaryDirectory() as name:
            data, copy, run, output = (Path(name) / part for part in ("data", "copy", "run", "output"))
            for job, line in {
                "generation": f"generate --output={data} --train={size} --test=0 --kbar=1,2 --solver=hps",
                "conversion": f"convert --input={data} --output={copy}",
                "training": f"train --data={copy} --run={run} --train={size} --validation=2 --steps=40",
                "reconstruction": f"reconstruct --input={copy} --split=train --output={output} --model={run}",
            }.items():
                peaks.setdefault(job, []).append(run_python(["-m", "hpscnn", *line.split()])[1])
    for job, (_, small, large) in peaks.items():
        yield Row(f"{job} of {SIZES[1]} samples", large, "MB", f"{small:.0f} MB for {SIZES[0]}")
