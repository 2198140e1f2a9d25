"""From a name or a folder to a model."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from zoo import registry
from zoo.core.errors import ZooError, first_line
from zoo.core.files import PathLike
from zoo.core.settings import check_arguments
from zoo.hub.catalog import DEFAULT, DEFAULT_MODEL, resolve
from zoo.hub.config import CONFIG_FILE, WEIGHTS_FILE, checksum, read_config
from zoo.hub.quantization import dequantize
from zoo.hub.transfer import adapt_info, transfer
from zoo.models.segmenter import Segmenter


def load(
    source: PathLike = DEFAULT_MODEL,
    weights: str | None = DEFAULT,
    *,
    pretrained: bool = True,
    classes: Sequence[str] | None = None,
    bands: Sequence[str] | None = None,
    **arguments: Any,
) -> Segmenter:
    """A model on the CPU, in eval mode. Only an `hf://` source is downloaded.

    Args:
        source: A model's name, `name:tag`, a tag that only one model has, the folder of a saved model or a run,
            or `hf://user/repo@revision`.
        weights: The tag of shipped weights, or None for the paper's network, untrained.
        pretrained: False means `weights=None`.
        classes: New class names. If they are not the model's own, the head is reset.
        bands: New band names. Those that the model knows keep their filters.
        **arguments: For the model's constructor. `num_classes` and `in_channels` act as `classes` and `bands`
            do, with made-up names.
    """
    for key, names in (("num_classes", classes), ("in_channels", bands)):
        if names is not None and arguments.setdefault(key, len(names)) != len(names):
            raise ZooError(f"{key} is {arguments[key]}, but {len(names)} names were given. Leave out {key}.")
    found = resolve(source, weights if pretrained else None)
    if isinstance(found, str):
        model = build(found, arguments, found)
        model.info = adapt_info(model.info, model.info, classes, bands)
        return model.eval()

    model = read_model(found)
    if arguments:
        trained, model = model, build(registry.name_of(type(model)), {**model.hparams, **arguments}, source)
        model.info = adapt_info(trained.info, model.info, classes, bands)
        transfer(trained, model)
    return model.eval()


def build(name: str, arguments: Mapping[str, Any], source: object) -> Segmenter:
    """An untrained model. A bad name or argument is blamed on `source`."""
    try:
        cls = registry.model_class(name)
    except ZooError as error:
        raise ZooError(f"{source}: {error}") from None
    check_arguments(cls, arguments, source)
    try:
        return cls(**arguments)
    except ZooError as error:
        raise ZooError(f"{source}: {error}") from None
    except (TypeError, ValueError, KeyError, RuntimeError) as error:
        raise ZooError(
            f"{source}: {name} cannot be built from {dict(arguments)} ({first_line(error)}). Check the arguments."
        ) from error


def read_model(folder: Path) -> Segmenter:
    config, tensors = read_config(folder), read_tensors(folder)
    model = build(config.model, config.arguments, folder / CONFIG_FILE)
    misfit = f"{folder / CONFIG_FILE}: does not fit the weights beside it"
    if (len(config.info.classes), len(config.info.bands)) != (len(model.info.classes), len(model.info.bands)):
        raise ZooError(f"{misfit} (it names another number of classes or bands). Restore the original.")
    try:
        shared = read_tensors(Path(resolve(config.shares))) if config.shares else {}
        model.load_state_dict({name: shared[name] for name in shared.keys() & model.state_dict()} | tensors)
    except RuntimeError as error:
        raise ZooError(f"{misfit} ({first_line(error)}). Restore the original.") from error
    model.info = config.info
    return model


def read_tensors(folder: Path) -> dict[str, Tensor]:
    """Those in a saved model's own file, as floats."""
    path = folder / WEIGHTS_FILE
    if not path.is_file():
        raise ZooError(f"{path}: is missing. Copy the model's whole folder.")
    weights = path.read_bytes()
    if checksum(weights) != read_config(folder).sha256:
        raise ZooError(f"{path}: is damaged, as its checksum is not the one in {CONFIG_FILE}. Copy it again.")
    try:
        return dequantize(safetensors.torch.load(weights))
    except SafetensorError as error:
        raise ZooError(f"{path}: holds no tensors ({first_line(error)}). Restore the original.") from error
