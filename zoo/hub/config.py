"""The saved-model folder: its `config.json`, and the weights that the config names. Reading them needs no torch."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field

from zoo.utils.errors import ZooError
from zoo.utils.files import digest
from zoo.utils.info import ModelInfo
from zoo.utils.settings import Settings
from zoo.utils.text import read_json

CONFIG_FILE = "config.json"
WEIGHTS_FILE = "model.safetensors"
CARD_FILE = "README.md"
# The fields of the info that only the card shows. Any other field may change a map.
CARD_FIELDS = {
    *("summary", "limits", "scores", "recipe", "seed", "training_minutes", "hardware", "started_from"),
    *("dataset", "data_credit", "license", "citation"),
}


class Config(Settings):
    """A registered model's name, its constructor's arguments, its info, and the checksum of its weights.

    Attributes:
        shares: The `name:tag` of shipped weights, which hold the tensors that this model's file leaves out.
    """

    format: int = 1
    model: str
    arguments: dict[str, Any]
    info: ModelInfo
    sha256: str
    shares: str | None = Field(default=None, pattern=r"^\w+:\w+$")

    def digest(self) -> str:
        """Hash all that decides the model's maps, whatever it is called and wherever it lies."""
        return digest(self.model_dump(exclude={"info": CARD_FIELDS}, exclude_defaults=True))


def checksum(weights: bytes) -> str:
    return hashlib.sha256(weights).hexdigest()


def read_config(folder: Path) -> Config:
    path = folder / CONFIG_FILE
    if path.is_file():
        return Config.parse(read_json(path, "Copy the model again."), path)
    seeds = sorted(folder.glob(f"seed-*/{CONFIG_FILE}"))
    if seeds:
        raise ZooError(f"{folder}: holds a model for each seed. Give one of them, such as {seeds[0].parent}.")
    raise ZooError(f"{folder}: is not a saved model, as it has no {CONFIG_FILE}. Give a run's folder.")


def read_config_and_weights(folder: Path) -> tuple[Config, bytes]:
    """Return a saved model's config, and the bytes of the weights whose checksum it holds."""
    config = read_config(folder)
    path = folder / WEIGHTS_FILE
    for file in (incoming_weights_path(folder, config), path):
        with suppress(FileNotFoundError, IsADirectoryError):
            weights = file.read_bytes()
            if checksum(weights) == config.sha256:
                return config, weights
    if read_config(folder).sha256 != config.sha256:  # a run has just saved its next model
        return read_config_and_weights(folder)
    if not path.is_file():
        raise ZooError(f"{path}: is missing. Copy the model's whole folder.")
    raise ZooError(f"{path}: is damaged, as its checksum is not the one in {CONFIG_FILE}. Copy it again.")


def incoming_weights_path(folder: Path, config: Config) -> Path:
    """Return where a config's weights lie while they are being saved, and so after a kill at that moment."""
    return folder / f"{WEIGHTS_FILE}.incoming-{digest(config.sha256)}"
