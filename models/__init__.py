"""Reconstruction methods, one to a file, behind one call."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.models.choice import load_method
    from hpscnn.models.inversion.priors.edges import Smoothness, TotalVariation
    from hpscnn.models.inversion.priors.interface import Prior
    from hpscnn.models.inversion.priors.local import Quadratic
    from hpscnn.models.inversion.public import Problem, descend, gauss_newton_step
    from hpscnn.models.inversion.starts.interface import Guess, Start
    from hpscnn.models.method import Block, Learned, Method, TrainingStage
    from hpscnn.models.methods.hps_cnn import HPSCNN
    from hpscnn.models.methods.newton import Newton
    from hpscnn.models.reconstruction import reconstruct
    from hpscnn.models.result import Reconstruction
    from hpscnn.models.weights.checkpoint import save_model

answer_to(__name__)

__all__ = [
    "HPSCNN",
    "Block",
    "Guess",
    "Learned",
    "Method",
    "Newton",
    "Prior",
    "Problem",
    "Quadratic",
    "Reconstruction",
    "Smoothness",
    "Start",
    "TotalVariation",
    "TrainingStage",
    "descend",
    "gauss_newton_step",
    "load_method",
    "reconstruct",
    "save_model",
]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "inversion.priors.edges": ["Smoothness", "TotalVariation"],
        "inversion.priors.interface": ["Prior"],
        "inversion.priors.local": ["Quadratic"],
        "inversion.public": ["Problem", "descend", "gauss_newton_step"],
        "inversion.starts.interface": ["Guess", "Start"],
        "method": ["Block", "Learned", "Method", "TrainingStage"],
        "methods.hps_cnn": ["HPSCNN"],
        "weights.checkpoint": ["save_model"],
        "methods.newton": ["Newton"],
        "choice": ["load_method"],
        "reconstruction": ["reconstruct"],
        "result": ["Reconstruction"],
    },
)
