"""Run an experiment. Writes NAME.csv, NAME.md, NAME.png and NAME.pdf, and prints the table.

It makes the data and models that it lacks and reuses the rest. The same command resumes after a stop.

examples:
  hpscnn experiment --name=comparison --preset=study
  hpscnn experiment --name=noise --preset=paper --methods=hps_cnn,wbenet --dry_run
  hpscnn experiment --name=scenes --preset=study
  hpscnn experiment --name=trust --preset=study
  hpscnn experiment --name=wideband --preset=hour
"""

from absl import flags

from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string(
        "name",
        None,
        "comparison, sample_efficiency, noise, contrast, ablation, stages, aperture, scenes, trust or wideband.",
        required=True,
        **own,
    )
    flags.DEFINE_string(
        "preset",
        "smoke",
        "smoke (a quick look), study (for a CPU), fair (the paper's number of media, on a CPU) or paper (its "
        "protocol); for wideband also hour.",
        **own,
    )
    flags.DEFINE_list("methods", None, "The methods to compare, in place of the experiment's own choice.", **own)
    flags.DEFINE_string(
        "output", None, "Experiments in one directory share jobs. Default: runs/experiments/PRESET.", **own
    )
    flags.DEFINE_boolean("dry_run", False, "List the jobs and say which are done. Compute and write nothing.", **own)
    flags.DEFINE_list("scenes", None, "For scenes and wideband: only these, by the names that --dry_run shows.", **own)


def main(values: flags.FlagValues) -> None:
    """Run the experiment that the flags name."""
    from hpscnn.eval.experiments.running import run_experiment
    from hpscnn.runtime.cluster import is_leader

    chosen = {} if values.scenes is None else {"scenes": values.scenes}
    outcome = run_experiment(values.name, values.preset, values.methods, values.output, values.dry_run, **chosen)
    if is_leader():
        print(outcome.text, end="")


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
