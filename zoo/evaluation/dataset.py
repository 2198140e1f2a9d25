"""Working out the config of the dataset that a model is scored on, and matching its classes to the model's."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from zoo.data.config import (
    BACKGROUND,
    DESCRIPTION_FILE,
    FOREGROUND,
    UNLABELLED,
    DatasetConfig,
    LabelClass,
    read_description,
)
from zoo.data.labels.classes import Legend, find_legend, unknown_terms
from zoo.data.layouts import split_of_id
from zoo.data.samples import Sample, SamplesBySplit, find_samples, split_samples
from zoo.data.sources import resolve_class_sets
from zoo.geo.rasters import open_raster
from zoo.metrics.confusion import is_informative_set
from zoo.utils.errors import ZooError, format_list, warn
from zoo.utils.files import PathLike, shipped_descriptions
from zoo.utils.info import NODATA, ModelInfo
from zoo.utils.names import canonical_name, lookup_class, name_key
from zoo.utils.text import read_yaml

UNMATCHED_CLASS = "(none of these)"
PLACEHOLDER_NAME = re.compile(rf"class_-?\d+|color_[0-9a-f]{{6}}|{BACKGROUND}|{FOREGROUND}")
# Groups of keys in a run's description, each of which may or may not hold for another folder.
PATTERN_KEYS = ("images", "masks", "labels", "boxes")
FORMAT_KEYS = ("outlines", "mask_form", "split_lists")
SPLIT_KEYS = ("splits", "regions", "skip")
CLASS_KEYS = ("classes", "ignore", "stands_for", "stands_for_in", "captions")


def resolve_dataset_config(
    root: Path, dataset: PathLike | None, info: ModelInfo | None, run_description: Path | None
) -> DatasetConfig:
    """Read the description `dataset`, or else the folder's own, or else what fits of the model's training data's.

    Args:
        run_description: The `dataset.yaml` in the model's run folder, if it has one.
    """
    fallback = run_description
    if fallback is None and info:
        fallback = _find_shipped_description(info)
    config = read_description(root, dataset, fallback)
    if dataset is not None or not fallback or (root / DESCRIPTION_FILE).is_file():
        return config

    try:
        samples = find_samples(root, config, warn_unpaired=False)
    except ZooError:  # the fallback's file patterns do not fit this folder
        samples = []
    if run_description:
        return _adapt_run_config(config, root, samples)
    is_shipped_dataset = samples and samples[0].has_mask and not _class_keys_in_mask(root, samples[0])
    return config if is_shipped_dataset else read_description(root, None)


def _adapt_run_config(config: DatasetConfig, root: Path, samples: list[Sample]) -> DatasetConfig:
    """Drop the keys of a run's config that do not hold for `root`. `samples` is what its patterns find there."""
    if samples and config.name == root.resolve().name:
        return config
    config = config.without(*FORMAT_KEYS)
    if not config.line_width:  # the run ignored its own lines, which says nothing about these
        config = config.without("line_width")
    if not samples:
        config = config.without(*PATTERN_KEYS)
        samples = find_samples(root, config, warn_unpaired=False)

    splits = split_samples(samples, config)
    if not any(splits.values()) or splits == split_samples(samples, config.without(*SPLIT_KEYS)):
        config = config.without(*SPLIT_KEYS).updated(name=root.resolve().name)

    if samples[0].has_mask:
        has_own_classes = not _class_keys_in_mask(root, samples[0]).isdisjoint(map(name_key, config.class_names))
    else:
        has_own_classes = config.outside not in (*config.class_names, *UNLABELLED)
    return config.without(*CLASS_KEYS) if has_own_classes else config


def _class_keys_in_mask(root: Path, sample: Sample) -> set[str]:
    """Return the `name_key` of each class that a sample's mask files name."""
    if sample.class_files:
        return {name_key(name) for name, _ in sample.class_files}
    with open_raster(sample.labels) as dataset:
        return {name_key(label.name) for label in find_legend(dataset, sample.labels, root)}


