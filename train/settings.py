"""Everything that decides what a training run produces, and the presets. Each setting is also a flag."""

import math
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from hpscnn.physics.solver_names import REFERENCE_SOLVER, SOLVERS, check_solver
from hpscnn.runtime.errors import InputError

TEST_SEEDS = 1000  # test data are drawn with this seed and higher ones, so training never meets them
COMPARED = 16  # validation samples on which a trained model meets `newton`
SCHEDULE = ("steps", "epochs", "batch", "rate", "final_rate", "weight_decay", "augment")  # may differ between stages


def _setting(default: Any, kind: type, text: str, least: float = 0, above: bool = False) -> Any:
    """A field with its flag's help. `kind` is that of its values, which are at least `least`, or `above` it."""
    return field(default=default, metadata={"kind": kind, "help": text, "least": least, "above": above})


@dataclass(frozen=True)
class Settings:
    """What a training run is asked for. The defaults are the paper's; `settings_for` gives a preset's."""

    # A new field goes at the end, with a default that does what was done without it. See `as_stored`.

    # The data
    train: int = _setting(1000, int, "Training potentials: the first so many of the dataset.", 1)
    validation: int = _setting(1000, int, "Validation potentials, on which the best epoch is chosen.", 1)
    first_guess: int = _setting(0, int, "Potentials simulated for the first guess alone; with 0 it shares the others.")
    noise: tuple[float, ...] = _setting((0.0,), float, "Noise levels σ, which the samples take in turn.")
    contrast: tuple[float, ...] = _setting(
        (2.0,), float, "Contrasts, which simulated samples take in turn.", above=True
    )
    kbar: tuple[float, ...] = _setting(tuple(map(float, range(1, 11))), float, "Frequencies to simulate.", above=True)
    receivers: int = _setting(192, int, "Receivers to simulate.", 1)
    sources: int = _setting(192, int, "Plane waves to simulate.", 1)
    data_grid: int = _setting(192, int, "Pixels along each side of a simulated potential.", 8)
    solver: str = _setting(REFERENCE_SOLVER, str, f"What simulates the data: {' or '.join(SOLVERS)}.")
    seed: int = _setting(0, int, f"Seed of the data, the weights and the batches; below {TEST_SEEDS}.")

    # The networks
    grid: int = _setting(192, int, "Pixels along each side of the networks' images.", 8)
    channels: int = _setting(36, int, "Channels of a refinement block.", 1)
    angles: int = _setting(192, int, "Angles of the polar grid; an even number.", 8)
    fourier_modes: int = _setting(40, int, "Fourier modes of FYNet's periodic convolutions.", 1)
    polar_channels: int = _setting(24, int, "Channels of FYNet, and of the CNNs of MFISNet and WBENet.", 1)
    frequency: float | None = _setting(None, float, "Give every block only the data at this kbar.", above=True)

    # The schedule
    steps: int | None = _setting(None, int, "Steps for a refinement block; other stages take multiples.", 1)
    epochs: int | None = _setting(300, int, "Epochs for every stage, in place of --steps.", 1)
    batch: int = _setting(16, int, "Samples in a step, over all devices together.", 1)
    rate: float = _setting(3e-4, float, "The highest learning rate.", above=True)
    final_rate: float = _setting(1e-5, float, "The learning rate at the end of the cosine.")
    weight_decay: float = _setting(1e-3, float, "AdamW's weight decay.")
    augment: bool = _setting(False, bool, "Turn and mirror the samples of refinement blocks.")

    # newton_cnn
    passes: int = _setting(0, int, "The most passes of newton_cnn's network. Validation chooses how many are made.")
    solved: int = _setting(0, int, "newton_cnn simulates only so many of the training media; with 0, all.")

    # hps_cnn, and its subclasses
    end_to_end: int = _setting(0, int, "Steps of a last stage that tunes all blocks together, through the solver.")

    @property
    def simulated(self) -> int:
        """The training media that the solver meets."""
        return min(self.train, self.solved or self.train)


