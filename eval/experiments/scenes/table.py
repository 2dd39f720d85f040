"""The rows of the experiment: each scene with its scores and its goal."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hpscnn.data.inputs import open_input
from hpscnn.eval.experiments.scenes import bodies, catalogue, heads, saved, scores, shapes, solids
from hpscnn.eval.experiments.scenes.goals import AsGoodAs, AtMost, FewMissed, Goal, Reliable
from hpscnn.models.result import Reconstruction
from hpscnn.physics.measurements import Measurements

FRESNEL_CREDIT = (
    "The Fresnel scans were measured by Institut Fresnel, Marseille: K. Belkebir and M. Saillard, Inverse Problems 17 "
    "(2001) 1565, and J.-M. Geffrin, P. Sabouroux and C. Eyraud, Inverse Problems 21 (2005) S117."
)
BREAST_CREDIT = "The breast ring is from Alighieri1231/WaveformInversionUST on GitHub, after Rehman Ali's code."
OSMI_CREDIT = "The OSMI tank is from OpenWaverse's OSMI on GitHub."


@dataclass(frozen=True)
class Scene:
    """`measure` maps a seed to one sample. `family` names the size that counts its draws; a `file` has one."""

    title: str
    measure: Callable[[int], Measurements]
    goal: Goal
    score: Callable[[Reconstruction, Measurements], scores.Scores] = scores.medium_error
    family: str = "placements"
    shown: tuple[str, ...] = ("q",)  # in the gallery
    file: Path | None = None
    method: str = "auto"
    held_out: bool = False  # no rule or number of the inversion may be chosen by its results
    credit: str = ""  # to the makers of its file


def samples_folder() -> Path:
    """Where other groups' files are looked for. They may not be distributed with the project."""
    beside = Path(__file__).resolve().parents[4] / "shared"
    return Path(os.environ.get("HPSCNN_SAMPLES") or beside).expanduser()


def scenes() -> dict[str, Scene]:
    """Every scene by name. Those of other groups are among them only if their files are present."""
    every = _dense() | _families() | _shapes() | _bodies() | _instruments() | _saved() | _solids() | _heads()
    every |= _fresnel() | _outside()
    return {name: scene for name, scene in every.items() if scene.file is None or scene.file.is_file()}


def _error(most: float) -> AtMost:
    return AtMost({"error": most})


def _dense() -> dict[str, Scene]:
    def austria(title: str, permittivity: complex, goal: Goal, **rig: Any) -> Scene:
        shown = ("q", "loss") if permittivity.imag else ("q",)
        return Scene(title, partial(catalogue.austria, permittivity=permittivity, **rig), goal, shown=shown)

    rows = {}
    for eps, most in {1.5: 0.06, 2: 0.09, 2.5: 0.11, 3: 0.12, 4: 0.15}.items():
        rows[f"austria_{eps}"] = austria(f"Austria at 400 MHz, ε = {eps}", complex(eps), _error(most))
    rows["austria_lossy"] = austria("Austria at 400 MHz, ε = 2 + 0.5i", 2 + 0.5j, _error(0.11))
    rows["austria_10"] = austria("Austria at 400 MHz, ε = 10", 10 + 0j, Reliable())
    band = catalogue.BAND
    for eps, most in {3.5: 0.12, 6: 0.17, 10: 0.2}.items():
        rows[f"band_{eps}"] = austria(f"Austria over the band, ε = {eps}", complex(eps), _error(most), megahertz=band)
    rows["band_te"] = austria("Austria over the band in TE, ε = 2", 2 + 0j, _error(0.11), megahertz=band, wave="te")
    rows["metal"] = Scene(
        "metal beside a dielectric", catalogue.metal, AtMost(), scores.beside_metal, shown=("q", "loss")
    )
    return rows


def _families() -> dict[str, Scene]:
    def paper(title: str, most: float, lowest: int, noise: float) -> Scene:
        measure = partial(catalogue.paper_medium, lowest=lowest, noise=noise)
        return Scene(title, measure, AtMost({"error of q": most}), scores.contrast_error, "media")

    return {
        "rods": Scene("random rods and pipes up to ε = 4", catalogue.rods, Reliable(0.95, 0.8), family="rods"),
        "discs": Scene(
            "overlapping discs up to ε = 1.5", catalogue.discs, AtMost({"error": 0.017}, True), family="discs"
        ),
        "paper": paper("the paper's media, without noise", 0.001, 1, 0.0),
        "paper_in_hertz": Scene(
            "the paper's media in hertz, by newton",
            catalogue.paper_in_hertz,
            AtMost({"error of q": 0.006}),
            scores.contrast_error,
            "media",
            method="newton",
        ),
        "paper_from_3": paper("the paper's media from kbar 3 up", 0.01, 3, 0.05),
        "paper_from_4": paper("the paper's media from kbar 4 up", 0.01, 4, 0.05),
        "large_ring": Scene(
            "a large ultrasound ring",
            catalogue.large_ring,
            AtMost({"error of q": 0.09}),
            scores.contrast_error,
            "rings",
        ),
    }


