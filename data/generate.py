"""Simulate a dataset: the paper's random media and the waves that they scatter.

The same command resumes after a stop, and larger numbers of samples extend the dataset.

examples:
  hpscnn generate --output=runs/data
  hpscnn generate --output=runs/rig --train=0 --validation=0 --test=4 --kbar=1,2.5,4 \\
      --sources=36 --source_radius=2 --receivers=72 --receiver_radius=2.2 --gap=60
"""

from absl import flags

from hpscnn.runtime import cli
from hpscnn.runtime.errors import InputError


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string("output", None, "The dataset: a directory or a tensorstore URL.", required=True, **own)
    flags.DEFINE_integer("train", 8, "Training samples.", **own)
    flags.DEFINE_integer("validation", 2, "Validation samples.", **own)
    flags.DEFINE_integer("test", 2, "Test samples.", **own)
    flags.DEFINE_list("kbar", "1,2,3,4,5,6,7,8,9,10", "Frequencies in wavelengths per side, in any order.", **own)
    flags.DEFINE_list("contrast", "2", "The peak of q. Several values take turns.", **own)
    flags.DEFINE_integer("n", 192, "Pixels per side.", **own)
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
        kbar=cli.numbers(values, "kbar"),
        contrast=cli.numbers(values, "contrast"),
        n=values.n,
        seed=values.seed,
        antennas=antennas,
        gap=values.gap,
        solver=values.solver,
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
