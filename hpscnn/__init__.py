"""Wave imaging in JAX: recover a 2D medium from the waves that it scatters.

    import hpscnn

    (result,) = hpscnn.reconstruct("scan.npz")

The packages are the project's top-level folders. Each is linked into this one, and imported under this name.
"""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.sources import Sources

if TYPE_CHECKING:
    from hpscnn import data, eval, models, physics, runtime, train
    from hpscnn.eval.imaging.call import reconstruct

_sources = Sources(__path__)  # before any of them is loaded

__version__ = "0.2.0"
__all__ = ["__version__", "data", "eval", "models", "physics", "reconstruct", "runtime", "train"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, ["data", "eval", "models", "physics", "runtime", "train"], {"eval.imaging.call": ["reconstruct"]}
)
