"""A split as a grid of chips, each decoded when it is first needed."""

import math
import os
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.data.labels.boxes import boxes_in
from zoo.geo.rasters import small_gdal_cache, windows
from zoo.ops.boxes import Boxes
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, ValueRanges
from zoo.utils.progress import progress

CHIP = 256
# A caption describes a whole image, so a crop or chip gets it only if it shows this share of the image.
CAPTIONED_SHARE = 0.6
# This much is decoded at the start, so that a damaged file in a small dataset stops a run before it begins.
_EAGER_BYTES = 2**29


class Spool:
    """A cache of arrays on disk. The system's file cache makes reading them about as fast as memory.

    The file has no name, so nothing is left behind, however the process ends. A loader worker starts its own.

    Args:
        budget: The size in bytes past which `make_room` drops everything.
    """

    def __init__(self, budget: float) -> None:
        self.budget, self.size = budget, 0
        self.lock = threading.Lock()  # for callers, since a loader reads ahead in a thread
        self._process: int | None = None
        self._entries: dict[Hashable, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}

    def __reduce__(self) -> tuple[type["Spool"], tuple[float]]:
        return Spool, (self.budget,)

    def __contains__(self, key: Hashable) -> bool:
        return self._process == os.getpid() and key in self._entries

    def __getitem__(self, key: Hashable) -> np.ndarray:
        offset, shape, dtype = self._entries[key]
        array = np.empty(shape, dtype)
        self._file.seek(offset)
        self._file.readinto(array.data)
        return array

    def __setitem__(self, key: Hashable, array: np.ndarray) -> None:
        try:
            if self._process != os.getpid():
                self._file: Any = tempfile.TemporaryFile()  # noqa: SIM115 (open for as long as we are)
                weakref.finalize(self, self._file.close)
                self._process, self._entries, self.size = os.getpid(), {}, 0
            self._file.seek(self.size)
            self._file.write(array.tobytes())
            self._file.flush()
        except OSError as error:
            raise ZooError(
                f"{tempfile.gettempdir()}: cannot hold decoded imagery ({error.strerror}). "
                "Lower --data.cache_mb, or set TMPDIR to a folder with more room."
            ) from error
        self._entries[key] = self.size, array.shape, array.dtype
        self.size += array.nbytes

    def make_room(self) -> None:
        if self.size > self.budget:
            self._entries, self.size = {}, 0


