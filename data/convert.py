"""Turn any readable input into a dataset, which training can read in batches.

The same command resumes after a stop.

examples:
  hpscnn convert --input=downloads/dataset --output=runs/published
  hpscnn convert --input=scans.npz --output=runs/scans --split=train
"""

from absl import flags

from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string("input", None, "Anything that `hpscnn reconstruct` reads.", required=True, **own)
    flags.DEFINE_string("output", None, "The dataset: a directory or a tensorstore URL.", required=True, **own)
    flags.DEFINE_string(
        "split", None, "train, validation or test. Default: all of the input's splits, or test if it has none.", **own
    )
    flags.DEFINE_float("side", None, "For measured data: the side of the imaged square, in metres.", **own)
    flags.DEFINE_float("speed", None, "For a table: the wave speed of the background, in m/s.", **own)
    flags.DEFINE_string("time_sign", None, "minus if the input's time factor is exp(-iwt), plus if exp(+iwt).", **own)


def main(values: flags.FlagValues) -> None:
    """Convert the input that the flags name."""
    from hpscnn.data.conversion import convert_input
    from hpscnn.data.storage.dataset import summary
    from hpscnn.runtime.progress import say

    written = convert_input(
        values.input,
        values.output,
        split=values.split,
        side=values.side,
        speed=values.speed,
        time_sign=values.time_sign,
    )
    say(f"{summary(values.output)} ({written} new)")


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
