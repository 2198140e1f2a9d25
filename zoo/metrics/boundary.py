"""Where a score of edges is taken."""

import numpy as np
from scipy import ndimage

REACH = 3


def boundary_band(labels: np.ndarray) -> np.ndarray:
    """Which of H×W labels have another value, be it 255, within `REACH` pixels across and down."""
    size = 2 * REACH + 1
    return ndimage.maximum_filter(labels, size) != ndimage.minimum_filter(labels, size)