def _find_shipped_description(info: ModelInfo) -> Path | None:
    """Find the shipped description of the model's dataset. Among several datasets, take the one with its classes."""
    shipped = shipped_descriptions()
    if info.dataset in shipped:
        return shipped[info.dataset]
    for name in info.dataset.split(", "):
        if name in shipped and _read_shipped(shipped[name]).class_names == info.classes:
            return shipped[name]
    return None


def _read_shipped(path: Path) -> DatasetConfig:
    return DatasetConfig.parse(read_yaml(path), path)


def is_unsplit(config: DatasetConfig, splits: SamplesBySplit, info: ModelInfo | None) -> bool:
    """Return whether a dataset has no split of any kind, and is not the one that the model was trained on."""
    if info is not None and config.name in info.dataset.split(", "):
        return False
    if config.is_set("splits", "regions") or splits["val"] or splits["test"]:
        return False
    return not any(split_of_id(sample.id) for sample in splits["train"])


def has_placeholder_names(classes: Sequence[str]) -> bool:
    """Return whether all class names were generated from mask values or colours, as `class_3` is."""
    return all(PLACEHOLDER_NAME.fullmatch(name) for name in classes)


def infer_class_names(config: DatasetConfig, info: ModelInfo) -> DatasetConfig:
    """Replace placeholder class names with those of the model's maps or of its training masks, by colour or value.

    The config is returned unchanged if neither fits.
    """
    if not has_placeholder_names(config.class_names) or has_placeholder_names(info.classes):
        return config
    map_legend = [
        LabelClass(name=name, value=value, color=color)
        for value, (name, color) in enumerate(zip(info.classes, info.colors, strict=True))
    ]
    legends = [map_legend]
    shipped = _find_shipped_description(info)
    if shipped:
        legends.append(_read_shipped(shipped).classes)

    by_color = _candidate_names(config, legends, "color")
    candidates = by_color or _candidate_names(config, legends, "value")
    if len(candidates) > 1:
        first, second = (
            format_list([name for name in names if name != config.outside], 3) for names in sorted(candidates)
        )
        raise ZooError(
            f"{config.name}: its labels name no classes, and their values may mean {first}, or {second}. "
            "List the classes in dataset.yaml, each with its `name` and `value`."
        )
    names = next(iter(candidates), ())
    # Any few classes have the values 0, 1 and 2, so a match by value must cover all of the model's.
    if not by_color and not set(names) >= set(info.classes):
        return config

    renamed = [f"{old} as {new}" for old, new in zip(config.class_names, names, strict=True) if old != new]
    warn(f"{config.name}: its labels name no classes. Took {format_list(renamed)}. Else list them in dataset.yaml.")
    classes = [
        label.model_dump(exclude_unset=True) | {"name": name} for label, name in zip(config.classes, names, strict=True)
    ]
    return config.updated(classes=classes)


def _candidate_names(config: DatasetConfig, legends: Sequence[Legend], key: str) -> set[tuple[str, ...]]:
    """Look the classes up by `key`, "value" or "color". Return the names from each legend that knows them all."""

    def code(label: LabelClass) -> str:
        return str(getattr(label, key)).lower()

    if key == "value" and FOREGROUND in config.class_names:
        # In a binary mask, 0 and 1 are class values only if the legend has just two classes.
        return {tuple(label.name for label in legend) for legend in legends if len(legend) == 2}
    candidates = set()
    for legend in legends:
        known = {code(label): label.name for label in legend if getattr(label, key) is not None}
        names = [label.name if label.name == config.outside else known.get(code(label), "") for label in config.classes]
        if all(names) and len(set(names)) == len(names):
            candidates.add(tuple(names))
    return candidates


