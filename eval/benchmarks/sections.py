"""Run the benchmark's sections and print their rows."""

import json
from collections.abc import Sequence
from pathlib import Path

import jax

from hpscnn.eval.benchmarks import imaging, memory, solvers
from hpscnn.eval.benchmarks.measuring import Row
from hpscnn.runtime.devices import hardware, prepare
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write

SECTIONS = {
    "gradient": solvers.gradient,
    "simulation": solvers.simulation,
    "reconstruction": imaging.reconstruction,
    "command": imaging.command,
    "scaling": solvers.scaling,
    "memory": memory.memory,
}
USUAL = ("gradient", "simulation", "reconstruction", "command")


def run_benchmark(sections: Sequence[str] = USUAL, output: str | Path | None = None) -> list[Row]:
    """Do what `hpscnn benchmark` does, and return its rows."""
    if unknown := [name for name in sections if name not in SECTIONS]:
        raise InputError(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}")
    prepare()
    print(f"{hardware()}, jax {jax.__version__}", flush=True)
    rows = []
    for name in sections:
        print(f"\n{name}", flush=True)
        for row in SECTIONS[name]():
            value = f"{row.value:.0f}" if row.value >= 100 else f"{row.value:.3g}"
            print(f"  {row.name:<42} {value:>7} {row.unit:<8} {row.remark}".rstrip(), flush=True)
            rows.append(row)
    if output is not None:
        with atomic_write(output) as temporary:
            figures = {"version": 1, "hardware": hardware(), "rows": [row._asdict() for row in rows]}
            temporary.write_text(json.dumps(figures, indent=1) + "\n")
    return rows
