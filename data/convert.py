"""Turn any readable input into a dataset, which training can read in batches.

The same command resumes after a stop.

examples:
  hpscnn convert --input=downloads/dataset --output=runs/published
  hpscnn convert --input=scans.npz --output=runs/scans --split=train
  hpscnn convert --input=object.s16p --incident=empty.s16p --rig=rig.toml --output=runs/bench
"""

from absl import flags

from hpscnn.data.options import define_input_flags, input_arguments
from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string("input", None, "Anything that `hpscnn reconstruct` reads.", required=True, **own)
    flags.DEFINE_string("output", None, "The dataset: a directory or a tensorstore URL.", required=True, **own)
    define_input_flags(
        values, split="train, validation or test. Default: all of the input's splits, or test if it has none."
    )


def main(values: flags.FlagValues) -> None:
    """Convert the input that the flags name."""
    from hpscnn.data.conversion import convert_input
    from hpscnn.data.storage.dataset import summary
    from hpscnn.runtime.progress import say

    written = convert_input(values.input, values.output, **input_arguments(values))
    say(f"{summary(values.output)} ({written} new)")


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
