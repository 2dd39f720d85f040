"""Staged training: one block after another, each on what the blocks before it make of the data."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.train.settings import Settings, settings_for
    from hpscnn.train.training import train_model

answer_to(__name__)

__all__ = ["Settings", "settings_for", "train_model"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings", "settings_for"], "training": ["train_model"]}
)
