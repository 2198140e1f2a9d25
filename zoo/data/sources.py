"""Training on one or more datasets: each as a `Source`, and all of them joined in the model's classes."""

import fnmatch
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import NonNegativeInt, PositiveFloat, model_validator
from rasterio.windows import Window
from scipy import ndimage
from torch import Tensor

from zoo.data.chips import Chips, FileChips, rank_chips
from zoo.data.config import BACKGROUND, SPLITS, DatasetConfig, LabelClass, StandsFor, read_description
from zoo.data.discovery import discover, infer_imagery
from zoo.data.labels.captions import attach_captions
from zoo.data.labels.classes import ClassSets, parse_class_set, unknown_terms
from zoo.data.samples import Sample, SamplesBySplit, find_unlabelled, has_labels
from zoo.ops.boxes import Boxes
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA
from zoo.utils.names import canonical_name
from zoo.utils.settings import Settings

_IMAGERY_KEYS = {"name", "bands", "band_numbers", "value_range", "scale_offset", "nodata", "resize_images"}
_OVERRIDING_KEYS = {"resolution", "stands_for", "stands_for_in", "objects"}


class SourceSettings(Settings):
    """An entry of a recipe's `data.folders`. It may be written as its `dataset` alone.

    Attributes:
        dataset: The name of a shipped description, or the path of one. None for the folder's `dataset.yaml`.
        weight: How often it is sampled, relative to the others. If no dataset has one, all labelled pixels count alike.
        resolution: Like `stands_for`, `stands_for_in` and `objects`, it overrides the description's key of that name.
        seen_at: The minimum and maximum metres per pixel to resample its crops to, in place of `augment.zoom`.
        pseudo_labels: Whether the recipe's teacher, if it has one, labels its training images.
        edge_margin: For loosely drawn labels, how many pixels on each side of a boundary count as unlabelled.
        held_out: Whether its training images validate instead, to measure how the model does in a new place.
    """

    dataset: str | None = None
    weight: PositiveFloat | None = None
    resolution: PositiveFloat | None = None
    stands_for: StandsFor | None = None
    stands_for_in: dict[str, StandsFor] | None = None
    objects: bool | list[str] | None = None
    seen_at: tuple[PositiveFloat, PositiveFloat] | None = None
    pseudo_labels: bool = True
    edge_margin: NonNegativeInt = 0
    held_out: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, content: object) -> object:
        return {"dataset": content} if content is None or isinstance(content, str) else content


class Labeller(Protocol):
    """A teacher that makes pseudo-labels. Its `classes` may stand for sets of the student's."""

    classes: list[str]
    stands_for: StandsFor
    stands_for_in: dict[str, StandsFor]

    def label(self, samples: Sequence[Sample], description: DatasetConfig) -> list[Path]:
        """Return a mask file for each sample's whole image, with 255 where the teacher is not confident."""


