"""HPS-CNN: FYNet at the lowest frequency, then for each higher one a CNN that filters the misfit's gradient."""

from typing import ClassVar

import numpy as np
from jaxtyping import PRNGKeyArray

from hpscnn.models.inversion.antennas.posing import pose, with_weights
from hpscnn.models.inversion.antennas.survey import as_it_is
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.models.method import Block, Images, Inputs, Learned, TrainingStage
from hpscnn.models.methods.fynet import FirstGuess, first_guess_inputs, first_guess_stage
from hpscnn.models.networks.refinement import Refinement
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.operator import Needs
from hpscnn.runtime.parallel import concurrently


def misfit_gradient(measurements: Measurements, q: Images) -> Images:
    """The paper's g = DF[q]*(d − F[q]) at the one frequency of `measurements`, on q's grid.

    It is divided by the area of a pixel, so that its size does not depend on the grid.
    """
    n = q.shape[-1]

    def one(row: int) -> np.ndarray:
        survey = as_it_is(measurements.samples(np.array([row])))
        problem = pose(survey, [0], n, Unknowns(), Needs(cells=False, compact=True))
        return np.asarray(
            with_weights(problem, [float(n**2)]).linearise(np.asarray(q[row], np.float32)[None]).gradient()
        )[0]

    return np.stack(list(concurrently(one, range(len(q)))))


class HPSCNN(Learned):
    """q̂ ← q̂ + CNN(q̂, g), with g = DF[q̂]*(d − F[q̂]) from the HPS solver."""

    name: ClassVar[str] = "hps_cnn"

    @property
    def stages(self) -> tuple[TrainingStage, ...]:
        kbar, only = self.acquisition.kbar, self.architecture.frequency
        frequencies = [index if only is None else only for index in range(1, len(kbar))]
        return first_guess_stage(self), *(TrainingStage(f"refinement at kbar {kbar[f]:g}", (f,)) for f in frequencies)

    def inputs(self, stage: int, measurements: Measurements, previous: Images | None) -> Inputs:
        if previous is None:
            return first_guess_inputs(measurements, self.architecture)
        return {"images": np.stack([previous, misfit_gradient(measurements, previous)], 1)}

    def new_block(self, stage: int, key: PRNGKeyArray) -> Block:
        if stage == 0:
            return FirstGuess.untrained(self.architecture, key)
        if stage == 1:
            return Refinement.untrained([2, *[self.architecture.channels] * 3], key)
        return self.blocks[stage - 1]
