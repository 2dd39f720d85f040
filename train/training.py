"""Train a learned method stage by stage. Like `make`, it produces what is missing and skips what is finished."""

import os
import shlex
import time
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from hpscnn.data.options import PHYSICS, InputOptions
from hpscnn.models.inversion.antennas.survey import unmodelled
from hpscnn.models.inversion.plan.opening import RICH
from hpscnn.models.inversion.plan.search import COARSE
from hpscnn.models.inversion.plan.smooth import OPENING
from hpscnn.models.inversion.shape import has_jumps
from hpscnn.models.method import Architecture, Block, Learned
from hpscnn.models.methods.hps_cnn import HPSCNN
from hpscnn.models.methods.newton_cnn import NewtonCNN
from hpscnn.models.table import is_ours, learned_method
from hpscnn.physics.hps.set_up import work_grid
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.classes import place_of
from hpscnn.runtime.cluster import barrier, is_leader
from hpscnn.runtime.devices import check_own_gpus
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.progress import say
from hpscnn.runtime.scope import own_call
from hpscnn.train.batches import Schedule
from hpscnn.train.comparison import print_comparison
from hpscnn.train.curves import Callback, Watcher, watching
from hpscnn.train.examples import Rows, mean_error, stage_estimates, stage_examples
from hpscnn.train.fit import fit
from hpscnn.train.initial import initial_blocks, sizes_of
from hpscnn.train.metrics import plot_metrics, record_metrics
from hpscnn.train.rehearsal import Practice
from hpscnn.train.run import Run
from hpscnn.train.settings import (
    COMPARED,
    SCHEDULE,
    Settings,
    as_stored,
    settings_for,
    settings_for_cells,
    settings_for_passes,
)
from hpscnn.train.splits import SHAPING, TrainingData

# Where the waves are long, solves cost little, and the same time buys so many times more.
CHEAPER = {"cpu": {"solved": 6, "validation": 6}, "hour": {"solved": 6, "validation": 6, "steps": 3}}
SURVEYED, RAREST = 128, 0.1  # media, and the share of them that makes a kind of its own
FINEST = 96  # pixels a side, up to which a network takes the media's own
PICTURED = 4  # validation media that TensorBoard shows
PLOT_AFTER = 20.0  # seconds; the plot is redrawn after a stage this long, and after the last


