"""Several datasets as one, in the classes of the model that learns from them."""

import math
from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from rasterio.windows import Window
from scipy import ndimage
from torch import Tensor

from zoo.data.datasets.description import BACKGROUND, DatasetConfig, LabelClass
from zoo.data.datasets.sources import Source, label_sets
from zoo.data.labels.classes import ClassSets, unknown_words
from zoo.data.loading.chips import Chips, by_priority
from zoo.ops.boxes import Boxes
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA
from zoo.utils.names import spelt_as


def choose_classes(parts: Sequence[DatasetConfig], starting: Sequence[LabelClass]) -> list[LabelClass]:
    """The datasets' classes, merged by name; or the `starting` model's, if `stands_for` names other classes."""
    colors: dict[str, str] = {}
    for part in parts:
        earlier = list(colors)
        for name, color in zip(part.class_names, part.display_colors, strict=True):
            if name not in part.stands_for:
                colors[spelt_as(name, earlier)] = color
    mappings = [mapping for part in parts for mapping in (part.stands_for, *part.stands_for_in.values())]
    words = [word for mapping in mappings for members in mapping.values() for word in members]
    if starting and (not colors or unknown_words(words, list(colors))):
        return list(starting)
    if not colors:
        raise ZooError(f"{parts[0].name}: does not tell the model's classes. List them in `data.classes`.")
    unscored = {spelt_as(name, list(colors)) for part in parts for name in part.unscored}
    return [LabelClass(name=name, display=color, scored=name not in unscored) for name, color in colors.items()]


def join_descriptions(parts: Sequence[DatasetConfig], classes: Sequence[LabelClass]) -> DatasetConfig:
    """Describe the joint classes and imagery. Files are still found and read by each part's own description."""
    if other := next((part for part in parts if part.bands != parts[0].bands), None):
        raise ZooError(f"{other.name}: has other bands than {parts[0].name}. Give both descriptions the same `bands`.")

    def if_shared(key: str) -> Any:
        values = [getattr(part, key) for part in parts]
        return values[0] if values.count(values[0]) == len(values) else None

    content: dict[str, Any] = {key: _attributed(parts, key) for key in ("credit", "terms")}
    content |= {key: if_shared(key) for key in ("bands", "value_range", "scale_offset", "resolution")}
    content["outside"] = if_shared("outside") or BACKGROUND
    known = {label.name for label in classes}
    if lexicon := {
        noun: names for part in parts for noun, names in part.captions.lexicon.items() if set(names) <= known
    }:
        content["captions"] = {"lexicon": lexicon}
    name = ", ".join(part.name for part in parts)
    return DatasetConfig.parse({"name": name, "classes": classes, **content}, name)


def _attributed(parts: Sequence[DatasetConfig], key: str) -> str:
    """Each distinct text once, after the names of the datasets that have it."""
    names: dict[str, list[str]] = {}
    for part in parts:
        if text := getattr(part, key):
            names.setdefault(text, []).append(part.name)
    return " ".join(f"[{', '.join(datasets)}] {text}" if len(parts) > 1 else text for text, datasets in names.items())


class Part(NamedTuple):
    """Chips of a source, and the same chips with a teacher's labels, which narrow their sets of classes."""

    source: Source
    chips: Chips
    taught: Chips | None = None


class _Origin(NamedTuple):
    """A sample's part and index there, and tables from its labels to mask values, without and with a teacher."""

    part: Part
    number: int
    lookup: np.ndarray
    narrowing: np.ndarray | None


