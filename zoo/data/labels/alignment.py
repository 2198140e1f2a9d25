"""Reading a mask on its image's grid, reprojecting it if needed."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from rasterio import warp
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.rasters import Dataset, window_around
from zoo.data.imagery.scene import Scene

_SAME_GRID_PIXELS = 0.05


class AlignedMask:
    """Called with a window of the image's file, it returns uint8 h×w class indices, with 255 where there are none.

    Args:
        read: Gives the class indices in a window of the mask.
        shared: Whether other images have the same mask.
    """

    def __init__(
        self, dataset: Dataset, path: Path, read: Callable[[Window], np.ndarray], scene: Scene, shared: bool
    ) -> None:
        self._dataset, self._read = dataset, read
        self._image, self._mask = scene.georeference, Georeference.of(dataset)
        whole = scene.in_file(None)
        if self._image.transform.is_identity or self._mask.transform.is_identity:
            self._same_grid = True
            if scene.shape != dataset.shape or shared:
                sizes = [f"{width}×{height}" for height, width in (dataset.shape, scene.shape)]
                raise ZooError(
                    f"{path}: is {sizes[0]} pixels, and its image {scene.name} is {sizes[1]}. Georeference "
                    "both, give them one size, or set resize_images: true if they show the same ground."
                )
            return
        shift = np.abs(self._in_mask(whole) - Georeference.of_pixels().outline(whole)).max()
        self._same_grid = scene.shape == dataset.shape and shift < _SAME_GRID_PIXELS
        if not shared and self._under(whole) is None:
            raise ZooError(f"{path}: does not overlap its image {scene.name}. Check both files' CRS.")

    def __call__(self, window: Window) -> np.ndarray:
        if self._same_grid:
            return self._read(window)
        labels = np.full((window.height, window.width), NODATA, np.uint8)
        if source := self._under(window):
            image_crs = self._image.crs or self._mask.crs or "EPSG:3857"  # a file with no CRS takes the other's
            warp.reproject(
                self._read(source),
                labels,
                src_transform=self._mask.window_transform(source),
                src_crs=self._mask.crs or image_crs,
                src_nodata=NODATA,
                dst_transform=self._image.window_transform(window),
                dst_crs=image_crs,
            )
        return labels

    def _in_mask(self, window: Window) -> np.ndarray:
        """The outline of a window of the image, in the mask's pixels."""
        return self._mask.to_pixels(self._image.outline(window, self._mask.crs))

    def _under(self, window: Window) -> Window | None:
        return window_around(self._in_mask(window), 0, self._dataset.shape)