@own_call()
def train_model(
    method: str | type[Learned] = "hps_cnn",
    preset: str = "smoke",
    k: int | None = None,
    data: str | os.PathLike[str] | None = None,
    run: str | os.PathLike[str] | None = None,
    retrain: int | None = None,
    *,
    rig: str | os.PathLike[str] | None = None,
    media: str | os.PathLike[str] = "paper",
    compare: int = COMPARED,
    init: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    **overrides: Any,
) -> Learned:
    """Train every stage that needs no frequency above the k-th, or all, and return the run's model.

    `data` is a dataset with train and validation splits. Without it the run simulates its own, of `media` ("paper",
    "cylinders" or a file) as the `rig` file sees them. `run` defaults to runs/METHOD_PRESET. `retrain` discards that
    stage, counted from 1, and all later ones. At the end, the model's error is printed beside `newton`'s on `compare`
    validation samples.

    `method` may be a class of your own, or "mine.py:Mine". `init` is a run or a shipped model whose weights start each
    stage. After each epoch, `callback` gets a flat dict: stage, epoch, step, train_loss and validation_error.
    `overrides` replace values of the preset, which `Settings` lists, or describe the physics as in `generate_dataset`.
    """
    # A file that a Path names may be called "paper".
    media = media if isinstance(media, str) else os.path.join(".", media)
    check_own_gpus()
    data, run, rig, init = (None if path is None else os.fspath(path) for path in (data, run, rig, init))
    if "://" in str(run):
        raise InputError(f"--run={run} must be a directory on a file system. Only --data can be a URL")
    if compare < 0:
        raise InputError(f"--compare must be a number of samples, or 0 for no comparison; not {compare}")
    overrides = {name: value for name, value in (overrides | {"rig": rig}).items() if value is not None}
    physics = InputOptions(**{name: overrides.pop(name) for name in PHYSICS if name in overrides}).given
    kind = learned_method(method)
    method, overrides = kind.name, (sizes_of(init) if init else {}) | overrides
    settings = settings_for(method, preset, **overrides)
    if settings.end_to_end and not issubclass(kind, HPSCNN):
        raise InputError(f"--end_to_end is for hps_cnn and its subclasses, and not for {method}. Leave it out")
    flags = {"method": method if is_ours(kind) else place_of(kind), "preset": preset, "data": data, "init": init}
    flags |= {"media": None if media == "paper" else media} | physics
    flags |= {name: getattr(settings, name) for name in overrides}
    store = Run(Path(run or f"runs/{method}_{preset}").expanduser(), _command(flags))
    choose = partial(TrainingData.choose, directory=store.directory, data=data, media=media, physics=physics)
    unknowns, design = tuple[str, ...](), store.design if kind is NewtonCNN else None
    if design != "passes" and (unused := sorted(overrides.keys() & {"passes", "solved"})):
        raise InputError(f"--{unused[0]} is for a new run of newton_cnn. Leave it out")
    if design in ("passes", "cells"):
        look = choose(settings_for_cells(preset, **overrides), set(overrides) - SHAPING)
        unknowns = look.unknowns
        settings = (
            _for_passes(preset, look, overrides) if design == "passes" else settings_for_cells(preset, **overrides)
        )
    dataset = choose(settings, set(overrides))
    if dataset.simulation.gap and not kind.allows_gaps:
        raise InputError(f"{method} needs every entry of d, and {rig} has a gap. Use --method=newton_cnn")
    model = kind.untrained(dataset.acquisition, _architecture(dataset.settings, dataset.acquisition, unknowns))
    if design == "passes" and RAREST < _with_jumps(model, dataset, SURVEYED).mean() < 1 - RAREST:
        model = kind.untrained(dataset.acquisition, replace(model.architecture, two_kinds=True))
    wanted = _wanted_stages(model, k)
    if retrain is not None and not 1 <= retrain <= wanted:
        raise InputError(f"--retrain={retrain} must name one of the stages to train: 1 to {wanted}")

    initial, origin = initial_blocks(init, model) if init else ((), None)
    if not is_ours(kind):  # a hook that returns the wrong shape should not wait for the first stage to end
        _check_blocks(model)
    with exclusive(store.directory):
        named: dict[str, Any] = {"method": method} | ({"unknowns": list(unknowns)} if unknowns else {})
        named |= {"kinds": 2} if model.architecture.two_kinds else {}
        named |= {"init": origin} if origin else {}
        model = store.resume(model, named | dataset.identity | as_stored(dataset.settings), retrain)
        if model.blocks:
            say(f"{store.directory} already has {len(model.blocks)} of {len(model.stages)} stages")
        while len(model.blocks) < wanted:
            with watching(store.directory / "tensorboard", len(model.blocks) + 1, callback) as watcher:
                model, record = _train_stage(model, dataset, store, initial, watcher)
            if is_leader() and (len(model.blocks) == wanted or record["seconds"] > PLOT_AFTER):
                plot_metrics(store.metrics, store.plot, [stage.name for stage in model.stages])
            store.commit(model, record)
        if compare and is_leader():
            print_comparison(model, dataset, store, compare)
        barrier("trained")
    own = "" if is_ours(kind) else f" --method={shlex.quote(place_of(kind))}"
    say(f"Trained. Use it with: hpscnn reconstruct --model={shlex.quote(str(store.directory))}{own}")
    return model


def _for_passes(preset: str, look: TrainingData, overrides: dict[str, Any]) -> Settings:
    """The network works on the media's own grid, unless that is far finer than the waves."""
    acquisition, supply = look.acquisition, look.simulation.supply
    rich = len(acquisition.kbar) >= OPENING and np.prod(acquisition.antennas.shape) >= RICH
    drawn = supply is not None and supply.count is None
    smooth = bool(rich and not unmodelled(acquisition) and (supply is None or supply.identity == "paper"))
    settings = settings_for_passes(preset, smooth, **overrides)
    for name, times in CHEAPER.get(preset, {}).items():
        if acquisition.kbar[-1] <= COARSE and name not in overrides and (usual := getattr(settings, name)):
            settings = replace(settings, **{name: times * usual})
    n = settings.data_grid if drawn or "data_grid" in overrides else look.grid
    finest = max(FINEST, work_grid(float(acquisition.kbar[-1])))
    return (
        settings
        if "grid" in overrides
        else replace(settings, grid=max(n, 8) if n <= finest else work_grid(float(acquisition.kbar[-1])))
    )


def _check_blocks(model: Learned) -> None:
    """Build each block's shapes, which runs the hooks of a user's method without computing anything."""
    for stage in range(min(len(model.stages), 2)):
        model = model.with_block(eqx.filter_eval_shape(model.new_block, stage, jax.random.key(0)))


