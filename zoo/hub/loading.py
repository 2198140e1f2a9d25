"""The loader: from a name, a saved-model folder or a checkpoint to a module. No code in a file is ever run."""

import inspect
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextvars import Context
from pathlib import Path
from typing import Any, cast

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zoo import registry
from zoo.hub.catalog import DEFAULT, resolve
from zoo.hub.config import CONFIG_FILE, WEIGHTS_FILE, read_config, read_config_and_weights
from zoo.hub.transfer import adapt_info, has_object_head, transfer
from zoo.tasks.base import ZooModel
from zoo.tasks.semantic import Segmenter
from zoo.upgrade import upgrade_arguments, upgrade_checkpoint
from zoo.utils.errors import ZooError, first_line
from zoo.utils.files import PathLike
from zoo.utils.info import ModelInfo
from zoo.utils.settings import check_keys

SCALE_SUFFIX = ":scale"
"""An int8 `weight` is stored beside a float `weight:scale` for each output channel."""
# A network may be twice the size of its file, plus this much.
SPARE_VALUES, SPARE_TENSORS = 2**23, 10_000
# Its constructor may make this many more values that are not stored, such as the classifier of a VGG encoder.
MAX_UNSTORED_VALUES = 2**30
TENSOR_FACTORIES = {torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn}


def load(
    source: PathLike,
    weights: str | None = DEFAULT,
    classes: Sequence[str] | None = None,
    bands: Sequence[str] | None = None,
    **arguments: Any,
) -> Segmenter:
    """Load a model in eval mode, and adapt it to other classes, bands or constructor arguments. See `zoo.load`."""
    for key, names in (("num_classes", classes), ("in_channels", bands)):
        if names is not None:
            count = arguments.setdefault(key, len(names))
            if count != len(names):
                raise ZooError(f"{key} is {count}, but {len(names)} names were given. Leave out {key}.")

    resolved = resolve(source, weights)
    if isinstance(resolved, str):
        model = build(resolved, arguments, resolved)
        model.info = adapt_info(model.info, model.info, classes, bands)
        return cast(Segmenter, model.eval())

    if resolved.suffix.lower() == ".ckpt" and resolved.is_file():
        model = read_checkpoint(resolved, keep_loss="loss" not in arguments)
    else:
        model = read_model(resolved)
    training_options = {name: arguments.pop(name) for name in model.training_option_names() if name in arguments}
    if arguments:
        trained = model
        if has_object_head(trained) and arguments.keys() & {"num_classes", "in_channels"}:
            arguments.setdefault("objects", [])  # training on other data would leave the head behind
        model = build(registry.name_of(type(trained)), trained.arguments | arguments, source)
        model.info = adapt_info(trained.info, model.info, classes, bands)
        transfer(trained, model)
    model.set_training_options(**training_options)
    return cast(Segmenter, model.eval())


def build(name: str, arguments: Mapping[str, Any], source: object) -> ZooModel:
    """Make an untrained model. An error about a bad name or argument names `source`."""
    try:
        cls = registry.model_class(name)
    except ZooError as error:
        raise ZooError(f"{source}: {error}") from None
    option_names = cls.training_option_names()
    parameters = inspect.signature(cls).parameters
    named = [key for key, parameter in parameters.items() if parameter.kind is not parameter.VAR_KEYWORD]
    takes_any_keyword = parameters.keys() - {*named, "training_options"}
    if not takes_any_keyword:
        check_keys(arguments, [*named, *option_names], source)
    try:
        # In a context of its own, or LightningCLI's arguments for `load` would become its hyperparameters.
        model = Context().run(cls, **{key: value for key, value in arguments.items() if key not in option_names})
        model.set_training_options(**{key: arguments.get(key) for key in option_names})
    except ZooError as error:
        raise ZooError(f"{source}: {error}") from None
    except (TypeError, ValueError, KeyError, RuntimeError) as error:
        raise ZooError(
            f"{source}: {name} cannot be built from {dict(arguments)} ({first_line(error)}). Check the arguments."
        ) from error
    return model


def read_model(folder: Path) -> ZooModel:
    """Make the model of a saved-model folder."""
    config, content = read_config_and_weights(folder)
    tensors = _decode(content, folder)
    shared = shipped_tensors(config.shares)
    model = _build_for_tensors(config.model, config.arguments, shared | tensors, folder / CONFIG_FILE)
    mismatch = f"{folder / CONFIG_FILE}: does not fit the weights beside it"
    if (len(config.info.classes), len(config.info.bands)) != (len(model.info.classes), len(model.info.bands)):
        raise ZooError(f"{mismatch} (it names another number of classes or bands). Restore the original.")
    borrowed = {name: shared[name] for name in model.state_dict() if name in shared}
    try:
        model.load_state_dict(borrowed | tensors)
    except RuntimeError as error:
        raise ZooError(f"{mismatch} ({first_line(error)}). Restore the original.") from error
    model.info = config.info
    return model


