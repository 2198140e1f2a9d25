"""Section 3.3: from a noun's attention to its object."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from zoo.core.info import NODATA

# A share of the tile. A speck has a high mean weight by chance, and is seldom right.
_MIN_OBJECT = 0.002


class Objects(NamedTuple):
    """A tile's objects: H×W `numbers` with -1 for none, and each one's class and region."""

    numbers: np.ndarray
    classes: np.ndarray
    regions: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, regions: np.ndarray) -> "Objects":
        """Find the objects from H×W classes, with 255 for no data, and H×W region numbers."""
        codes = regions * (NODATA + 1) + labels
        areas = np.bincount(codes.ravel())
        kept = np.flatnonzero(areas >= max(_MIN_OBJECT * labels.size, 1))
        kept = kept[kept % (NODATA + 1) != NODATA]
        numbers = np.full(len(areas), -1, np.int16)
        numbers[kept] = range(len(kept))
        return cls(numbers[codes], kept % (NODATA + 1), kept // (NODATA + 1))


class Choice(NamedTuple):
    """The number of the object that draws the most attention, and that of the noun's object; -1 for none."""

    attended: int
    chosen: int


def mean_weights(attention: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Equations 2 and 3: T×N means of T×h×w `attention`, upsampled bilinearly, over each of the H×W `numbers`."""
    count = int(numbers.max()) + 1
    masks = (numbers == np.arange(count, dtype=numbers.dtype)[:, None, None]).astype(np.float32)
    # Upsampling is linear, so shrinking the masks by its transpose gives the same sums for a small part of the work.
    rows, columns = (_upsampling(*sides) for sides in zip(numbers.shape, attention.shape[1:], strict=True))
    cells = (rows.T @ masks @ columns).reshape(count, -1 if count else attention[0].size)
    return attention.reshape(len(attention), -1) @ cells.T / cells.sum(axis=1)


def choose(wanted: Collection[int], objects: Objects, object_weights: np.ndarray, region_weights: np.ndarray) -> Choice:
    """Algorithm 1, for a noun that names one of the `wanted` classes, given its mean weights."""
    if not len(object_weights):
        return Choice(-1, -1)
    attended = int(object_weights.argmax())
    if objects.classes[attended] in wanted:
        return Choice(attended, attended)
    fitting = np.isin(objects.classes, list(wanted)) & (objects.regions == region_weights.argmax())
    return Choice(attended, int(np.where(fitting, object_weights, -1).argmax()) if fitting.any() else -1)


def _upsampling(pixels: int, cells: int) -> np.ndarray:
    positions = ((np.arange(pixels) + 0.5) * cells / pixels - 0.5).clip(0, cells - 1)
    return (1 - np.abs(positions[:, None] - np.arange(cells))).clip(0).astype(np.float32)
