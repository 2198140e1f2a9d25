"""Recipes: everything that decides a training run, apart from where the data is."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, NonNegativeInt

from zoo.core.errors import ZooError, suggest
from zoo.core.files import PathLike, shipped_recipes
from zoo.core.settings import Settings
from zoo.core.text import read_yaml
from zoo.data.datamodule import DataSettings
from zoo.models.boxgmm.settings import BoxSupervision
from zoo.models.optimization import Optimization
from zoo.nn.losses import SegmentationLoss
from zoo.training.distillation import Teacher

_ENDS = {"max_epochs", "max_steps"}


class Recipe(Settings):
    """The contents of a recipe file. `docs/training.md` explains each key."""

    format: int = 1
    summary: str = ""
    model: str | None = None
    start_from: str | None = None
    arguments: dict[str, Any] = Field(default_factory=dict)
    pretrained_encoder: bool | str = False
    seed: NonNegativeInt = 0
    minutes: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    data: DataSettings = DataSettings()
    loss: SegmentationLoss = SegmentationLoss()
    boxes: BoxSupervision = BoxSupervision()
    optimizer: Optimization = Optimization()
    teacher: Teacher | None = None
    compile: bool = False
    trainer: dict[str, Any] = Field(default_factory=dict)


def read_recipe(source: PathLike, overrides: Mapping[str, Any]) -> tuple[str, Recipe]:
    """The name and contents of a shipped recipe or a file, with overrides such as {"trainer.devices": 2}."""
    shipped = shipped_recipes()
    path = shipped.get(str(source), Path(source))
    if not path.is_file():
        raise ZooError(f"{source}: is neither a shipped recipe nor a file. {suggest(source, shipped)}")
    content = read_yaml(path)
    recipe = Recipe.parse(content, path)
    if recipe.data.dataset and (beside := path.parent / recipe.data.dataset).is_file():
        content["data"]["dataset"] = str(beside)  # a description's path is relative to the recipe that names it
    changes: dict[str, Any] = {}
    for key, value in overrides.items():
        _override(changes, key.split("."), value)
    if changes.get("minutes") or (isinstance(changes.get("trainer"), dict) and changes["trainer"].keys() & _ENDS):
        # The user's own end takes the place of the recipe's.
        content |= {
            "minutes": None,
            "trainer": {key: recipe.trainer[key] for key in recipe.trainer if key not in _ENDS},
        }
    for key, value in changes.items():
        _override(content, [key], value)
    return str(source) if str(source) in shipped else path.name, Recipe.parse(content, f"{source} with your settings")


def _override(section: dict[str, Any], keys: list[str], value: Any) -> None:
    key, *inner = keys
    if inner or (isinstance(value, Mapping) and isinstance(section.get(key), dict)):
        if not isinstance(section.get(key), dict):
            section[key] = {}
        for inner_keys, item in [(inner, value)] if inner else [([name], item) for name, item in value.items()]:
            _override(section[key], inner_keys, item)
    else:
        section[key] = os.fspath(value) if isinstance(value, os.PathLike) else value
