"""Random media, noise, the stored dataset, and one reader for each outside format."""

from typing import TYPE_CHECKING

import lazy_loader

from hpscnn.short_names import answer_to

if TYPE_CHECKING:
    from hpscnn.data.conversion import convert_input
    from hpscnn.data.holograms import open_holograms
    from hpscnn.data.inputs import open_input
    from hpscnn.data.inspection.facts import inspect_input
    from hpscnn.data.readers.npz import write_npz
    from hpscnn.data.readers.table import write_table
    from hpscnn.data.source import Source
    from hpscnn.data.storage.dataset import open_split
    from hpscnn.data.synthetic.examples import write_examples
    from hpscnn.data.synthetic.generation import generate_dataset
    from hpscnn.data.synthetic.layouts import arrange_antennas
    from hpscnn.data.synthetic.noise import Noisy
    from hpscnn.data.synthetic.potentials import potential

answer_to(__name__)

__all__ = [
    "Noisy",
    "Source",
    "arrange_antennas",
    "convert_input",
    "generate_dataset",
    "inspect_input",
    "open_holograms",
    "open_input",
    "open_split",
    "potential",
    "write_examples",
    "write_npz",
    "write_table",
]
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "conversion": ["convert_input"],
        "storage.dataset": ["open_split"],
        "synthetic.generation": ["generate_dataset"],
        "inspection.facts": ["inspect_input"],
        "synthetic.examples": ["write_examples"],
        "holograms": ["open_holograms"],
        "inputs": ["open_input"],
        "synthetic.layouts": ["arrange_antennas"],
        "synthetic.noise": ["Noisy"],
        "synthetic.potentials": ["potential"],
        "readers.npz": ["write_npz"],
        "readers.table": ["write_table"],
        "source": ["Source"],
    },
)
