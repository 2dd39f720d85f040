"""Users' scripts, as they were written against the third release (e0008d2), and the files that it stored.

third_names.json lists its public names, their arguments, its flags and its rig keys. third.tar.xz holds:

| scan.npz, pipe.toml | scans of a rod in a known pipe, through cables and with 1% of noise, and their rig |
| converted/, pipe.npz | the release's dataset and .npz of that scan, both of version 3. The .npz has the truth |
| image/ | its reconstruction on a 32 grid |
| views.npz, volume/ | exact holograms of a sphere, and their reconstruction |
| ring.toml, finished/ | a rig, and a run of `newton_cnn` on drawn cylinders, whose model works in passes |
"""

import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Work in a folder that holds those files."""
    with tarfile.open(Path(__file__).parents[2] / "fixtures/release/third.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path
