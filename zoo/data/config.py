"""The dataset description, `dataset.yaml`: where the files are, what the labels mean, and how the data is split."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from zoo.geo.nodata import Nodata
from zoo.geo.scaling import trained_ranges
from zoo.upgrade import upgrade_description
from zoo.utils.errors import ZooError, suggest_name
from zoo.utils.files import PathLike, shipped_descriptions
from zoo.utils.info import MAX_BANDS, MAX_CLASSES, RGB, Color, ModelInfo, ScaleOffsets, ValueRanges, default_color
from zoo.utils.names import canonical_name, find_class
from zoo.utils.settings import OneOrMore, Settings
from zoo.utils.text import dump_yaml, read_yaml

DESCRIPTION_FILE = "dataset.yaml"
BACKGROUND, FOREGROUND = "background", "foreground"
BACKGROUND_COLOR = "#DDDDDD"
UNLABELLED = ("unlabelled", "unlabeled")

Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")
_SPLIT_ALIASES: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "default": "train",  # CVAT's, for images in no subset
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
SPLIT_PATTERN = rf"(?i:{'|'.join(_SPLIT_ALIASES)})(?:20\d\d)?"  # COCO appends the year

Stray = Literal["refuse", "snap", "ignore", "outside"]
"""What to do with label values that belong to no class."""
Bounds = tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt]
"""x0, y0, x1, y1 in pixels, with exclusive ends."""
MaskForm = Literal["plain", "one_hot", "transparent"]
_Width = Annotated[float, Field(ge=0, le=10_000)]
LineWidth = _Width | dict[str, _Width]
"""The width of lines and points in metres: one for all classes, or one for each."""
StandsFor = dict[str, OneOrMore[str]]
"""A dataset's class → the model's classes that it may be."""


def parse_split(word: str) -> Split | None:
    """Return the split that a word such as `valid` or `train2017` names, or None."""
    if not re.fullmatch(SPLIT_PATTERN, word):
        return None
    return _SPLIT_ALIASES.get(word.lower().rstrip("0123456789"))


def folder_patterns(*folders: str) -> list[str]:
    """Return the file patterns of each folder name: inside split folders, around them, and with none."""
    templates = ("{split}/FOLDER/{name}", "FOLDER/{split}/{name}", "FOLDER/{name}")
    return [template.replace("FOLDER", folder) for folder in folders for template in templates]


class LabelClass(Settings):
    """One class: its `value` in grey masks, its `color` in colour masks, and its `display` colour on maps."""

    name: str = Field(min_length=1)
    value: int | None = None
    other_values: tuple[int, ...] = ()
    color: Color | None = None
    display: Color | None = None
    scored: bool = True

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, content: object) -> object:
        return {"name": content} if isinstance(content, str | int) else content

    @property
    def has_code(self) -> bool:
        """Whether its value or colour in the masks is given."""
        return self.value is not None or self.color is not None


class CaptionSettings(Settings):
    """Where the captions are, and which classes their nouns mean. `docs/describing.md` explains each key."""

    file: str = Field(default="captions.json", pattern=r"^[^/\\]")
    numbered: list[str] = Field(default_factory=list)
    skip: OneOrMore[str] = Field(default_factory=list)
    lexicon: dict[str, OneOrMore[str]] = Field(default_factory=dict)


class Place(Settings):
    """One site of a benchmark: its metres per pixel, and the names that models have for the class that it labels."""

    resolution: PositiveFloat | None = None
    target: OneOrMore[str] = Field(min_length=1)


class DatasetConfig(Settings):
    """The contents of a `dataset.yaml`. `docs/datasets.md` explains each key.

    A key that is not set is inferred from the files, so being unset differs from being set to the default.
    """

    format: int = 2
    name: str = ""
    credit: str = ""
    terms: str = ""
    images: OneOrMore[str] = folder_patterns("images")
    masks: OneOrMore[str] = folder_patterns("masks")
    labels: OneOrMore[str] = folder_patterns("labels")
    boxes: OneOrMore[str] = folder_patterns("boxes")
    as_boxes: bool = False
    outlines: bool = False
    objects: bool | list[str] = False
    mask_form: MaskForm = "plain"
    bands: list[str] = Field(default=list(RGB), min_length=1, max_length=MAX_BANDS)
    band_numbers: list[PositiveInt] | None = None
    value_range: tuple[FiniteFloat, FiniteFloat] | ValueRanges | None = None
    scale_offset: ScaleOffsets | None = None
    nodata: Nodata | None = None
    resolution: PositiveFloat | None = None
    resize_images: bool = False
    classes: list[LabelClass] = Field(default_factory=list, max_length=MAX_CLASSES)
    captions: CaptionSettings = CaptionSettings()
    stands_for: StandsFor = Field(default_factory=dict)
    stands_for_in: dict[str, StandsFor] = Field(default_factory=dict)
    ignore: OneOrMore[int | str] = Field(default_factory=list)
    ignore_predicted: OneOrMore[str] = Field(default_factory=list)
    stray: Stray = "refuse"
    layer: str | None = None
    field: str | None = None
    outside: str = Field(default=BACKGROUND, validate_default=True)
    line_width: LineWidth | None = None
    splits: dict[Split, OneOrMore[str]] = Field(default_factory=dict)
    regions: dict[Literal["val", "test"], dict[str, Bounds]] = Field(default_factory=dict)
    split_lists: bool = True
    skip: OneOrMore[str] = Field(default_factory=list)
    places: dict[str, Place] = Field(default_factory=dict)

    def is_set(self, *keys: str) -> bool:
        """Return whether any of these keys was given, as opposed to left to be inferred."""
        return not self.model_fields_set.isdisjoint(keys)

    def updated(self, **changes: object) -> "DatasetConfig":
        """Return a validated copy with these keys set."""
        return self.parse(self.model_dump(exclude_unset=True) | changes, self.name)

    def without(self, *keys: str) -> "DatasetConfig":
        """Return a copy with these keys unset."""
        return self.parse(self.model_dump(exclude_unset=True, exclude=set(keys)), self.name)

    def to_yaml(self) -> str:
        content = self.model_dump(mode="json", include={"format", *self.model_fields_set})
        content["classes"] = [label.model_dump(exclude_defaults=True) for label in self.classes]
        return dump_yaml(content)

    @property
    def ranges(self) -> ValueRanges | None:
        """`value_range`, with one pair for each band."""
        return [self.value_range] * len(self.bands) if isinstance(self.value_range, tuple) else self.value_range

    @property
    def class_names(self) -> list[str]:
        return [label.name for label in self.classes]

    @property
    def object_names(self) -> list[str]:
        """The classes whose every instance is labelled by itself. `objects: true` means all but `outside`."""
        if isinstance(self.objects, list):
            return [self.class_names[find_class(name, self.class_names, self.name)] for name in self.objects]
        return [name for name in self.class_names if self.objects and name != self.outside]

    @property
    def unscored(self) -> list[str]:
        return [label.name for label in self.classes if not label.scored]

    @property
    def display_colors(self) -> list[str]:
        colors = []
        for index, label in enumerate(self.classes):
            default = BACKGROUND_COLOR if label.name == BACKGROUND else default_color(index)
            colors.append(label.display or label.color or default)
        return colors

    @property
    def values(self) -> dict[int, int]:
        """Mask value → class index. A class with neither value nor colour has its index as its value."""
        indices = {value: index for index, label in enumerate(self.classes) for value in label.other_values}
        for index, label in enumerate(self.classes):
            if label.value is not None:
                indices[label.value] = index
            elif not label.color:
                indices[index] = index
        return indices

    # Keys that refer to a class get its own spelling, so that other code can compare names with ==.

    @field_validator("outside")
    @classmethod
    def _respell_outside(cls, name: str, info: ValidationInfo) -> str:
        return name if name in UNLABELLED else canonical_name(name, _validated_names(info))

    @field_validator("stands_for")
    @classmethod
    def _respell_stands_for(cls, sets: StandsFor, info: ValidationInfo) -> StandsFor:
        return _respell_keys(sets, info)

    @field_validator("stands_for_in")
    @classmethod
    def _respell_stands_for_in(cls, by_glob: dict[str, StandsFor], info: ValidationInfo) -> dict[str, StandsFor]:
        return {glob: _respell_keys(sets, info) for glob, sets in by_glob.items()}

    @field_validator("captions")
    @classmethod
    def _respell_lexicon(cls, captions: CaptionSettings, info: ValidationInfo) -> CaptionSettings:
        lexicon = {noun: [_respell(name, info) for name in names] for noun, names in captions.lexicon.items()}
        return captions.model_copy(update={"lexicon": lexicon})

    @model_validator(mode="after")
    def _check_classes(self) -> "DatasetConfig":
        with_values = [label for label in self.classes if label.value is not None]
        values = [label.value for label in with_values] or list(self.values)
        other_values = [value for label in with_values for value in label.other_values]
        colors = [label.color for label in self.classes if label.color]
        codes = [str(code).lower() for code in (*values, *other_values, *colors, *self.ignore)]
        for item, count in [*Counter(self.class_names).items(), *Counter(codes).items()]:
            if count > 1:
                raise ValueError(f"{item} stands twice among classes and ignore. Keep one of them.")
        if 0 < len(with_values) < len(self.classes):
            raise ValueError("some classes have a value and some have none. Give each one.")
        if self.places and len(self.classes) != 2:
            raise ValueError("with places, masks tell only the target from the rest. Write classes: [other, target].")
        return self

    @model_validator(mode="after")
    def _check_bands(self) -> "DatasetConfig":
        if len(set(self.bands)) < len(self.bands):
            raise ValueError("two bands have one name. Give each its own.")
        if self.is_set("bands") and self.ranges and len(self.ranges) != len(self.bands):
            raise ValueError("value_range does not fit bands. Give one [low, high], or one for each band.")
        if self.is_set("bands") and self.scale_offset and len(self.scale_offset) != len(self.bands):
            raise ValueError("scale_offset does not fit bands. Give one [scale, offset] for each band.")
        return self


def _validated_names(info: ValidationInfo) -> list[str]:
    return [label.name for label in info.data.get("classes", [])]


def _respell(name: str, info: ValidationInfo) -> str:
    names = _validated_names(info)
    if not names:  # the classes are still to be inferred
        return name
    return names[find_class(name, names, "the description")]


def _respell_keys(sets: Mapping[str, list[str]], info: ValidationInfo) -> StandsFor:
    return {_respell(name, info): members for name, members in sets.items()}


def read_description(root: Path, dataset: PathLike | None, fallback: Path | None = None) -> DatasetConfig:
    """Read the description of the dataset in `root`. If there is none, return one with only a name.

    Args:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        fallback: A run's description, for a folder with none. If it is of the same dataset, it also supplies the keys
            that the folder's own leaves unset.
    """
    if not root.is_dir():
        raise ZooError(f"{root}: no such folder. Give the folder that holds the dataset.")
    path = _find_description(root, dataset, fallback)
    content = {"name": root.resolve().name}
    if path:
        written = upgrade_description(read_yaml(path), path)
        is_yolo_file = "names" in written and not written.keys().isdisjoint(SPLITS)  # YOLO uses the same file name
        if not is_yolo_file:
            content |= written
    if dataset is None and fallback:
        inherited = read_yaml(fallback)
        if inherited.get("name") == content["name"]:
            content = upgrade_description(inherited, fallback) | content
    return DatasetConfig.parse(content, path)


def _find_description(root: Path, dataset: PathLike | None, fallback: Path | None) -> Path | None:
    if dataset is not None:
        shipped = shipped_descriptions()
        path = shipped.get(str(dataset), Path(dataset))
        if not path.is_file():
            raise ZooError(f"{dataset}: is neither a known dataset nor a file. {suggest_name(dataset, shipped)}")
        return path
    if (root / DESCRIPTION_FILE).is_file():
        return root / DESCRIPTION_FILE
    return fallback if fallback and fallback.is_file() else None


def adapt_to_model(description: DatasetConfig, info: ModelInfo) -> DatasetConfig:
    """Return a description that reads only the model's bands, with the model's scaling if the units agree."""
    for band in info.bands:
        if band not in description.bands:
            raise ZooError(f"{description.name}: has no band {band!r}, which the model takes. Score another model.")
    indices = [description.bands.index(band) for band in info.bands]

    def select(per_band: list | None) -> list | None:
        return [per_band[index] for index in indices] if per_band else None

    ranges, tags = select(description.ranges), select(description.scale_offset)
    trained = trained_ranges(info, ranges, tags) if ranges else None
    if trained:
        # A model that does not know its imagery's tags takes the stored values of every file alike.
        ignores_tags = not info.scale_offset and trained == info.value_range
        tags = None if ignores_tags else (tags or info.scale_offset)
        ranges = trained
    band_numbers = select(description.band_numbers)
    return description.updated(bands=info.bands, band_numbers=band_numbers, value_range=ranges, scale_offset=tags)
