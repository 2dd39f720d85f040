"""Train a learned method, stage by stage. It makes what is missing, skips what is finished, and resumes after a kill.

examples:
  hpscnn train --k=4
  hpscnn train --method=newton_cnn --preset=hour --rig=rig.toml --media=phantoms.npy
  hpscnn train --method=mfisnet --preset=paper --data=runs/dataset --run=runs/mfisnet --epochs=100

The flags from --train on replace values of the preset.
"""

from dataclasses import fields

from absl import flags

from hpscnn.data.options import PHYSICS, define_input_flags
from hpscnn.runtime import cli
from hpscnn.train.settings import COMPARED, PRESETS, Settings

DEFINE = {int: flags.DEFINE_integer, float: flags.DEFINE_float, str: flags.DEFINE_string, bool: flags.DEFINE_bool}


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("method", "hps_cnn", "The learned method to train, or your own as mine.py:Mine.", values)
    flags.DEFINE_string("preset", "smoke", f"Sizes and schedule: {', '.join(PRESETS)}.", values)
    flags.DEFINE_integer(
        "k", None, "Train the stages that need no frequency above the k-th. Default: all.", flag_values=values
    )
    flags.DEFINE_string("data", None, "A dataset with train and validation splits. Default: simulate one.", values)
    flags.DEFINE_string("media", "paper", "What to simulate: paper, cylinders, or a file of q[sample, y, x].", values)
    define_input_flags(values, PHYSICS, frequencies="In Hz, in place of --kbar. Default: those of --rig.")
    flags.DEFINE_string("run", None, "The run's directory. Default: runs/METHOD_PRESET.", values)
    flags.DEFINE_string("init", None, "A run, or the name of a shipped model, whose weights start each stage.", values)
    flags.DEFINE_integer(
        "retrain", None, "Discard this stage and all later ones; the schedule may then change.", flag_values=values
    )
    flags.DEFINE_integer(
        "compare", COMPARED, "Validation samples on which to compare with newton at the end.", flag_values=values
    )
    for setting in fields(Settings):
        define = flags.DEFINE_list if isinstance(setting.default, tuple) else DEFINE[setting.metadata["kind"]]
        define(setting.name, None, setting.metadata["help"], flag_values=values)  # type: ignore[operator]


def main(values: flags.FlagValues) -> None:
    from hpscnn.train.training import train_model  # after the devices are set, and not for --help

    names = ["method", "preset", "k", "data", "media", "run", "retrain", "compare", "init", *PHYSICS]
    names += [setting.name for setting in fields(Settings)]
    lists = {name: cli.numbers(values, name) for name in names if isinstance(values[name].value, list)}
    train_model(**{name: values[name].value for name in names} | lists)  # type: ignore[arg-type]


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
