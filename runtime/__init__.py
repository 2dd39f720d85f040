"""Process concerns: errors, flags, devices, the compile cache, progress and the `hpscnn` launcher."""

from hpscnn.runtime.errors import InputError, RunError
from hpscnn.short_names import answer_to

answer_to(__name__)

__all__ = ["InputError", "RunError"]