ALWAYS_STORED = 24  # the fields up to `augment`


def as_stored(settings: Settings) -> dict[str, Any]:
    """The settings as runs and receipts record them.

    A later field is left out while it has its default, so that what was stored before it existed still matches.
    """
    values = {setting: getattr(settings, setting.name) for setting in fields(settings)}
    return {
        setting.name: value
        for place, (setting, value) in enumerate(values.items())
        if place < ALWAYS_STORED or value != setting.default
    }


_QUICK = Settings(solver="hps", data_grid=96, grid=64, angles=48, fourier_modes=12, epochs=None, batch=4, augment=True)

PRESETS = {
    "smoke": replace(_QUICK, train=48, validation=8, first_guess=256, grid=48, channels=16, steps=200, rate=2e-3),
    "study": replace(_QUICK, train=256, validation=16, channels=16, polar_channels=16, steps=650, rate=3e-3),
    "cpu": replace(_QUICK, train=320, validation=32, first_guess=3000, steps=1500, rate=1.5e-3),
    "paper": Settings(),
}
PRESETS["hour"] = PRESETS["cpu"]
# The paper's number of media and no others, with networks that two cores can train.
PRESETS["fair"] = replace(PRESETS["study"], train=1000, validation=32, channels=24, steps=1250, rate=2e-3)

# The two lists' lengths share no factor, so every contrast meets every noise level.
_MIXED = {
    "contrast": (2.0, 0.5, 2.5, 1.0, 2.0, 3.0, 1.5, 2.0, 0.7, 2.2, 1.8),
    "noise": (0.0, 0.1, 0.0, 0.5, 0.0, 1.0, 0.03, 0.25),
}
_MFISNET_STUDY = {"angles": 64, "steps": 425}

# Where a method departs from a preset: (preset, method) → settings.
ADJUSTMENTS: dict[tuple[str, str], dict[str, Any]] = {
    ("cpu", "newton_cnn"): {**_MIXED, "train": 440, "validation": 44, "grid": 80, "channels": 32, "steps": 5000},
    ("smoke", "newton_cnn"): {**_MIXED, "train": 32, "grid": 64},
    ("paper", "newton_cnn"): _MIXED,
    # Under `study`, steps are set so that every method trains for about as long.
    ("study", "fynet"): {"steps": 5000},
    ("study", "newton_cnn"): {"steps": 2000},
    ("study", "mfisnet"): _MFISNET_STUDY,
    ("study", "mfisnet_unsmoothed"): _MFISNET_STUDY,
    ("study", "wbenet"): {"steps": 900},
    ("fair", "hps_cnn"): {"end_to_end": 100},
    ("fair", "fynet"): {"steps": 5000},
    ("fair", "mfisnet"): _MFISNET_STUDY | {"rate": 3e-3},
    ("fair", "mfisnet_unsmoothed"): _MFISNET_STUDY | {"rate": 3e-3},
    ("paper", "wbenet"): {"rate": 1e-5, "final_rate": 1e-7},
}

# A scan's noise is a few percent of ‖d‖, which is about a third of that as σ.
_CELLS = {"noise": (0.015, 0.005, 0.025, 0.015, 0.01, 0.05, 0.02), "grid": 64, "data_grid": 64, "first_guess": 0}
FOR_CELLS: dict[str, dict[str, Any]] = {
    "smoke": {"train": 32, "channels": 8},
    "study": {"channels": 16, "steps": 2000, "rate": 2e-3},
    "cpu": {"train": 480, "validation": 32, "channels": 16, "steps": 3000, "rate": 2e-3},
    "paper": {"validation": 100, "channels": 32, "rate": 1e-3, "augment": True},
}
# What `newton_cnn` is trained with. The tables above are for the runs that were begun with its stored designs.
_PASSES = {
    "first_guess": 0,
    "batch": 4,
    "rate": 3e-3,
    "weight_decay": 0.01,
    "augment": True,
    "channels": 32,
    "passes": 12,
}
FOR_PASSES: dict[str, dict[str, Any]] = {
    "smoke": {"train": 32, "solved": 32, "validation": 8, "channels": 8, "steps": 200, "passes": 4},
    "study": {"train": 256, "solved": 32, "validation": 8, "steps": 2000},
    "fair": {"train": 1000, "solved": 32, "validation": 8, "steps": 2000},
    "cpu": {"train": 8000, "solved": 32, "validation": 8, "steps": 4000},
    "hour": {"train": 20_000, "solved": 32, "validation": 8, "steps": 7000, "passes": 16},
    "paper": {"train": 100_000, "solved": 512, "validation": 100, "steps": 100_000, "batch": 16, "channels": 64},
}


