"""Validate a user's clicks, scribbles and boxes, and convert them to pixels.

`shape` is the image's (height, width), and `name` is the image's name for error messages.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from zoo.ops.boxes import bounds_to_corners, overlaps_window
from zoo.utils.errors import ZooError

SCRIBBLE_RADIUS = 1.4567  # three pixels wide; being over √2, it includes the pixel of every point on the line
MAX_SEGMENT_LENGTH = 32  # a longer segment is split, as its cost grows with the area of its bounds


class Stroke(NamedTuple):
    """A click, a scribble or a box, as pixels.

    Attributes:
        pixels: N×2 (row, column). For a box, the first and the last pixel of its bounds.
        signs: N values: 1 on the object, -1 on the background, and 0 for a box.
        box: The 4×2 (x, y) corners, if the stroke is a box.
    """

    pixels: np.ndarray
    signs: np.ndarray
    box: np.ndarray | None = None

    @classmethod
    def from_pixels(cls, pixels: np.ndarray, positive: bool) -> "Stroke":
        return cls(pixels, np.full(len(pixels), 1 if positive else -1, np.int8))

    @classmethod
    def from_box(cls, corners: np.ndarray, shape: tuple[int, int]) -> "Stroke":
        """Create the stroke of a box at any angle, from its 4×2 (x, y) corners."""
        first = np.floor(corners.min(axis=0))
        last = np.ceil(corners.max(axis=0)) - 1
        pixels = np.array([first[::-1], last[::-1]]).clip(0, np.subtract(shape, 1))
        return cls(pixels.astype(int), np.zeros(2, np.int8), corners)


class Mark(NamedTuple):
    """A user's input as (x, y) points: one for a click, several for a scribble, or two opposite corners of a box."""

    points: Sequence[tuple[float, float]]
    positive: bool
    is_box: bool = False

    def stroke(self, shape: tuple[int, int], name: str) -> Stroke:
        """Validate the points, and convert them to a `Stroke`."""
        if self.is_box:
            return Stroke.from_box(box_corners(self.points, shape, name), shape)
        if len(self.points) == 1:
            return Stroke.from_pixels(click_pixels(*self.points[0], shape, name), self.positive)
        return Stroke.from_pixels(scribble_pixels(self.points, shape, name), self.positive)


def last_box(strokes: Sequence[Stroke]) -> np.ndarray | None:
    """Return the corners of the last box among the strokes, which replaces any earlier one."""
    for stroke in reversed(strokes):
        if stroke.box is not None:
            return stroke.box
    return None


def click_pixels(x: float, y: float, shape: tuple[int, int], name: str) -> np.ndarray:
    """Return the 1×2 (row, column) pixel under a click."""
    x, y = _validate_points([(x, y)], name)[0]
    height, width = shape
    if not (0 <= x < width and 0 <= y < height):
        raise ZooError(f"{name}: the click at x={x:g}, y={y:g} is off the image. {_range_hint(shape)}")
    return np.array([[math.floor(y), math.floor(x)]])


def box_corners(points: Any, shape: tuple[int, int], name: str) -> np.ndarray:
    """Return the 4×2 (x, y) corners of the axis-aligned box between two points, clipped to the image."""
    height, width = shape
    clipped = _validate_points(points, name).clip(0, (width, height))
    corners = bounds_to_corners(np.concatenate([clipped.min(axis=0), clipped.max(axis=0)]))
    if not overlaps_window(corners[None], (0, 0), (width, height))[0]:
        raise ZooError(f"{name}: the box holds no pixel of the image. {_range_hint(shape)}")
    return corners


def scribble_pixels(points: Any, shape: tuple[int, int], name: str) -> np.ndarray:
    """Return the N×2 (row, column) pixels near the line through (x, y) points, however densely it is sampled."""
    vertices = _validate_points(points, name)[:, ::-1]
    if np.abs(vertices).max() > 10 * max(*shape, 1000):
        raise ZooError(f"{name}: the scribble runs far off the image. {_range_hint(shape)}")
    found = []
    for start, end in pairwise([vertices[0], *vertices]):  # the first is repeated, so that one point draws a dot
        splits = int(np.abs(end - start).max()) // MAX_SEGMENT_LENGTH
        for segment in pairwise(np.linspace(start, end, 2 + splits)):
            found.append(_pixels_near_segment(*segment, shape))
    pixels = np.unique(np.concatenate(found), axis=0)
    if not len(pixels):
        raise ZooError(f"{name}: the scribble is off the image. {_range_hint(shape)}")
    return pixels


def _pixels_near_segment(start: np.ndarray, end: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    low = np.ceil(np.minimum(start, end) - SCRIBBLE_RADIUS).clip(0, shape).astype(int)
    high = np.ceil(np.maximum(start, end) + SCRIBBLE_RADIUS).clip(0, shape).astype(int)
    pixels = np.indices(high - low).reshape(2, -1).T + low
    direction, offsets = end - start, pixels - start
    along = (offsets @ direction / max(np.square(direction).sum(), 1e-12)).clip(0, 1)
    distances = np.linalg.norm(offsets - along[:, None] * direction, axis=1)
    return pixels[distances < SCRIBBLE_RADIUS]


def _validate_points(points: Any, name: str) -> np.ndarray:
    try:
        array = np.array(points, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 2 or not array.size or not np.isfinite(array).all():
        raise ZooError(f"{name}: cannot be marked at {points!r:.60}. Give finite (x, y) pixels.")
    return array


def _range_hint(shape: tuple[int, int]) -> str:
    return f"Give x from 0 to {shape[1] - 1}, and y from 0 to {shape[0] - 1}."
