"""How large the experiments are under each preset. The networks' sizes and schedules are in train/settings.py."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

from hpscnn.runtime.errors import InputError
from hpscnn.train.settings import Settings, settings_for

SET_BY_EXPERIMENTS = ("noise", "contrast", "frequency", "first_guess")


@dataclass(frozen=True)
class Sizes:
    """What the experiments vary, and on how many potentials they score it."""

    test: int  # test potentials
    test_grid: int  # on which they are simulated and scored
    seen: int  # training potentials that give the train error
    train_sizes: tuple[int, ...]
    noise_levels: tuple[float, ...]
    contrasts: tuple[float, ...]
    contrast_test: int  # test potentials at each contrast
    aperture_test: int
    apertures: tuple[float, ...] = (360, 270, 180, 135, 90)


_TENTHS = tuple(tenth / 10 for tenth in range(11))
_CONTRASTS = (0.5, 1, 1.5, 1.9, 2, 2.1, 2.5, 3)

SIZES = {
    "smoke": Sizes(4, 96, 4, (12, 48), (0, 0.5), (1.5, 2, 2.5), 2, 2),
    "study": Sizes(16, 192, 16, (32, 96, 256), (0, 0.1, 0.5), (1, 1.5, 2, 2.5, 3), 4, 4),
    "fair": Sizes(256, 192, 32, (100, 300, 1000), (0, 0.1, 0.5), (1, 1.5, 2, 2.5, 3), 32, 4),
    "paper": Sizes(1000, 192, 1000, (100, 300, 1000, 3000, 10000), _TENTHS, _CONTRASTS, 1000, 1000),
}


@dataclass(frozen=True)
class Protocol:
    """A preset, with the training settings that depart from it, and the directory of its jobs."""

    preset: str
    sizes: Sizes
    directory: Path
    overrides: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def settings(self) -> Settings:
        """Those of the paper's method. They decide the data that all methods share."""
        return settings_for("hps_cnn", self.preset, **self.overrides)


def protocol_for(preset: str, output: str | Path | None, **overrides: Any) -> Protocol:
    """A preset's protocol. `overrides` replace fields of `Sizes` or of the training `Settings`."""
    check_preset(preset, SIZES, "experiments")
    directory = folder_for(preset, output)
    if fixed := [name for name in SET_BY_EXPERIMENTS if name in overrides]:
        raise InputError(f"the experiments set {fixed[0]} themselves. Leave it out")
    own = {size.name: _checked(size.name, overrides.pop(size.name)) for size in fields(Sizes) if size.name in overrides}
    settings_for("hps_cnn", preset, **overrides)  # refuses bad ones before anything is written
    return Protocol(preset, replace(SIZES[preset], **own), directory, overrides)


def check_preset(preset: str, presets: Collection[str], experiment: str) -> None:
    """Refuse a preset that an experiment does not have."""
    if preset not in presets:
        raise InputError(f"there is no preset {preset!r} for {experiment}. Choose one of {', '.join(presets)}")


def folder_for(preset: str, output: str | Path | None) -> Path:
    """Where a preset's experiments keep their jobs."""
    if output is not None and (not str(output) or "://" in str(output)):
        raise InputError(f"--output={output} must name a directory on a file system")
    return Path(output or f"runs/experiments/{preset}").expanduser()


def check_size(name: str, value: Any) -> int:
    """A count that the user gave."""
    if type(value) is int and value > 0:
        return value
    raise InputError(f"{name} must be a whole number above 0, not {value!r}")


def _checked(name: str, value: Any) -> Any:
    if isinstance(getattr(SIZES["smoke"], name), int):
        return check_size(name, value)
    if isinstance(value, list | tuple) and value and all(isinstance(each, Real) for each in value):
        return tuple(dict.fromkeys(value))
    raise InputError(f"{name} must be a list of numbers, not {value!r}")
