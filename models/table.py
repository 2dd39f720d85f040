"""Every method by name. `train`, `eval` and the tests find them here."""

from hpscnn.models.method import Learned, Method
from hpscnn.models.methods.classical import BackProjection, OriginalRecursiveLinearization, RecursiveLinearization
from hpscnn.models.methods.fynet import FYNet
from hpscnn.models.methods.hps_cnn import HPSCNN
from hpscnn.models.methods.mfisnet import MFISNet, UnsmoothedMFISNet
from hpscnn.models.methods.newton import Newton
from hpscnn.models.methods.newton_cnn import NewtonCNN
from hpscnn.models.methods.wbenet import WBENet
from hpscnn.runtime.errors import InputError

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
LEARNED = tuple(name for name, method in METHODS.items() if issubclass(method, Learned))
UNTRAINED = tuple(name for name in METHODS if name not in LEARNED)


def learned_method(name: str) -> type[Learned]:
    """The method of this name, which must be one that is trained."""
    method = METHODS.get(name)
    if method is None or not issubclass(method, Learned):
        fault = f"{name} needs no training" if method else f"there is no method {name!r}"
        raise InputError(f"{fault}. The learned methods are {', '.join(LEARNED)}")
    return method
