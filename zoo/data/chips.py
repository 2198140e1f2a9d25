"""A split as a grid of chips, read by window and kept in memory up to a budget."""

from collections.abc import Sequence

import numpy as np
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.core.info import NODATA
from zoo.core.progress import progress
from zoo.data.description import Description
from zoo.data.pairs import Pair
from zoo.data.rasters import windows
from zoo.data.samples import Sample

_CHIP = 256


class Chips:
    """Reads windows of a split's samples, and knows how many pixels of each class each chip holds.

    No file stays open between reads, so loader workers never share a handle.

    Attributes:
        chips: The index of each chip's sample, and its window there.
        counts: N×K pixels of each class in each chip.
        shapes: Height and width of each sample.
    """

    def __init__(self, samples: Sequence[Sample], description: Description, cache_mb: float, title: str) -> None:
        self._samples, self._description = samples, description
        self._ranges: list[tuple[float, float]] = []
        self._cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.chips: list[tuple[int, Window]] = []
        self.shapes: list[tuple[int, int]] = []
        counts, room = [], cache_mb * 2**20
        for index, sample in enumerate(progress(samples, desc=f"Reading {title}", unit="image")):
            with Pair(sample, description) as pair:
                height, width = pair.scene.shape
                self._ranges.append(pair.value_range)
                self.shapes.append((height, width))
                size = height * width * (2 * len(description.bands) + 1)
                if size <= min(room, 2**26):
                    pixels, labels = pair.read()
                    self._cache[index] = pixels.astype(np.float16), labels
                    room -= size
                for window in windows(height, width, _CHIP):
                    labels = self._cache[index][1][window.toslices()] if index in self._cache else pair.labels(window)
                    self.chips.append((index, window))
                    counts.append(np.bincount(labels.ravel(), minlength=NODATA)[: len(description.classes)])
        self.counts = np.array(counts)

    def read(self, index: int, window: Window) -> tuple[Tensor, Tensor]:
        """Float32 C×h×w pixels in 0..1 and uint8 h×w labels, from a window inside sample `index`."""
        if index in self._cache:
            pixels, labels = (array[(..., *window.toslices())] for array in self._cache[index])
        else:
            with Pair(self._samples[index], self._description, self._ranges[index]) as pair:
                pixels, labels = pair.read(window)
        return torch.from_numpy(pixels).float(), torch.from_numpy(labels)

    def __len__(self) -> int:
        return len(self.chips)

    def __getitem__(self, number: int) -> dict[str, Tensor]:
        pixels, labels = self.read(*self.chips[number])
        return {"image": pixels, "mask": labels.long()}