def _shapes() -> dict[str, Scene]:
    pooled = FewMissed(("polygons", "letters", "textures", "trunks"))

    def drawn(title: str, shape: bodies.Shape, goal: Goal, family: str = "shapes", **material: Any) -> Scene:
        measure = partial(bodies.at_one_frequency, shape=shape, **material)
        return Scene(title, measure, goal, scores.contrast_error, family)

    textures = drawn("textures up to ε = 4", shapes.texture, replace(pooled, means={"terraces": 0.05}))
    trunks = drawn("lossy trunks up to ε = 4", shapes.trunk, pooled, tangent=0.15)
    return {
        "polygons": drawn("polygons up to ε = 4", shapes.polygons, pooled),
        "letters": drawn("letters up to ε = 4", shapes.letter, pooled),
        "textures": replace(textures, score=scores.terraces),
        "trunks": replace(trunks, shown=("q", "loss"), held_out=True),
        "boxes": drawn("thin-walled boxes up to ε = 4", shapes.box, FewMissed(), "bodies"),
        "slats": drawn("slats up to ε = 4", shapes.slats, FewMissed(), "bodies"),
        "gears": replace(drawn("gears up to ε = 4", shapes.gear, FewMissed(), "bodies"), held_out=True),
        "slabs": drawn("slabs that fill the square", shapes.slab, FewMissed(), "bodies", contrasts=(0.5, 1.0, 1.5)),
        "light": drawn("letters down to ε = 0.3", shapes.letter, FewMissed(), "bodies", contrasts=(-0.3, -0.5, -0.7)),
    }


def _bodies() -> dict[str, Scene]:
    lossy, error, middle = ("q", "loss"), scores.contrast_error, AtMost({"ε in its middle": 0.2})
    wide = AtMost({"error of q": 0.08})
    return {
        "light_in_bath": Scene("light polygons in a bath", bodies.light_in_bath, FewMissed(), error, "bodies", lossy),
        "wet": Scene("wet bodies in air", bodies.wet_body, FewMissed(), error, "bodies", lossy),
        "wet_rod": Scene(
            "a rod of ε = 20 + 6i in air", bodies.wet_rod, middle, scores.middle_permittivity, shown=lossy
        ),
        "wide_body": Scene("a weak body 35 wavelengths wide", bodies.wide_body, wide, error, "rings"),
    }


def _instruments() -> dict[str, Scene]:
    like_clean, rods = AsGoodAs("bench", 0.08), AtMost({"(c₀/c)²": 0.05, "density": 0.05})
    empty = AtMost({"largest contrast": 0.01}, note="drift")
    return {
        "bench": Scene("the bench, from a clean table", catalogue.bench, _error(0.08)),
        "cables": Scene("the bench, with cables", catalogue.cables, like_clean),
        "unknown_gain": Scene("the bench, with an unknown gain", catalogue.unknown_gain, like_clean),
        "near": Scene("the bench, with antennas at 0.6 sides", catalogue.near_ring, like_clean),
        "magnitudes": Scene("the bench, without phase", catalogue.magnitudes, _error(0.11)),
        "drift": Scene("no object, and a drift of 1%", catalogue.drift, empty, scores.emptiness),
        "boreholes": Scene("between two boreholes", catalogue.boreholes, AtMost({"misfit": 0.05}), scores.misfit),
        "bath": Scene("a lossy object in a lossy bath", catalogue.bath, _error(0.09), shown=("q", "loss")),
        "density": Scene("sound, with density", catalogue.density, rods, scores.rod_middles, shown=("q", "density")),
    }


def _saved() -> dict[str, Scene]:
    error, change, bench = scores.contrast_error, scores.change_error, AtMost({"error of q": 0.15})
    skin, speed = AtMost({"speed in m/s": 4}), AtMost({"mean speed in m/s": 8})
    wall, core = AtMost({"error of the change": 0.15}), AtMost({"error of the change": 0.4})
    return {
        "skin": Scene("a breast with skin, and misplaced transducers", saved.skin, skin, scores.speeds, "rings"),
        "traces": Scene("traces, with no water scan", saved.traces, AtMost({"error of q": 0.12}), error, "rings"),
        "wrong_speed": Scene("a speed of sound stated 3% too high", saved.wrong_speed, speed, scores.speeds),
        "wall": Scene("the bench, behind a known wall", saved.behind_wall, wall, change),
        "ellipse": Scene("the bench, inside an ellipse of antennas", saved.in_ellipse, bench, error),
        "two_ports": Scene("the bench, from two-port files", saved.two_ports, bench, error),
        "water": Scene("the bench, in water", saved.in_water, bench, error),
        "core": Scene("a small core since an earlier image", saved.new_core, core, change),
    }


