"""Recipes: the YAML configs that determine a training run, apart from where the data is."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, field_validator

from zoo import registry
from zoo.data.datamodule import DataSettings
from zoo.hub.encoders import EncoderInput
from zoo.nn.losses import SegmentationLoss
from zoo.tasks.optimization import Optimization
from zoo.tasks.supervision.box_settings import BoxSettings
from zoo.training.pseudo_labels import PseudoLabels
from zoo.training.teachers import MeanTeacher, Teacher
from zoo.utils.errors import ZooError, suggest_name
from zoo.utils.files import PathLike, shipped_recipes
from zoo.utils.settings import Settings
from zoo.utils.text import read_yaml

TRAINER_LIMITS = {"max_epochs", "max_steps"}
# Keys that hold only for the recipe's own network, or only for its own data.
NETWORK_KEYS = ("arguments", "pretrained_encoder", "start_from", "summary", "limits")
CARD_KEYS = ("summary", "limits")


class Retain(Settings):
    """The `retain` section of a recipe. It applies if the starting model has all of the data's classes, by name.

    Attributes:
        teacher: The weight of the divergence from the starting model, wherever the labels do not correct it.
        lr_factor: A factor on every learning rate, as the head starts out trained.
    """

    teacher: NonNegativeFloat = 2.0
    lr_factor: PositiveFloat = 0.1


class Recipe(Settings):
    """The contents of a recipe file. `docs/recipes.md` explains each key."""

    format: int = 1
    summary: str = ""
    limits: str = ""
    terms: str = ""
    model: str | None = None
    start_from: str | None = None
    start_classes: dict[str, str] | None = None
    arguments: dict[str, Any] = Field(default_factory=dict)
    pretrained_encoder: bool | str | dict[str, Any] = False
    replace_encoder: str | None = None
    encoder_input: EncoderInput = EncoderInput()
    seed: NonNegativeInt = 0
    minutes: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    data: DataSettings = DataSettings()
    loss: SegmentationLoss = SegmentationLoss()
    boxes: BoxSettings = BoxSettings()
    optimizer: Optimization = Optimization()
    teacher: Teacher | None = None
    mean_teacher: MeanTeacher | None = None
    retain: Retain | None = None
    pseudo_labels: PseudoLabels | None = None
    compile: bool = False
    trainer: dict[str, Any] = Field(default_factory=dict)

    @field_validator("mean_teacher", mode="before")
    @classmethod
    def _accept_bool(cls, content: object) -> object:
        if isinstance(content, bool):
            return {} if content else None
        return content

    @property
    def teacher_models(self) -> list[str]:
        """The models whose predictions the run learns from."""
        models = [self.teacher.model] if self.teacher else []
        if self.pseudo_labels:
            models.append(self.pseudo_labels.model)
            if self.pseudo_labels.second_teacher:
                models.append(self.pseudo_labels.second_teacher.model)
        return models

    def with_values(self, **values: Any) -> "Recipe":
        """Return a copy with other values for some keys. They are not validated."""
        return self.model_copy(update=values)

    def with_optimizer(self, **values: Any) -> "Recipe":
        """Return a copy with other values for some keys of its `optimizer` section."""
        return self.with_values(optimizer=self.optimizer.model_copy(update=values))


def read_recipe(source: PathLike, overrides: Mapping[str, Any]) -> tuple[str, Recipe]:
    """Read a shipped recipe or a file, and apply overrides such as {"trainer.devices": 2}. Return its name too."""
    path = _find_recipe(os.fspath(source), Path())
    content = _read_with_bases(path, [])
    original = Recipe.parse(content, path)  # so that a fault in the file is not blamed on the overrides

    changes: dict[str, Any] = {}
    for dotted_key, value in overrides.items():
        _set_nested(changes, dotted_key.split("."), value)
    if _sets_limit(changes):  # the user's limit on time, epochs or steps replaces all of the recipe's
        content["minutes"] = None
        content["trainer"] = {key: value for key, value in original.trainer.items() if key not in TRAINER_LIMITS}
    _apply_changes(content, changes)

    name = str(source) if str(source) in shipped_recipes() else path.name
    return name, Recipe.parse(content, f"{source} with your settings")


def _find_recipe(name: str, folder: Path) -> Path:
    shipped = shipped_recipes()
    path = shipped.get(name, folder / name)
    if not path.is_file():
        raise ZooError(f"{folder / name}: is neither a shipped recipe nor a file. {suggest_name(name, shipped)}")
    return path


def _read_with_bases(path: Path, visited: list[Path]) -> dict[str, Any]:
    """Read a file's keys over those of the recipe that it `extends`. Paths are relative to the file that has them."""
    if path.resolve() in visited:
        raise ZooError(f"{path}: extends itself, directly or through others. Remove one `extends`.")
    content = read_yaml(path)
    dataset, _ = _dataset_names(content)
    if isinstance(dataset, str) and (path.parent / dataset).is_file():
        content["data"]["dataset"] = str(path.parent / dataset)
    base = content.pop("extends", None)
    if base is None:
        return content
    merged = _read_with_bases(_find_recipe(str(base), path.parent), [*visited, path.resolve()])
    _apply_changes(merged, content)
    return merged


def _sets_limit(changes: Mapping[str, Any]) -> bool:
    if changes.get("minutes"):
        return True
    trainer = changes.get("trainer")
    return isinstance(trainer, dict) and not TRAINER_LIMITS.isdisjoint(trainer)


def _apply_changes(content: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Merge `changes` into a recipe, and drop the keys that described a network or a dataset which they replace."""
    datasets = _dataset_names(content)
    if registry.is_import_path(str(changes.get("model"))) and changes["model"] != content.get("model"):
        for key in NETWORK_KEYS:
            content.pop(key, None)
    for key, value in changes.items():
        _set_nested(content, [key], value)
    if _dataset_names(content) != datasets:
        for key in CARD_KEYS:
            content[key] = changes.get(key, "")


def _dataset_names(content: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """Return `data.dataset` and the keys of `data.folders`, from content that is not validated yet."""
    data = content.get("data")
    if not isinstance(data, Mapping):
        return None, []
    folders = data.get("folders")
    return data.get("dataset"), list(folders) if isinstance(folders, Mapping) else []


def _set_nested(section: dict[str, Any], keys: list[str], value: Any) -> None:
    """Set the value at a path of keys. A mapping is merged into a mapping that is already there."""
    key, *inner_keys = keys
    if inner_keys:
        if not isinstance(section.get(key), dict):
            section[key] = {}
        _set_nested(section[key], inner_keys, value)
    elif isinstance(value, Mapping) and isinstance(section.get(key), dict):
        for name, item in value.items():
            _set_nested(section[key], [name], item)
    else:
        section[key] = os.fspath(value) if isinstance(value, os.PathLike) else value
