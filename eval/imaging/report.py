"""report.json, and its summary for the terminal."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.models.result import Reconstruction

VERSION = 1
MOST_LINES = 10
CALIBRATIONS = {
    "frequency": "one factor per frequency, from the incident field",
    "antenna": "one factor per antenna and frequency, from the incident field",
    "fit": "one factor per frequency, found with the image",
    "self": "one factor per antenna and frequency, from the paths beside the object and then with the image",
}

Report = dict[str, Any]


def sample_entry(result: Reconstruction, measures: Report) -> Report:
    """One sample's part of the report, with the `measures` that only its instrument has."""
    return _as_json(
        {
            "seconds": round(result.seconds, 4),
            "misfit": result.misfit[-1],
            "trusted": result.trusted,
            "grade": result.grade,
            "error": result.error,
            "expected_error": result.expected_error,
            "medium_error": result.medium_error,
            "reason": result.doubt,
            "method": result.method,
            "unknowns": result.unknowns,
            "calibration": result.calibration,
            "gains": result.gains,
            "notes": result.notes,
            "outliers": result.outliers,
            "growth": result.growth,
            "misfit_by_frequency": result.misfit,
            "noise_by_frequency": result.noise,
            "grid": result.grid and asdict(result.grid),
            "stages": dict(result.stages),
            "refined": dict(result.refined),
        }
        | measures
    )


def full_report(
    method: str, source: str, unit: str, head: Report, set_up_seconds: float, samples: list[Report]
) -> Report:
    """The whole report. `head` is what it says of the instrument."""
    first = {"version": VERSION, "method": method, "input": source, "unit": "m" if unit == "m" else None}
    last = {"compile_seconds": round(set_up_seconds, 2), "mean_error": mean_of(samples, "error")}
    return _as_json(first | head | last) | {"samples": samples}


def mean_of(samples: list[Report], key: str) -> float | None:
    """The mean of a figure over the samples that have it."""
    known = [sample[key] for sample in samples if sample[key] is not None]
    return sum(known) / len(known) if known else None


def _as_json(value: Any) -> Any:
    """The same in JSON's own types. A complex number is [real, imaginary], and what is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, dict):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary(report: Report, output: str | Path) -> str:
    """A line for each of the first samples, and a few about them all."""
    samples, resolved = report["samples"], report.get("resolution", {})
    lines = [f"sample {index}: {_facts(each, report['method'])}" for index, each in enumerate(samples[:MOST_LINES])]
    if len(samples) > MOST_LINES:
        lines.append(f"… {len(samples)} samples, {sum(sample['trusted'] for sample in samples)} of them trusted")
    if len(samples) > 1 and (means := _percentages(report, "mean_error", "mean_medium_error")):
        lines.append(", ".join(means))
    lines += _remarks(report)
    if detail := resolved.get("finest_detail"):
        length = f"{float(f'{1000 * detail:.2g}'):g} mm" if report["unit"] else f"{detail:.2g} sides"
        lines.append(f"the data resolve about {length}, and cover {resolved['spectrum_covered']:.0%} of that spectrum")
    lines += _about_the_volume(report) if "voxel" in report else []
    lines.append(f"{report['method']}: set-up and compilation took {report['compile_seconds']:.1f} s, once")
    tiff = "medium.ome.tif, " * ("voxels" in report)
    return "\n".join([*lines, f"wrote q.npy, medium.h5, {tiff}report.json and figure.png to {output}"])


def _about_the_volume(report: Report) -> list[str]:
    sample, power = report["samples"][0], len(report["voxels"])
    slices = f", in slices of {report['slice'] * 1e6:.3g} µm" * (report["slice"] != report["voxel"])
    lines = [f"{' × '.join(map(str, report['voxels']))} voxels of {report['voxel'] * 1e6:.3g} µm{slices}"]
    if report["angles"] is None:
        across, along = (f"{report[name] * 1e6:.2g} µm" for name in ("finest_across", "finest_along"))
        lines.append(f"the data resolve about {across} across z, and at best {along} along it")
    if sample.get("mean_index") is not None:

        def size(name: str) -> str:
            return f"{sample[name] * 1e6**power:.4g} µm{'²³'[power - 2]}"

        which = "in sample 0 " * (len(report["samples"]) > 1)
        mass = "" if sample["dry_mass"] is None else f", or {sample['dry_mass'] * 1e15:.3g} pg of dry mass"
        if sample["index_integral_by_phase"] is not None:
            mass += f"; the phase alone gives {size('index_integral_by_phase')}"
        lines.append(f"{which}the object fills {size('volume')}, at a mean index of {sample['mean_index']:.4f}")
        lines.append(f"∫(n − n₀) is {size('index_integral')}{mass}")
    return lines


def _percentages(entry: Report, *keys: str) -> list[str]:
    return [f"{key.replace('_', ' ')} {entry[key]:.2%}" for key in keys if entry.get(key) is not None]


def _facts(sample: Report, method: str) -> str:
    facts = _percentages(sample, "error", "expected_error", "medium_error", "misfit")
    facts += [f"with {' and '.join(sample['unknowns'][1:])}"] * (len(sample["unknowns"]) > 1)
    facts += [f"by {sample['method']}"] * (sample["method"] != method)
    facts += [f"{sample['outliers']} outliers left out"] * bool(sample["outliers"])
    verdict = f"{sample['grade']}, {'trusted' if sample['trusted'] else 'NOT trusted'}"
    if "baseline" in sample:
        verdict = f"the baseline is {sample['baseline']['grade']}; the change is {verdict}"
    return ", ".join([*facts, f"{sample['seconds']:.2f} s", verdict])


def _remarks(report: Report) -> list[str]:
    """Each calibration, change of method and note once, with the samples that it concerns."""
    concerned: dict[str, list[int]] = {}
    for index, sample in enumerate(report["samples"]):
        remarks = [note if note.startswith("calibration") else f"note: {note}" for note in sample["notes"]]
        if sample["calibration"] in CALIBRATIONS and not any(each.startswith("calibration") for each in remarks):
            remarks.insert(0, f"calibration: {CALIBRATIONS[sample['calibration']]}")
        if sample["method"] != report["method"]:
            remarks.insert(0, f"{report['method']} fell back to {sample['method']}")
        for remark in remarks:
            concerned.setdefault(remark, []).append(index)
    lines = []
    for remark, indices in list(concerned.items())[:MOST_LINES]:
        which = f" (sample {indices[0]})" if len(indices) == 1 else f" ({len(indices)} samples)"
        lines.append(remark + which * (len(indices) < len(report["samples"])))
    return lines + [f"… {len(concerned) - MOST_LINES} more notes in report.json"] * (len(concerned) > MOST_LINES)
