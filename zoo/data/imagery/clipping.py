"""Imagery that is mapped only inside some polygons."""

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window

from zoo.data.imagery.base import Imagery
from zoo.data.imagery.rasters import window_box

# Logits are interpolated, so a pixel's class depends a little on windows that end just short of it.
_REACH = 8


class Clipped(Imagery):
    """Only pixels whose centres lie in the `area` are `valid`. Around them, `read` gives the network its context.

    Args:
        area: A polygon or several, in the pixels of `imagery`.
    """

    def __init__(self, imagery: Imagery, area: shapely.Geometry) -> None:
        self._imagery, self._area = imagery, area
        self.name, self.shape = imagery.name, imagery.shape
        self.georeference, self.band_names = imagery.georeference, imagery.band_names
        shapely.prepare(area)

    def read(self, window: Window, step: int = 1, average: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if not self._area.intersects(window_box(window, _REACH)):
            return self.blank(window, step)
        return self._imagery.read(window, step, average)

    def valid(self, window: Window) -> np.ndarray:
        box, shape = window_box(window), (window.height, window.width)
        if self._area.contains(box):
            return self._imagery.valid(window)
        if not self._area.intersects(box):
            return np.zeros(shape, bool)
        near = self._area.intersection(window_box(window, 1))
        is_inside = features.geometry_mask(
            [near], shape, Affine.translation(window.col_off, window.row_off), invert=True
        )
        return is_inside & self._imagery.valid(window)

    def close(self) -> None:
        self._imagery.close()
