"""The grid on which features are worked out, and the temporary rasters on it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.data.imagery.rasters import Dataset, open_dataset
from zoo.inference.blending import BLOCK

WINDOW = 1024
_MOST_MARGIN = 256


@dataclass(frozen=True)
class Grid:
    """Every `step`-th pixel of a scene. Shapes are drawn flat: in metres on the ground, where right angles are right.

    Attributes:
        pixel_axes: The 2×2 matrix from the scene's (column, row) to flat coordinates.
    """

    scene_shape: tuple[int, int]
    step: int
    pixel_axes: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return math.ceil(self.scene_shape[0] / self.step), math.ceil(self.scene_shape[1] / self.step)

    @property
    def axes(self) -> np.ndarray:
        return self.pixel_axes * self.step

    @property
    def sides(self) -> np.ndarray:
        """The height and width of a cell in metres."""
        return np.hypot(*self.axes)[::-1]

    @property
    def side(self) -> float:
        return math.sqrt(abs(np.linalg.det(self.axes)))

    @property
    def outline(self) -> shapely.Polygon:
        """The scene's, flat."""
        height, width = self.scene_shape
        return self.flatten(shapely.box(0, 0, width / self.step, height / self.step))

    def margin(self, metres: float) -> int:
        """The cells to read around a window, so that what lies this near is seen whole."""
        return int(np.clip(metres / self.sides.min(), 16, _MOST_MARGIN))

    def flatten(self, shapes: Any) -> Any:
        """From (column, row) of the cells to flat coordinates."""
        return shapely.transform(shapes, lambda points: points @ self.axes.T)

    def to_pixels(self, shapes: Any) -> Any:
        """From flat coordinates to the scene's (column, row)."""
        inverse = np.linalg.inv(self.pixel_axes)
        return shapely.transform(shapes, lambda points: (points @ inverse.T).round(6))

    def cells_of(self, window: Window) -> tuple[Window, list[np.ndarray]]:
        """The cells that start in a window of the scene, and the window's rows and columns that stand for them."""
        spans = [(-(-start // self.step), -(-stop // self.step)) for start, stop in window.toranges()]
        picked = [
            np.minimum(np.arange(*span) * self.step + self.step // 2, stop - 1) - start
            for span, (start, stop) in zip(spans, window.toranges(), strict=True)
        ]
        return Window.from_slices(*spans), picked

    def create(self, path: Path, bands: int) -> Dataset:
        """A uint8 raster to write and then read."""
        height, width = self.shape
        layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "bigtiff": "if_safer"}
        size = {"height": height, "width": width, "count": bands, "dtype": "uint8"}
        return open_dataset(path.absolute(), "w", driver="GTiff", compress="packbits", **size, **layout)
