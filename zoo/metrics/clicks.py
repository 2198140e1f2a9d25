"""Metrics of interactive segmentation: which objects are scored, where a simulated user clicks, and NoC@85."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from zoo.ops.components import label_regions

MAX_CLICKS = 20
TARGET_IOU = 85.0
OBJECTS_PER_TILE = 2
MIN_OBJECT_FRACTION = 0.01
MAX_OBJECT_FRACTION = 0.6


@dataclass(frozen=True)
class ClickScores:
    """The scores of an interactive model, as means over objects. IoU is in percent.

    Attributes:
        objects: The number of objects scored.
        noc85: The number of clicks to reach an IoU of 85, capped at 20.
        iou_by_clicks: The IoU after 1, 2, … 20 clicks.
        marks_iou: The IoU with the paper's simulated clicks and scribbles, all given at once.

    Examples:
        >>> scores = zoo.evaluate("agmsseg", "my_folder")
        >>> clicks_needed, iou_after_one_click = scores.noc85, scores.iou_by_clicks[0]
    """

    objects: int
    noc85: float
    iou_by_clicks: list[float]
    marks_iou: float

    def headline(self) -> dict[str, float]:
        """Return the main scores, rounded."""
        return {"noc85": round(self.noc85, 2), "marks_iou": round(self.marks_iou, 2)}


class Clickable(Protocol):
    """An interactive session on one image."""

    def click(self, x: int, y: int, positive: bool, /) -> np.ndarray:
        """Add a click, and return the new bool H×W mask."""


def select_objects(labels: np.ndarray) -> list[np.ndarray]:
    """Return bool H×W masks of the two largest connected regions that cover 1% to 60% of H×W labels."""
    region_ids, areas = label_regions(labels)
    is_eligible = (areas >= MIN_OBJECT_FRACTION * labels.size) & (areas <= MAX_OBJECT_FRACTION * labels.size)
    eligible = np.flatnonzero(is_eligible)
    largest_first = eligible[np.argsort(-areas[eligible], kind="stable")]
    return [region_ids == region_id for region_id in largest_first[:OBJECTS_PER_TILE]]


def interior_distance(region: np.ndarray) -> np.ndarray:
    """Return each pixel's distance to the outside of a bool H×W region. The image's border counts as outside."""
    distances = np.zeros(region.shape, np.float32)
    for box in ndimage.find_objects(region.view(np.uint8)):
        distances[box] = ndimage.distance_transform_edt(np.pad(region[box], 1))[1:-1, 1:-1]
    return distances


def error_distance(truth: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return how far each pixel lies inside the false negatives or the false positives of a bool H×W mask."""
    return interior_distance(truth & ~mask) + interior_distance(mask & ~truth)


def iou(truth: np.ndarray, mask: np.ndarray) -> float:
    """Return the IoU of two bool masks in percent."""
    return 100 * np.count_nonzero(truth & mask) / np.count_nonzero(truth | mask)


def simulate_clicks(session: Clickable, truth: np.ndarray, clicks: int) -> Iterator[np.ndarray]:
    """Click `clicks` times on the innermost point of the error, and yield the mask after each click."""
    mask = np.zeros_like(truth)
    for _ in range(clicks):
        if (mask != truth).any():
            row, column = divmod(int(error_distance(truth, mask).argmax()), truth.shape[1])
            mask = session.click(column, row, bool(truth[row, column]))
        yield mask


def clicks_needed(curves: np.ndarray) -> float:
    """Return NoC@85. `curves` has a row per object, with its IoU after each click."""
    reached = curves >= TARGET_IOU
    clicks = np.where(reached.any(axis=1), reached.argmax(axis=1) + 1, curves.shape[1])
    return float(clicks.mean())