def _solids() -> dict[str, Scene]:
    def cluster(title: str, name: str, read: Callable, most: float) -> Scene:
        path, goal = samples_folder() / "volumes" / name, AtMost({"blurred error": most}, trusted=True)
        score = partial(scores.blurred_error, 3e-3)
        return Scene(title, partial(read, path), goal, score, file=path, credit=solids.CLUSTER_CREDIT)

    goal, score = AtMost({"blurred error": 0.12}, trusted=True), partial(scores.blurred_error, None)
    return {
        "sphere": Scene("3D: a layered sphere, by microwaves", solids.by_microwaves, goal, score),
        "sphere_by_sound": Scene("3D: a layered sphere, by sound", solids.by_sound, goal, score),
        "two_spheres": cluster("3D: two spheres in air", "two_spheres.npz", solids.two_spheres, 0.07),
        "helmet": cluster("3D: two lumps under a helmet", "helmet.npz", solids.helmet, 0.09),
    }


def _heads() -> dict[str, Scene]:
    clean = AtMost({"blurred error": 0.25, "above the brightest tissue": 0.1, "beyond two σ": 0.1}, trusted=True)
    found = AtMost({"the bleed": 0.25, "elsewhere": 0.25}, trusted=True)
    brain = AtMost({"brain in m/s": 10, "bleed in m/s": 15, "beyond two σ": 0.1}, trusted=True, note="delay")
    return {
        "head": Scene("a healthy head, by microwaves", heads.healthy, clean, heads.tissue_scores),
        "bleed": Scene("a bleed since a baseline, by microwaves", heads.bleed, found, heads.bleed_scores),
        "skull": Scene("a bleed behind a CT skull, by ultrasound", heads.behind_the_skull, brain, heads.brain_scores),
    }


def _outside() -> dict[str, Scene]:
    def scan(title: str, name: str, read: Callable, goal: Goal, score: Callable, credit: str) -> Scene:
        path = samples_folder() / "outside" / name
        return Scene(title, partial(read, path), goal, score, file=path, credit=credit)

    breast, tank = AtMost({"speed in m/s": 2}, trusted=True), AtMost({"place in mm": 4, "permittivity": 0.15})
    target = partial(scores.target, 30 + 30j, 5.0, 60 / 20)  # over the inner half of its radius
    return {
        "breast_ring": scan(
            "WaveformInversionUST: a breast", "breast_ring.mat", saved.breast_ring, breast, scores.speeds, BREAST_CREDIT
        ),
        "osmi": scan("OSMI: a target in a known disc", "osmi.mat", saved.osmi, tank, target, OSMI_CREDIT),
    }


def _fresnel() -> dict[str, Scene]:
    """Places are in mm. The files' descriptions give them only roughly, so they are those of earlier fits."""

    def scan(title: str, name: str, goal: Goal, score: Callable, shown: str = "q", **options: Any) -> Scene:
        path = samples_folder() / "fresnel" / name

        def measure(seed: int) -> Measurements:
            return open_input(path, **options).read([0])

        return Scene(f"Fresnel: {title}", measure, goal, score, shown=(shown,), file=path, credit=FRESNEL_CREDIT)

    rod = partial(scores.permittivities, {"rod": (1 + 26j, 9.0, 3.0)})
    foam = partial(scores.permittivities, {"rod": (-54 + 0j, 9.0, 3.0), "foam": (0j, 33.0, 1.45)})
    bar, u = partial(scores.metal_outline, -4 - 6j, 12.7 + 24.5j), partial(scores.metal_outline, None, 80 + 50j)
    both, placed = AtMost({"rod": 0.15, "foam": 0.15}), AtMost({"place in mm": 5, "size in mm": 6})
    trusted = AtMost({"rod": 0.15}, trusted=True)
    return {
        "fresnel_rod": scan("a rod, from 4 and 8 GHz", "dielTM_dec8f.txt", trusted, rod, frequencies=[4e9, 8e9]),
        "fresnel_foam": scan("foam and rod", "FoamDielExtTM.exp", both, foam),
        "fresnel_foam_te": scan("foam and rod in TE", "FoamDielExtTE.txt", both, foam),
        "fresnel_bar": scan("a metal bar", "rectTM_cent.txt", placed, bar, "loss"),
        "fresnel_bar_te": scan("a metal bar in TE", "rectTE_8f.txt", AtMost(), bar, "loss"),
        "fresnel_u": scan("a metal U", "uTM_shaped.txt", AtMost(), u, "loss"),
    }
