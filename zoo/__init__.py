"""Trained models for segmenting aerial and satellite imagery.

The public API is the names in `__all__`, and those in the `__all__` of `zoo.nn`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zoo.api import (
    assess,
    download,
    evaluate,
    export,
    extract,
    find,
    fit,
    list_models,
    load,
    masks_from_boxes,
    publish,
    save,
    stats,
)
from zoo.registry import register
from zoo.utils.errors import ZooError, ZooWarning
from zoo.utils.versions import __version__ as __version__

if TYPE_CHECKING:
    from zoo.data.datamodule import DataModule
    from zoo.tasks.base import ZooModel
    from zoo.tasks.captioning.module import CaptioningSegmenter
    from zoo.tasks.interactive.module import InteractiveSegmenter
    from zoo.tasks.semantic import Segmenter, SemanticSegmenter

__all__ = [
    "CaptioningSegmenter",
    "DataModule",
    "InteractiveSegmenter",
    "Segmenter",
    "SemanticSegmenter",
    "ZooError",
    "ZooModel",
    "ZooWarning",
    "assess",
    "download",
    "evaluate",
    "export",
    "extract",
    "find",
    "fit",
    "list_models",
    "load",
    "masks_from_boxes",
    "nn",
    "publish",
    "register",
    "save",
    "stats",
]

# The classes are imported on first use, so that `zoo --help` needs no torch and a forward pass no rasterio.
_LAZY_NAMES = {
    "CaptioningSegmenter": "zoo.tasks.captioning.module",
    "DataModule": "zoo.data.datamodule",
    "InteractiveSegmenter": "zoo.tasks.interactive.module",
    "Segmenter": "zoo.tasks.semantic",
    "SemanticSegmenter": "zoo.tasks.semantic",
    "ZooModel": "zoo.tasks.base",
}


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module("zoo.nn")
    if name in _LAZY_NAMES:
        return getattr(import_module(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module 'zoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
