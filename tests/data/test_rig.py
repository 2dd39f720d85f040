import numpy as np
import pytest

from hpscnn.data.options import InputOptions
from hpscnn.data.rig import read_rig
from hpscnn.runtime.errors import InputError

RIG = """# café bench
side = 0.16
frequencies = [400e6, 1e9]
time_sign = "plus"
gap = 30.0

[receivers]
ring = { count = 3, radius = 2.0, first_angle = 90.0, step = -45.0 }
[sources]
positions = [[0.2, 0.0], [0.0, -0.3]]

[arrays]
scattered = "Es"
axes = ["source", "receiver", "frequency"]
scale = [1000.0, 2.0]
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (RIG, "utf-8"),
        (RIG.replace("\n", "\r\n"), "utf-8-sig"),
        (RIG.replace("\n", "\r\n"), "utf-16"),
        (RIG, "cp1252"),
        (RIG.replace("400e6", "400000000").replace(".0", "").replace("count = 3", "count = 3.0"), "utf-8"),
        (RIG.replace('"plus"', "“Plus”").replace("-", "−").replace("0.16", '"0.16"'), "utf-8"),
        (f"```toml\n{RIG}```", "utf-8"),
    ],
    ids=["plain", "windows", "utf-16", "code page", "integers", "word processor", "pasted"],
)
def test_rig_means_what_it_says_however_it_was_saved(text, encoding, rig_file):
    rig = read_rig(rig_file(text, encoding))
    assert rig.keys == {"side": 0.16, "frequencies": (4e8, 1e9), "time_sign": "plus"} and rig.gap == 30
    np.testing.assert_allclose(np.degrees(rig.layout.receiver_angles), [90, 45, 0], atol=1e-12)
    np.testing.assert_allclose([np.degrees(rig.layout.source_angles), rig.layout.source_radii], [[0, 270], [0.2, 0.3]])
    assert rig.arrays.scale.tolist() == [1000 + 2j]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("side", "sides", "unknown key 'sides'. Did you mean side?"),
        ("time_sign", "TimeSign", "Did you mean time_sign?"),
        ("radius", "raduis", r"'raduis' in \[receivers\] ring. Did you mean radius?"),
        ("[receivers]", "[recievers]", "Did you mean receivers?"),
        ('"frequency"]', '"freq"]', "Did you mean frequency?"),
        ('"frequency"]', '"source"]', "source occurs twice"),
        ("scale = [1000.0, 2.0]", "speed = 1480", "Move it above"),
        ("[sources]", "[antennas]", r"Give \[receivers\] and \[sources\]"),
        ("count = 3, ", "", "count is missing"),
        ("count = 3", "count = 2.5", "whole number"),
        ("count = 3", "count = 1e12", "whole number from 1 to 4096"),
        ("count = 3", "count = true", "whole number"),
        ("radius = 2.0", "radius = -2", "radius = -2 is out of range"),
        ("ring = { count = 3, radius = 2.0,", "plane_waves = { count = 3,", r"only \[sources\]"),
        ("[0.0, -0.3]", "[0.0, -0.3, 1]", "entry 2"),
        ("[0.0, -0.3]", "[0.0, nan]", "entry 2"),
        ("[1000.0, 2.0]", "[0, 0]", "scale is 0"),
        ("0.16", "0,16", "line 2: not TOML"),
        ("0.16", '"16 cm"', "side = 16 cm is not a number"),
        ('"plus"', "plus", "line 4: .* words in quotes"),
        ("gap = 30.0", r'incident = "C:\data\empty.mat"', "line 5: .*single quotes"),
        ("gap = 30.0", "speed = 1e8\npermittivity = 9", "both describe"),
        ("[1000.0, 2.0]\n", "[1000.0,", "line 15: not TOML"),
    ],
)
def test_bad_rig_is_refused_with_its_place(old, new, cause, rig_file):
    with pytest.raises(InputError, match=f"rig.toml.*{cause}"):
        read_rig(rig_file(RIG.replace(old, new)))


def test_flags_override_keys_and_paths_start_beside_the_rig(rig_file, tmp_path):
    rig = read_rig(rig_file('side = 1\npermittivity = 4\nwave = "te"\nincident = "empty.csv"'))
    expected = {"side": 2, "speed": 1e8, "wave": "te", "incident": str(tmp_path / "empty.csv")}
    assert rig.under(InputOptions(side=2, speed=1e8)).given == expected
    with pytest.raises(InputError, match=r"absent\.toml: no such file"):
        read_rig(tmp_path / "absent.toml")


@pytest.mark.parametrize("quotes", ['""', "''", "“”", "„“", "‘’"])
def test_file_name_keeps_its_own_quotes_dashes_and_blanks(quotes, rig_file, tmp_path):
    name = "Anna’s “empty” scan – 3\xa0May #2.csv"
    rig = read_rig(rig_file(f"incident = {quotes[0]}{name}{quotes[1]}  # it’s new\nreference_centre = [−1,\xa00]"))
    assert rig.keys == {"incident": str(tmp_path / name), "reference_centre": (-1, 0)}


def test_file_in_the_working_directory_is_not_taken_for_one_beside_the_rig(tmp_path, monkeypatch, read):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/rig.toml").write_text('incident = "empty.npz"')
    monkeypatch.chdir(tmp_path)
    for name in ("object.npz", "empty.npz"):
        np.savez(name, total=np.full((1, 4, 4), 1j), kbar=[1.0])
    with pytest.raises(InputError, match=r"rig\.toml: incident names lab/empty\.npz: no such file"):
        read("object.npz", rig="lab/rig.toml")