class Source:
    """One dataset's folder, with its complete description and its samples.

    Args:
        overrides: Keys that replace those of its description.
        keep_unlabelled: Whether to collect the images with no labels even if there is no `labeller`.

    Attributes:
        samples: The labelled samples, by split.
        unlabelled: The training images with no labels, if a `labeller` or a mean teacher can use them.
        notes: A message for the user on each guess.
    """

    def __init__(
        self,
        root: Path,
        settings: SourceSettings,
        overrides: Mapping[str, object],
        captions: bool,
        labeller: Labeller | None,
        keep_unlabelled: bool,
    ) -> None:
        self.settings = settings
        self.labeller = labeller if settings.pseudo_labels and not settings.held_out else None
        self._keeps_unlabelled = (keep_unlabelled or self.labeller is not None) and not settings.held_out
        self.samples: SamplesBySplit = {split: [] for split in SPLITS}
        self.unlabelled: list[Sample] = []
        self.notes: list[str] = []

        own_overrides = settings.model_dump(include=_OVERRIDING_KEYS, exclude_none=True)
        description = read_description(root, settings.dataset).updated(**{**overrides, **own_overrides})
        if self._keeps_unlabelled and not has_labels(root, description):
            self.unlabelled = find_unlabelled(root, description)
            self.description = description.updated(**infer_imagery(self.unlabelled, description, self.notes))
            return
        discovery = discover(root, description, warn_unpaired=not self._keeps_unlabelled)
        self.description, self.samples, self.notes = discovery
        if self._keeps_unlabelled:
            self.unlabelled = find_unlabelled(root, self.description)
        if settings.held_out:
            self.samples |= {"train": [], "val": self.samples["train"] + self.samples["val"]}
        if captions:
            self.samples = attach_captions(root, self.description, self.samples)

    def keep_label_fraction(self, fraction: float, seed: int) -> None:
        """Drop the labels of all but this share of the training images. With one seed, the subsets are nested."""
        train = self.samples["train"]
        ids = sorted({sample.id for sample in train})
        count = max(round(fraction * len(ids)), 1)
        kept = {ids[index] for index in np.random.default_rng(seed).permutation(len(ids))[:count]}
        self.samples = self.samples | {"train": [sample for sample in train if sample.id in kept]}
        self.notes.append(f"label_fraction keeps the labels of {len(kept)} of {len(ids)} training images.")
        if self._keeps_unlabelled:
            self.unlabelled += [
                Sample(sample.id, sample.image, sample.image, region=sample.region, labelled=False)
                for sample in train
                if sample.id not in kept
            ]

    def pseudo_label(self, samples: Sequence[Sample]) -> tuple[list[Sample], DatasetConfig]:
        """Return the samples with the teacher's masks as their labels, and a description that reads those."""
        assert self.labeller is not None
        masks = self.labeller.label(samples, self.description)
        labelled = [
            replace(sample, labels=mask, labelled=True, shared=False, boxed=False, class_files=())
            for sample, mask in zip(samples, masks, strict=True)
        ]
        content = self.description.model_dump(include=_IMAGERY_KEYS) | {
            "classes": self.labeller.classes,
            "ignore": [NODATA],
            "stands_for": self.labeller.stands_for,
            "stands_for_in": self.labeller.stands_for_in,
        }
        return labelled, DatasetConfig.parse(content, "pseudo_labels")


# The model's classes


def class_set_terms(description: DatasetConfig, image_id: str | None = None) -> dict[str, list[str]]:
    """Return the `stands_for` terms of each of a dataset's classes in one image. By default a class is itself."""
    terms = {name: [name] for name in description.class_names} | description.stands_for
    for pattern, exceptions in description.stands_for_in.items():
        if image_id is not None and fnmatch.fnmatchcase(image_id, pattern):
            terms |= exceptions
    return terms


def resolve_class_sets(
    description: DatasetConfig, classes: Sequence[str], image_id: str | None
) -> tuple[frozenset[int], ...]:
    """Return, for each of a dataset's classes, the indices of the model's `classes` that it allows in one image."""
    terms = class_set_terms(description, image_id)
    return tuple(
        parse_class_set(terms[name], classes, f"{description.name}: {name!r}") for name in description.class_names
    )


def object_classes(description: DatasetConfig, classes: Sequence[str]) -> list[str]:
    """Return those of the model's `classes` that a dataset's objects stand for."""
    sets = dict(zip(description.class_names, resolve_class_sets(description, classes, None), strict=True))
    indices: set[int] = set()
    for name in description.object_names:
        if len(sets[name]) != 1:
            raise ZooError(f"{description.name}: the object {name!r} stands for several classes. Give it one.")
        indices |= sets[name]
    return [classes[index] for index in sorted(indices)]


def choose_classes(descriptions: Sequence[DatasetConfig], starting: Sequence[LabelClass]) -> list[LabelClass]:
    """Return the datasets' classes merged by name, or the `starting` model's if `stands_for` names other classes."""
    colors: dict[str, str] = {}
    terms: list[str] = []
    for description in descriptions:
        earlier_names = list(colors)
        for name, color in zip(description.class_names, description.display_colors, strict=True):
            if name not in description.stands_for:
                colors[canonical_name(name, earlier_names)] = color
        for sets in (description.stands_for, *description.stands_for_in.values()):
            terms += chain.from_iterable(sets.values())
    names = list(colors)
    if starting and (not names or unknown_terms(terms, names)):
        return list(starting)
    if not names:
        raise ZooError(f"{descriptions[0].name}: does not tell the model's classes. List them in `data.classes`.")
    unscored = {canonical_name(name, names) for description in descriptions for name in description.unscored}
    return [LabelClass(name=name, display=colors[name], scored=name not in unscored) for name in names]


