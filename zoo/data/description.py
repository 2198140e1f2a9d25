"""Dataset descriptions: where the files are, what the mask values mean, and how the data is split."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from zoo.core.errors import ZooError, suggest
from zoo.core.files import PathLike, shipped_descriptions
from zoo.core.info import MAX_CLASSES, RGB, Color, default_color
from zoo.core.settings import OneOrMore, Settings
from zoo.core.text import read_yaml

FILE_NAME = "dataset.yaml"
Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")


class LabelClass(Settings):
    """One class: its `value` in grey masks, its `color` in colour masks, and its `display` colour on maps."""

    name: str = Field(min_length=1)
    value: int | None = None
    color: Color | None = None
    display: Color | None = None
    scored: bool = True

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, given: object) -> object:
        return {"name": given} if isinstance(given, str | int) else given


class Description(Settings):
    """The contents of a `dataset.yaml`. `docs/datasets.md` explains each key."""

    format: int = 1
    name: str = ""
    credit: str = ""
    terms: str = ""
    images: OneOrMore[str] = Field(default=["{split}/images/{name}", "images/{name}"])
    masks: OneOrMore[str] = Field(default=["{split}/masks/{name}", "masks/{name}"])
    splits: dict[Split, OneOrMore[str]] = Field(default_factory=dict)
    bands: list[str] = Field(default=list(RGB), min_length=1)
    band_numbers: list[PositiveInt] | None = None
    resolution: PositiveFloat | None = None
    resize_images: bool = False
    classes: list[LabelClass] = Field(min_length=1, max_length=MAX_CLASSES)
    ignore: OneOrMore[int | Color] = Field(default_factory=list)
    stray: Literal["refuse", "snap", "ignore"] = "refuse"

    @model_validator(mode="after")
    def _check_classes(self) -> "Description":
        colors = [label.color for label in self.classes if label.color]
        values = [label.value for label in self.classes if label.value is not None] or list(self.values)
        codes = [str(code).lower() for code in (*values, *colors, *self.ignore)]
        for items in (self.class_names, codes):
            if repeated := [item for item in items if items.count(item) > 1]:
                raise ValueError(f"{repeated[0]} stands twice among classes and ignore. Keep one of them.")
        if len({label.value is None for label in self.classes}) > 1:
            raise ValueError("some classes have a value and some have none. Give each one.")
        return self

    @property
    def class_names(self) -> list[str]:
        return [label.name for label in self.classes]

    @property
    def unscored(self) -> list[str]:
        return [label.name for label in self.classes if not label.scored]

    @property
    def display_colors(self) -> list[str]:
        return [label.display or label.color or default_color(i) for i, label in enumerate(self.classes)]

    @property
    def values(self) -> dict[int, int]:
        """Mask value → class index. A class with neither value nor colour has its index as its value."""
        return {
            index if label.value is None else label.value: index
            for index, label in enumerate(self.classes)
            if label.value is not None or not label.color
        }


def find_description(
    root: Path, dataset: PathLike | None, trained_on: str = "", run: Path | None = None
) -> Description:
    """The description named by `dataset`, else the folder's own, else a model's: in its `run`, or shipped."""
    if not root.is_dir():
        raise ZooError(f"{root}: no such folder. Give the folder that holds the dataset.")
    shipped = shipped_descriptions()
    if dataset is not None:
        path = shipped.get(str(dataset), Path(dataset))
        if not path.is_file():
            raise ZooError(f"{dataset}: is neither a known dataset nor a file. {suggest(dataset, shipped)}")
    elif (root / FILE_NAME).is_file():
        path = root / FILE_NAME
    elif run and (run / FILE_NAME).is_file():
        path = run / FILE_NAME
    elif trained_on in shipped:
        path = shipped[trained_on]
    else:
        raise ZooError(
            f"{root}: has no {FILE_NAME} to name its classes. Write one, or give --dataset: {', '.join(shipped)}."
        )
    return Description.parse({"name": root.resolve().name} | read_yaml(path), path)
