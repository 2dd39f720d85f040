"""Recover a medium from the waves that it has scattered. Writes q.npy, medium.h5, report.json and figure.png.

examples:
  hpscnn reconstruct --input=scan.npz --output=runs/scan
  hpscnn reconstruct --input=tank.csv --output=runs/tank --speed=1480 --side=0.05 --time_sign=plus
  hpscnn reconstruct --input=object.s16p --incident=empty.s16p --rig=rig.toml --output=runs/bench
  hpscnn reconstruct --input=later.s16p --baseline=before.s16p --incident=empty.s16p --rig=rig.toml \\
      --output=runs/change
  hpscnn reconstruct --input=head.npz --speed=1500 --start=skull.npz --bounds=1400,3200 --output=runs/head
  hpscnn reconstruct --input=helmet.npz --permittivity=10 --conductivity=0.15 --output=runs/helmet
  hpscnn reconstruct --input=holograms.h5 --angles=angles.txt --output=runs/cell
  hpscnn reconstruct --input=images/ --images=intensity --rig=leds.toml --output=runs/leds
"""

from absl import flags

from hpscnn.data.options import NAMES, define_input_flags
from hpscnn.runtime import cli


def define_flags(values: flags.FlagValues) -> None:
    """Add this command's flags to `values`."""
    own: dict = {"flag_values": values}
    flags.DEFINE_string(
        "input",
        None,
        "A dataset, the authors' HDF5 layout, a CSV table, an .npz, .mat, HDF5, Touchstone or Fresnel file, a "
        "folder of two-port files, or a microscope's images: arrays, a qpimage series, a TIFF stack or a folder.",
        required=True,
        **own,
    )
    flags.DEFINE_string("output", None, "The directory for the results.", required=True, **own)
    flags.DEFINE_string(
        "method",
        "auto",
        "newton_cnn, newton, hps_cnn, reclin, reclin_original or fbp. auto takes newton_cnn for lossless data of the "
        "paper's acquisition, else newton. The other learned methods need --model, as does your own: mine.py:Mine.",
        **own,
    )
    flags.DEFINE_string("model", None, "A run directory of `hpscnn train`, in place of the shipped weights.", **own)
    flags.DEFINE_boolean("fast", False, "Give up some accuracy for speed, with newton_cnn and newton.", **own)
    flags.DEFINE_integer(
        "n", None, "Pixels per side of the result. Default: 192, and in 3D the inversion's own.", **own
    )
    define_input_flags(values, ["split"])
    flags.DEFINE_integer("samples", None, "Reconstruct only the first so many samples.", **own)
    flags.DEFINE_float("noise", 0, "Add the paper's noise at this level σ on reading, to test a method.", **own)
    flags.DEFINE_float("frequency", None, "The kbar that fbp uses, in place of the lowest.", **own)
    define_input_flags(values, ["side", "speed", "time_sign"])
    flags.DEFINE_float(
        "model_error",
        None,
        "The misfit that the true medium would leave, noise aside. Default: what the incident field shows of the rig, "
        "and at least 0.01. It bears on the verdict alone.",
        **own,
    )
    flags.DEFINE_string(
        "unknowns",
        "auto",
        "q and any of loss, density and dispersion, as in q,loss. auto adds one where it clearly lowers the misfit.",
        **own,
    )
    flags.DEFINE_string(
        "bounds", None, "low,high of the permittivity, the speed of sound in m/s, or the refractive index.", **own
    )
    flags.DEFINE_float(
        "q_min",
        None,
        "A known lower bound on q, in place of --bounds. Default: 0 for input with units in a vacuum.",
        **own,
    )
    flags.DEFINE_float("q_max", None, "A known upper bound on q.", **own)
    flags.DEFINE_string(
        "solver",
        "auto",
        "The solver of newton: hps or lippmann_schwinger for antennas, the latter in 3D, and split_step for holograms.",
        **own,
    )
    define_input_flags(values, [name for name in NAMES if name not in values])


def main(values: flags.FlagValues) -> None:
    """Reconstruct the input that the flags name, and print a line for each sample."""
    from hpscnn.eval.imaging.reconstruction import reconstruct_input
    from hpscnn.eval.imaging.report import summary
    from hpscnn.runtime.cluster import is_leader

    own = flags.FlagValues()
    define_flags(own)
    report = reconstruct_input(**{name: getattr(values, name) for name in own})
    if is_leader():
        print(summary(report, values.output))


if __name__ == "__main__":
    cli.run(main, define_flags, __doc__)
