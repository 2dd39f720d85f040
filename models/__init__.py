"""Reconstruction methods, one to a file, behind one call."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.models.method import Method
    from hpscnn.models.reconstruction import Reconstruction, load_method, reconstruct

answer_to(__name__)

__all__ = ["Method", "Reconstruction", "load_method", "reconstruct"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"method": ["Method"], "reconstruction": ["Reconstruction", "load_method", "reconstruct"]}
)