def join_descriptions(descriptions: Sequence[DatasetConfig], classes: Sequence[LabelClass]) -> DatasetConfig:
    """Describe the joint classes and imagery. Files are still found and read by each dataset's own description."""
    first = descriptions[0]
    for other in descriptions:
        if other.bands != first.bands:
            raise ZooError(f"{other.name}: has other bands than {first.name}. Give both descriptions the same `bands`.")

    def common_value(key: str) -> Any:
        value = getattr(first, key)
        return value if all(getattr(other, key) == value for other in descriptions) else None

    name = ", ".join(description.name for description in descriptions)
    content: dict[str, Any] = {"name": name, "classes": classes, "outside": common_value("outside") or BACKGROUND}
    content |= {key: _join_attributions(descriptions, key) for key in ("credit", "terms")}
    content |= {key: common_value(key) for key in ("bands", "value_range", "scale_offset", "resolution")}
    class_names = [label.name for label in classes]
    objects = {name for description in descriptions for name in object_classes(description, class_names)}
    if objects:
        content["objects"] = [name for name in class_names if name in objects]
    lexicon = {
        noun: names
        for description in descriptions
        for noun, names in description.captions.lexicon.items()
        if set(names) <= set(class_names)
    }
    if lexicon:
        content["captions"] = {"lexicon": lexicon}
    return DatasetConfig.parse(content, name)


def _join_attributions(descriptions: Sequence[DatasetConfig], key: str) -> str:
    """Join the distinct texts of a key, each after the names of the datasets that have it."""
    if len(descriptions) == 1:
        return getattr(descriptions[0], key)
    names_by_text = defaultdict(list)
    for description in descriptions:
        names_by_text[getattr(description, key)].append(description.name)
    return " ".join(f"[{', '.join(names)}] {text}" for text, names in names_by_text.items() if text)


# The joined chips


class SourceChips(NamedTuple):
    """Chips of one source, and optionally the same chips with a teacher's labels, which narrow their class sets."""

    source: Source
    chips: FileChips
    pseudo_labels: FileChips | None = None


class _Origin(NamedTuple):
    """Where a joined sample comes from.

    Attributes:
        lookup: Maps its label to a mask value.
        intersection: Maps its label and its pseudo-label to a mask value. None if it has no pseudo-labels.
    """

    part: SourceChips
    index_in_part: int
    lookup: np.ndarray
    intersection: np.ndarray | None


