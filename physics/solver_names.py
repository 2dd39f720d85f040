"""The solvers by name. Flags need these before JAX is imported."""

from hpscnn.runtime.errors import InputError

REFERENCE_SOLVER = "lippmann_schwinger"
SOLVERS = (REFERENCE_SOLVER, "hps")  # for antennas
HOLOGRAM_SOLVER = "split_step"


def check_solver(name: str) -> None:
    """Refuse a name that is not a solver's."""
    if name not in SOLVERS:
        raise InputError(f"there is no solver {name!r}. Choose {' or '.join(SOLVERS)}")


def chosen_solver(name: str, for_holograms: bool, dimensions: int = 2) -> str:
    """The solver of an inversion: the named one if it fits the input, or for "auto" the fastest."""
    fitting = (HOLOGRAM_SOLVER,) if for_holograms else (REFERENCE_SOLVER,) if dimensions == 3 else SOLVERS[::-1]
    if name != "auto" and name not in fitting:
        kind = "holograms" if for_holograms else f"antennas in {dimensions}D"
        raise InputError(f"--solver={name} is no solver for {kind}. Choose auto or {' or '.join(fitting)}")
    return fitting[0] if name == "auto" else name
