"""Simulate a dataset: media and the waves that they scatter.

The same command resumes after a stop, and larger numbers of samples extend the dataset.

examples:
  hpscnn generate --output=runs/data
  hpscnn generate --output=runs/rig --train=0 --validation=0 --test=4 --kbar=1,2.5,4 \\
      --sources=36 --source_radius=2 --receivers=72 --receiver_radius=2.2 --gap=60
  hpscnn generate --output=runs/phantoms --rig=rig.toml --media=phantoms.npy
"""

from absl import flags

from hpscnn.data.options import PHYSICS, define_input_flags, input_arguments
from hpscnn.runtime import cli
from hpscnn.runtime.errors import InputError

_ANTENNA_FLAGS = ("aperture", *(kind + end for kind in ("receiver", "source") for end in ("s", "_angles", "_radius")))


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string("output", None, "The dataset: a directory or a tensorstore URL.", required=True, **own)
    flags.DEFINE_integer("train", 8, "Training samples.", **own)
    flags.DEFINE_integer("validation", 2, "Validation samples.", **own)
    flags.DEFINE_integer("test", 2, "Test samples.", **own)
    flags.DEFINE_list("kbar", "1,2,3,4,5,6,7,8,9,10", "Frequencies in wavelengths per side, in any order.", **own)
    flags.DEFINE_string(
        "media", "paper", "paper, cylinders, or a file (.npy, .npz, .mat, HDF5) of q[sample, y, x].", **own
    )
    flags.DEFINE_list("contrast", "2", "The peak of q in the paper's media or cylinders. Several take turns.", **own)
    flags.DEFINE_integer("n", 192, "Pixels per side. A file's media keep their own grid unless this is given.", **own)
    flags.DEFINE_integer("seed", 0, "With the split and the index, it decides a sample's medium.", **own)
    flags.DEFINE_string(
        "solver", "lippmann_schwinger", "lippmann_schwinger, or the faster hps. Test data never come from hps.", **own
    )
    for kind in ("receiver", "source"):
        flags.DEFINE_integer(f"{kind}s", 192, f"The number of evenly spaced {kind}s.", **own)
        flags.DEFINE_list(f"{kind}_angles", None, f"Angles in degrees, in place of --{kind}s.", **own)
    flags.DEFINE_list("receiver_radius", "100", "In sides: one for all receivers, or one each.", **own)
    flags.DEFINE_list("source_radius", None, "The same for line sources. Without it, sources are plane waves.", **own)
    flags.DEFINE_float("aperture", 360, "Degrees of the arc, centred on +x, that holds sources and receivers.", **own)
    flags.DEFINE_float("gap", 0, "Leave out receivers less than this many degrees to either side of a source.", **own)
    define_input_flags(
        values,
        PHYSICS,
        rig="A rig file (TOML), in place of the flags for antennas. Its keys may give those below, and the gap.",
        frequencies="In Hz, in place of --kbar. They need --side, or a rig's antennas.",
        wave="tm, te or sound. Default: sound below 1e5 m/s, else tm.",
    )


def main(values: flags.FlagValues) -> None:
    """Generate the dataset that the flags describe."""
    from hpscnn.data.storage.dataset import summary
    from hpscnn.data.synthetic.generation import generate_dataset
    from hpscnn.data.synthetic.layouts import arrange_antennas
    from hpscnn.runtime.progress import say

    antennas = arrange_antennas(
        _count_or_angles(values, "receiver"),
        _count_or_angles(values, "source"),
        receiver_radius=cli.numbers(values, "receiver_radius"),
        source_radius=None if values.source_radius is None else cli.numbers(values, "source_radius"),
        aperture=values.aperture,
    )
    written = generate_dataset(
        values.output,
        train=values.train,
        validation=values.validation,
        test=values.test,
        kbar=cli.numbers(values, "kbar") if values["kbar"].present else None,
        contrast=cli.numbers(values, "contrast"),
        n=values.n if values["n"].present else None,
        seed=values.seed,
        antennas=antennas if any(values[name].present for name in _ANTENNA_FLAGS) else None,
        gap=values.gap if values["gap"].present else None,
        solver=values.solver,
        media=values.media,
        **input_arguments(values, PHYSICS),
    )
    say(f"{summary(values.output)} ({written} new)")


def _count_or_angles(values: flags.FlagValues, kind: str) -> int | list[float]:
    if not values[f"{kind}_angles"].present:
        return getattr(values, f"{kind}s")
    if values[f"{kind}s"].present:
        raise InputError(f"give --{kind}s or --{kind}_angles, not both")
    return cli.numbers(values, f"{kind}_angles")


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
