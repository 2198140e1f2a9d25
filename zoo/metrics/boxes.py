"""Scoring a map where there are only boxes to score it by."""

import numpy as np

from zoo.ops.boxes import Boxes


def as_boxes(predicted: np.ndarray, boxes: Boxes) -> np.ndarray:
    """An H×W map, to be scored against the filled boxes: in each box, its class's extent is filled.

    So a true mask scores 100, as long as its boxes are tight. A pixel outside the boxes of its class stays wrong.
    """
    completed = predicted.copy()
    for patch, label in boxes.patches(predicted.shape):
        found = patch.places[:, patch.inside & (predicted[patch.slices] == label)]
        if found.size:
            low, high = (edge(found, axis=1)[:, None, None] for edge in (np.min, np.max))
            completed[patch.slices][patch.inside & ((patch.places >= low) & (patch.places <= high)).all(axis=0)] = label
    return completed
