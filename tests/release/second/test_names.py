"""Every name and flag stays, every argument keeps its name and its place, and no new one is required."""

import dataclasses
import inspect
import pkgutil
import re
import runpy
import sys

import pytest

PHYSICS = "rig side frequencies wave speed permittivity conductivity attenuation"
INPUT = f"{PHYSICS} split time_sign incident calibration reference reference_radius reference_material "
INPUT += "reference_density reference_centre"
BOUNDS = "unknowns q_min q_max"
CHOICES = f"fast n samples noise frequency model_error {BOUNDS}"
SETTINGS = "train validation first_guess noise contrast kbar receivers sources data_grid solver seed grid channels "
SETTINGS += "angles fourier_modes polar_channels frequency steps epochs batch rate final_rate weight_decay augment"


def optional(names):
    return " ".join(f"{name}=" for name in names.split())


CALLS = {
    "hpscnn.reconstruct": f"input method= model= * {optional(CHOICES)} {optional(INPUT)}",
    "physics.HPS": "kbar n= antennas= * wave= background_loss= levels= p= contrast=",
    "physics.LippmannSchwinger": "kbar n= antennas= * wave= background_loss= method= tolerance= max_products= grid= "
    "contrast=",
    **{
        f"physics.{solver}.{method}": arguments
        for solver in ("HPS", "LippmannSchwinger")
        for method, arguments in {
            "__call__": "self q density=",
            "derivative": "self q dq density= d_density=",
            "adjoint": "self q residual density=",
            "contrast": "self q density",
            "scatter": "self contrast",
        }.items()
    },
    "physics.Acquisition": "kbar antennas= side= model_error= wave= speed= background_loss= top_kbar= magnitudes= "
    "calibration=",
    "physics.Measurements": "d acquisition q= loss= density= incident= gains= notes=",
    "physics.Measurements.truth": "self sample",
    "data.convert_input": f"input output * {optional(INPUT)}",
    "data.generate_dataset": "output * train validation test kbar= contrast= n= seed= antennas= gap= solver= media= "
    + optional(PHYSICS),
    "data.inspect_input": f"input output= * sample= {optional(INPUT)}",
    "data.open_input": f"path * {optional(INPUT)}",
    "data.write_examples": "output= only=",
    "models.Method.check": "self acquisition",
    "models.Method.estimate": "self survey",
    "models.Reconstruction": "q estimates misfit noise outliers doubt seconds error loss= density= method= unknowns= "
    "calibration= notes= medium_error= gains=",
    "models.load_method": f"name= model= like= * {optional(BOUNDS)}",
    "models.reconstruct": f"measurements method= n= * {optional(BOUNDS)}",
    "train.train_model": f"method= preset= k= data= run= retrain= * media= compare= {optional(PHYSICS)}",
    "eval.reconstruct_input": f"input output method= model= * {optional(CHOICES)} {optional(INPUT)}",
    "eval.run_experiment": "name preset= methods= output= dry_run= * scenes= placements= rods= discs= media= rings=",
}
ATTRIBUTES = {
    "hpscnn": "__version__ data eval models physics reconstruct runtime train",
    "physics.Acquisition": "tones hertz matches to_plain from_plain",
    "physics.Antennas": "ring shape places nearest reach are_ports matches",
}
FLAGS = {
    "eval.reconstruct": f"input output method model {CHOICES} {INPUT}",
    "data.inspect": f"input output sample {INPUT}",
    "data.convert": f"input output {INPUT}",
    "data.generate": "output train validation test kbar media contrast n seed solver receivers receiver_angles sources "
    f"source_angles receiver_radius source_radius aperture gap {PHYSICS}",
    "data.examples": "output only",
    "train.stage": f"method preset k data media run retrain compare {PHYSICS} {SETTINGS}",
    "eval.experiment": "name preset methods output dry_run scenes",
    "eval.benchmark": "sections output",
}
SCENES = "austria_1.5 austria_2 austria_2.5 austria_3 austria_4 austria_lossy austria_10 band_3.5 band_6 band_10 "
SCENES += "band_te metal rods discs paper paper_from_3 paper_from_4 large_ring bench cables unknown_gain near "
SCENES += "magnitudes drift boreholes bath density"


@pytest.mark.parametrize("call", CALLS)
def test_call_takes_the_arguments_of_the_release(call):
    signature, words = inspect.signature(pkgutil.resolve_name(call)), CALLS[call].split()
    names = [word.rstrip("=") for word in words if word != "*"]
    placed = names[: words.index("*")] if "*" in words else names
    assert signature.bind_partial(*placed).arguments == dict(zip(placed, placed, strict=True))
    signature.bind(**dict.fromkeys(names))
    signature.bind(**dict.fromkeys(word for word in words if word.isidentifier()))


@pytest.mark.parametrize("owner", ATTRIBUTES)
def test_attributes_stay(owner):
    found = pkgutil.resolve_name(owner)
    fields = [field.name for field in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
    assert set(ATTRIBUTES[owner].split()) <= {*dir(found), *vars(found), *fields}


@pytest.mark.parametrize("module", FLAGS)
def test_command_has_the_flags_of_the_release(module, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [module, "--help"])
    runpy.run_module(module, run_name="__main__")
    listed = re.findall(r"^  --(?:\[no\])?(\w+)", capsys.readouterr().out, re.MULTILINE)
    assert {*FLAGS[module].split(), "devices", "coordinator", "processes", "process_index"} <= set(listed)


def test_scenes_keep_their_names(python_m, capsys):
    python_m("eval.experiment", name="scenes", scenes=SCENES.replace(" ", ","), output="out", dry_run=True)
    assert set(re.findall(r"scenes/([\w.]+)/", capsys.readouterr().out)) == set(SCENES.split())
