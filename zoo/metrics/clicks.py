"""The click protocol: which objects are selected, where a simulated user clicks, and what that scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from zoo.ops.components import components

MOST_CLICKS = 20
GOOD_IOU = 85.0
_OBJECTS_PER_TILE, _LEAST_SHARE, _MOST_SHARE = 2, 0.01, 0.6


@dataclass(frozen=True)
class ClickScores:
    """Means over objects, with IoU in percent.

    Attributes:
        noc85: Clicks to reach an IoU of 85, capped at 20.
        iou_by_clicks: The IoU after 1, 2, … clicks.
        marks_iou: The IoU with the paper's simulated clicks and scribbles, all given at once.
    """

    objects: int
    noc85: float
    iou_by_clicks: list[float]
    marks_iou: float

    def headline(self) -> dict[str, float]:
        return {"noc85": round(self.noc85, 2), "marks_iou": round(self.marks_iou, 2)}


class Clickable(Protocol):
    def click(self, x: int, y: int, positive: bool, /) -> np.ndarray:
        """Add a click, and return the new bool H×W mask."""


def scored_objects(labels: np.ndarray) -> list[np.ndarray]:
    """The two largest regions of a tile that cover 1% to 60% of it, each as bool H×W."""
    numbers, areas = components(labels)
    fitting = np.flatnonzero((areas >= _LEAST_SHARE * labels.size) & (areas <= _MOST_SHARE * labels.size))
    return [numbers == number for number in fitting[np.argsort(-areas[fitting], kind="stable")][:_OBJECTS_PER_TILE]]


def depth(region: np.ndarray) -> np.ndarray:
    """How far each pixel lies inside a bool H×W region. The image's edge bounds the region too."""
    depths = np.zeros(region.shape, np.float32)
    for box in ndimage.find_objects(region.view(np.uint8)):
        depths[box] = ndimage.distance_transform_edt(np.pad(region[box], 1))[1:-1, 1:-1]
    return depths


def error_depth(truth: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return depth(truth & ~mask) + depth(mask & ~truth)


def iou(truth: np.ndarray, mask: np.ndarray) -> float:
    return 100 * np.count_nonzero(truth & mask) / np.count_nonzero(truth | mask)


def corrective_clicks(session: Clickable, truth: np.ndarray, clicks: int) -> Iterator[np.ndarray]:
    """Click on the deepest point of the error, `clicks` times, and yield the mask after each click."""
    mask = np.zeros_like(truth)
    for _ in range(clicks):
        if (mask != truth).any():
            row, column = divmod(int(error_depth(truth, mask).argmax()), truth.shape[1])
            mask = session.click(column, row, bool(truth[row, column]))
        yield mask


def clicks_needed(curves: np.ndarray) -> float:
    """NoC@85, from `curves` with a row for each object that holds its IoU after each click."""
    good = curves >= GOOD_IOU
    return float(np.where(good.any(axis=1), good.argmax(axis=1) + 1, curves.shape[1]).mean())
