"""Reading a saved model's weights as checked bytes, and restoring their floats. It needs no torch."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from zoo.core.errors import ZooError
from zoo.hub.catalog import incoming_weights
from zoo.hub.config import CONFIG_FILE, WEIGHTS_FILE, Config, checksum, read_config

T = TypeVar("T", bound=Any)
SCALE = ":scale"
"""An int8 `weight` stands beside a float `weight:scale` for each output channel."""


def read_files(folder: Path) -> tuple[Config, bytes]:
    """A saved model's config, and the bytes of the weights that belong to it."""
    config, path = read_config(folder), folder / WEIGHTS_FILE
    for file in (incoming_weights(folder, config), path):
        with suppress(FileNotFoundError, IsADirectoryError):
            if checksum(weights := file.read_bytes()) == config.sha256:
                return config, weights
    if read_config(folder).sha256 != config.sha256:  # a run has just saved its next model
        return read_files(folder)
    if not path.is_file():
        raise ZooError(f"{path}: is missing. Copy the model's whole folder.")
    raise ZooError(f"{path}: is damaged, as its checksum is not the one in {CONFIG_FILE}. Copy it again.")


def dequantize(stored: Mapping[str, T]) -> dict[str, T]:
    """Restore the floats of tensors, or of arrays."""
    return {
        name: tensor * stored[name + SCALE] if name + SCALE in stored else tensor
        for name, tensor in stored.items()
        if not name.endswith(SCALE)
    }
