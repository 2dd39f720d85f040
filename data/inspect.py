"""Show what is read from a scan, before a long run. Prints a summary, and draws the antennas and the data.

examples:
  hpscnn inspect --input=scan.csv --side=0.2
  hpscnn inspect --input=object.s16p --incident=empty.s16p --rig=rig.toml --output=runs/bench
"""

from absl import flags

from hpscnn.data.options import define_input_flags, input_arguments
from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string("input", None, "Anything that `hpscnn reconstruct` reads.", required=True, **own)
    flags.DEFINE_string("output", "runs/inspect", "The directory for inspection.png and inspection.json.", **own)
    flags.DEFINE_integer("sample", 0, "Which sample to look at, from 0.", **own)
    define_input_flags(values)


def main(values: flags.FlagValues) -> None:
    """Inspect the input that the flags name."""
    from hpscnn.data.inspection.facts import inspect_input
    from hpscnn.data.inspection.text import describe

    facts = inspect_input(values.input, values.output, sample=values.sample, **input_arguments(values))
    print(describe(facts))


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
