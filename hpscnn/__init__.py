"""Wave imaging in JAX: recover a medium from the waves that it scatters.

    import hpscnn

    (result,) = hpscnn.reconstruct("scan.npz")

The packages are the project's top-level folders. Each is linked into this one, and imported under this name.
"""

import os
from typing import TYPE_CHECKING

import lazy_loader

import _hpscnn_short_names
from hpscnn import sources

if TYPE_CHECKING:
    from hpscnn import data, eval, models, physics, runtime, train
    from hpscnn.eval.imaging.call import reconstruct

# An sdist, a zip file and a clone on Windows have no links, so there the packages are looked for beside this one.
if not os.path.isdir(os.path.join(__path__[0], "runtime")):
    __path__.append(os.path.dirname(__path__[0]))
_hpscnn_short_names.install()  # where no install has, as in a bare clone
sources.ours = sources.Sources(__path__)  # before any of them is loaded

__version__ = "0.2.0"
__all__ = ["__version__", "data", "eval", "models", "physics", "reconstruct", "runtime", "train"]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, ["data", "eval", "models", "physics", "runtime", "train"], {"eval.imaging.call": ["reconstruct"]}
)
