"""Measure speed and memory beside the baselines, all in one run. Let nothing else run meanwhile.

examples:
  hpscnn benchmark
  hpscnn benchmark --sections=scaling,memory --output=runs/benchmark.json
"""

from absl import flags

from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    flags.DEFINE_list(
        "sections",
        "gradient,simulation,reconstruction,command,ring,cell,algae,clinical,maxwell",
        "What to measure. More can be asked for: volume (256³ voxels), wide (1024² pixels under LEDs), growth "
        "(antennas in 3D, from 32³ to 64³ voxels), scaling (kbar 10 to 40), memory (against dataset size), "
        "devices (launches, waits and bytes) and torch (beside DeepInverse).",
        flag_values=values,
    )
    flags.DEFINE_string("output", None, "Also write the figures to this JSON file.", flag_values=values)


def main(values: flags.FlagValues) -> None:
    """Run the sections that the flags name."""
    from hpscnn.eval.benchmarks.sections import run_benchmark

    run_benchmark(values.sections, values.output)


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