def settings_for(method: str, preset: str, **overrides: Any) -> Settings:
    """A preset's settings for a method, with some replaced. An override of None changes nothing."""
    return _settings(preset, ADJUSTMENTS.get((preset, method), {}), overrides)


def settings_for_cells(preset: str, **overrides: Any) -> Settings:
    """The same for networks that correct `newton`'s image of cells."""
    return _settings(preset, {**_CELLS, **FOR_CELLS.get(preset, {})}, overrides)


def settings_for_passes(preset: str, smooth: bool, **overrides: Any) -> Settings:
    """The same for `newton_cnn`. Rich data of `smooth` media get the paper's contrasts and noise, and a finer grid."""
    data = {"data_grid": 96} | ({} if preset in ("study", "fair") else _MIXED) if smooth else _CELLS
    settings = _settings(preset, {**data, **_PASSES, **FOR_PASSES.get(preset, {})}, overrides)
    if not settings.passes:
        raise InputError("--passes must be at least 1")
    return settings


def _settings(preset: str, adjustments: dict[str, Any], overrides: dict[str, Any]) -> Settings:
    if preset not in PRESETS:
        raise InputError(f"there is no preset {preset!r}. Choose one of {', '.join(PRESETS)}")
    given = {name: value for name, value in overrides.items() if value is not None}
    if "steps" in given and "epochs" in given:
        raise InputError("--steps and --epochs both set the length of training. Give one of them")
    settings = _changed(_changed(PRESETS[preset], adjustments), given)
    if settings.seed >= TEST_SEEDS:
        raise InputError(f"--seed must be below {TEST_SEEDS}: the higher seeds are kept for test data")
    if settings.angles % 2:
        raise InputError(f"--angles must be even, not {settings.angles}")
    check_solver(settings.solver)
    if len(set(settings.kbar)) < len(settings.kbar):
        raise InputError(f"--kbar names a frequency twice: {list(settings.kbar)}")
    return replace(settings, kbar=tuple(sorted(settings.kbar)))


def _changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    known = {setting.name: setting for setting in fields(Settings)}
    values: dict[str, Any] = {"steps": None, "epochs": None} if changes.keys() & {"steps", "epochs"} else {}
    for name, value in changes.items():
        if name not in known:
            raise InputError(f"there is no setting {name!r}. The settings are {', '.join(known)}")
        rules = known[name].metadata
        if isinstance(known[name].default, tuple):
            several = [value] if isinstance(value, Real | str) else list(value)
            values[name] = tuple(_checked(name, each, **rules) for each in several or [None])
        else:
            values[name] = _checked(name, value, **rules)
    return replace(settings, **values)


def _checked(name: str, value: Any, kind: type, least: float, above: bool, help: str) -> Any:
    """The value as a plain Python one, or an error that says what is allowed."""
    if kind in (str, bool):
        if isinstance(value, kind):
            return value
        raise InputError(f"--{name} must be a {kind.__name__}, not {value!r}")
    if isinstance(value, Integral if kind is int else Real):
        number = kind(value)
        if math.isfinite(number) and (number > least if above else number >= least):
            return number
    wanted = f"a {'whole ' if kind is int else ''}number {'above' if above else 'of at least'} {least}"
    raise InputError(f"--{name} must be {wanted}, not {value!r}")
