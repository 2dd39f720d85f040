"""report.json, and its summary for the terminal."""

import math
from typing import Any

import numpy as np

from hpscnn.models.reconstruction import Reconstruction
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.resolution import resolution

VERSION = 1
MOST_LINES = 10

Report = dict[str, Any]


def sample_entry(result: Reconstruction) -> Report:
    """One sample's part of the report."""
    misfits = [misfit if math.isfinite(misfit) else None for misfit in result.misfit.tolist()]
    return {
        "seconds": round(result.seconds, 4),
        "misfit": misfits[-1],
        "trusted": result.trusted,
        "error": result.error,
        "reason": result.doubt,
        "outliers": result.outliers,
        "misfit_by_frequency": misfits,
        "noise_by_frequency": result.noise.tolist(),
    }


def full_report(method: str, source: str, first: Measurements, set_up_seconds: float, samples: list[Report]) -> Report:
    """The whole report. Lengths are in metres where the input has units, else in sides of the square."""
    acquisition, errors = first.acquisition, [sample["error"] for sample in samples if sample["error"] is not None]
    side = acquisition.side or 1
    resolved = resolution(acquisition, ~np.isnan(first.d[0]))
    return {
        "version": VERSION,
        "method": method,
        "input": source,
        "side": side,
        "unit": None if acquisition.side is None else "m",
        "kbar": acquisition.kbar.tolist(),
        "model_error": acquisition.model_error,
        "resolution": {name: value and value * (side if "detail" in name else 1) for name, value in resolved.items()},
        "compile_seconds": round(set_up_seconds, 2),
        "mean_error": sum(errors) / len(errors) if errors else None,
        "outliers": sum(sample["outliers"] for sample in samples),
        "samples": samples,
    }


def summary(report: Report, output: str) -> str:
    """A line for each of the first samples, and a few about them all."""
    samples, resolved = report["samples"], report["resolution"]
    lines = []
    for index, sample in enumerate(samples[:MOST_LINES]):
        facts = [f"{name} {sample[name]:.2%}" for name in ("error", "misfit") if sample[name] is not None]
        facts += [f"{sample['outliers']} outliers left out"] * bool(sample["outliers"])
        facts += [f"{sample['seconds']:.2f} s", "trusted" if sample["trusted"] else "NOT trusted"]
        lines.append(f"sample {index}: {', '.join(facts)}")
    if len(samples) > MOST_LINES:
        lines.append(f"… {len(samples)} samples, {sum(sample['trusted'] for sample in samples)} of them trusted")
    if len(samples) > 1 and report["mean_error"] is not None:
        lines.append(f"mean error {report['mean_error']:.2%}")
    if detail := resolved["finest_detail"]:
        length = f"{1000 * detail:.2g} mm" if report["unit"] else f"{detail:.2g} sides"
        lines.append(f"the data resolve about {length}, and cover {resolved['spectrum_covered']:.0%} of that spectrum")
    lines.append(f"{report['method']}: set-up and compilation took {report['compile_seconds']:.1f} s, once")
    return "\n".join([*lines, f"wrote q.npy, report.json and figure.png to {output}"])
