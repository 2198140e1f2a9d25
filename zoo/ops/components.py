"""Connected regions of a label map."""

import numpy as np
from skimage.measure import label

from zoo.utils.info import NODATA


def label_regions(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label the 4-connected regions of each class in H×W labels.

    Returns:
        H×W region ids, and the area of each id. Id 0 stands for unlabelled pixels, and has area 0.
    """
    ids = label(labels.astype(np.int32), background=NODATA, connectivity=1)
    areas = np.bincount(ids.ravel())
    areas[0] = 0
    return ids, areas
