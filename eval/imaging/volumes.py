"""The files and the report of a volume from holograms."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from hpscnn.eval.imaging import images, report
from hpscnn.models.reconstruction import Reconstruction
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Holograms

TIFF = "medium.ome.tif"
MICROMETRE = 1e-6
INCREMENT = 0.19e-3  # m³/kg: by this a cell's proteins raise the index, for each unit of their concentration
FAINT = 0.2  # of the highest excess, but for a few voxels: what surely belongs to the object


def measures(result: Reconstruction, holograms: Holograms) -> dict[str, float | None]:
    """The object's volume, its mean index, and ∫(n − n₀) by the image and by the phase. In 2D a volume is an area.

    The object is what exceeds half of its own median excess, and all that this encloses.
    """
    microscope, index = holograms.microscope, np.asarray(result.refractive_index)
    excess, cell = index - microscope.medium_index, float(result.voxel or 0) ** index.ndim
    size = abs(excess)
    body = size > max(FAINT * np.quantile(size, 0.9999), 1e-6)
    body = scipy.ndimage.binary_fill_holes(size > np.median(size[body]) / 2) if body.any() else body
    # Every view's phase sums to the same integral, by the slant of its beam.
    slants = np.sqrt(1 - (microscope.tilts**2).sum(1))
    delay = np.mean(
        [slants[row] * phase.logarithm(holograms, row).imag.sum(dtype=float) for row in phase.a_few(holograms)]
    )
    integral = float(excess.sum(dtype=float)) * cell
    return {
        "volume": int(body.sum()) * cell,
        "mean_index": float(index[body].mean(dtype=float)) if body.any() else None,
        "index_integral": integral,
        "index_integral_by_phase": float(delay)
        * microscope.pixel ** (index.ndim - 1)
        * microscope.wavelength
        / 2
        / np.pi,
        "dry_mass": integral / INCREMENT if index.ndim == 3 else None,
    }


def full_report(source: str, holograms: Holograms, result: Reconstruction, set_up_seconds: float) -> report.Report:
    head = {"version": report.VERSION, "method": result.method, "input": source, "unit": "m", "wave": "light"}
    grid = {"voxel": result.voxel, "voxels": list(result.q.shape), "compile_seconds": round(set_up_seconds, 2)}
    sample = report.sample_entry(result) | measures(result, holograms)
    return head | holograms.microscope.to_plain() | grid | {"mean_error": result.error, "samples": [sample]}


def write(folder: Path, result: Reconstruction, holograms: Holograms) -> None:
    """q.npy, medium.h5 and the OME-TIFF."""
    import h5py
    import tifffile

    index, voxel, microscope = (
        np.asarray(result.refractive_index, images.PIXEL),
        float(result.voxel or 0),
        holograms.microscope,
    )
    axes = "zyx"[-index.ndim :]
    np.save(folder / "q.npy", result.q[None].astype(images.PIXEL))
    with (folder / "medium.h5").open("w+b") as raw, h5py.File(raw, "w") as file:
        light = {"wavelength": microscope.wavelength, "medium_index": microscope.medium_index}
        file.attrs.update({"version": images.VERSION, "wave": "light"} | light)
        scales = images.add_scales(file, 1, dict(zip(axes, coordinates(result), strict=True)), "m")
        for name, values in (("refractive_index", index), ("q", result.q)):
            images.add_images(file, name, scales, {"units": "1"})[0] = values
    sizes: dict[str, Any] = {f"PhysicalSize{axis.upper()}": voxel / MICROMETRE for axis in axes}
    sizes |= {f"{name}Unit": "µm" for name in sizes}
    per_centimetre = 0.01 / voxel  # for readers that know plain TIFF alone
    tifffile.imwrite(
        folder / TIFF,
        index,
        ome=True,
        photometric="minisblack",
        resolution=(per_centimetre, per_centimetre),
        resolutionunit="CENTIMETER",
        metadata={"axes": axes.upper(), **sizes},
    )


def coordinates(result: Reconstruction) -> list[Float[np.ndarray, " _n"]]:
    """Of the voxels' centres along each axis, in metres."""
    return [phase.centred(n) * float(result.voxel or 0) for n in result.q.shape]
