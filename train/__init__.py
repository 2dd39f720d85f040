"""Staged training: one block after another, each on what the blocks before it make of the data."""

from typing import TYPE_CHECKING

from runtime.packages import check_shapes, lazy_names

if TYPE_CHECKING:
    from train.settings import Settings, settings_for
    from train.training import train_model

check_shapes(__name__)

__all__ = ["Settings", "settings_for", "train_model"]
__getattr__ = lazy_names(
    __name__, {"Settings": "train.settings", "settings_for": "train.settings", "train_model": "train.training"}
)
