"""Describing the dataset that a model is scored on, and matching its classes to the model's."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from zoo.data.datasets.description import (
    BACKGROUND,
    FILE_NAME,
    FOREGROUND,
    UNLABELLED,
    DatasetConfig,
    LabelClass,
    read_description,
)
from zoo.data.datasets.patterns import split_of_id
from zoo.data.datasets.samples import Sample, Samples, find_samples, split_samples
from zoo.data.datasets.sources import label_sets
from zoo.data.labels.classes import unknown_words
from zoo.data.labels.legends import Legend, legend_of
from zoo.geo.rasters import open_raster
from zoo.metrics.confusion import is_telling
from zoo.utils.errors import ZooError, some, warn
from zoo.utils.files import PathLike, shipped_descriptions
from zoo.utils.info import NODATA, ModelInfo
from zoo.utils.names import index_of, name_key, spelt_as
from zoo.utils.text import read_yaml

_NONE_OF_THESE = "(none of these)"
_MADE_UP_NAME = re.compile(rf"class_-?\d+|color_[0-9a-f]{{6}}|{BACKGROUND}|{FOREGROUND}")
_PATTERN_KEYS = ("images", "masks", "labels", "boxes")
_READING_KEYS = ("outlines", "mask_form", "split_lists")
_SPLIT_KEYS = ("splits", "regions", "skip")
_CLASS_KEYS = ("classes", "ignore", "stands_for", "stands_for_in", "captions")


def is_nameless(classes: Sequence[str]) -> bool:
    """Whether all the names are those that we make up for values and colours."""
    return all(map(_MADE_UP_NAME.fullmatch, classes))


class ClassMatch:
    """Turns a model's maps into a dataset's classes. Those that the dataset lacks count as its background.

    Args:
        subject: Words for the error, which go before the model's classes.

    Attributes:
        classes: The dataset's classes, and one more if the model has a class that none of them stands for.
        unscored: The classes that the means leave out.
    """

    def __init__(self, description: DatasetConfig, model_classes: Sequence[str], subject: str = "the model") -> None:
        self.classes, self.unscored = description.class_names, description.unscored
        self._model_classes = [spelt_as(name, self.classes) for name in model_classes]
        unmatched = [name for name in self.classes if name not in (*self._model_classes, description.outside)]
        has_sets = description.stands_for or description.stands_for_in
        self._by_name = set(self.classes) == set(self._model_classes) or not (unmatched or has_sets)
        self._description = description
        if not self._by_name:
            self._match_sets(unmatched, subject)
        elif description.outside not in self.classes and len(self.classes) < len(self._model_classes):
            self._add_none_of_these()

    def _match_sets(self, unmatched: list[str], subject: str) -> None:
        description, model_classes = self._description, self._model_classes
        if not description.stands_for and (unknown := unknown_words(unmatched, model_classes)):
            hint = "".join(f" Did you mean {name!r}?" for name in get_close_matches(unknown[0], model_classes, n=1))
            raise ZooError(
                f"{description.name}: has the classes {', '.join(self.classes)}, and {subject} "
                f"{', '.join(model_classes)}. None of those is {unknown[0]!r}.{hint} "
                "Name the right description with --dataset, or say in it what each class `stands_for`."
            )
        if description.outside in set(self.classes) - {*model_classes, *description.stands_for}:
            self._description = _with_background_as_rest(description, model_classes)
        sets = label_sets(self._description, model_classes, None)
        vague = [
            name
            for name, members in zip(self.classes, sets, strict=True)
            if not is_telling(len(members), len(model_classes))
        ]
        self.unscored = [*self.unscored, *(vague if len(vague) < len(sets) else [])]
        if description.stands_for_in or len(frozenset().union(*sets)) < len(model_classes):
            self._add_none_of_these()

    def _add_none_of_these(self) -> None:
        self.classes, self.unscored = [*self.classes, _NONE_OF_THESE], [*self.unscored, _NONE_OF_THESE]

    def lookup(self, image_id: str) -> np.ndarray:
        """A 256×256 table from a true label and a predicted class to the label that counts as predicted.

        That is the true label if its set holds the class, and otherwise the narrowest label whose set does.
        """
        lookup = np.full((NODATA + 1, NODATA + 1), NODATA, np.uint8)
        if self._by_name:
            indices = {name: index for index, name in enumerate(self.classes)}
            other = indices.get(self._description.outside, len(self.classes) - 1)
            lookup[:, : len(self._model_classes)] = [indices.get(name, other) for name in self._model_classes]
        else:
            sets = label_sets(self._description, self._model_classes, image_id)
            for predicted in range(len(self._model_classes)):
                allowing = [label for label, members in enumerate(sets) if predicted in members]
                lookup[:, predicted] = min(allowing, key=lambda label: len(sets[label]), default=len(sets))
                lookup[allowing, predicted] = allowing
        for predicted, name in enumerate(self._model_classes):
            if index_of(name, self._description.ignore_predicted) is not None:
                lookup[:, predicted] = NODATA
        return lookup


def _with_background_as_rest(description: DatasetConfig, model_classes: Sequence[str]) -> DatasetConfig:
    """Let the `outside` class stand for the model's classes that no other does."""

    def standing_for(words: list[str]) -> DatasetConfig:
        return description.updated(stands_for=description.stands_for | {description.outside: words})

    sets = dict(zip(description.class_names, label_sets(standing_for([]), model_classes, None), strict=True))
    taken = {index for name, members in sets.items() if name != description.outside for index in members}
    return standing_for([name for index, name in enumerate(model_classes) if index not in taken])


