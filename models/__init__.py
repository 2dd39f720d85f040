"""Reconstruction methods, one to a file, behind one call."""

from typing import TYPE_CHECKING

from runtime.packages import check_shapes, lazy_names

if TYPE_CHECKING:
    from models.method import Method
    from models.reconstruction import Reconstruction, load_method, reconstruct

check_shapes(__name__)

__all__ = ["Method", "Reconstruction", "load_method", "reconstruct"]
__getattr__ = lazy_names(
    __name__,
    {
        "Method": "models.method",
        **dict.fromkeys(["Reconstruction", "load_method", "reconstruct"], "models.reconstruction"),
    },
)