def _train_stage(
    model: Learned, dataset: TrainingData, store: Run, initial: Sequence[Block], watcher: Watcher
) -> tuple[Learned, dict[str, Any]]:
    """Add the next block. Also returns the record of its training, whose seconds leave out the simulation of data."""
    index, settings = len(model.blocks), dataset.settings
    stage, splits = model.stages[index], dataset.splits
    splits = (splits[1],) * 2 if stage.validated else splits
    teacher = dataset.first_guess_split(stage) if stage.first_guess and settings.first_guess else splits[0]
    say(f"Stage {index + 1} of {len(model.stages)}: {stage.name}")
    began = time.monotonic()
    training, validation = (stage_examples(model, index, split, store.folder) for split in (teacher, splits[1]))

    first = np.arange(min(len(training), stage.calibration))
    earlier = 0.0
    if index < len(initial) and not stage.tuning:
        block = initial[index]  # with its scales, without which its weights mean something else
    else:
        block = model.new_block(index, jax.random.fold_in(jax.random.key(settings.seed), index))
        block = block.calibrated(training.read_inputs(first), training.target.read(first))
    if stage.effort:
        lessons: Any = training
        if stage.rehearsed:
            kept = np.arange(settings.train)
            if stage.jumps is not None:
                kept = kept[_with_jumps(model, dataset, settings.train) == stage.jumps]
            lessons = Practice(
                lambda rows: _objects(model, dataset, kept[rows]), len(kept), training.read_inputs(first)
            )
        schedule, report = Schedule(settings, stage, index, len(lessons)), partial(record_metrics, store.metrics, index)
        block, earlier = fit(
            block, lessons, validation, schedule, store.snapshot(index), report, watcher.after_epoch, began
        )
    model = model.with_block(jax.device_get(block))

    errors = {}
    for split in splits:
        targets = stage_examples(model, index, split, store.folder).target
        estimates = stage_estimates(model, index, split, store.folder)
        errors[f"{split.name}_error"] = mean_error(estimates, targets)
    shown = np.arange(min(len(validation), PICTURED))
    watcher.after_stage(errors["validation_error"], estimates.read(shown), targets.read(shown))
    seconds = round(earlier + time.monotonic() - began, 2)
    listed = ", ".join(f"{name.removesuffix('_error')} {error:.2%}" for name, error in errors.items())
    say(f"  error{' in rehearsal' * stage.rehearsed}: {listed}; {seconds:.0f} s")
    return model, {"seconds": seconds, **errors, "schedule": {name: getattr(settings, name) for name in SCHEDULE}}


def _objects(model: Any, dataset: TrainingData, rows: Rows) -> Float[np.ndarray, "sample unknown n n"]:
    return model.objects(*dataset.media(rows))


def _with_jumps(model: Learned, dataset: TrainingData, most: int) -> Bool[np.ndarray, " sample"]:
    """Which of the first training media have jumps on the networks' grid."""
    rows = np.arange(min(most, dataset.settings.train))
    shares = np.array_split(rows, -(-len(rows) // SURVEYED))
    return np.array([has_jumps(each) for share in shares for each in _objects(model, dataset, share)])


def _architecture(settings: Settings, acquisition: Acquisition, unknowns: tuple[str, ...]) -> Architecture:
    sizes = {size.name: getattr(settings, size.name) for size in fields(Architecture) if hasattr(settings, size.name)}
    if settings.frequency is not None:
        found = np.isclose(acquisition.kbar, settings.frequency, rtol=1e-4)
        if not found.any():
            listed = ", ".join(f"{kbar:g}" for kbar in acquisition.kbar)
            raise InputError(f"--frequency={settings.frequency:g} is not in the data. Choose one of {listed}")
        sizes["frequency"] = int(found.argmax())
    return Architecture(**sizes | {"end_to_end": settings.end_to_end > 0}, unknowns=unknowns)


def _wanted_stages(model: Learned, k: int | None) -> int:
    stages, frequencies = model.stages, len(model.acquisition.kbar)
    if k is None:
        return len(stages)
    least = max(stages[0].frequencies) + 1
    if not least <= k <= frequencies:
        raise InputError(
            f"--k={k} must be from {least} to {frequencies}: the data have {frequencies} frequencies, "
            f"and the first stage of {model.name} needs number {least}"
        )
    return len(list(takewhile(lambda stage: max(stage.frequencies) < k, stages)))


def _command(flags: dict[str, Any]) -> str:
    spelled = {name: ",".join(map(str, value)) if isinstance(value, tuple) else value for name, value in flags.items()}
    return shlex.join(["python", "-m", "train.stage", *(f"--{n}={v}" for n, v in spelled.items() if v is not None)])
