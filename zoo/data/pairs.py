"""Reading an image together with its labels."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from rasterio.windows import Window

from zoo.core.info import NODATA, ValueRanges
from zoo.data.alignment import AlignedMask
from zoo.data.description import Description
from zoo.data.rasters import open_raster, reading_unit, resample
from zoo.data.samples import Sample
from zoo.data.scene import Scene


class Pair(ExitStack):
    """An open sample: its `scene`, and labels on the same grid. Use it as a context manager.

    Args:
        value_range: The scene's scaling, if an earlier opening has already worked it out.

    Attributes:
        reading_unit: Height and width of the least of both files that can be decoded.
    """

    def __init__(self, sample: Sample, description: Description, value_range: ValueRanges | None = None) -> None:
        super().__init__()
        self._labels: Callable[[Window], np.ndarray]
        with ExitStack() as opened:
            bands = description.bands, description.band_numbers
            self.scene = opened.enter_context(Scene(sample.image, *bands, value_range or description.value_range))
            self.value_range, self.reading_unit = self.scene.value_range, self.scene.reading_unit
            if sample.has_polygons:
                from zoo.data.polygons import BurnedPolygons  # pyogrio loads a second GDAL

                self._labels = BurnedPolygons(sample, self.scene, description)
            else:
                mask = opened.enter_context(open_raster(sample.labels))
                self.reading_unit = np.maximum(self.reading_unit, reading_unit(mask)).tolist()
                if self.scene.shape != mask.shape and description.resize_images:
                    self.scene = opened.enter_context(_resized(self.scene, mask.shape))
                self._labels = AlignedMask(mask, sample, self.scene, description)
            if sample.region:
                self.scene.restrict(sample.region)
            self.push(opened.pop_all())

    def labels(self, window: Window | None = None) -> np.ndarray:
        """Uint8 h×w class indices, with 255 where there is none."""
        return self._labels(self.scene.in_file(window))

    def read(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Float32 C×h×w pixels in 0..1, and `labels` with 255 also where the image has no data."""
        pixels, valid = self.scene.read(window)
        return pixels, np.where(valid, self.labels(window), np.uint8(NODATA))


def _resized(scene: Scene, shape: tuple[int, int]) -> Scene:
    pixels, valid = scene.read()
    pixels[:, ~valid] = np.nan
    return Scene(resample(pixels, shape).transpose(1, 2, 0), scene.band_names, range(1, len(pixels) + 1), (0, 1))
