"""Simulate the example inputs of the manual. Files that are already there are left as they are.

examples:
  hpscnn examples
  hpscnn examples --only=analyser,matlab --output=scans
"""

from absl import flags

from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string("output", "examples", "The directory for the files.", **own)
    flags.DEFINE_list(
        "only",
        None,
        "Some of demo, rig, dense, metal, analyser, ultrasound, ring, container, matlab, helmet, head, skull, cell, "
        "drift, fringes, leds and series.",
        **own,
    )


def main(values: flags.FlagValues) -> None:
    """Write the examples that the flags name, and list their files."""
    from hpscnn.data.synthetic.examples import write_examples

    print(*write_examples(values.output, values.only), sep="\n")


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
