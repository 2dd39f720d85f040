import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import data
import models
import train


def read(path):
    return json.loads(Path(path).read_text())


def test_generate_takes_every_flag(python_m):
    sizes = {
        "train": 1,
        "validation": 1,
        "test": 0,
        "kbar": 1,
        "contrast": "0.5,1",
        "n": 32,
        "seed": 2,
        "solver": "hps",
    }
    ring = {"receivers": 16, "sources": 12, "receiver_radius": 2.2, "source_radius": 2, "aperture": 180, "gap": 20}
    python_m("data.generate", output="arc", **sizes, **ring, devices=jax.local_device_count(), processes=1)
    sample = data.open_split("arc", "train").read([0])
    assert sample.acquisition.antennas.matches(
        data.arrange_antennas(16, 12, receiver_radius=2.2, source_radius=2, aperture=180)
    )
    assert sample.q.max() == pytest.approx(0.5, rel=0.2) and np.isnan(sample.d).any()
    python_m("data.generate", output="few", **sizes, receiver_angles="0,90", source_angles="180")
    antennas = data.open_split("few", "validation").acquisition.antennas
    assert np.degrees([*antennas.receiver_angles, *antennas.source_angles]) == pytest.approx([0, 90, 180])


def test_convert_and_reconstruct_take_every_flag(python_m, scene):
    data.write_table("scan.csv", scene, speed=1480)
    units = {"input": "scan.csv", "side": 1, "speed": 1480, "time_sign": "minus"}
    python_m("data.convert", output="set", split="validation", **units)
    assert data.open_split("set", "validation").acquisition.matches(scene.acquisition)
    python_m("eval.reconstruct", output="out", method="newton", fast=True, n=32, model_error=0.1, **units)
    assert np.linalg.norm(np.load("out/q.npy") - scene.q) < 0.1 * np.linalg.norm(scene.q)
    assert (read("out/report.json")["unit"], read("out/report.json")["model_error"]) == ("m", 0.1)
    python_m("eval.reconstruct", input="set", output="out", method="fbp", frequency=2, split="validation", n=16)
    assert read("out/report.json")["method"] == "fbp"


def test_train_takes_every_flag_and_reconstruct_its_model(python_m):
    settings = {"train": 7, "validation": 3, "first_guess": 0, "noise": 0.1, "contrast": 1, "kbar": 1, "receivers": 16}
    settings |= {"sources": 16, "data_grid": 16, "solver": "hps", "seed": 1, "grid": 16, "channels": 3, "angles": 16}
    settings |= {"fourier_modes": 4, "polar_channels": 3, "frequency": 1, "batch": 3, "rate": 0.01}
    settings |= {"final_rate": 0.001, "weight_decay": 0.01, "augment": False}
    python_m("train.stage", method="fynet", preset="smoke", k=1, steps=2, **settings)
    expected = train.settings_for("fynet", "smoke", steps=2, **settings)
    assert isinstance(expected, train.Settings) and expected.noise == (0.1,)
    stored = read("runs/fynet_smoke/settings.json")
    assert all(np.all(np.equal(stored[name], getattr(expected, name))) for name in settings)
    python_m("train.stage", method="fynet", data="runs/fynet_smoke/data", run="again", retrain=1, epochs=1, **settings)
    assert models.load_method(model="again").name == "fynet"
    chosen = {"split": "train", "samples": 1, "noise": 0.1}
    python_m("eval.reconstruct", input="runs/fynet_smoke/data", output="out", model="again", **chosen)
    assert np.load("out/q.npy").shape == (1, 192, 192) and read("out/report.json")["method"] == "fynet"


@pytest.mark.parametrize(
    "name", ["comparison", "sample_efficiency", "noise", "contrast", "ablation", "stages", "aperture"]
)
def test_experiment_takes_every_flag(python_m, capsys, name):
    method = "newton" if name == "aperture" else "hps_cnn"
    python_m("eval.experiment", name=name, preset="study", methods=method, output="out", dry_run=True)
    assert f"{name}: 0 of" in capsys.readouterr().out


def test_benchmark_takes_every_flag(python_m):
    python_m("eval.benchmark", sections="", output="figures.json")
    assert read("figures.json").keys() >= {"version", "hardware", "rows"}


def test_real_process_knows_the_flags_of_a_cluster_and_the_status_of_bad_input():
    flags = ["--coordinator=127.0.0.1:7300", "--processes=2", "--process_index=2", "--devices=1"]
    command = [sys.executable, "-m", "train.stage", *flags]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith("error: --process_index=2 must be below")
