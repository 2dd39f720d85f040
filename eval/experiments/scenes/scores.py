"""What is measured on a scene's result. Each function returns named numbers, of which less is better.

The scene must be on the square of the result, which `on_its_square` sees to.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import ndimage

from hpscnn.eval.imaging.quantities import completed, top_frequency
from hpscnn.models.result import Reconstruction
from hpscnn.physics.grid import axis, cell_averages
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.resolution import resolution

Scores = dict[str, float | None]  # None where there is nothing to measure, which meets no limit

RIM_CELLS = 4  # a sharp rim is blurred over about so many of the truth's cells
METALLIC = 5.0  # a loss above this counts as metal
FRESNEL_HERTZ = 4e9  # at which it does so in Institut Fresnel's scans


def on_its_square(result: Reconstruction, scene: Measurements) -> Measurements:
    """The scene on the square of the result's images, which may have grown."""
    if result.growth == 1:
        return scene
    if scene.known is None or scene.q is None:
        return scene.on_square(result.growth)
    # A known medium may go on beyond the first square, where the truth would be padded with background.
    wide = replace(scene, q=scene.q - _known(scene)).on_square(result.growth)
    return replace(wide, q=wide.q + _known(wide))


def medium_error(result: Reconstruction, scene: Measurements) -> Scores:
    return {"error": result.medium_error}


def contrast_error(result: Reconstruction, scene: Measurements) -> Scores:
    """‖q̂ − q‖/‖q‖ over the truth's cells, where q is complex with the loss. An empty image has 100%."""
    estimate, truth = _contrasts(result, scene)
    return {"error of q": float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))}


def blurred_error(metres: float | None, result: Reconstruction, scene: Measurements) -> Scores:
    """The same after a Gaussian blur of this σ. By default its width at half height is the rig's resolution."""
    estimate, truth = _contrasts(result, scene)
    if metres is None:
        sides = float(resolution(scene.acquisition, ~np.isnan(scene.d[0]))["finest_detail"] or 1) / 2.355
    else:
        sides = metres / (scene.acquisition.side or 1)
    miss, size = (
        ndimage.gaussian_filter(each, sides * len(truth), mode="constant") for each in (estimate - truth, truth)
    )
    return {"blurred error": float(np.linalg.norm(miss) / np.linalg.norm(size))} | contrast_error(result, scene)


def change_error(result: Reconstruction, scene: Measurements) -> Scores:
    """The error of the change since a known medium, relative to the true change, which has no loss."""
    if result.q_change is None or result.loss_change is None:
        return {"error of the change": None}
    assert scene.q is not None
    true = scene.q[0] - _known(scene)
    found = cell_averages(result.q_change, len(true)) + 1j * cell_averages(result.loss_change, len(true))
    return {"error of the change": float(np.linalg.norm(found - true) / np.linalg.norm(true))}


def speeds(result: Reconstruction, scene: Measurements) -> Scores:
    """The error of the speed of sound over the body: its root mean square, and its mean."""
    estimate, truth = _contrasts(result, scene)
    with np.errstate(invalid="ignore", divide="ignore"):
        miss = scene.acquisition.speed * ((1 + estimate.real) ** -0.5 - (1 + truth.real) ** -0.5)
    miss = miss[ndimage.binary_fill_holes(truth != 0)]
    return {"speed in m/s": float(np.sqrt(np.mean(miss**2))), "mean speed in m/s": float(abs(miss.mean()))}


def target(centre: complex, radius: float, true: float, result: Reconstruction, scene: Measurements) -> Scores:
    """The place of the strongest rise since a known medium, in mm, and the relative error of 1 + q around it."""
    rise, side = result.q_change, 1000.0 * (scene.acquisition.side or 1)
    if rise is None or not rise.max() > 0:
        return {"place in mm": None, "permittivity": None}
    regions, _ = ndimage.label(rise > rise.max() / 2)
    row, column = ndimage.center_of_mass(regions == regions.flat[rise.argmax()])
    place = side * (complex(column, row) / len(rise) - (0.5 + 0.5j))
    found = permittivities({"permittivity": (place, radius, true)}, result, scene)
    return {"place in mm": abs(place + 1000 * complex(*scene.acquisition.centre) - centre), **found}


def terraces(result: Reconstruction, scene: Measurements) -> Scores:
    """The error, and the share of a smooth body's inside where the image has under a quarter of the true slope."""
    estimate, truth = _contrasts(result, scene)
    inside = ndimage.distance_transform_edt(truth != 0) > RIM_CELLS
    found, true = (np.hypot(*np.gradient(image.real))[inside] for image in (estimate, truth))
    return contrast_error(result, scene) | {"terraces": float(np.mean(~(found >= true / 4)))}


def middle_permittivity(result: Reconstruction, scene: Measurements) -> Scores:
    """The relative error of the complex permittivity, averaged over the inner half of one body."""
    estimate, truth = _contrasts(result, scene)
    depth = ndimage.distance_transform_edt(truth != 0)
    found, true = (1 + image[depth > depth.max() / 2].mean() for image in (estimate, truth))
    return {"ε in its middle": float(abs(found / true - 1))} | contrast_error(result, scene)