def starting_description(
    root: Path, dataset: PathLike | None, info: ModelInfo | None, run: Path | None
) -> DatasetConfig:
    """The description named, or the folder's own; else as much of the training data's as fits the folder.

    Args:
        run: The description in the model's run folder, if it has one.
    """
    fallback = run or (_shipped_description(info) if info else None)
    description = read_description(root, dataset, fallback)
    if dataset is not None or not fallback or (root / FILE_NAME).is_file():
        return description
    samples = _samples_if_any(root, description)
    if not run:
        is_theirs = samples and samples[0].has_mask and not _names_in_masks(root, samples[0])
        return description if is_theirs else read_description(root, None)
    if samples and description.name == root.resolve().name:
        return description

    description = description.without(*_READING_KEYS, *(() if samples else _PATTERN_KEYS))
    if not description.line_width:  # that the run left its lines out says nothing of these
        description = description.without("line_width")
    samples = samples or find_samples(root, description, warn_unpaired=False)
    splits = split_samples(samples, description)
    if not any(splits.values()) or splits == split_samples(samples, description.without(*_SPLIT_KEYS)):
        description = description.without(*_SPLIT_KEYS).updated(name=root.resolve().name)
    if samples[0].has_mask:
        has_own_classes = not _names_in_masks(root, samples[0]).isdisjoint(map(name_key, description.class_names))
    else:
        has_own_classes = description.outside not in (*description.class_names, *UNLABELLED)
    return description.without(*_CLASS_KEYS) if has_own_classes else description


def _samples_if_any(root: Path, description: DatasetConfig) -> list[Sample]:
    with suppress(ZooError):
        return find_samples(root, description, warn_unpaired=False)
    return []


def _names_in_masks(root: Path, sample: Sample) -> set[str]:
    if sample.class_files:
        return {name_key(name) for name, _ in sample.class_files}
    with open_raster(sample.labels) as dataset:
        return {name_key(label.name) for label in legend_of(dataset, sample.labels, root)}


def _shipped_description(info: ModelInfo) -> Path | None:
    """Find the shipped description of the model's dataset. Among several datasets, take the one with its classes."""
    shipped = shipped_descriptions()
    if info.dataset in shipped:
        return shipped[info.dataset]
    paths = [shipped[name] for name in info.dataset.split(", ") if name in shipped]
    return next(
        (path for path in paths if DatasetConfig.parse(read_yaml(path), path).class_names == info.classes), None
    )


def named_for_model(description: DatasetConfig, info: ModelInfo) -> DatasetConfig:
    """Name classes that are only numbers or colours: as the model's maps or its training masks have them.

    Where neither fits, the description is returned as it is.
    """
    if not is_nameless(description.class_names) or is_nameless(info.classes):
        return description
    pairs = enumerate(zip(info.classes, info.colors, strict=True))
    legends = [[LabelClass(name=name, value=value, color=color) for value, (name, color) in pairs]]
    if path := _shipped_description(info):
        legends.append(DatasetConfig.parse(read_yaml(path), path).classes)
    by_color = _readings(description, legends, "color")
    readings = by_color or _readings(description, legends, "value")
    if len(readings) > 1:
        one, other = (some([name for name in names if name != description.outside], 3) for names in sorted(readings))
        raise ZooError(
            f"{description.name}: its labels name no classes, and their values may mean {one}, or {other}. "
            "List the classes in dataset.yaml, each with its `name` and `value`."
        )
    names = next(iter(readings), ())
    if not (by_color or set(names) >= set(info.classes)):  # any few classes have the values 0, 1 and 2
        return description
    renamed = [f"{old} as {new}" for old, new in zip(description.class_names, names, strict=True) if old != new]
    warn(f"{description.name}: its labels name no classes. Took {some(renamed)}. Else list them in dataset.yaml.")
    classes = [label.model_dump(exclude_unset=True) for label in description.classes]
    return description.updated(classes=[label | {"name": name} for label, name in zip(classes, names, strict=True)])


def _readings(description: DatasetConfig, legends: Sequence[Legend], key: str) -> set[tuple[str, ...]]:
    """The names that each legend gives the classes by their `key`, "value" or "color", if it knows them all."""

    def code(label: LabelClass) -> str:
        return str(getattr(label, key)).lower()

    is_binary = FOREGROUND in description.class_names
    if is_binary and key == "value":  # 0 and 1 are then no class numbers, unless there are only two
        return {tuple(label.name for label in legend) for legend in legends if len(legend) == 2}
    readings = set()
    for legend in legends:
        known = {code(label): label.name for label in legend if getattr(label, key) is not None}
        names = tuple(
            label.name if label.name == description.outside else known.get(code(label), "")
            for label in description.classes
        )
        if all(names) and len(set(names)) == len(names):
            readings.add(names)
    return readings


def is_unsplit(description: DatasetConfig, splits: Samples, info: ModelInfo | None) -> bool:
    """Whether a dataset has no split of any kind, and is not the one that the model was trained on."""
    was_trained_on = info is not None and description.name in info.dataset.split(", ")
    has_split = any(map(description.says, ("splits", "regions"))) or splits["val"] or splits["test"]
    return not (was_trained_on or has_split or any(split_of_id(sample.id) for sample in splits["train"]))
