"""Reading an image together with its mask."""

from contextlib import ExitStack

import numpy as np
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.description import Description
from zoo.data.georeference import Georeference
from zoo.data.masks import read_mask
from zoo.data.rasters import open_raster, resample
from zoo.data.samples import Sample
from zoo.data.scene import Scene


class Pair(ExitStack):
    """An open sample: its `scene`, and a mask on the same grid. Use it as a context manager.

    Args:
        value_range: The scene's scaling, if an earlier opening has already worked it out.
    """

    def __init__(
        self, sample: Sample, description: Description, value_range: tuple[float, float] | None = None
    ) -> None:
        super().__init__()
        self._sample, self._description = sample, description
        with ExitStack() as opened:
            self._mask = opened.enter_context(open_raster(sample.mask))
            self.scene = opened.enter_context(
                Scene(sample.image, description.bands, description.band_numbers, value_range)
            )
            self.value_range = self.scene.value_range
            if self.scene.shape != self._mask.shape and description.resize_images:
                resized = _resize(self.scene, self._mask.shape)
                in_order = range(1, len(description.bands) + 1)
                self.scene = opened.enter_context(Scene(resized, description.bands, in_order, (0, 1)))
            self._check_grids()
            self.push(opened.pop_all())

    def _check_grids(self) -> None:
        image, mask = self.scene.georeference, Georeference.of(self._mask)
        if self.scene.shape != self._mask.shape:
            sizes = [f"{width}×{height}" for height, width in (self._mask.shape, self.scene.shape)]
            raise ZooError(
                f"{self._sample.mask}: is {sizes[0]} pixels, and its image {self._sample.image} is {sizes[1]}. "
                "Give them one size, or set resize_images: true if they show the same ground."
            )
        if image.crs and mask.crs:
            height, width = self.scene.shape
            corners = np.array([[0, width, 0], [0, 0, height], [1, 1, 1]])
            shift = np.linalg.solve(image.matrix, mask.matrix @ corners) - corners
            if image.crs != mask.crs or np.abs(shift).max() > 0.5:
                raise ZooError(
                    f"{self._sample.mask}: lies on another grid than {self._sample.image}. "
                    "Warp it onto the image's grid, with nearest-neighbour resampling."
                )

    def labels(self, window: Window | None = None) -> np.ndarray:
        """Uint8 h×w class indices, with 255 where the mask is ignored."""
        return read_mask(self._mask, self._sample.mask, self._description, window)

    def read(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Float32 C×h×w pixels in 0..1, and `labels` with 255 also where the image has no data."""
        pixels, valid = self.scene.read(window)
        return pixels, np.where(valid, self.labels(window), np.uint8(NODATA))


def _resize(scene: Scene, shape: tuple[int, int]) -> np.ndarray:
    pixels, valid = scene.read()
    pixels[:, ~valid] = np.nan
    return resample(pixels, shape).transpose(1, 2, 0)
