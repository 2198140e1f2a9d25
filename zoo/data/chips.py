"""A split as a grid of chips, which are decoded once and cached on disk."""

import math
import mmap
import os
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.data.config import DatasetConfig
from zoo.data.labels.classes import count_classes
from zoo.data.labels.shapes import crop_boxes
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.geo.rasters import iter_windows, limit_gdal_cache
from zoo.ops.boxes import Boxes
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, ValueRanges
from zoo.utils.progress import progress

CHIP_SIZE = 256
"""The side of a chip in pixels."""
MIN_CAPTIONED_SHARE = 0.6
"""A caption describes a whole image, so a crop or chip gets it only if it shows this share of the image."""
# This much is decoded at the start, so that a damaged file in a small dataset stops a run before it begins.
PRELOAD_BYTES = 2**29


class Chips(ABC):
    """A split's images and labels. As a map-style dataset it yields chips; `read` gives any window of a sample.

    Throughout, `index` counts samples and `number` counts chips.

    Attributes:
        chips: For each chip, the index of its sample and its window there.
        counts: N×K pixel counts of each class in each chip. With `class_sets`, N×S counts of each mask value.
        class_sets: If some labels are sets of classes, bool S×K: which classes each mask value allows.
        shapes: The height and width of each readable sample, by index.
        boxes: The boxes of each sample that has box labels, by index.
    """

    def __init__(self, samples: Sequence[Sample], description: DatasetConfig) -> None:
        self.samples, self.description = samples, description
        self.chips: list[tuple[int, Window]] = []
        self.counts = np.zeros((0, len(description.classes)), np.int64)
        self.class_sets: Tensor | None = None
        self.shapes: dict[int, tuple[int, int]] = {}
        self.boxes: dict[int, Boxes] = {}

    def __len__(self) -> int:
        return len(self.chips)

    def __getitem__(self, number: int | None) -> dict[str, Any]:
        """Return the item for a chip. None gives a blank item, whose pixels are all ignored."""
        if number is None:
            blank = {"image": torch.zeros(len(self.description.bands), 32, 32), "mask": torch.full((32, 32), NODATA)}
            return blank | self._label_fields(0)
        index, _ = self.chips[number]
        pixels, labels = self.read_chip(number)
        return self.make_item(index, pixels, labels.long(), self.boxes_of(number), labels.numel())

    @abstractmethod
    def read_stacked(self, index: int, window: Window) -> np.ndarray:
        """Return a window of a sample as (C+1)×h×w unsigned integers: the scaled pixels, and then the labels."""

    def read(self, index: int, window: Window) -> tuple[Tensor, Tensor]:
        """Return a window of a sample as float32 C×h×w pixels in 0..1, and uint8 h×w labels."""
        stacked = self.read_stacked(index, window)
        pixels = stacked[:-1] / np.float32(np.iinfo(stacked.dtype).max)
        return torch.from_numpy(pixels), torch.from_numpy(stacked[-1].astype(np.uint8))

    def read_labels(self, index: int, window: Window) -> np.ndarray:
        """Return the h×w labels in a window of a sample, as `counts` counts them."""
        return self.read_stacked(index, window)[-1]

    def read_chip(self, number: int) -> tuple[Tensor, Tensor]:
        """Return a chip's pixels and labels, at the model's resolution."""
        return self.read(*self.chips[number])

    def boxes_of(self, number: int) -> Boxes | None:
        """Return a chip's boxes in its own pixels, or None if the labels are not boxes."""
        index, window = self.chips[number]
        return crop_boxes(self.boxes[index], window) if self.boxes else None

    def name(self, number: int) -> str:
        """Return a chip's file name, and in a larger image also its column and row."""
        index, window = self.chips[number]
        sample = self.samples[index]
        if not sample.region and max(self.shapes[index]) <= CHIP_SIZE:
            return sample.image.name
        left, top = (sample.region.col_off, sample.region.row_off) if sample.region else (0, 0)
        return f"{sample.image.name} @{left + window.col_off},{top + window.row_off}"

    def dataset_of(self, index: int) -> str:
        """Return the name of the dataset that a sample is from."""
        return self.description.name

    def select_chips(self, limit: int | None) -> list[int]:
        """Return the numbers of up to `limit` labelled chips. They include the richest chip of each class."""
        numbers = rank_chips(self.counts)
        return sorted(numbers) if limit is None or len(numbers) <= limit else numbers[:limit]

    def sampling_groups(self) -> list[tuple[np.ndarray, float]]:
        """Return groups of chip numbers, each with the weight by which crops are drawn from it."""
        return [(np.arange(len(self.chips)), 1.0)]

    def zoom_range(self, index: int, jitter: tuple[float, float]) -> tuple[float, float] | None:
        """Return the minimum and maximum zoom of a sample's crops, or None if it is at the model's resolution."""
        return None

    def class_counts(self) -> Tensor:
        """Return the pixel count of each of the K classes. A set's pixels are divided evenly among its members."""
        totals = torch.from_numpy(self.counts.sum(axis=0))
        if self.class_sets is None:
            return totals
        return totals.float() @ (self.class_sets / self.class_sets.sum(dim=1, keepdim=True))

    @cached_property
    def captions(self) -> dict[int, tuple[str, ...]]:
        """The captions of each sample that has any, by index."""
        return {index: self.samples[index].captions for index in self.shapes if self.samples[index].captions}

    def make_item(
        self, index: int, image: Tensor, mask: Tensor, boxes: Boxes | None, source_area: float
    ) -> dict[str, Any]:
        """Return the item for a chip or crop that shows `source_area` pixels of a sample. Boxes replace the mask."""
        item: dict[str, Any] = {"image": image}
        if boxes is None:
            item["mask"] = mask
        else:
            item["boxes"] = torch.from_numpy(boxes.corners).float()
            item["labels"] = torch.from_numpy(boxes.labels)
            item["valid"] = mask != NODATA
        if self.captions:
            shows_most = source_area >= MIN_CAPTIONED_SHARE * math.prod(self.shapes[index])
            item["captions"] = list(self.captions.get(index, ())) if shows_most else []
        return item | self._label_fields(index)

    def objects_in(self, index: int) -> list[str]:
        """Return the classes whose regions in a sample's mask are single objects."""
        return self.description.object_names

    def _label_fields(self, index: int) -> dict[str, Any]:
        """Return the keys of an item that say what its mask means."""
        fields: dict[str, Any] = {}
        if self.class_sets is not None:
            fields |= {"class_sets": self.class_sets, "dataset": self.dataset_of(index)}
        if self.description.objects:
            objects = self.objects_in(index)
            fields["objects"] = torch.tensor([name in objects for name in self.description.class_names])
        return fields


