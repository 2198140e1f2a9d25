"""Boxes at any angle, and the pixels that they hold.

Positions are (x, y) along the pixels' edges: pixel (x, y) is the square from there to (x + 1, y + 1). A box holds
the pixels whose centres it holds.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


class Boxes(NamedTuple):
    """Rotated boxes: N×4×2 `corners`, in order around each rectangle, and N `labels`."""

    corners: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, boxes: np.ndarray, labels: np.ndarray) -> "Boxes":
        """Make boxes from N×4×2 corners or N×4 (x0, y0, x1, y1), sorted into painting order: largest first."""
        corners = np.asarray(upright(boxes) if boxes.ndim == 2 else boxes, np.float64)
        order = np.argsort(-areas(corners).round(3), kind="stable")
        return cls(corners[order], np.asarray(labels, np.int64)[order])

    def only(self, chosen: np.ndarray) -> "Boxes":
        return Boxes(self.corners[chosen], self.labels[chosen])

    def moved(self, matrix: np.ndarray) -> "Boxes":
        """The boxes after a 2×3 affine transform."""
        return self._replace(corners=self.corners @ matrix[:, :2].T + matrix[:, 2])

    def within(self, shape: Shape, left: int = 0, top: int = 0) -> "Boxes":
        """The boxes that may reach into a window, in the window's coordinates."""
        nearby = self.only(reaches(self.corners, (left, top), (left + shape[1], top + shape[0])))
        return nearby._replace(corners=nearby.corners - (left, top))

    def patches(self, shape: Shape) -> Iterator[tuple["Patch", int]]:
        return ((Patch(corners, shape), label) for corners, label in zip(*self, strict=True))

    def filled(self, shape: Shape, background: int) -> np.ndarray:
        """Paint the boxes into an H×W label map, with smaller boxes on top."""
        labels = np.full(shape, background, np.int64)
        for patch, label in self.patches(shape):
            labels[patch.slices][patch.inside] = label
        return labels


def upright(bounds: np.ndarray) -> np.ndarray:
    """Turn N×4 (x0, y0, x1, y1) bounds into N×4×2 corners."""
    return bounds[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]


def areas(corners: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.det(corners[:, [1, 3]] - corners[:, :1]))


def reaches(corners: np.ndarray, low: tuple[int, int], high: tuple[int, int]) -> np.ndarray:
    """Which boxes' bounds contain the centre of a pixel between `low` and `high`, both (x, y)."""
    first = np.ceil(corners.min(axis=1) - 0.5)
    stop = np.ceil(corners.max(axis=1) - 0.5)
    return (np.maximum(first, low) < np.minimum(stop, high)).all(axis=1)


class Patch:
    """The cells around a box, on a grid of this `shape` with one cell per `stride` pixels.

    Args:
        margin: Pixels to take in beyond the box's bounds.

    Attributes:
        slices: The patch's rows and columns in the grid.
        places: 2×h×w, each cell's coordinates along the box's two sides. Both are in 0..1 `inside` the box.
    """

    def __init__(self, corners: np.ndarray, shape: Shape, stride: int = 1, margin: int = 0) -> None:
        self.stride, self._origin, self._sides = stride, corners[0], corners[[1, 3]] - corners[0]
        self._size = np.multiply(shape[::-1], stride)
        self.slices = tuple(
            slice(min(max(math.floor((low - margin) / stride), 0), side), max(math.ceil((high + margin) / stride), 0))
            for low, high, side in zip(corners.min(axis=0)[::-1], corners.max(axis=0)[::-1], shape, strict=True)
        )
        y, x = (
            ((np.arange(span.start, min(span.stop, side)) + 0.5) * stride - start).astype(np.float32)
            for span, side, start in zip(self.slices, shape, self._origin[::-1], strict=True)
        )
        by_x, by_y = np.linalg.inv(self._sides).astype(np.float32)[:, :, None, None]
        self.places = by_x * x + by_y * y[:, None]
        self.inside = ((self.places >= 0) & (self.places < 1)).all(axis=0)

    def lines(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each of the box's two sides, the lines that cross it, one cell wide.

        Yields:
            The number of the line that each inside cell lies on; and for each line, whether the grid holds all of it.
        """
        for places, side, other in zip(self.places, self._sides, self._sides[::-1], strict=True):
            count = max(round(math.hypot(*side) / self.stride), 1)
            starts = self._origin + (np.arange(count)[:, None] + 0.5) / count * side
            ends = np.hstack([starts, starts + other]).reshape(-1, 2, 2)
            is_whole = ((ends > -0.5) & (ends < self._size + 0.5)).all(axis=(1, 2))
            yield np.minimum((places[self.inside] * count).astype(np.intp), count - 1), np.asarray(is_whole)
