"""The solvers that can simulate data, by name. Flags need these before JAX is imported."""

from hpscnn.runtime.errors import InputError

REFERENCE_SOLVER = "lippmann_schwinger"
SOLVERS = (REFERENCE_SOLVER, "hps")


def check_solver(name: str) -> None:
    """Refuse a name that is not a solver's."""
    if name not in SOLVERS:
        raise InputError(f"there is no solver {name!r}. Choose {' or '.join(SOLVERS)}")
