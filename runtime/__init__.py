"""Process concerns: errors, flags, devices, the compile cache, progress and the `hpscnn` launcher."""

from runtime.errors import InputError, RunError
from runtime.packages import check_shapes

check_shapes(__name__)

__all__ = ["InputError", "RunError"]
