"""Scoring a map where there are only boxes to score it by."""

import numpy as np

from zoo.ops.boxes import Boxes


def as_boxes(predicted: np.ndarray, boxes: Boxes) -> np.ndarray:
    """Prepare an H×W map for scoring against filled boxes: in each box, fill the extent of that box's class.

    So a true mask scores 100, as long as its boxes are tight. A pixel outside the boxes of its class stays wrong.
    """
    completed = predicted.copy()
    for patch, label in boxes.patches(predicted.shape):
        hits = patch.places[:, patch.inside & (predicted[patch.slices] == label)]
        if hits.size:
            low, high = hits.min(axis=1)[:, None, None], hits.max(axis=1)[:, None, None]
            completed[patch.slices][patch.inside & ((patch.places >= low) & (patch.places <= high)).all(axis=0)] = label
    return completed
