"""A small ultrasound ring, whose scans come from the exact series."""

import numpy as np

from hpscnn.data.options import InputOptions
from hpscnn.data.synthetic.heads import with_noise
from hpscnn.eval.experiments.scenes import rigs
from hpscnn.physics.cylinders import Cylinder, Layer, scattered_field

RIG = rigs.Rig(3e4 * np.arange(1, 4), rigs.line_sources(rigs.ring(24, 0.06)), InputOptions(side=0.05, speed=1500))
PLACES = rigs.ring(24, 0.06).view(float).reshape(-1, 2)


def rod(core=0.1, q=0.1):
    return [Cylinder(0.05j, [Layer(0.3, q), Layer(0.12, core)])]


def write_scan(path, scene, delays=0.0, seed=0, **changes):
    random = np.random.default_rng(seed)
    total = (RIG.incident + scattered_field(scene, RIG.acquisition)) * np.exp(
        2j * np.pi * RIG.hertz[:, None, None] * delays
    )
    fields = {"total": with_noise(total, 0.002, random), "incident": RIG.incident}
    np.savez(path, **fields | {"frequency": RIG.hertz, "receivers": PLACES, "sources": PLACES} | changes)
    return path
