"""The four walks of the manual, followed word for word in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpscnn.data.synthetic.examples import ANALYSER_RIG, CONTAINER_RIG, HEAD_RIG, MATLAB_RIG, RING_RIG

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / "docs/own-rig.md").read_text(), re.MULTILINE | re.DOTALL)


def test_page_shows_the_rig_files_that_the_examples_have():
    assert [text for kind, text in BLOCKS if kind == "toml"] == [ANALYSER_RIG, RING_RIG, CONTAINER_RIG, MATLAB_RIG]
    assert HEAD_RIG in (ROOT / "docs/tissue.md").read_text()


@pytest.mark.slow
def test_walks_recover_their_scenes(tmp_path):
    place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "check": True}
    for kind, text in BLOCKS:
        if kind == "sh":
            subprocess.run(["sh", "-ec", re.sub("(?m)^hpscnn", f"'{sys.executable}' -m hpscnn", text)], **place)

    def value(run, name, x, y):
        """The mean around a point, which is given in sides."""
        with h5py.File(tmp_path / run / "medium.h5") as file:
            image = file[name][0]
        row, column = (round((offset + 0.5) * len(image)) for offset in (y, x))
        return np.mean(image[row - 4 : row + 5, column - 4 : column + 5])

    assert value("examples/analyser/runs/analyser", "permittivity", 0.2, 0.18) == pytest.approx(2.6, rel=0.1)
    assert value("runs/ultrasound", "sound_speed", 0.27, -0.24) == pytest.approx(1580, abs=15)
    assert value("runs/container", "permittivity", 0.16, -0.1) == pytest.approx(2.4, rel=0.15)
    assert value("runs/matlab", "permittivity", 0.06, -0.04) == pytest.approx(34, rel=0.15)
