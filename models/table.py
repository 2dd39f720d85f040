"""Every method by name. `train`, `eval` and the tests find them here."""

import re

from hpscnn.models.method import Learned, Method
from hpscnn.models.methods.classical import BackProjection, OriginalRecursiveLinearization, RecursiveLinearization
from hpscnn.models.methods.fynet import FYNet
from hpscnn.models.methods.hps_cnn import HPSCNN
from hpscnn.models.methods.mfisnet import MFISNet, UnsmoothedMFISNet
from hpscnn.models.methods.newton import Newton
from hpscnn.models.methods.newton_cnn import NewtonCNN
from hpscnn.models.methods.wbenet import WBENet
from hpscnn.runtime.classes import load_class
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


def is_own(method: str | type) -> bool:
    """Whether a method is given as a class, or as the place of one: "mine.py:Mine" or "package.module:Mine"."""
    return not isinstance(method, str) or ":" in method


def method_class(method: str | type) -> type[Method]:
    """The class of a method: by its name, by the place of a class of one's own, or as it is given."""
    if not is_own(method):
        if method not in METHODS:
            own = "Choose auto, one of {}, or a class of your own as mine.py:Mine"
            raise InputError(f"there is no method {method!r}. {own.format(', '.join(METHODS))}")
        return METHODS[str(method)]
    kind = load_class(method) if isinstance(method, str) else method
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise InputError(f"{method} is not a subclass of models.Method, such as one of models.HPSCNN")
    check_name(kind)
    return kind


def learned_method(method: str | type) -> type[Learned]:
    """The same for a method that is trained."""
    kind = method_class(method) if is_own(method) or method in METHODS else None
    if kind is None or not issubclass(kind, Learned):
        fault = f"{method} needs no training" if kind else f"there is no method {method!r}"
        raise InputError(f"{fault}. The learned methods are {', '.join(LEARNED)}, and your own as mine.py:Mine")
    return kind


def is_ours(kind: type[Method]) -> bool:
    """Whether a class is in the table, or a stored design of one, so that its name alone finds it."""
    return kind in METHODS.values() or kind.__module__.startswith("hpscnn.")


def check_name(kind: type[Method]) -> None:
    """Refuse a class that would be stored under its parent's name, and so come back as that."""
    if is_ours(kind):
        return
    name = vars(kind).get("name")
    if not isinstance(name, str) or name in (*METHODS, "auto") or not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(
            f"{kind.__name__} needs a name of its own, under which its weights are stored. Add a line such as "
            'name = "mine" to the class, with letters, digits and underscores'
        )
