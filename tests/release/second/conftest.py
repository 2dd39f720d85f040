"""Users' scripts, as they were written against the second release (f17ddba), and the files that it stored.

lab.tar.xz holds:

| object.npz, empty.npz, bath.toml | a lab's scans of a lossy rod in a lossy bath, with 1% of noise, and their rig |
| converted/, bath.npz | the release's dataset and .npz of that scan, both of version 2. The .npz has the truth |
| image/ | its reconstruction on a 32 grid |
| ring.toml, media.npy | another lab's rig and media |
| finished/, killed/ | runs of `newton_cnn` on those, whose models are of cells. One was killed in its last stage |

Results are held to the truth, or loosely to the release's, so that the inversion may improve.
"""

import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Work in a folder that holds those files."""
    with tarfile.open(Path(__file__).parents[2] / "fixtures/release/lab.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path
