"""Rotated boxes, and the pixels inside them.

Coordinates are (x, y), and pixel (x, y) is the square from there to (x + 1, y + 1). A pixel is inside a box if its
centre is. Shapes are (height, width).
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
    def from_array(cls, boxes: np.ndarray, labels: np.ndarray) -> "Boxes":
        """Create boxes from N×4×2 corners or N×4 (x0, y0, x1, y1), sorted into painting order: largest first."""
        corners = np.asarray(bounds_to_corners(boxes) if boxes.ndim == 2 else boxes, np.float64)
        order = np.argsort(-box_areas(corners).round(3), kind="stable")
        return cls(corners[order], np.asarray(labels, np.int64)[order])

    def select(self, keep: np.ndarray) -> "Boxes":
        """Return the boxes that a bool mask or an array of indices selects."""
        return Boxes(self.corners[keep], self.labels[keep])

    def transform(self, matrix: np.ndarray) -> "Boxes":
        """Return the boxes after a 2×3 affine transform."""
        return self._replace(corners=self.corners @ matrix[:, :2].T + matrix[:, 2])

    def in_window(self, shape: Shape, left: int = 0, top: int = 0) -> "Boxes":
        """Return the boxes whose bounds overlap a window, in the window's coordinates. They are not clipped."""
        height, width = shape[:2]
        overlapping = self.select(overlaps_window(self.corners, (left, top), (left + width, top + height)))
        return overlapping._replace(corners=overlapping.corners - (left, top))

    def patches(self, shape: Shape) -> Iterator[tuple["Patch", int]]:
        """Yield each box's `Patch` in an image, and its label."""
        for corners, label in zip(self.corners, self.labels, strict=True):
            yield Patch(corners, shape), label

    def filled(self, shape: Shape, background: int) -> np.ndarray:
        """Rasterise the boxes into an H×W label map, with smaller boxes on top."""
        labels = np.full(shape, background, np.int64)
        for patch, label in self.patches(shape):
            labels[patch.slices][patch.inside] = label
        return labels


class Patch:
    """The cells around one box, on a grid with one cell per `stride` pixels.

    Args:
        corners: The box's 4×2 corners, in pixels.
        shape: The grid's shape, in cells.
        stride: The size of a cell, in pixels.
        margin: Pixels to include beyond the box's bounds.

    Attributes:
        slices: The patch's rows and columns in the grid.
        box_coords: 2×h×w, each cell's coordinates along the box's two sides. Inside the box, both are in 0..1.
        inside: Bool h×w, the cells inside the box.
    """

    def __init__(self, corners: np.ndarray, shape: Shape, stride: int = 1, margin: int = 0) -> None:
        self.corners = corners
        self.stride = stride
        self._sides = corners[[1, 3]] - corners[0]
        height, width = shape
        self._grid_size = np.array([width, height]) * stride

        left, top = corners.min(axis=0) - margin
        right, bottom = corners.max(axis=0) + margin
        rows = _covering_slice(top / stride, bottom / stride, height)
        columns = _covering_slice(left / stride, right / stride, width)
        self.slices = rows, columns

        origin_x, origin_y = corners[0]
        x = ((np.arange(columns.start, columns.stop) + 0.5) * stride - origin_x).astype(np.float32)
        y = ((np.arange(rows.start, rows.stop) + 0.5) * stride - origin_y).astype(np.float32)
        per_x, per_y = np.linalg.inv(self._sides).astype(np.float32)[:, :, None, None]
        self.box_coords = per_x * x + per_y * y[:, None]
        self.inside = ((self.box_coords >= 0) & (self.box_coords < 1)).all(axis=0)

    def lines(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Divide the box into lines that are one cell wide, first along one of its sides, then along the other.

        Yields:
            The index of the line that each inside cell lies on; and for each line, whether it lies wholly in the grid.
        """
        for fractions, side, other_side in zip(self.box_coords, self._sides, self._sides[::-1], strict=True):
            count = max(round(math.hypot(*side) / self.stride), 1)
            lines = np.minimum((fractions[self.inside] * count).astype(np.intp), count - 1)
            starts = self.corners[0] + (np.arange(count)[:, None] + 0.5) / count * side
            ends = np.stack([starts, starts + other_side], axis=1)
            is_whole = ((ends > -0.5) & (ends < self._grid_size + 0.5)).all(axis=(1, 2))
            yield lines, np.asarray(is_whole)


def _covering_slice(start: float, stop: float, size: int) -> slice:
    return slice(min(max(math.floor(start), 0), size), min(max(math.ceil(stop), 0), size))


def bounds_to_corners(bounds: np.ndarray) -> np.ndarray:
    """Convert …×4 (x0, y0, x1, y1) bounds to …×4×2 corners."""
    return bounds[..., [[0, 1], [2, 1], [2, 3], [0, 3]]]


def box_areas(corners: np.ndarray) -> np.ndarray:
    """Return the N areas of N×4×2 boxes."""
    return np.abs(np.linalg.det(corners[:, [1, 3]] - corners[:, :1]))


def overlaps_window(corners: np.ndarray, start: tuple[int, int], stop: tuple[int, int]) -> np.ndarray:
    """Return which of N×4×2 boxes have bounds that hold a pixel of the window from (x, y) `start` to `stop`."""
    box_start = np.ceil(corners.min(axis=1) - 0.5)
    box_stop = np.ceil(corners.max(axis=1) - 0.5)
    return (np.maximum(box_start, start) < np.minimum(box_stop, stop)).all(axis=1)