class Chips:
    """Reads windows of a split's samples, and knows how many pixels of each class each chip holds.

    No raster stays open between reads, so loader workers never share a handle.

    Args:
        problems: A list to collect the errors of unusable samples in, which are then skipped.

    Attributes:
        chips: The index of each chip's sample, and its window there.
        counts: N×K pixels of each class in each chip. With `class_sets`, N×S pixels of each mask value.
        class_sets: If some labels are sets of classes, bool S×K: which classes each mask value allows.
        shapes: Height and width of each sample.
        boxes: The boxes of each sample that has box labels.
        repairs: How many boxes were clipped and dropped, by sample id.
    """

    class_sets: Tensor | None = None

    def __init__(
        self,
        samples: Sequence[Sample],
        description: DatasetConfig,
        cache_mb: float,
        title: str,
        problems: list[str] | None = None,
    ) -> None:
        self.samples, self.description = samples, description
        self._spool = Spool(cache_mb * 2**20)
        self._ranges: dict[int, ValueRanges] = {}
        self.shapes: dict[int, tuple[int, int]] = {}
        self.chips: list[tuple[int, Window]] = []
        self.boxes: dict[int, Boxes] = {}
        self.repairs: dict[str, Counter[str]] = {}
        counts = []
        for index in progress(range(len(samples)), desc=f"Reading {title}", unit="image"):
            try:
                surveyed = list(self._survey(index))
            except ZooError as error:
                if problems is None:
                    raise
                problems.append(str(error))
                continue
            self.chips += [(index, window) for window, _ in surveyed]
            counts += [chip_counts for _, chip_counts in surveyed]
        self.counts = np.array(counts, np.int64).reshape(len(self.chips), len(description.classes))

    def _survey(self, index: int) -> Iterator[tuple[Window, np.ndarray]]:
        with small_gdal_cache(), Pair(self.samples[index], self.description) as pair:
            self._ranges[index], self.shapes[index] = pair.value_range, pair.scene.shape
            if pair.boxes:
                self.boxes[index], self.repairs[self.samples[index].id] = pair.boxes, pair.repairs
            for window in windows(*pair.scene.shape, CHIP):
                is_eager = self._spool.size < min(self._spool.budget, _EAGER_BYTES)
                labels = self._decode(pair, index, window) if is_eager else pair.labels(window)
                yield window, count_classes(labels, self.description)

    def _decode(self, pair: Pair, index: int, chip: Window) -> np.ndarray:
        """Cache a chip as integers, with its labels as the last band, and return the labels."""
        pixels, labels = pair.read(chip)
        dtype = np.uint8 if pair.scene.dtype == "uint8" else np.uint16
        stored = np.concatenate([(pixels * np.iinfo(dtype).max + 0.5).astype(dtype), labels[None]])
        self._spool[index, chip.row_off, chip.col_off] = stored
        return labels

    def _chip(self, index: int, top: int, left: int) -> np.ndarray:
        if (index, top, left) not in self._spool:
            self._spool.make_room()
            with small_gdal_cache(), Pair(self.samples[index], self.description, self._ranges[index]) as pair:
                # A striped file or a PNG decodes the neighbours anyway, so keep them too.
                tall, wide = (max(side, CHIP) for side in pair.reading_unit)
                height, width = pair.scene.shape
                rows = [row for row in range(0, height, CHIP) if row // tall == top // tall]
                columns = [column for column in range(0, width, CHIP) if column // wide == left // wide]
                for row, column in product(rows, columns):
                    self._decode(pair, index, Window(column, row, min(CHIP, width - column), min(CHIP, height - row)))
        return self._spool[index, top, left]

    def _stored(self, index: int, window: Window) -> np.ndarray:
        (top, bottom), (left, right) = window.toranges()
        with self._spool.lock:
            return np.block(
                [
                    [
                        self._chip(index, row, column)[
                            :, max(top - row, 0) : bottom - row, max(left - column, 0) : right - column
                        ]
                        for column in range(left // CHIP * CHIP, right, CHIP)
                    ]
                    for row in range(top // CHIP * CHIP, bottom, CHIP)
                ]
            )

    def labels(self, index: int, window: Window) -> np.ndarray:
        return self._stored(index, window)[-1]

    def read(self, index: int, window: Window) -> tuple[Tensor, Tensor]:
        """Float32 C×h×w pixels in 0..1 and uint8 h×w labels, from a window inside sample `index`."""
        stored = self._stored(index, window)
        pixels = stored[:-1] / np.float32(np.iinfo(stored.dtype).max)
        return torch.from_numpy(pixels), torch.from_numpy(stored[-1].astype(np.uint8))

    def whole(self, number: int) -> tuple[Tensor, Tensor]:
        """A chip's pixels and labels, at the pixel size at which the model is to see them."""
        return self.read(*self.chips[number])

    def spread(self, most: int | None) -> list[int]:
        """The numbers of up to `most` labelled chips, starting with the chip that has the most of each class."""
        numbers = by_priority(self.counts)
        return sorted(numbers) if most is None or len(numbers) <= most else numbers[:most]

    def groups(self) -> list[tuple[np.ndarray, float]]:
        """Groups of chip numbers, each with the weight by which crops are drawn from it."""
        return [(np.arange(len(self.chips)), 1.0)]

    def zoom_range(self, index: int, jitter: tuple[float, float]) -> tuple[float, float] | None:
        """The least and greatest magnification of a sample's crops, if it has to be resampled for the model."""
        return None

    def dataset_of(self, index: int) -> str:
        return self.description.name

    def class_counts(self) -> Tensor:
        """The pixel count of each of the K classes. A set's pixels are divided evenly among its members."""
        totals = torch.from_numpy(self.counts.sum(axis=0))
        if self.class_sets is None:
            return totals
        return totals.float() @ (self.class_sets / self.class_sets.sum(dim=1, keepdim=True))

    def name(self, number: int) -> str:
        """A chip's file, and in a larger image its column and row."""
        index, window = self.chips[number]
        sample = self.samples[index]
        if not sample.region and max(self.shapes[index]) <= CHIP:
            return sample.image.name
        region = sample.region or Window(0, 0, 0, 0)
        return f"{sample.image.name} @{region.col_off + window.col_off},{region.row_off + window.row_off}"

    def __len__(self) -> int:
        return len(self.chips)

    def __getitem__(self, number: int | None) -> dict[str, Any]:
        """The item for a chip. None gives a blank item whose pixels are all ignored."""
        if number is None:
            blank = {"image": torch.zeros(len(self.description.bands), 32, 32), "mask": torch.full((32, 32), NODATA)}
            return blank | self._about_sets(0)
        pixels, labels = self.whole(number)
        return self.item(self.chips[number][0], pixels, labels.long(), self.boxes_of(number), labels.numel())

    @cached_property
    def captions(self) -> dict[int, tuple[str, ...]]:
        """The captions of each sample that has any, by its index."""
        return {index: self.samples[index].captions for index in self.shapes if self.samples[index].captions}

    def item(
        self, index: int, image: Tensor, mask: Tensor, boxes: Boxes | None, source_pixels: float
    ) -> dict[str, Any]:
        """The loader's item for a view that covers `source_pixels` of a sample. Boxes, if given, replace the mask."""
        item: dict[str, Any] = {"image": image, "mask": mask}
        if boxes is not None:
            corners, labels = map(torch.from_numpy, boxes)
            item = {"image": image, "boxes": corners.float(), "labels": labels, "valid": mask != NODATA}
        if self.captions:
            shows_most = source_pixels >= CAPTIONED_SHARE * math.prod(self.shapes[index])
            item["captions"] = list(self.captions.get(index, ())) if shows_most else []
        return item | self._about_sets(index)

    def _about_sets(self, index: int) -> dict[str, Any]:
        return {} if self.class_sets is None else {"class_sets": self.class_sets, "dataset": self.dataset_of(index)}

    def boxes_of(self, number: int) -> Boxes | None:
        index, window = self.chips[number]
        return boxes_in(self.boxes[index], window) if self.boxes else None


def by_priority(counts: np.ndarray) -> list[int]:
    """Order the non-empty rows of N×K `counts`: each column's largest first, then the others at random."""
    if not len(counts):
        return []
    richest = counts.argmax(axis=0)[counts.any(axis=0)]
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(counts.any(axis=1)))
    return list(dict.fromkeys([*richest.tolist(), *shuffled.tolist()]))


def count_classes(labels: np.ndarray, description: DatasetConfig) -> np.ndarray:
    return np.bincount(labels.ravel(), minlength=NODATA)[: len(description.classes)].copy()
