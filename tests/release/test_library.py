import dataclasses
import json

import jax
import numpy as np
import pytest

import data
import eval
import models
import physics
import runtime


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_acquisition_keeps_its_defaults_and_its_stored_form(scene):
    paper = physics.Acquisition(np.arange(1.0, 11))
    assert (paper.side, paper.model_error, paper.antennas.shape, paper.antennas.nearest) == (
        None,
        0.01,
        (192, 192),
        100,
    )
    assert paper.antennas == data.arrange_antennas() and paper.antennas.source_radii is None
    plain = {"side": 0.2, "model_error": 0.4, "kbar": [1.0], "receiver_angles": [0.0, 1.0]}
    plain |= {"receiver_radii": [2.0, 2.0], "source_angles": [0.5], "source_radii": None}
    stored = physics.Acquisition.from_plain(plain)
    assert stored.to_plain().items() >= plain.items() and stored.matches(stored) and not stored.matches(paper)
    assert stored.antennas.matches(physics.Antennas(np.array([0.0, 1]), np.array([2.0, 2]), np.array([0.5])))
    assert len(scene.samples(np.array([0, 0]))) == 2
    assert scene.frequencies(np.array([1])).acquisition.kbar.tolist() == [2]
    assert dataclasses.replace(scene, q=None).q is None


def test_solvers_take_their_options_and_agree(scene):
    antennas, q = scene.acquisition.antennas, scene.q[0]
    for forward in (
        physics.HPS(kbar=1, n=32, antennas=antennas, levels=1, p=16, contrast=1),
        physics.LippmannSchwinger(1, 32, antennas, method="bicgstab", tolerance=1e-5, max_products=500, grid=48),
    ):
        assert forward.n == 32 and distance(forward(q), scene.d[0, 0]) < 5e-3


@pytest.mark.parametrize("solver", [physics.HPS, physics.LippmannSchwinger])
def test_solver_is_differentiated_under_the_users_jit(solver, scene):
    forward, d, q = solver(1, 32, scene.acquisition.antennas), scene.d[0, 0], 0.9 * scene.q[0]
    gradient = jax.jit(jax.grad(lambda q: (abs(forward(q) - d) ** 2).sum() / 2))(q)
    assert distance(forward.adjoint(q, forward(q) - d), gradient) < 1e-3
    assert distance(forward.derivative(q, q), (forward(1.05 * q) - forward(0.95 * q)) / 0.1) < 1e-2


def test_result_has_its_attributes_and_a_users_method_builds_on_newton(scene):
    class Positive(models.Method):
        name = "positive"

        def estimates(self, measurements):
            estimates = models.load_method("newton").estimates(measurements)
            return [*estimates, np.maximum(estimates[-1], 0)]

    (result,) = models.reconstruct(scene, "newton", n=32)
    assert isinstance(result, models.Reconstruction) and result.trusted and result.doubt is None
    assert result.error == pytest.approx(distance(result.q, scene.q[0]), rel=1e-3) and result.error < 0.05
    assert result.misfit.shape == result.noise.shape == (2,) and result.estimates.ndim == 3
    assert result.outliers == 0 and result.seconds >= 0
    (clipped,) = models.reconstruct(scene, Positive().hurried(), n=32)
    assert clipped.estimates[-1].min() >= 0 and clipped.error < 0.05 and clipped.trusted


def test_users_method_with_fields_of_its_own_is_judged(scene):
    class Guess(models.Method):
        name = "guess"
        image: np.ndarray

        def estimates(self, measurements):
            return [np.repeat(self.image, len(measurements), 0)]

    right, wrong = (models.reconstruct(scene, method=Guess(factor * scene.q), n=32)[0] for factor in (1, 2))
    assert right.trusted and right.error < 1e-5
    assert not wrong.trusted and isinstance(wrong.doubt, str) and wrong.error == pytest.approx(1, rel=1e-4)


