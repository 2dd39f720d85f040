"""Run the benchmark's sections and print their rows."""

import json
from collections.abc import Sequence
from pathlib import Path

import jax

from hpscnn.eval.benchmarks import commands, deep_inverse, devices, imaging, leds, memory, solids, solvers, volumes
from hpscnn.eval.benchmarks.measuring import Row
from hpscnn.runtime.devices import hardware
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.scope import own_call

SECTIONS = {
    "gradient": solvers.gradient,
    "simulation": solvers.simulation,
    "reconstruction": imaging.reconstruction,
    "command": commands.command,
    "ring": commands.ring,
    "cell": volumes.cell,
    "algae": leds.algae,
    "clinical": commands.clinical,
    "maxwell": solids.maxwell,
    "growth": solids.growth,
    "volume": volumes.volume,
    "wide": leds.wide,
    "scaling": solvers.scaling,
    "memory": memory.memory,
    "devices": devices.devices,
    "torch": deep_inverse.gradients,
}
USUAL = ("gradient", "simulation", "reconstruction", "command", "ring", "cell", "algae", "clinical", "maxwell")


@own_call()
def run_benchmark(sections: Sequence[str] = USUAL, output: str | Path | None = None) -> list[Row]:
    """Do what `hpscnn benchmark` does, and return its rows."""
    if unknown := [name for name in sections if name not in SECTIONS]:
        raise InputError(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}")
    print(f"{hardware()}, jax {jax.__version__}", flush=True)
    rows: list[Row] = []
    if set(sections) - {"memory"}:  # the others give times
        rows += _shown(solvers.matrix_product()), _shown(Row("gradient, plain jaxhps", solvers.baseline_seconds(), "s"))
    for name in sections:
        print(f"\n{name}", flush=True)
        rows += map(_shown, SECTIONS[name]())
    if output is not None:
        with atomic_write(output) as temporary:
            figures = {"version": 1, "hardware": hardware(), "rows": [row._asdict() for row in rows]}
            temporary.write_text(json.dumps(figures, indent=1) + "\n")
    return rows


def _shown(row: Row) -> Row:
    value = f"{row.value:.0f}" if row.value >= 100 else f"{row.value:.3g}"
    print(f"  {row.name:<44} {value:>7} {row.unit:<8} {row.remark}".rstrip(), flush=True)
    return row
