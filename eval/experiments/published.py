"""The figures of Tsang, Melia, Charisopoulos, Hoskins, Khoo and Willett, as their paper's tables print them.

Errors are (mean, standard deviation) in percent.
"""

from hpscnn.eval.experiments.contenders import HIGHEST_ONLY
from hpscnn.eval.experiments.records import PUBLISHED, Record

CREDIT = (
    "O. Tsang, O. Melia, V. Charisopoulos, J. Hoskins, Y. Khoo and R. Willett, "
    '"A Model-Guided Neural Network Method for the Inverse Scattering Problem", arXiv:2512.10123'
)
SHORT_CREDIT = "Tsang et al., arXiv:2512.10123"
HARDWARE, SAMPLES, GRID, TRAINING_SIZE = "NVIDIA RTX A6000 GPU", 1000, 192, 1000

Error = tuple[float, float]

# Test error, train error, minutes of training, seconds per sample.
COMPARISON: dict[str, tuple[Error, Error | None, int | None, float]] = {
    "hps_cnn": ((1.783, 1.1), (1.662, 0.4), 200, 1.48),
    "mfisnet": ((9.258, 2.2), (3.459, 0.3), 80, 0.0023),
    "mfisnet_unsmoothed": ((10.516, 2.1), (4.440, 0.5), 80, 0.0023),
    "wbenet": ((9.345, 2.4), (7.661, 1.3), 70, 0.0103),
    "reclin": ((1.035, 0.3), None, None, 245),
    "reclin_original": ((86.082, 3.9), None, None, 67),
}
WEIGHTS = {"hps_cnn": 965_822, "mfisnet": 3_327_179, "wbenet": 3_027_803}
ABLATION = {"hps_cnn": (1.783, 1.1), f"hps_cnn, {HIGHEST_ONLY}": (28.082, 9.5)}

# In the next three tables the methods come in the order of COMPARISON.
SAMPLE_EFFICIENCY: dict[float, tuple[Error, ...]] = {
    100: ((6.009, 1.4), (16.062, 3.3), (17.154, 3.4), (13.116, 3.3)),
    300: ((3.202, 0.9), (12.49, 2.7), (13.672, 2.5), (11.173, 2.6)),
    1000: ((1.783, 1.1), (9.258, 2.2), (10.516, 2.1), (9.345, 2.4)),
    3000: ((1.088, 0.6), (7.191, 1.8), (7.76, 1.7), (7.471, 2.1)),
    10000: ((0.783, 1.0), (5.087, 1.4), (5.802, 1.4), (5.407, 1.6)),
}
# At σ = 0 the two MFISNets differ from COMPARISON. That is so in the paper.
NOISE: dict[float, tuple[Error, ...]] = {
    0: ((1.783, 1.1), (9.814, 2.3), (9.258, 2.2), (9.345, 2.4), (1.035, 0.3), (86.08, 3.9)),
    0.1: ((2.682, 0.7), (12.999, 2.4), (12.221, 2.2), (10.645, 2.7), (3.972, 0.3), (86.09, 3.9)),
    0.2: ((3.288, 0.8), (15.018, 2.5), (14.423, 2.4), (11.62, 2.5), (7.639, 0.6), (86.13, 3.9)),
    0.3: ((3.813, 0.8), (16.521, 2.7), (16.198, 2.5), (11.646, 2.6), (11.242, 0.8), (86.21, 3.89)),
    0.4: ((4.366, 1.2), (19.635, 3.1), (19.442, 2.9), (11.876, 2.8), (14.744, 1.1), (86.32, 3.88)),
    0.5: ((5.091, 0.8), (20.848, 3.1), (19.974, 2.8), (13.578, 2.5), (18.237, 1.3), (86.46, 3.87)),
    0.6: ((5.457, 0.9), (24.459, 3.6), (24.875, 3.7), (13.331, 2.8), (21.777, 1.5), (86.63, 3.85)),
    0.7: ((6.496, 1.3), (25.153, 3.7), (26.143, 3.7), (14.096, 3.0), (25.466, 1.8), (86.83, 3.83)),
    0.8: ((7.001, 1.3), (27.023, 3.8), (26.91, 3.9), (14.457, 3.1), (29.411, 2.1), (87.06, 3.81)),
    0.9: ((7.689, 1.3), (27.328, 3.8), (28.393, 3.7), (14.656, 3.0), (33.673, 2.5), (87.32, 3.78)),
    1: ((7.624, 1.4), (29.294, 3.8), (28.469, 3.6), (14.923, 3.1), (38.294, 2.9), (87.61, 3.75)),
}
CONTRAST: dict[float, tuple[Error, ...]] = {
    0.5: ((679.619, 121.9), (113.762, 17.2), (170.077, 16.0), (283.58, 44.5), (1.159, 0.1), (3.545, 0.3)),
    1: ((118.542, 81.2), (48.849, 9.8), (48.115, 15.3), (74.3, 16.8), (0.901, 0.1), (8.466, 2.0)),
    1.5: ((2.174, 3.9), (17.664, 7.4), (18.86, 5.8), (21.98, 9.8), (0.822, 0.1), (60.98, 8.4)),
    1.9: ((1.659, 0.8), (9.601, 2.8), (10.998, 2.7), (9.8, 3.5), (0.942, 0.2), (82.878, 5.0)),
    2: ((1.756, 0.8), (9.289, 2.2), (10.559, 2.2), (9.37, 2.6), (1.037, 0.3), (85.789, 4.1)),
    2.1: ((1.948, 0.7), (9.583, 1.8), (10.71, 1.8), (10.09, 2.0), (1.912, 12.2), (88.206, 3.5)),
    2.5: ((5.681, 4.7), (16.764, 3.9), (17.126, 3.6), (21.01, 5.2), (100.747, 127.4), (96.233, 3.2)),
    3: ((34.48, 27.7), (34.049, 5.6), (35.387, 7.1), (44.5, 8.3), (246.912, 75.9), (103.527, 2.8)),
}
CURVES = {"sample_efficiency": SAMPLE_EFFICIENCY, "noise": NOISE, "contrast": CONTRAST}


def published_records(experiment: str) -> list[Record]:
    """All that the paper gives for an experiment."""
    if experiment == "comparison":
        return [_record(label, None, *figures) for label, figures in COMPARISON.items()]
    if experiment == "ablation":
        return [_record(label, None, error) for label, error in ABLATION.items()]
    return [
        _record(label, x, error, size=int(x) if experiment == "sample_efficiency" else TRAINING_SIZE)
        for x, errors in CURVES.get(experiment, {}).items()
        for label, error in zip(COMPARISON, errors, strict=False)  # only learned methods have training sizes
    ]


def _record(
    label: str,
    x: float | None,
    error: Error,
    train_error: Error | None = None,
    minutes: int | None = None,
    seconds: float | None = None,
    size: int = TRAINING_SIZE,
) -> Record:
    return Record(
        source=PUBLISHED,
        label=label,
        x=x,
        error=error[0] / 100,
        deviation=error[1] / 100,
        samples=SAMPLES,
        grid=GRID,
        hardware=HARDWARE,
        train_error=None if train_error is None else train_error[0] / 100,
        train_deviation=None if train_error is None else train_error[1] / 100,
        training_size=None if label.startswith("reclin") else size,
        training_seconds=None if minutes is None else 60 * minutes,
        seconds=seconds,
        weights=WEIGHTS.get(label),
    )