class JoinedChips(Chips):
    """The chips of all parts, with masks in the classes of the joined `description` and in sets of them.

    Args:
        resolution: The least and greatest metres per pixel that the model takes. Other imagery is resampled.
    """

    def __init__(
        self, parts: Sequence[Part], description: DatasetConfig, resolution: tuple[float, float] | None
    ) -> None:
        self.description, self._resolution = description, resolution
        self.samples = [sample for part in parts for sample in part.chips.samples]
        self.shapes, self.chips, self.boxes, self.repairs = {}, [], {}, {}
        self._sets, self._origins = ClassSets(description.class_names), list[_Origin]()
        for part in parts:
            self._add(part)

        self.counts = np.zeros((len(self.chips), NODATA + 1), np.int64)
        counts_by_chip = chain.from_iterable(part.chips.counts for part in parts)
        for total, (index, _), counts in zip(self.counts, self.chips, counts_by_chip, strict=True):
            np.add.at(total, self._origins[index].lookup[: len(counts)], counts)
        self.counts = self.counts[:, : len(self._sets)].copy()
        if len(self._sets) > len(description.classes):
            self.class_sets = torch.from_numpy(self._sets.members())

        if self.boxes and self.class_sets is not None:
            raise ZooError(f"{description.name}: a box cannot stand for a set of classes. Give each one class.")
        if 0 < len(self.boxes) < len(self.shapes):
            raise ZooError(f"{description.name}: only some have boxes. Give --data.as_boxes true to read all as boxes.")

    def _add(self, part: Part) -> None:
        first, chips = len(self._origins), part.chips
        tables: dict[tuple[frozenset[int], ...], tuple[np.ndarray, np.ndarray | None]] = {}
        guesses = None if part.taught is None else label_sets(part.taught.description, self._sets.classes, None)
        for number, sample in enumerate(chips.samples):
            sets = label_sets(chips.description, self._sets.classes, sample.id)
            if sets not in tables:
                tables[sets] = self._sets.lookup(sets), self._sets.narrowing(sets, guesses) if guesses else None
            self._origins.append(_Origin(part, number, *tables[sets]))
        self.shapes |= {first + number: shape for number, shape in chips.shapes.items()}
        self.chips += [(first + number, window) for number, window in chips.chips]
        for number, (corners, labels) in chips.boxes.items():
            boxes = Boxes.of(corners, self._origins[first + number].lookup[labels])
            self.boxes[first + number] = boxes.only(boxes.labels != NODATA)

    def _source(self, index: int) -> Source:
        return self._origins[index].part.source

    def _numbers_by_source(self) -> dict[Source, np.ndarray]:
        numbers: dict[Source, list[int]] = {}
        for number, (index, _) in enumerate(self.chips):
            if self.counts[number].any():
                numbers.setdefault(self._source(index), []).append(number)
        return {source: np.array(chip_numbers) for source, chip_numbers in numbers.items()}

    def groups(self) -> list[tuple[np.ndarray, float]]:
        numbers = self._numbers_by_source()
        if not any(source.settings.weight for source in numbers):
            return super().groups()
        return [(chip_numbers, source.settings.weight or 1.0) for source, chip_numbers in numbers.items()]

    def spread(self, most: int | None) -> list[int]:
        if self.class_sets is None:
            return super().spread(most)
        # Each dataset is scored by itself, so each gets its turn.
        turns = [numbers[by_priority(self.counts[numbers])].tolist() for numbers in self._numbers_by_source().values()]
        return [number for turn in zip_longest(*turns) for number in turn if number is not None][:most]

    def zoom_range(self, index: int, jitter: tuple[float, float]) -> tuple[float, float] | None:
        source = self._source(index)
        if source.settings.seen_at and source.description.resolution:
            finest, coarsest = source.settings.seen_at
            return source.description.resolution / coarsest, source.description.resolution / finest
        zoom = self._zoom(index)
        return None if zoom == 1 else (zoom * jitter[0], zoom * jitter[1])

    def _zoom(self, index: int) -> float:
        """The magnification that brings a sample into the model's range of pixel sizes."""
        size = self._source(index).description.resolution
        return size / float(np.clip(size, *self._resolution)) if size and self._resolution else 1.0

    def labels(self, index: int, window: Window) -> np.ndarray:
        origin = self._origins[index]
        return origin.lookup[origin.part.chips.labels(origin.number, window)]

    def _stored(self, index: int, window: Window) -> np.ndarray:
        part, number, lookup, narrowing = self._origins[index]
        stored = part.chips._stored(number, window)
        if margin := part.source.settings.edge_margin:
            stored[-1][ndimage.morphological_gradient(stored[-1], size=2 * margin + 1) > 0] = NODATA
        if part.taught is None or narrowing is None:
            return np.concatenate([stored[:-1], lookup[stored[-1:]]])
        return np.concatenate([stored[:-1], narrowing[stored[-1:], part.taught.labels(number, window)]])

    def whole(self, number: int) -> tuple[Tensor, Tensor]:
        pixels, labels = super().whole(number)
        zoom = self._zoom(self.chips[number][0])
        if zoom == 1:
            return pixels, labels
        size = [math.ceil(side * zoom) for side in labels.shape]
        pixels = F.interpolate(pixels[None], size, mode="bilinear", antialias=True)[0]
        return pixels, F.interpolate(labels[None, None], size, mode="nearest-exact")[0, 0]

    def boxes_of(self, number: int) -> Boxes | None:
        boxes = super().boxes_of(number)
        return boxes and boxes.moved(self._zoom(self.chips[number][0]) * np.eye(2, 3))

    def dataset_of(self, index: int) -> str:
        return self._source(index).description.name
