"""Random media, noise, the stored dataset, and one reader for each outside format."""

from typing import TYPE_CHECKING

from runtime.packages import check_shapes, lazy_names

if TYPE_CHECKING:
    from data.conversion import convert_input
    from data.dataset import open_split
    from data.generation import generate_dataset
    from data.inputs import open_input
    from data.layouts import arrange_antennas
    from data.noise import Noisy
    from data.potentials import potential
    from data.readers.npz import write_npz
    from data.readers.table import write_table
    from data.source import Source

check_shapes(__name__)

__all__ = [
    "Noisy",
    "Source",
    "arrange_antennas",
    "convert_input",
    "generate_dataset",
    "open_input",
    "open_split",
    "potential",
    "write_npz",
    "write_table",
]
__getattr__ = lazy_names(
    __name__,
    {
        "Noisy": "data.noise",
        "Source": "data.source",
        "arrange_antennas": "data.layouts",
        "convert_input": "data.conversion",
        "generate_dataset": "data.generation",
        "open_input": "data.inputs",
        "open_split": "data.dataset",
        "potential": "data.potentials",
        "write_npz": "data.readers.npz",
        "write_table": "data.readers.table",
    },
)
