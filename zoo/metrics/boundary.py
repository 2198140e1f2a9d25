"""The pixels near class boundaries, on which the boundary mIoU is scored."""

import numpy as np
from scipy import ndimage

REACH = 3


def boundary_band(labels: np.ndarray) -> np.ndarray:
    """Which pixels of H×W labels have a different value, 255 included, within `REACH` pixels in x and y."""
    size = 2 * REACH + 1
    return ndimage.maximum_filter(labels, size) != ndimage.minimum_filter(labels, size)
