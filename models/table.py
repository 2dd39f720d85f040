"""Every method by name. `train`, `eval` and the tests find them here."""

from models.classical import BackProjection, OriginalRecursiveLinearization, RecursiveLinearization
from models.fynet import FYNet
from models.hps_cnn import HPSCNN
from models.method import Method
from models.mfisnet import MFISNet, UnsmoothedMFISNet
from models.newton import Newton
from models.newton_cnn import NewtonCNN
from models.wbenet import WBENet

METHODS: dict[str, type[Method]] = {
    "newton_cnn": NewtonCNN,
    "newton": Newton,
    "hps_cnn": HPSCNN,
    "reclin": RecursiveLinearization,
    "reclin_original": OriginalRecursiveLinearization,
    "fbp": BackProjection,
    "fynet": FYNet,
    "mfisnet": MFISNet,
    "mfisnet_unsmoothed": UnsmoothedMFISNet,
    "wbenet": WBENet,
}
