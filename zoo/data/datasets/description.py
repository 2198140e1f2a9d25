"""Dataset descriptions: where the files are, what the mask values mean, and how the data is split."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat, PositiveInt, field_validator, model_validator

from zoo.data.upgrade import upgrade_description
from zoo.geo.nodata import Nodata
from zoo.geo.scaling import trained_ranges
from zoo.utils.errors import ZooError, suggest
from zoo.utils.files import PathLike, shipped_descriptions
from zoo.utils.info import MAX_BANDS, MAX_CLASSES, RGB, Color, ModelInfo, ScaleOffsets, ValueRanges, default_color
from zoo.utils.names import find_class, spelt_as
from zoo.utils.settings import OneOrMore, Settings
from zoo.utils.text import dump_yaml, read_yaml

FILE_NAME = "dataset.yaml"
Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")
Stray = Literal["refuse", "snap", "ignore", "outside"]
Box = tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt]
MaskForm = Literal["plain", "one_hot", "transparent"]
_Width = Annotated[float, Field(ge=0, le=10_000)]
LineWidth = _Width | dict[str, _Width]
"""The width of lines and points, in metres: one for all classes, or one for each."""
BACKGROUND, FOREGROUND = "background", "foreground"
_GREY = "#DDDDDD"
UNLABELLED = ("unlabelled", "unlabeled")
StandsFor = dict[str, OneOrMore[str]]
"""A dataset's class → the model's classes that it may be."""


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


class Captions(Settings):
    """Where the natural captions are, and what their nouns mean. `docs/describing.md` explains each key."""

    file: str = Field(default="captions.json", pattern=r"^[^/\\]")
    numbered: list[str] = Field(default_factory=list)
    skip: OneOrMore[str] = Field(default_factory=list)
    lexicon: dict[str, OneOrMore[str]] = Field(default_factory=dict)


class Place(Settings):
    """A place of a benchmark: its metres per pixel, and the names that models give to the class that it labels."""

    resolution: PositiveFloat | None = None
    target: OneOrMore[str] = Field(min_length=1)


def usual_places(folder: str) -> list[str]:
    return [f"{{split}}/{folder}/{{name}}", f"{folder}/{{split}}/{{name}}", f"{folder}/{{name}}"]


class DatasetConfig(Settings):
    """The contents of a `dataset.yaml`. `docs/datasets.md` explains each key."""

    format: int = 2
    name: str = ""
    credit: str = ""
    terms: str = ""
    images: OneOrMore[str] = usual_places("images")
    masks: OneOrMore[str] = usual_places("masks")
    labels: OneOrMore[str] = usual_places("labels")
    boxes: OneOrMore[str] = usual_places("boxes")
    as_boxes: bool = False
    outlines: bool = False
    mask_form: MaskForm = "plain"
    bands: list[str] = Field(default=list(RGB), min_length=1, max_length=MAX_BANDS)
    band_numbers: list[PositiveInt] | None = None
    value_range: tuple[FiniteFloat, FiniteFloat] | ValueRanges | None = None
    scale_offset: ScaleOffsets | None = None
    nodata: Nodata | None = None
    resolution: PositiveFloat | None = None
    resize_images: bool = False
    classes: list[LabelClass] = Field(default_factory=list, max_length=MAX_CLASSES)
    captions: Captions = Captions()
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
    regions: dict[Literal["val", "test"], dict[str, Box]] = Field(default_factory=dict)
    split_lists: bool = True
    skip: OneOrMore[str] = Field(default_factory=list)
    places: dict[str, Place] = Field(default_factory=dict)

    def says(self, key: str) -> bool:
        """Whether the key was given, as opposed to left for us to work out."""
        return key in self.model_fields_set

    def updated(self, **changes: object) -> "DatasetConfig":
        return self.parse(self.model_dump(exclude_unset=True) | changes, self.name)

    def without(self, *keys: str) -> "DatasetConfig":
        """A copy that leaves these keys to be worked out."""
        return self.parse(self.model_dump(exclude_unset=True, exclude=set(keys)), self.name)

    def to_yaml(self) -> str:
        content = self.model_dump(mode="json", include={"format", *self.model_fields_set})
        content["classes"] = [label.model_dump(exclude_defaults=True) for label in self.classes]
        return dump_yaml(content)

    @property
    def ranges(self) -> ValueRanges | None:
        """`value_range`, for each band."""
        return [self.value_range] * len(self.bands) if isinstance(self.value_range, tuple) else self.value_range

    @field_validator("outside", "stands_for", "stands_for_in", "captions")
    @classmethod
    def _spell_as_classes(cls, value: Any, info: Any) -> Any:
        """Give the keys that refer to a class its own spelling, so that readers can compare names as they are."""
        names = [label.name for label in info.data.get("classes", [])]

        def known(name: str) -> str:
            return names[find_class(name, names, "the description")] if names else name

        if info.field_name == "outside":
            return value if value in UNLABELLED else spelt_as(value, names)
        if info.field_name == "stands_for":
            return {known(name): words for name, words in value.items()}
        if info.field_name == "stands_for_in":
            return {glob: {known(name): words for name, words in sets.items()} for glob, sets in value.items()}
        lexicon = {noun: list(map(known, members)) for noun, members in value.lexicon.items()}
        return value.model_copy(update={"lexicon": lexicon})

    @model_validator(mode="after")
    def _check_classes(self) -> "DatasetConfig":
        colors = [label.color for label in self.classes if label.color]
        values = [label.value for label in self.classes if label.value is not None] or list(self.values)
        values += [value for label in self.classes if label.value is not None for value in label.other_values]
        codes = [str(code).lower() for code in (*values, *colors, *self.ignore)]
        for item, count in [*Counter(self.class_names).items(), *Counter(codes).items()]:
            if count > 1:
                raise ValueError(f"{item} stands twice among classes and ignore. Keep one of them.")
        if len({label.value is None for label in self.classes}) > 1:
            raise ValueError("some classes have a value and some have none. Give each one.")
        if self.places and len(self.classes) != 2:
            raise ValueError("with places, masks tell only the target from the rest. Write classes: [other, target].")
        if len(set(self.bands)) < len(self.bands):
            raise ValueError("two bands have one name. Give each its own.")
        if self.says("bands") and self.ranges and len(self.ranges) != len(self.bands):
            raise ValueError("value_range does not fit bands. Give one [low, high], or one for each band.")
        if self.says("bands") and self.scale_offset and len(self.scale_offset) != len(self.bands):
            raise ValueError("scale_offset does not fit bands. Give one [scale, offset] for each band.")
        return self

    @property
    def class_names(self) -> list[str]:
        return [label.name for label in self.classes]

    @property
    def unscored(self) -> list[str]:
        return [label.name for label in self.classes if not label.scored]

    @property
    def display_colors(self) -> list[str]:
        return [
            label.display or label.color or (_GREY if label.name == BACKGROUND else default_color(index))
            for index, label in enumerate(self.classes)
        ]

    @property
    def values(self) -> dict[int, int]:
        """Mask value → class index. A class with neither value nor colour has its index as its value."""
        others = {value: index for index, label in enumerate(self.classes) for value in label.other_values}
        return others | {
            index if label.value is None else label.value: index
            for index, label in enumerate(self.classes)
            if label.value is not None or not label.color
        }


def read_description(root: Path, dataset: PathLike | None, fallback: Path | None = None) -> DatasetConfig:
    """Read the description named by `dataset`, else the folder's own, else `fallback`, else give only a name."""
    if not root.is_dir():
        raise ZooError(f"{root}: no such folder. Give the folder that holds the dataset.")
    path = next((path for path in (root / FILE_NAME, fallback) if path and path.is_file()), None)
    if dataset is not None:
        shipped = shipped_descriptions()
        path = shipped.get(str(dataset), Path(dataset))
        if not path.is_file():
            raise ZooError(f"{dataset}: is neither a known dataset nor a file. {suggest(dataset, shipped)}")
    written = upgrade_description(read_yaml(path), path) if path else {}
    is_yolo_file = "names" in written and not written.keys().isdisjoint(SPLITS)  # YOLO tools use the same file name
    content = {"name": root.resolve().name} | ({} if is_yolo_file else written)
    if dataset is None and fallback and (earlier := read_yaml(fallback)).get("name") == content["name"]:
        content = upgrade_description(earlier, fallback) | content  # what a run worked out about this dataset holds
    return DatasetConfig.parse(content, path)


def as_model_reads(description: DatasetConfig, info: ModelInfo) -> DatasetConfig:
    """Adapt a description to read only the model's bands, with the model's scaling if the units agree."""
    if missing := [band for band in info.bands if band not in description.bands]:
        raise ZooError(f"{description.name}: has no band {missing[0]!r}, which the model takes. Score another model.")
    indices = [description.bands.index(band) for band in info.bands]
    numbers = description.band_numbers and [description.band_numbers[index] for index in indices]
    ranges = description.ranges and [description.ranges[index] for index in indices]
    tags = description.scale_offset and [description.scale_offset[index] for index in indices]
    if ranges and (trained := trained_ranges(info, ranges, tags)):
        # A model that does not know its imagery's tags takes the stored values of every file alike.
        takes_tags = info.scale_offset or trained != info.value_range
        ranges, tags = trained, (tags or info.scale_offset) if takes_tags else None
    return description.updated(bands=info.bands, band_numbers=numbers, value_range=ranges, scale_offset=tags)
