"""The facts about an input, in words."""

from typing import Any

import numpy as np

from hpscnn.data.scans.units import spell_frequencies
from hpscnn.physics.antennas import CORNER


def describe(facts: dict[str, Any]) -> str:
    """What `hpscnn inspect` prints."""
    if "views" in facts:
        from hpscnn.data.inspection import holograms

        return holograms.describe(facts)
    side, count = facts["side"], facts["samples"]
    kind = "magnitudes without phase" if facts["magnitudes"] else "fields with phase"
    truth = f", with the true {' and '.join(facts['truth'])}" if facts["truth"] else ""
    region, centre = "square" if len(facts["centre"]) == 2 else "cube", ", ".join(f"{at:.4g}" for at in facts["centre"])
    units = f"none: lengths count in sides of the {region}" if side is None else f"a {region} of {side:g} m"
    units += f" around ({centre})" if any(facts["centre"]) else ""
    units += f", in a background of {facts['speed']:.5g} m/s" if facts["speed"] else ""
    units += f" with a loss of {facts['background_loss']:.3g}" if facts["background_loss"] else ""
    units += " at the top frequency, dispersive" if facts["dispersive"] else ""
    lines = {
        "input": f"{facts['input']}: {count} sample{'s' * (count > 1)} of {kind}{truth}",
        "wave": facts["wave"],
        "units": units,
        "receivers": _antennas(facts["receivers"], side),
        "sources": _antennas(facts["sources"], side),
        "calibration": facts["calibration"] + _spread(facts["gains"] or {}),
        "model error": f"{facts['model_error']:.1%}",
    }
    if facts["reach"] < CORNER:
        lines["imaged"] = f"a disc of radius {_length(facts['reach'], side)}, inside the antennas"
    if known := facts["known"]:
        parts = [f"{known['cylinders']} cylinder{'s' * (known['cylinders'] > 1)}"] * bool(known["cylinders"])
        parts += ["an image of " + " × ".join(map(str, known["image"]))] if known["image"] else []
        beyond = f"; it spans {_length(known['extent'], side)}" if known["extent"] > 1 else ""
        values = "q from {:.3g} to {:.3g}".format(*known["q"])
        lines["known"] = f"{' and '.join(parts)}, with {values}; {known['fixed']:.0%} of the {region} is fixed{beyond}"
    if start := facts["start"]:
        lines["start"] = "an image with q from {:.3g} to {:.3g}".format(*start["q"])
    if facts["change"] is not None:
        lines["baseline"] = f"the scattered field has changed by {facts['change']:.1%} since then, noise included"
    if clear := (facts["gains"] or {}).get("clear_paths"):
        lines["clear paths"] = f"{clear['share']:.0%} of all, explained to {clear['error']:.1%}"
    if moved := (facts["gains"] or {}).get("moved"):
        usual, largest = (_length(moved[key] / (side or 1), side) for key in ("rms", "largest"))
        lines["moved"] = f"the antennas by {usual} rms, and at most by {largest}"
    closing = [f"note: {note}" for note in facts["notes"]] + [f"fault: {fault}" for fault in facts["faults"]]
    closing += [f"figure: {facts['figure']}"] if "figure" in facts else []
    blocks = ([f"{name:<13}{text}" for name, text in lines.items()], _table(facts), closing)
    return "\n\n".join("\n".join(part) for part in blocks if part)


def _length(sides: float, side: float | None) -> str:
    return f"{sides:.3g} sides" if side is None else f"{sides * side:.3g} m ({sides:.3g} sides)"


def _antennas(ring: dict[str, Any], side: float | None) -> str:
    gap = f"; widest gap {ring['widest_gap']:.3g}°"
    if "elevations" in ring:
        gap = "; {:z.0f}° to {:z.0f}° above the centre".format(*ring["elevations"]) + ", dipoles" * ring["dipoles"]
    if ring["radii"] is None:
        return f"{ring['count']} plane waves{gap}"
    return f"{ring['count']} antennas at {' to '.join(dict.fromkeys(_length(r, side) for r in ring['radii']))}{gap}"


def _spread(gains: dict[str, Any]) -> str:
    levels = [np.hypot(*gain) for row in gains.get("receivers", ()) for gain in row if gain]
    if not levels:
        return ""
    low, high = 20 * np.log10([min(levels), max(levels)])
    return f"; the receivers' gains lie {low:+.1f} to {high:+.1f} dB from the first one's"


def _table(facts: dict[str, Any]) -> list[str]:
    def percent(values: list[float | None]) -> list[str]:
        return ["-" if value is None else f"{value:.1%}" for value in values]

    columns = {
        "frequency": [spell_frequencies(np.array([hertz])) for hertz in facts["hertz"] or ()],
        "kbar": [f"{kbar:.3g}" for kbar in facts["kbar"]],
        "coverage": percent(facts["coverage"]),
        "scattered/incident": percent(facts["strength"]),
        "reciprocity error": percent(facts["reciprocity_error"]),
    }
    padded = [
        [cell.rjust(max(map(len, [name, *cells]))) for cell in (name, *cells)]
        for name, cells in columns.items()
        if cells
    ]
    return ["  ".join(row) for row in zip(*padded, strict=True)]
