"""From pixels to their outlines."""

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window


def trace(values: np.ndarray, wanted: np.ndarray, window: Window) -> list[tuple[shapely.Polygon, int]]:
    """Outline each 4-connected region of one value among a window's `wanted` pixels, in the whole image's (x, y)."""
    shapes = features.shapes(values, wanted, transform=Affine.translation(window.col_off, window.row_off))
    return [(shapely.geometry.shape(shape), int(value)) for shape, value in shapes]
