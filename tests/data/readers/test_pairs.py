import shutil
from itertools import combinations, permutations

import numpy as np
import pytest

from hpscnn.runtime.errors import InputError

S = np.random.default_rng(0).uniform(-1, 1, (2, 4, 4, 2)) @ [1, 1j]
RIG = "side = 0.1\ncalibration = 'none'\n[antennas]\nring = { count = 4, radius = 0.2 }"


def save(folder, s, pairs, name="run7_p{}-{}.s2p", first=1, back=1):
    folder.mkdir()
    (folder / "._run7_p1-2.s2p").write_bytes(b"\0\5")
    for i, j in pairs:
        rows = [
            [hertz, 0.3, 0, *np.array([one[j, i], back * one[i, j]]).view(float), 0.3, 0]
            for hertz, one in enumerate(s, 1)
        ]
        np.savetxt(folder / name.format(i + first, j + first), rows, header="GHz S RI R 50")
    return folder


@pytest.fixture
def options(tmp_path, rig_file):
    return {"rig": rig_file(RIG), "incident": save(tmp_path / "empty", 0 * S + 2j, combinations(range(4), 2))}


@pytest.mark.parametrize(
    ("pairs", "form"),
    [
        (combinations, {}),
        (combinations, {"name": "{:02}_{:02}.S2P", "first": 0}),
        (permutations, {"back": 0}),
        (permutations, {"back": 2}),
    ],
)
def test_folder_is_one_scan(pairs, form, options, read, tmp_path):
    found = read(save(tmp_path / "object", S, pairs(range(4), 2), **form), **options)
    np.testing.assert_allclose(found.d[0], np.where(np.eye(4), np.nan, (S - 2j).conj()), rtol=1e-5)


@pytest.mark.parametrize(
    ("copy", "cause"),
    [
        ("again_1_2.s2p", "again_1_2.s2p and run7_p1-2.s2p are two files for one pair"),
        ("run7_p2-1.s2p", "two files for one pair"),
        ("run7_p2-5.s2p", "p2-5.s2p: its name has a port beyond the 4 antennas"),
        ("thru.s2p", "thru.s2p: its name does not give two ports"),
    ],
)
def test_stray_file_is_refused(copy, cause, options, read, tmp_path):
    folder = save(tmp_path / "object", S, combinations(range(4), 2))
    shutil.copy(folder / "run7_p1-2.s2p", folder / copy)
    with pytest.raises(InputError, match=cause):
        read(folder, **options)
