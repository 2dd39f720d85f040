"""Every argument keeps its name and its place, and no new one is required."""

import inspect
import pkgutil

import pytest

CALLS = {
    "physics.HPS": "kbar n= antennas= * levels= p= contrast=",
    "physics.LippmannSchwinger": "kbar n= antennas= * method= tolerance= max_products= grid=",
    "physics.HPS.derivative": "self q dq",
    "physics.HPS.adjoint": "self q residual",
    "physics.Antennas": "receiver_angles receiver_radii source_angles source_radii=",
    "physics.Antennas.ring": "receivers= sources= receiver_radius= source_radius=",
    "physics.Acquisition": "kbar antennas= side= model_error=",
    "physics.Measurements": "d acquisition q=",
    "data.Noisy": "source sigma seed",
    "data.Source.read": "self samples frequencies=",
    "data.arrange_antennas": "receivers= sources= * receiver_radius= source_radius= aperture=",
    "data.convert_input": "input output * split= side= speed= time_sign=",
    "data.generate_dataset": "output * train validation test kbar= contrast= n= seed= antennas= gap= solver=",
    "data.open_input": "path * split= side= speed= time_sign=",
    "data.open_split": "location split",
    "data.potential": "rng n= contrast=",
    "data.write_npz": "path measurements",
    "data.write_table": "path measurements speed=",
    "models.Reconstruction": "q estimates misfit noise outliers doubt seconds error",
    "models.load_method": "name= model= like=",
    "models.reconstruct": "measurements method= n=",
    "train.Settings": "train= validation= first_guess= noise= contrast= kbar= receivers= sources= data_grid= solver= "
    "seed= grid= channels= angles= fourier_modes= polar_channels= frequency= steps= epochs= batch= rate= final_rate= "
    "weight_decay= augment=",
    "train.settings_for": "method preset * steps=",
    "train.train_model": "method= preset= k= data= run= retrain= * steps=",
    "eval.reconstruct_input": "input output method= model= * fast= n= split= samples= noise= frequency= side= speed= "
    "time_sign= model_error=",
    "eval.run_benchmark": "sections= output=",
    "eval.run_experiment": "name preset= methods= output= dry_run= * kbar=",
}


@pytest.mark.parametrize("call", CALLS)
def test_call_takes_the_arguments_of_the_release(call):
    signature, words = inspect.signature(pkgutil.resolve_name(call)), CALLS[call].split()
    names = [word.rstrip("=") for word in words if word != "*"]
    placed = names[: words.index("*")] if "*" in words else names
    assert signature.bind_partial(*placed).arguments == dict(zip(placed, placed, strict=True))
    signature.bind(**dict.fromkeys(names))
    signature.bind(**dict.fromkeys(word for word in words if word.isidentifier()))
