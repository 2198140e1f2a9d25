"""Reading Lightning's checkpoints, with no code being run."""

import inspect
import pickle
from pathlib import Path
from typing import Any

import torch

from zoo import registry
from zoo.core.errors import ZooError, first_line


def is_checkpoint(path: Path) -> bool:
    return path.suffix.lower() == ".ckpt" and path.is_file()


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


def model_name(checkpoint: dict[str, Any], path: Path) -> str:
    """The registered name of a checkpoint's model. If it stores no name, match its arguments to a constructor."""
    if name := checkpoint.get("model"):
        return str(name)
    if "model" not in checkpoint:
        saved = list(checkpoint["hyper_parameters"])
        for name in registry.entries():
            parameters = list(inspect.signature(registry.model_class(name)).parameters)
            if saved and set(parameters[: len(saved)]) == set(saved):  # later releases add arguments at the end
                return name
    raise ZooError(f"{path}: is of a model that is not registered. Use its class's load_from_checkpoint.")
