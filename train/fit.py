"""Train one block, epoch by epoch. A snapshot after each epoch lets a killed run go on as if nothing had happened."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hpscnn.models.method import Block
from hpscnn.models.weights.archive import pack, unpack
from hpscnn.runtime.cluster import is_leader
from hpscnn.runtime.errors import RunError
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.formats import check_version
from hpscnn.runtime.progress import progress
from hpscnn.train.batches import Readable, Schedule, batches
from hpscnn.train.examples import Examples
from hpscnn.train.rehearsal import first_learner, rehearsal_step
from hpscnn.train.step import Learner, add_errors, advance, one_copy, replicated, train_step

VERSION = 1

History = Float[np.ndarray, "epoch 3"]  # steps so far, mean training loss and validation error; row 0 is the start


class Snapshot(NamedTuple):
    """A stage's training after `epoch` epochs and `seconds` of work."""

    version: Int[np.ndarray, ""]
    epoch: Int[np.ndarray, ""]
    seconds: Float[np.ndarray, ""]
    history: History
    learner: Learner
    best: Block


def fit(
    block: Block,
    training: Readable,
    validation: Examples,
    schedule: Schedule,
    path: Path,
    report: Callable[[History], None],
    after_epoch: Callable[[History], None],
    began: float,
) -> tuple[Block, float]:
    """Train from `block`, or from the snapshot at `path`. `began` is when this command took up the stage.

    `report` gets the history whenever it is known, and `after_epoch` only when a new epoch has ended.
    Returns the block of the epoch with the least validation error, and the seconds that earlier commands spent.
    """
    settings, rehearsed, history = (
        schedule.settings,
        schedule.stage.rehearsed,
        np.full((schedule.epochs + 1, 3), np.nan),
    )
    learner = first_learner(block, settings, validation.target.shape[1:]) if rehearsed else Learner.of(block)
    state = Snapshot(np.array(VERSION), np.array(0), np.array(0.0), history, learner, learner.block)
    if path.exists():
        state = unpack(path.read_bytes(), state, str(path), "Delete it to train this stage from its start")
        check_version(int(state.version), VERSION, str(path))
    else:
        history[0] = 0, np.nan, _validation_error(replicated(learner.block), validation, settings.batch)
    history, best, earlier, done = state.history, state.best, float(state.seconds), int(state.epoch)
    report(history[: done + 1])

    remaining = range(done + 1, schedule.epochs + 1)
    feed = batches(
        training, (schedule.draws(e, block.symmetric and settings.augment) for e in remaining), settings.batch
    )
    learner = replicated(state.learner)
    with progress(total=schedule.steps - int(history[done, 0]), label=schedule.stage.name) as bar:
        for epoch in remaining:
            steps = schedule.steps_of(epoch)
            learner = learner._replace(loss_sum=replicated(np.zeros((), np.float32)))
            for step in steps:
                rates = np.array([schedule.rate(step), settings.weight_decay], np.float32)
                learner = advance(rehearsal_step if rehearsed else train_step, learner, next(feed), replicated(rates))
                bar.update()
            error, latest = _validation_error(learner.block, validation, settings.batch), one_copy(learner)
            history[epoch] = steps.stop, latest.loss_sum / len(steps), error
            if not np.isfinite(history[epoch]).all():
                raise RunError(
                    f"the loss of {schedule.stage.name} is not finite by step {steps.stop}. "
                    f"Run again with a --rate below {settings.rate:g} and --retrain={schedule.index + 1}"
                )
            # A rehearsal has media without end, and a few rehearsed samples are a poor judge.
            if rehearsed or error < history[:epoch, 2].min():
                best = latest.block
            if is_leader():
                seconds = np.array(earlier + time.monotonic() - began)
                with atomic_write(path) as temporary:
                    temporary.write_bytes(
                        pack(Snapshot(state.version, np.array(epoch), seconds, history, latest, best))
                    )
            report(history[: epoch + 1])
            after_epoch(history[: epoch + 1])
            bar.set_postfix_str(f"validation error {error:.2%}", refresh=False)
    return best, earlier


def _validation_error(block: Block, examples: Examples, size: int) -> float:
    in_order = np.stack([np.arange(len(examples)), np.zeros(len(examples), int)], 1)
    total = replicated(np.zeros((), np.float32))
    for batch in batches(examples, [in_order], size):
        total = advance(add_errors, total, block, batch)
    return float(one_copy(total)) / len(examples)