def read_checkpoint(path: Path, keep_loss: bool) -> ZooModel:
    """Make the model of a Lightning checkpoint, with its training options."""
    checkpoint = upgrade_checkpoint(open_checkpoint(path), registry.entries(), registry.model_class)
    name = checkpoint["model"]
    if not name:
        raise ZooError(f"{path}: is of a model that is not registered. Use its class's load_from_checkpoint.")
    arguments = {key: value for key, value in checkpoint["hyper_parameters"].items() if not key.startswith("_")}
    if not keep_loss:
        arguments.pop("loss", None)
    tensors = checkpoint["state_dict"]
    model = _build_for_tensors(str(name), arguments, tensors, path)
    model.info = ModelInfo.parse(checkpoint["info"], path)
    try:
        model.load_state_dict({key: tensors[key] for key in tensors if not key.startswith(model.training_only)})
    except RuntimeError as error:
        raise ZooError(f"{path}: does not fit {name} ({first_line(error)}). Restore the original.") from error
    return model


def open_checkpoint(path: Path, device: str = "cpu", advice: str = "Copy it again.") -> dict[str, Any]:
    """Read a checkpoint's tensors and plain values. `advice` ends the error message if it is damaged."""
    try:
        checkpoint = torch.load(path, map_location=device, weights_only=True)
    except (RuntimeError, EOFError, OSError, KeyError, IndexError, ValueError, pickle.UnpicklingError) as error:
        raise ZooError(
            f"{path}: is damaged, or holds more than tensors and plain values ({first_line(error):.80}). {advice}"
        ) from error
    if not isinstance(checkpoint, dict) or not checkpoint.keys() >= {"state_dict", "hyper_parameters", "info"}:
        raise ZooError(f"{path}: is no checkpoint of a nadir-zoo model. Load it with the code that wrote it.")
    return checkpoint


def shipped_tensors(name: str | None) -> dict[str, Tensor]:
    """Return the tensors of shipped weights (`name:tag`), with those that they share in turn. None has none."""
    if name is None:
        return {}
    folder = Path(resolve(name))
    return shipped_tensors(read_config(folder).shares) | read_tensors(folder)


def read_tensors(folder: Path) -> dict[str, Tensor]:
    """Return the tensors in a saved model's own file, as floats. Those that it shares are not included."""
    _, content = read_config_and_weights(folder)
    return _decode(content, folder)


def dequantize(stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Multiply each int8 tensor by its scale, and drop the scales."""
    tensors = {name: tensor for name, tensor in stored.items() if not name.endswith(SCALE_SUFFIX)}
    for name, tensor in tensors.items():
        if name + SCALE_SUFFIX in stored:
            tensors[name] = tensor * stored[name + SCALE_SUFFIX]
    return tensors


def _decode(content: bytes, folder: Path) -> dict[str, Tensor]:
    try:
        return dequantize(safetensors.torch.load(content))
    except SafetensorError as error:
        path = folder / WEIGHTS_FILE
        raise ZooError(f"{path}: holds no tensors ({first_line(error)}). Restore the original.") from error


def _build_for_tensors(name: str, arguments: Mapping[str, Any], tensors: Mapping[str, Any], source: Path) -> ZooModel:
    """Make the model that these tensors are to fill."""
    arguments = upgrade_arguments(arguments, tensors)
    return build_with_size_limit(lambda: build(name, arguments, source), tensors, source)


def build_with_size_limit(build_model: Callable[[], ZooModel], stored: Mapping[str, Any], source: object) -> ZooModel:
    """Build a model, but refuse one that is far larger than its `stored` tensors before it takes the memory."""
    stored_values = sum(tensor.numel() for tensor in stored.values() if isinstance(tensor, Tensor))
    max_values = 2 * stored_values + SPARE_VALUES
    max_tensors = 2 * len(stored) + SPARE_TENSORS
    model = _build_under(_AllocationLimit(max_values, max_tensors), build_model)
    if model is not None:
        return model

    # Perhaps the constructor only makes layers that are not stored. On the meta device they take no memory.
    with torch.device("meta"):
        outline = _build_under(_AllocationLimit(max_values + MAX_UNSTORED_VALUES, max_tensors), build_model)
    if outline is not None:
        saved = [tensor for name, tensor in outline.state_dict().items() if not name.startswith(outline.training_only)]
        if sum(tensor.numel() for tensor in saved) <= max_values:
            return build_model()
    raise ZooError(
        f"{source}: does not fit the weights, as its arguments describe a far larger network. Restore the original."
    )


def _build_under(limit: "_AllocationLimit", build_model: Callable[[], ZooModel]) -> ZooModel | None:
    try:
        with limit:
            return build_model()
    except _LimitExceededError:
        return None


class _LimitExceededError(Exception):
    """It has no base that a constructor's own handlers would catch."""


class _AllocationLimit(TorchFunctionMode):
    """Counts the tensors that this thread creates and their values, and raises before there are too many."""

    def __init__(self, values: int, tensors: int) -> None:
        super().__init__()
        self._values_left = values
        self._tensors_left = tensors

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function in TENSOR_FACTORIES:
            shape = args[0] if args and isinstance(args[0], Sequence) else kwargs.get("size", args)
            self._values_left -= math.prod(side for side in shape if isinstance(side, int))
            self._tensors_left -= 1
            if self._values_left < 0 or self._tensors_left < 0:
                raise _LimitExceededError
        return function(*args, **kwargs)
