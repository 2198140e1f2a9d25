"""The registry of model classes, by name.

Our own models are the rows of `BUILT_IN`, so that listing them imports no torch. Other packages add theirs with the
`register` decorator and a `nadir_zoo.models` entry point.
"""

import inspect
import re
from collections.abc import Callable
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple, TypeVar

from zoo.utils.errors import ZooError, suggest_name

ENTRY_POINT_GROUP = "nadir_zoo.models"

ModelClass = TypeVar("ModelClass", bound=type)


class Entry(NamedTuple):
    """What is known about a model before its module is imported.

    Attributes:
        job: "map", "select" or "describe". None for another package's model that is not imported yet.
        default_weights: The tag of the shipped weights that the bare name stands for.
    """

    module: str
    job: str | None
    default_weights: str | None
    summary: str


BUILT_IN = {
    "agmsseg": Entry("zoo.models.agmsseg.module", "select", "anywhere", "One object from clicks and scribbles."),
    "boxgmm": Entry("zoo.models.boxgmm.module", "map", "dlrsd", "A residual network that is trained from boxes."),
    "crfas": Entry("zoo.models.crfas.module", "map", "gid", "A GAN whose generator ends in a fully connected CRF."),
    "msrin": Entry("zoo.models.msrin.module", "describe", "dlrsd", "A map, a caption, and a mask for each noun."),
    "scattnet_v1": Entry("zoo.models.scattnet.module", "map", "dlrsd", "SegNet with channel and spatial attention."),
    "scattnet_v2": Entry(
        "zoo.models.scattnet.module", "map", "dlrsd_world", "SCAttNet on a ResNet or any timm encoder."
    ),
    "smp": Entry("zoo.models.smp_baseline.module", "map", None, "Any architecture of segmentation-models-pytorch."),
}
_registered: dict[str, Entry] = {}
_classes: dict[str, type] = {}


def register(name: str, *, default_weights: str | None = None) -> Callable[[ModelClass], ModelClass]:
    """Class decorator that makes a model known to `zoo.load`, recipes and the command line.

    Args:
        name: Lower-case letters, digits and underscores.
        default_weights: The tag of the shipped weights that the bare name stands for.

    Examples:
        >>> @zoo.register("my_net")
        ... class MyNet(zoo.SemanticSegmenter): ...
    """
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ZooError(f"{name!r} cannot name a model. Use lower-case letters, digits and underscores.")

    def decorate(cls: ModelClass) -> ModelClass:
        owner = BUILT_IN.get(name) or _registered.get(name)
        if owner and owner.module != cls.__module__:
            raise ZooError(f"The model name {name!r} belongs to {owner.module}. Register under another.")
        summary = inspect.cleandoc(cls.__doc__ or "").partition("\n")[0]
        _registered[name] = Entry(cls.__module__, getattr(cls, "job", None), default_weights, summary)
        _classes[name] = cls
        return cls

    return decorate


def entries() -> dict[str, Entry]:
    """Return every known model, by name."""
    return dict(sorted((_entry_points() | _registered | BUILT_IN).items()))


def entry(name: str) -> Entry:
    known = entries()
    if name not in known:
        raise ZooError(f"There is no model named {name!r}. {suggest_name(name, known)}")
    return known[name]


def model_class(name: str) -> Any:
    """Return the class of a registered name, importing its module, or that of a trusted import path."""
    if name in _classes:
        return _classes[name]
    if is_import_path(name):
        raise ZooError(
            f"its network is {name!r}, and a saved model cannot import code. If that is your own, give "
            "--trust with that path, or trust= to zoo.load."
        )
    module = entry(name).module
    try:
        import_module(module)
    except ModuleNotFoundError as error:  # torch.hub checks only for what every model needs
        raise ZooError(f"{name} needs the package {error.name}. Install it, or nadir-zoo with all its own.") from error
    if name not in _classes:
        raise ZooError(f"{module} does not register {name!r}. Decorate its class with @zoo.register({name!r}).")
    return _classes[name]


def find_name(cls: type) -> str | None:
    """Return the name under which a class is registered, if it is."""
    return next((name for name, registered in _classes.items() if registered is cls), None)


def name_of(cls: type) -> str:
    name = find_name(cls)
    if name is None:
        raise ZooError(f"{cls.__name__} is not a registered model. Decorate it with @zoo.register(name).")
    return name


def add_trusted(path: str, cls: type) -> None:
    """Let saved models use a class that the user has named by its import path."""
    _classes[path] = cls


def is_trusted(path: str) -> bool:
    return is_import_path(path) and path in _classes


def is_import_path(name: str) -> bool:
    return "." in name


@cache
def _entry_points() -> dict[str, Entry]:
    points = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: Entry(point.module, None, None, f"From {point.module}.") for point in points}
