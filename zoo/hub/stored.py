"""A saved model as a graph, which maps scenes without importing torch, Lightning or timm."""

import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from zoo.core.digests import digest
from zoo.hub.catalog import resolve
from zoo.hub.config import Config
from zoo.hub.weight_files import dequantize, read_files
from zoo.inference.interfaces import Mappable
from zoo.inference.onnx.cache import read_cached
from zoo.inference.onnx.templates import Template

TEMPLATES = Path(__file__).parent / "templates"


class StoredModel:
    """A saved model's weights, and the template of its architecture."""

    def __init__(self, folder: Path, config: Config, weights: dict[str, np.ndarray], template: Template) -> None:
        self._folder, self._weights, self._template = folder, weights, template
        self.name, self.info, self.stride = config.model, config.info, template.stride

    def coarse_graph(self) -> bytes:
        return self._template.filled(dequantize(self._weights))

    def load_module(self) -> Mappable:
        from zoo.hub.loading import load

        return load(self._folder)


def open_stored(folder: Path) -> StoredModel | None:
    """None if the model has no template, or does not fit it. `load` then opens it, or says what is wrong."""
    config, content = read_files(folder)
    if not (template := _find_template(config)):
        return None
    try:
        weights = _with_shared(config, content)
    except (SafetensorError, KeyError, TypeError):  # the last two for types that NumPy lacks
        return None
    classes, bands = len(config.info.classes), len(config.info.bands)
    is_consistent = (config.arguments.get("num_classes"), config.arguments.get("in_channels")) == (classes, bands)
    if not (is_consistent and template.fits(weights, classes)):
        return None
    return StoredModel(folder, config, weights, template)


def shipped_template_file(config: Config) -> Path:
    """Shipped templates take any number of classes. Older configs lack the arguments that add a part."""
    arguments = {"pixel_width": 0, "detail_blocks": []} | config.arguments | {"num_classes": None}
    return TEMPLATES / f"{config.model}-{digest(arguments)}.gz"


def cache_key(config: Config) -> object:
    return "stored template", config.model, config.arguments


def _find_template(config: Config) -> Template | None:
    with suppress(FileNotFoundError):
        return Template(gzip.decompress(shipped_template_file(config).read_bytes()))
    return Template(content) if (content := read_cached(cache_key(config))) else None


def _with_shared(config: Config, content: bytes) -> dict[str, np.ndarray]:
    own = safetensors.numpy.load(content)
    shared = _with_shared(*read_files(Path(resolve(config.shares)))) if config.shares else {}
    # A tensor of its own replaces the shared one, with that one's scale.
    return {name: array for name, array in shared.items() if name.partition(":")[0] not in own} | own