def test_methods_keep_their_names(scene):
    for name in ("newton_cnn", "newton", "hps_cnn", "reclin", "reclin_original", "fbp"):
        method = models.load_method(name)
        assert isinstance(method, models.Method) and method.name == method.hurried().name == name
    assert models.load_method(name="auto", model=None, like=scene).name == "newton"
    for name in ("fynet", "mfisnet", "mfisnet_unsmoothed", "wbenet"):
        with pytest.raises(runtime.InputError, match="train"):
            models.load_method(name)
    assert issubclass(runtime.InputError, ValueError) and issubclass(runtime.RunError, RuntimeError)


def test_files_are_written_read_and_converted(scene, tmp_path):
    data.write_npz(tmp_path / "scan.npz", scene)
    source = data.open_input(tmp_path / "scan.npz", time_sign="plus")
    assert isinstance(source, data.Source) and len(source) == 1
    assert distance(source.read([0], [1]).d, scene.d[:, 1:].conj()) < 1e-6

    data.write_table(tmp_path / "scan.csv", scene, speed=1480)
    units = {"side": 1, "speed": 1480, "time_sign": "minus"}
    assert data.open_input(tmp_path / "scan.csv", **units).acquisition.matches(scene.acquisition)
    assert data.convert_input(tmp_path / "scan.csv", tmp_path / "set", split="train", **units) == 1
    assert distance(data.open_split(str(tmp_path / "set"), "train").read([0]).d, scene.d) < 1e-6


def test_users_source_takes_noise(scene):
    class Own:
        acquisition = scene.acquisition

        def __len__(self):
            return 1

        def read(self, samples, frequencies=None):
            return scene.samples(np.array(samples))

    noisy = data.Noisy(Own(), sigma=0.1, seed=0)
    assert isinstance(Own(), data.Source) and noisy.level(0) == 0.1
    once, twice = (distance(each.read([0]).d, scene.d) for each in (noisy, data.Noisy(Own(), 0.2, 0)))
    assert once > 0.05 and twice == pytest.approx(2 * once, rel=1e-3)


def test_a_seed_draws_the_same_potential():
    q = data.potential(np.random.default_rng(0), n=32, contrast=1.5)
    assert (q.max(), q.mean(), q[16, 12]) == pytest.approx((1.5789472, 0.45634717, 1.1501158), rel=1e-5)


def test_dataset_is_generated_and_its_report_keeps_its_keys(tmp_path):
    antennas = data.arrange_antennas(16, 12, receiver_radius=2.2, source_radius=2, aperture=360)
    recipe = {"kbar": [1], "contrast": 0.5, "n": 32, "seed": 3, "antennas": antennas, "gap": 20, "solver": "hps"}
    assert data.generate_dataset(tmp_path / "set", train=2, validation=0, test=0, **recipe) == 2
    options = {"fast": True, "n": 24, "split": "train", "samples": 1, "noise": 0.01, "model_error": 0.2}
    report = eval.reconstruct_input(tmp_path / "set", tmp_path / "out", "newton", None, **options)
    assert report == json.loads((tmp_path / "out/report.json").read_text())
    assert (report["version"], report["method"], report["kbar"], report["model_error"]) == (1, "newton", [1], 0.2)
    assert report.keys() >= {"input", "side", "unit", "resolution", "compile_seconds", "mean_error", "outliers"}
    (sample,) = report["samples"]
    assert sample.keys() >= {"seconds", "misfit", "trusted", "error", "reason", "outliers"}
    assert len(sample["misfit_by_frequency"]) == len(sample["noise_by_frequency"]) == 1
    assert np.load(tmp_path / "out/q.npy").shape == (1, 24, 24) and (tmp_path / "out/figure.png").is_file()


def test_experiment_and_benchmark_take_their_arguments(tmp_path):
    outcome = eval.run_experiment("contrast", "smoke", ["fbp"], tmp_path, True, kbar=[1], contrasts=[1, 2])
    assert outcome.jobs and not any(outcome.jobs.values()) and outcome.records == [] and "fbp" in outcome.text
    assert eval.run_benchmark(sections=[], output=tmp_path / "figures.json") == []
    with pytest.raises(runtime.InputError, match="'nothing'"):  # the first unknown one
        eval.run_benchmark(["gradient", "simulation", "reconstruction", "command", "scaling", "memory", "nothing"])