class ClassMatch:
    """Translates a model's classes into a dataset's, by name or through the dataset's `stands_for` sets.

    Predicted classes that the dataset lacks count as its background.

    Args:
        subject: The words that go before the model's classes in an error message.

    Attributes:
        classes: The dataset's classes, and `UNMATCHED_CLASS` if the model has a class that none of them stands for.
        unscored: The classes that the means leave out.
    """

    def __init__(self, config: DatasetConfig, model_classes: Sequence[str], subject: str = "the model") -> None:
        self._config = config
        self.classes = config.class_names
        self.unscored = config.unscored
        self._model_classes = [canonical_name(name, self.classes) for name in model_classes]
        unmatched = [name for name in self.classes if name not in (*self._model_classes, config.outside)]
        needs_sets = unmatched or config.stands_for or config.stands_for_in
        self._by_name = set(self.classes) == set(self._model_classes) or not needs_sets
        if not self._by_name:
            self._check_known(unmatched, subject)
            self._match_sets()
        elif config.outside not in self.classes and len(self.classes) < len(self._model_classes):
            self._add_unmatched_class()

    def lookup(self, image_id: str) -> np.ndarray:
        """Return a 256×256 table from a true label and a predicted class to the label that counts as predicted.

        That is the true label if its set holds the class, and otherwise the narrowest label whose set does.
        """
        table = np.full((NODATA + 1, NODATA + 1), NODATA, np.uint8)
        if self._by_name:
            indices = {name: index for index, name in enumerate(self.classes)}
            other = indices.get(self._config.outside, len(self.classes) - 1)
            table[:, : len(self._model_classes)] = [indices.get(name, other) for name in self._model_classes]
        else:
            sets = resolve_class_sets(self._config, self._model_classes, image_id)
            for predicted in range(len(self._model_classes)):
                labels = [label for label, members in enumerate(sets) if predicted in members]
                table[:, predicted] = min(labels, key=lambda label: len(sets[label]), default=len(sets))
                table[labels, predicted] = labels
        for predicted, name in enumerate(self._model_classes):
            if lookup_class(name, self._config.ignore_predicted) is not None:
                table[:, predicted] = NODATA
        return table

    def _check_known(self, unmatched: list[str], subject: str) -> None:
        if self._config.stands_for:
            return
        unknown = unknown_terms(unmatched, self._model_classes)
        if unknown:
            close = get_close_matches(unknown[0], self._model_classes, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ZooError(
                f"{self._config.name}: has the classes {', '.join(self.classes)}, and {subject} "
                f"{', '.join(self._model_classes)}. None of those is {unknown[0]!r}.{hint} "
                "Name the right description with --dataset, or say in it what each class `stands_for`."
            )

    def _match_sets(self) -> None:
        config, model_classes = self._config, self._model_classes
        if config.outside in self.classes and config.outside not in (*model_classes, *config.stands_for):
            self._config = _with_background_set(config, model_classes)
        sets = resolve_class_sets(self._config, model_classes, None)
        uninformative = [
            name
            for name, members in zip(self.classes, sets, strict=True)
            if not is_informative_set(len(members), len(model_classes))
        ]
        if len(uninformative) < len(sets):
            self.unscored = [*self.unscored, *uninformative]
        if config.stands_for_in or len(frozenset().union(*sets)) < len(model_classes):
            self._add_unmatched_class()

    def _add_unmatched_class(self) -> None:
        self.classes = [*self.classes, UNMATCHED_CLASS]
        self.unscored = [*self.unscored, UNMATCHED_CLASS]


def _with_background_set(config: DatasetConfig, model_classes: Sequence[str]) -> DatasetConfig:
    """Make the `outside` class stand for those of the model's classes that no other class stands for."""

    def with_background(names: list[str]) -> DatasetConfig:
        return config.updated(stands_for=config.stands_for | {config.outside: names})

    sets = zip(config.class_names, resolve_class_sets(with_background([]), model_classes, None), strict=True)
    taken = {index for name, members in sets if name != config.outside for index in members}
    return with_background([name for index, name in enumerate(model_classes) if index not in taken])