class JoinedChips(Chips):
    """The chips of several sources, with masks in the classes of the joined `description` and in sets of them.

    Args:
        resolution: The minimum and maximum metres per pixel that the model takes. Other imagery is resampled.
    """

    def __init__(
        self, parts: Sequence[SourceChips], description: DatasetConfig, resolution: tuple[float, float] | None
    ) -> None:
        super().__init__([sample for part in parts for sample in part.chips.samples], description)
        self._resolution = resolution
        self._sets = ClassSets(description.class_names)
        self._origins: list[_Origin] = []
        for part in parts:
            self._add(part)

        counts = np.zeros((len(self.chips), NODATA + 1), np.int64)
        source_counts = chain.from_iterable(part.chips.counts for part in parts)
        for number, chip_counts in enumerate(source_counts):
            index, _ = self.chips[number]
            np.add.at(counts[number], self._origins[index].lookup[: len(chip_counts)], chip_counts)
        self.counts = counts[:, : len(self._sets)].copy()
        if len(self._sets) > len(description.classes):
            self.class_sets = torch.from_numpy(self._sets.members())

        if self.boxes and self.class_sets is not None:
            raise ZooError(f"{description.name}: a box cannot stand for a set of classes. Give each one class.")
        if 0 < len(self.boxes) < len(self.shapes):
            raise ZooError(f"{description.name}: only some have boxes. Give --data.as_boxes true to read all as boxes.")

    def _add(self, part: SourceChips) -> None:
        offset, chips, classes = len(self._origins), part.chips, self._sets.classes
        tables = {}  # most samples have the same sets
        for index, sample in enumerate(chips.samples):
            sets = resolve_class_sets(chips.description, classes, sample.id)
            predictions = None
            if part.pseudo_labels is not None:
                predictions = resolve_class_sets(part.pseudo_labels.description, classes, sample.id)
            if (sets, predictions) not in tables:
                lookup = self._sets.lookup_table(sets)
                intersection = self._sets.intersection_table(sets, predictions) if predictions else None
                tables[sets, predictions] = lookup, intersection
            self._origins.append(_Origin(part, index, *tables[sets, predictions]))
        self.shapes |= {offset + index: shape for index, shape in chips.shapes.items()}
        self.chips += [(offset + index, window) for index, window in chips.chips]
        for index, (corners, labels) in chips.boxes.items():
            boxes = Boxes.from_array(corners, self._origins[offset + index].lookup[labels])
            self.boxes[offset + index] = boxes.select(boxes.labels != NODATA)

    def read_stacked(self, index: int, window: Window) -> np.ndarray:
        part, index_in_part, lookup, intersection = self._origins[index]
        stacked = part.chips.read_stacked(index_in_part, window)
        labels = stacked[-1]
        margin = part.source.settings.edge_margin
        if margin:
            is_near_edge = ndimage.morphological_gradient(labels, size=2 * margin + 1) > 0
            labels[is_near_edge] = NODATA
        if part.pseudo_labels is None or intersection is None:
            mask = lookup[labels]
        else:
            mask = intersection[labels, part.pseudo_labels.read_labels(index_in_part, window)]
        return np.concatenate([stacked[:-1], mask[None]])

    def read_labels(self, index: int, window: Window) -> np.ndarray:
        origin = self._origins[index]
        return origin.lookup[origin.part.chips.read_labels(origin.index_in_part, window)]

    def read_chip(self, number: int) -> tuple[Tensor, Tensor]:
        pixels, labels = super().read_chip(number)
        zoom = self._zoom(self.chips[number][0])
        if zoom == 1:
            return pixels, labels
        size = [math.ceil(side * zoom) for side in labels.shape]
        pixels = F.interpolate(pixels[None], size, mode="bilinear", antialias=True)[0]
        labels = F.interpolate(labels[None, None], size, mode="nearest-exact")[0, 0]
        return pixels, labels

    def boxes_of(self, number: int) -> Boxes | None:
        boxes = super().boxes_of(number)
        if boxes is None:
            return None
        return boxes.transform(self._zoom(self.chips[number][0]) * np.eye(2, 3))

    def dataset_of(self, index: int) -> str:
        return self._source(index).description.name

    def objects_in(self, index: int) -> list[str]:
        return object_classes(self._source(index).description, self.description.class_names)

    def select_chips(self, limit: int | None) -> list[int]:
        if self.class_sets is None:
            return super().select_chips(limit)
        # Each dataset is scored by itself, so they take turns.
        ranked = [numbers[rank_chips(self.counts[numbers])].tolist() for numbers in self._usable_chips().values()]
        interleaved = [number for turn in zip_longest(*ranked) for number in turn if number is not None]
        return interleaved[:limit]

    def sampling_groups(self) -> list[tuple[np.ndarray, float]]:
        by_source = self._usable_chips()
        if not any(source.settings.weight for source in by_source):
            return super().sampling_groups()
        return [(numbers, source.settings.weight or 1.0) for source, numbers in by_source.items()]

    def zoom_range(self, index: int, jitter: tuple[float, float]) -> tuple[float, float] | None:
        source = self._source(index)
        resolution = source.description.resolution
        if source.settings.seen_at and resolution:
            finest, coarsest = source.settings.seen_at
            return resolution / coarsest, resolution / finest
        zoom = self._zoom(index)
        return None if zoom == 1 else (zoom * jitter[0], zoom * jitter[1])

    def _is_unlabelled(self, index: int) -> bool:
        return not (self.samples[index].labelled or self._source(index).samples["train"])

    def _source(self, index: int) -> Source:
        return self._origins[index].part.source

    def _zoom(self, index: int) -> float:
        """Return the zoom that brings a sample into the model's range of resolutions."""
        resolution = self._source(index).description.resolution
        if not (resolution and self._resolution):
            return 1.0
        return resolution / float(np.clip(resolution, *self._resolution))

    def _usable_chips(self) -> dict[Source, np.ndarray]:
        """Return the numbers of each source's chips that have a label, or that are there for a teacher alone."""
        by_source = defaultdict(list)
        for number, (index, _) in enumerate(self.chips):
            if self.counts[number].any() or self._is_unlabelled(index):
                by_source[self._source(index)].append(number)
        return {source: np.array(numbers) for source, numbers in by_source.items()}