def misfit(result: Reconstruction, scene: Measurements) -> Scores:
    return {"misfit": float(result.misfit.max())} | medium_error(result, scene)


def emptiness(result: Reconstruction, scene: Measurements) -> Scores:
    q, loss, *_ = _images(result, scene).values()
    return {"largest contrast": float(np.hypot(q, loss).max())}


def rod_middles(result: Reconstruction, scene: Measurements) -> Scores:
    """The worst relative errors of 1 + q and of the density, each averaged over the inner half of a rod."""
    assert scene.q is not None
    assert scene.density is not None
    truth = {"q": scene.q[0], "density": scene.density[0]}
    rods, count = ndimage.label(abs(truth["density"] - 1) > 1e-3)
    depths = [ndimage.distance_transform_edt(rods == rod + 1) for rod in range(count)]
    middles, images, scores = [depth > depth.max() / 2 for depth in depths], _images(result, scene), Scores()
    for name, unknown, offset in (("(c₀/c)²", "q", 1), ("density", "density", 0)):
        ratio = (offset + cell_averages(images[unknown], len(rods))) / (offset + truth[unknown])
        scores[name] = float(max(abs(ratio[middle].mean() - 1) for middle in middles))
    return scores


def beside_metal(result: Reconstruction, scene: Measurements) -> Scores:
    """The medium's error three cells or more from the metal, and the metal's outline in sides of the input's square."""
    assert scene.q is not None
    assert scene.loss is not None
    metal, images = scene.loss[0] > scene.loss[0].max() / 2, _images(result, scene)
    far = ndimage.distance_transform_edt(~metal) >= 3
    estimate = cell_averages(images["q"], len(metal)) + 1j * cell_averages(images["loss"], len(metal))
    error = np.linalg.norm((estimate - scene.q[0])[far]) / np.linalg.norm(1 + scene.q[0][far])
    true = _outline(metal, result.growth)
    assert true is not None
    place, size = _misses(_outline(images["loss"] > METALLIC, result.growth), *true)
    return {"error beside it": float(error), "its place": place, "its size": size}


def metal_outline(centre: complex | None, size: complex, result: Reconstruction, scene: Measurements) -> Scores:
    """How far the metal is from its place and its size, all as x + iy in mm. Its place may be unknown."""
    loss = _images(result, scene)["loss"] * top_frequency(scene.acquisition)[0] / FRESNEL_HERTZ
    place, extent = _misses(_outline(loss > METALLIC, 1000.0 * (scene.acquisition.side or 1)), centre or 0j, size)
    return ({} if centre is None else {"place in mm": place}) | {"size in mm": extent}


def permittivities(
    parts: dict[str, tuple[complex, float, float]], result: Reconstruction, scene: Measurements
) -> Scores:
    """The relative error of the mean permittivity over each part: a centre and radius in mm, and the true value."""
    x = 1000 * (scene.acquisition.side or 1) * axis(len(result.q))
    return {
        name: float(abs((1 + result.q[abs(x + 1j * x[:, None] - centre) < radius].mean()) / true - 1))
        for name, (centre, radius, true) in parts.items()
    }


def _known(scene: Measurements) -> Float[np.ndarray, "n n"]:
    """The known medium's q on the truth's cells."""
    assert scene.known is not None and scene.q is not None
    return scene.known.medium(scene.q.shape[-1], scene.acquisition.background_loss).q


def _images(result: Reconstruction, scene: Measurements) -> dict[str, Float[np.ndarray, "*pixel"]]:
    return completed(Medium(result.q, result.loss, result.density), scene.acquisition)


def _contrasts(
    result: Reconstruction, scene: Measurements
) -> tuple[Complex[np.ndarray, "*pixel"], Complex[np.ndarray, "*pixel"]]:
    """The estimate's and the truth's q + iℓ on the truth's cells, less the background's."""
    truth, background = scene.truth(0), scene.acquisition.background_loss
    assert truth is not None
    on_cells = partial(cell_averages, n=len(truth.q), dimensions=truth.q.ndim)
    estimate, true = (
        on_cells(images["q"]) + 1j * on_cells(images["loss"] - background)
        for images in (_images(result, scene), completed(truth, scene.acquisition))
    )
    return estimate, true


def _outline(pixels: Bool[np.ndarray, "n n"], side: float) -> tuple[complex, complex] | None:
    """The centre and the size of the box around the largest connected region."""
    regions, count = ndimage.label(pixels, np.ones((3, 3)))
    if not count:
        return None
    rows, columns = ndimage.find_objects(regions)[np.bincount(regions.ravel())[1:].argmax()]
    first, beyond = complex(columns.start, rows.start), complex(columns.stop, rows.stop)
    centre = (first + beyond - (1 + 1j)) / (2 * len(pixels)) - (0.5 + 0.5j)
    return side * centre, side * (beyond - first) / len(pixels)


def _misses(found: tuple[complex, complex] | None, centre: complex, size: complex) -> tuple[float | None, float | None]:
    if found is None:
        return None, None
    return abs(found[0] - centre), max(abs((found[1] - size).real), abs((found[1] - size).imag))
