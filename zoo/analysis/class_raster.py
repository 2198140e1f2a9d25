"""The temporary raster from which features are extracted: labels and one class's probability, on a working grid.

There are three coordinate systems: the scene's pixels, the grid's cells, and ground coordinates. Shapes are built in
ground coordinates, which are metres on a local plane, so that right angles are true ones.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window
from scipy.special import expit, softmax

from zoo.geo.gdal import Dataset, open_dataset
from zoo.geo.rasters import iter_windows
from zoo.inference.blending import BLOCK_SIZE, Block
from zoo.ops.upsampling import upsample
from zoo.utils.info import NODATA
from zoo.utils.progress import progress

WINDOW_SIZE = 1024
MIN_MARGIN, MAX_MARGIN = 16, 256  # cells


@dataclass(frozen=True)
class CellGrid:
    """A scene's grid, subsampled so that each cell is `step` × `step` pixels.

    Attributes:
        pixel_axes: The 2×2 matrix from the scene's (column, row) to ground coordinates.
    """

    scene_shape: tuple[int, int]
    step: int
    pixel_axes: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.scene_shape
        return math.ceil(height / self.step), math.ceil(width / self.step)

    @property
    def axes(self) -> np.ndarray:
        """The 2×2 matrix from the cells' (column, row) to ground coordinates."""
        return self.pixel_axes * self.step

    @property
    def spacing(self) -> np.ndarray:
        """The height and width of a cell, in metres."""
        return np.hypot(*self.axes)[::-1]

    @property
    def cell_size(self) -> float:
        """The side of a square with the area of a cell, in metres."""
        return math.sqrt(abs(np.linalg.det(self.axes)))

    @property
    def extent(self) -> shapely.Polygon:
        """The scene's outline, in ground coordinates."""
        height, width = self.scene_shape
        return self.cells_to_ground(shapely.box(0, 0, width / self.step, height / self.step))

    def margin(self, metres: float) -> int:
        """Return how many cells to read around a window for this much context."""
        return int(np.clip(metres / self.spacing.min(), MIN_MARGIN, MAX_MARGIN))

    def blocks(self, description: str) -> Iterable[Window]:
        """Return windows that tile the grid, with a progress bar."""
        return progress(list(iter_windows(*self.shape, WINDOW_SIZE)), desc=description, unit="window")

    def cells_to_ground(self, shapes: Any) -> Any:
        return shapely.transform(shapes, lambda points: points @ self.axes.T)

    def ground_to_pixels(self, shapes: Any) -> Any:
        inverse = np.linalg.inv(self.pixel_axes)
        return shapely.transform(shapes, lambda points: (points @ inverse.T).round(6))

    def subsample(self, window: Window) -> tuple[Window, np.ndarray, np.ndarray]:
        """Return the cells that start in a window of the scene, and that window's rows and columns at their centres."""
        cell_ranges, centres = [], []
        for start, stop in window.toranges():
            first, last = math.ceil(start / self.step), math.ceil(stop / self.step)
            pixels = np.arange(first, last) * self.step + self.step // 2
            cell_ranges.append((first, last))
            centres.append(np.minimum(pixels, stop - 1) - start)
        rows, columns = centres
        return Window.from_slices(*cell_ranges), rows, columns

    def create_raster(self, path: Path, bands: int) -> Dataset:
        """Open a uint8 GeoTIFF on this grid for writing."""
        height, width = self.shape
        layout = {
            "tiled": True,
            "blockxsize": BLOCK_SIZE,
            "blockysize": BLOCK_SIZE,
            "interleave": "band",
            "bigtiff": "if_safer",
        }
        size = {"height": height, "width": width, "count": bands, "dtype": "uint8"}
        return open_dataset(path.absolute(), "w", driver="GTiff", compress="packbits", **size, **layout)


def write_class_raster(
    path: Path,
    blocks: Iterable[Block],
    grid: CellGrid,
    class_indices: Sequence[int],
    heat_index: int | None = None,
    everywhere: bool = False,
) -> None:
    """Write the labels, and these classes' probability in 0..255 wherever one wins. With no logits, that is 255.

    With a `heat_index`, a third band holds that heatmap of the object head, as its square root in 0..255, which keeps
    faint peaks. With `everywhere`, the probability is also written where another class wins.
    """
    with grid.create_raster(path, bands=2 if heat_index is None else 3) as dataset:
        for block in blocks:
            window, rows, columns = grid.subsample(block.window)
            labels = block.labels[np.ix_(rows, columns)]
            mask = np.isin(labels, class_indices)
            levels = mask * np.uint8(255)
            if everywhere:
                mask = labels != NODATA
            if block.coarse is not None and mask.any():
                # The softmax of the coarse logits costs a small part of that of every pixel.
                coarse = softmax(block.coarse.cells, axis=2).take(class_indices, axis=2).max(axis=2, keepdims=True)
                probability = upsample(coarse, block.coarse.rows[rows], block.coarse.columns[columns])[..., 0]
                levels[mask] = (probability[mask] * 255).round()
            bands = [labels, levels]
            if heat_index is not None:
                bands.append(_heat_levels(block, heat_index, rows, columns))
            if labels.size:
                dataset.write(np.stack(bands), window=window)


def _heat_levels(block: Block, index: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    assert block.heat is not None
    coarse = np.ascontiguousarray(expit(block.heat.cells[..., [index]]))
    heat = upsample(coarse, block.heat.rows[rows], block.heat.columns[columns])[..., 0]
    has_data = block.labels[np.ix_(rows, columns)] != NODATA
    return (255 * np.sqrt(heat) * has_data).round().astype(np.uint8)


@dataclass(frozen=True)
class ClassRaster:
    """An open `dataset` that `write_class_raster` wrote for `classes[class_index]`."""

    dataset: Dataset
    grid: CellGrid
    classes: list[str]
    class_index: int

    def read_labels(self, window: Window) -> np.ndarray:
        """Return the uint8 h×w indices into `classes`, with 255 for no data."""
        return self.dataset.read(1, window=window)

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the class's bool h×w mask, and its uint8 h×w probability in 0..255."""
        return self.read_labels(window) == self.class_index, self.dataset.read(2, window=window)

    @property
    def has_heat(self) -> bool:
        return self.dataset.count == 3

    def read_heat(self, window: Window) -> np.ndarray:
        """Return the object head's float32 h×w heatmap, in 0..1."""
        return (self.dataset.read(3, window=window) / np.float32(255)) ** 2


class FeatureBatch(NamedTuple):
    """N shapes in ground coordinates, the class's mean probability in each, and for lines their widths in metres."""

    shapes: np.ndarray
    confidences: np.ndarray
    widths: np.ndarray | None = None
