"""A picture of a dataset's first samples."""

from pathlib import Path

import numpy as np

from hpscnn.data.source import Source
from hpscnn.runtime.files import atomic_write

SHOWN = 4


def save_preview(source: Source, path: Path) -> None:
    """Draw the first media, where they are known, above their fields at the highest frequency."""
    from matplotlib import colormaps  # slow to import, and seldom needed
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    first = source.read(range(min(SHOWN, len(source))), [len(source.acquisition.kbar) - 1])
    part = "|total|" if source.acquisition.magnitudes else "Re d"
    rows = 1 if first.q is None else 2
    figure = Figure(figsize=(3.6 * len(first), 3 * rows), layout="constrained")
    for sample, panels in enumerate(figure.subplots(rows, len(first), squeeze=False).T):
        if first.q is not None:
            low = -0.5 - 0.5 / len(first.q[sample])
            figure.colorbar(panels[0].imshow(first.q[sample], origin="lower", extent=(low, low + 1, low, low + 1)))
            panels[0].set(title=f"sample {sample}: q", xlabel="x", ylabel="y")
        field = first.d[sample, 0].real
        peak = np.nanmax(abs(field), initial=0) or 1
        colours = colormaps["RdBu_r"].with_extremes(bad="0.6")  # grey where nothing was measured
        figure.colorbar(panels[-1].imshow(field, colours, vmin=-peak, vmax=peak, origin="lower", aspect="auto"))
        title = f"sample {sample}: {part} at kbar = {first.acquisition.kbar[0]:.3g}"
        panels[-1].set(title=title, xlabel="source", ylabel="receiver")
        for axis in (panels[-1].xaxis, panels[-1].yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True))
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=80)
