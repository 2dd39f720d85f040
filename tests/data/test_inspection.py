"""`hpscnn inspect`, on the manual's examples."""

import json
import subprocess
import sys

import numpy as np
import pytest

from hpscnn.data import inspect_input, write_examples
from hpscnn.data.inspection.text import describe
from hpscnn.runtime.errors import InputError


def test_analysers_example_shows_its_rig_and_its_noise(tmp_path):
    rig, with_object, empty = write_examples(tmp_path, ["analyser"])
    facts = inspect_input(with_object, tmp_path / "out", rig=rig, incident=empty)
    assert (facts["calibration"], facts["coverage"]) == ("antenna", [15 / 16] * 8)
    assert facts["receivers"] == {"count": 16, "radii": [1.2, 1.2], "widest_gap": pytest.approx(22.5)}
    assert facts["reciprocity_error"][-1] == pytest.approx(0.02, rel=0.2)  # two scans of 1% each, in two directions
    assert json.loads((tmp_path / "out/inspection.json").read_text()) == facts
    assert (tmp_path / "out/inspection.png").read_bytes().startswith(b"\x89PNG")
    assert all(words in describe(facts) for words in ("6 GHz", "16 antennas at 0.18 m", "reciprocity", "of the sweep"))
    assert facts["faults"] == [] and facts["model_error"] == 0.01 and "model error  1.0%" in describe(facts)


def test_a_fault_of_the_data_is_printed_and_stored(tmp_path):
    np.savez(tmp_path / "scan.npz", d=np.full((1, 8, 1), 0.25j), kbar=[1])
    facts = inspect_input(tmp_path / "scan.npz", tmp_path)
    (fault,) = json.loads((tmp_path / "inspection.json").read_text())["faults"]
    assert "one source" in fault and f"fault: {fault}" in describe(facts)


def test_plane_waves_have_no_reciprocity_error_and_a_sample_must_exist(tmp_path):
    np.savez(tmp_path / "scan.npz", d=np.full((1, 3, 2), 0.25j), kbar=[1])
    facts = inspect_input(tmp_path / "scan.npz")
    assert facts["reciprocity_error"] == [None] and facts["strength"] == [pytest.approx(0.25)]
    assert "2 plane waves" in describe(facts)
    with pytest.raises(InputError, match="no sample 1"):
        inspect_input(tmp_path / "scan.npz", sample=1)


def test_examples_never_overwrite_a_file(tmp_path):
    rig, scan = write_examples(tmp_path, ["matlab"])
    rig.write_text("# mine\n" + rig.read_text())
    scan.unlink()
    write_examples(tmp_path, ["matlab"])
    assert rig.read_text().startswith("# mine") and inspect_input(scan, rig=rig)["background_loss"] > 0.1


def test_flags_import_nothing_heavy_and_a_table_no_other_formats_library(tmp_path):
    (tmp_path / "a.csv").write_text("f,xs,ys,xr,yr,re,im\n1e9,1,0,-1,0,1,1\n")
    code = f"""import sys, hpscnn.data.options
assert not {{"numpy", "jax"}} & set(sys.modules)
hpscnn.data.open_input({str(tmp_path / "a.csv")!r})
assert not {{"h5py", "tensorstore", "skrf", "scipy.io", "matplotlib"}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)