def rank_chips(counts: np.ndarray) -> list[int]:
    """Order the non-empty rows of N×K `counts`: the largest of each column first, then the rest in a fixed shuffle."""
    if not len(counts):
        return []
    richest = counts.argmax(axis=0)[counts.any(axis=0)]
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(counts.any(axis=1)))
    return list(dict.fromkeys([*richest.tolist(), *shuffled.tolist()]))


class FileChips(Chips):
    """The chips of one dataset's files. Building it reads and checks every label.

    No raster stays open between reads, so loader workers never share a handle.

    Args:
        title: What the progress bar calls the samples.
        problems: If given, the errors of unreadable samples are appended to it, and those samples are skipped.

    Attributes:
        repairs: How many boxes were clipped and dropped, by sample id.
    """

    def __init__(
        self,
        samples: Sequence[Sample],
        description: DatasetConfig,
        cache_mb: float,
        title: str,
        problems: list[str] | None = None,
    ) -> None:
        super().__init__(samples, description)
        self.repairs: dict[str, Counter[str]] = {}
        self._cache = _DiskCache(cache_mb * 2**20)
        self._value_ranges: dict[int, ValueRanges] = {}
        counts = []
        for index in progress(range(len(samples)), desc=f"Reading {title}", unit="image"):
            try:
                scanned = list(self._scan(index))
            except ZooError as error:
                if problems is None:
                    raise
                problems.append(str(error))
                continue
            for window, chip_counts in scanned:
                self.chips.append((index, window))
                counts.append(chip_counts)
        self.counts = np.array(counts, np.int64).reshape(len(self.chips), len(description.classes))

    def read_stacked(self, index: int, window: Window) -> np.ndarray:
        (top, bottom), (left, right) = window.toranges()

        def piece(row: int, column: int) -> np.ndarray:
            chip = self._load_chip(index, row, column)
            return chip[:, max(top - row, 0) : bottom - row, max(left - column, 0) : right - column]

        rows = range(top // CHIP_SIZE * CHIP_SIZE, bottom, CHIP_SIZE)
        columns = range(left // CHIP_SIZE * CHIP_SIZE, right, CHIP_SIZE)
        with self._cache.lock:
            return np.block([[piece(row, column) for column in columns] for row in rows])

    def _scan(self, index: int) -> Iterator[tuple[Window, np.ndarray]]:
        """Record a sample's size, scaling and boxes, and yield each of its chips' window and class counts."""
        sample = self.samples[index]
        with limit_gdal_cache(), SampleReader(sample, self.description) as reader:
            self._value_ranges[index] = reader.value_range
            self.shapes[index] = reader.scene.shape
            if reader.boxes is not None:
                self.boxes[index] = reader.boxes
                self.repairs[sample.id] = reader.repairs
            for window in iter_windows(*reader.scene.shape, CHIP_SIZE):
                if self._cache.size < min(self._cache.max_bytes, PRELOAD_BYTES):
                    labels = self._cache_chip(reader, index, window)
                else:
                    labels = reader.labels(window)
                yield window, count_classes(labels, self.description)

    def _load_chip(self, index: int, top: int, left: int) -> np.ndarray:
        if (index, top, left) not in self._cache:
            self._cache.clear_if_full()
            with (
                limit_gdal_cache(),
                SampleReader(self.samples[index], self.description, self._value_ranges[index]) as reader,
            ):
                # A striped file or a PNG decodes the neighbours anyway, so they are cached too.
                block_height, block_width = (max(side, CHIP_SIZE) for side in reader.block_shape)
                height, width = reader.scene.shape
                rows = [row for row in range(0, height, CHIP_SIZE) if row // block_height == top // block_height]
                columns = [
                    column for column in range(0, width, CHIP_SIZE) if column // block_width == left // block_width
                ]
                for row, column in product(rows, columns):
                    window = Window(column, row, min(CHIP_SIZE, width - column), min(CHIP_SIZE, height - row))
                    self._cache_chip(reader, index, window)
        return self._cache[index, top, left]

    def _cache_chip(self, reader: SampleReader, index: int, window: Window) -> np.ndarray:
        """Decode a chip into the cache, and return its labels."""
        pixels, labels = reader.read(window)
        dtype = np.uint8 if reader.scene.dtype == "uint8" else np.uint16
        quantized = (pixels * np.iinfo(dtype).max + 0.5).astype(dtype)
        self._cache[index, window.row_off, window.col_off] = np.concatenate([quantized, labels[None]])
        return labels


class _DiskCache:
    """Arrays in temporary files. The system's page cache makes reading them about as fast as memory.

    The files have no names, so nothing is left behind however the process ends. A forked loader worker reads what its
    parent had stored, and writes to a file of its own.
    """

    def __init__(self, max_bytes: float) -> None:
        self.max_bytes = max_bytes
        self.size = 0
        self.lock = threading.Lock()  # for callers, as a loader prefetches in a thread
        self._pid: int | None = None
        self._entries: dict[Hashable, tuple[int, int, tuple[int, ...], np.dtype[Any]]] = {}

    def __reduce__(self) -> tuple[type["_DiskCache"], tuple[float]]:
        return _DiskCache, (self.max_bytes,)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def __getitem__(self, key: Hashable) -> np.ndarray:
        descriptor, offset, shape, dtype = self._entries[key]
        # Processes share an inherited file's position, which a mapping does not use.
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        length = skipped + math.prod(shape) * dtype.itemsize
        with mmap.mmap(descriptor, length, access=mmap.ACCESS_READ, offset=offset - skipped) as content:
            return np.frombuffer(content[skipped:], dtype).reshape(shape)

    def __setitem__(self, key: Hashable, array: np.ndarray) -> None:
        try:
            if self._pid != os.getpid():
                self._open()
            self._file.seek(self.size)
            self._file.write(array.tobytes())
            self._file.flush()
        except OSError as error:
            raise ZooError(
                f"{tempfile.gettempdir()}: cannot hold decoded imagery ({error.strerror}). "
                "Lower --data.cache_mb, or set TMPDIR to a folder with more room."
            ) from error
        self._entries[key] = self._file.fileno(), self.size, array.shape, array.dtype
        self.size += array.nbytes

    def clear_if_full(self) -> None:
        if self.size > self.max_bytes:
            self._close()  # workers may still read the file, so it is replaced and not overwritten
            self._entries, self.size, self._pid = {}, 0, None

    def _open(self) -> None:
        self._file: Any = tempfile.TemporaryFile()  # noqa: SIM115 (open for as long as the cache lives)
        self._close = weakref.finalize(self, self._file.close)
        self._pid = os.getpid()
        self.size = 0
