"""Laying tiles over a scene, and cutting them out of it.

There are three grids: the scene's *pixels*; the *working* pixels that the network sees, which differ if the
scene is resampled; and the *cells* of its logits, each `stride` working pixels wide.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # its modules are slow to import, and load on first use
from rasterio.windows import Window

from zoo.geo.rasters import resample
from zoo.geo.scene import Imagery

# Below this, a tile at full size would take over a hundred times the memory of its working pixels.
MIN_FULL_READ_ZOOM = 0.095

Corner = tuple[int, int]
"""The row and column of a tile's first cell."""


class Axis:
    """The tiles along one axis of a scene.

    Args:
        size: The scene's length along this axis, in pixels.
        zoom: Working pixels per pixel, which is then rounded to fit `size`.
        tile: A tile's side, in working pixels.
        overlap: The minimum overlap of neighbouring tiles, in working pixels.

    Attributes:
        working: The scene's length in working pixels, and `cells` in cells.
        starts: Each tile's first cell.
        length: Cells per tile.
    """

    def __init__(self, size: int, zoom: float, tile: int, overlap: int, stride: int) -> None:
        self.size = size
        self.stride = stride
        self.working = max(round(size * zoom), 1)
        self.zoom = self.working / size
        self.cells = math.ceil(self.working / stride)
        self.length = min(math.ceil(tile / stride), self.cells)
        step = max(self.length - math.ceil(overlap / stride), 1)
        last_start = self.cells - self.length
        count = math.ceil(last_start / step) + 1
        self.starts: list[int] = np.linspace(0, last_start, count).round().astype(int).tolist()

        # A triangle over each tile makes every overlap a linear cross-fade.
        ramp = np.arange(self.length, dtype=np.float32)
        self._triangle = np.minimum(ramp, ramp[::-1]) + 0.5
        self._total = np.zeros(self.cells, np.float32)
        for start in self.starts:
            self._total[start : start + self.length] += self._triangle

    def weights(self, start: int) -> np.ndarray:
        """Return the blending weight of the tile at `start` in each of its cells. A cell's weights sum to 1."""
        return self._triangle / self._total[start : start + self.length]

    def positions(self, pixels: slice) -> np.ndarray:
        """Return where the centres of these pixels lie among the centres of the cells."""
        centres = (np.arange(pixels.start, pixels.stop) + 0.5) * self.zoom / self.stride - 0.5
        return centres.clip(0, self.cells - 1)

    def cells_under(self, pixels: slice) -> range:
        """Return the cells that these pixels are interpolated from."""
        positions = self.positions(pixels)
        return range(math.floor(positions[0]), math.ceil(positions[-1]) + 1)

    def tiles_over(self, cells: range) -> list[int]:
        """Return the starts of the tiles that overlap these cells."""
        first = bisect_right(self.starts, cells.start - self.length)
        return self.starts[first : bisect_left(self.starts, cells.stop)]

    def source(self, start: int) -> tuple[slice, float, float, int]:
        """Return the pixels to read for a tile, the tile's two edges among them, and its length in working pixels."""
        first, last = start * self.stride, min((start + self.length) * self.stride, self.working)
        # Resampling needs a few pixels beyond the tile.
        margin = 0 if self.working == self.size else math.ceil(max(1 / self.zoom, 1))
        begin, end = first / self.zoom, min(last / self.zoom, self.size)
        pixels = slice(max(math.floor(begin) - margin, 0), min(math.ceil(end) + margin, self.size))
        return pixels, begin - pixels.start, end - pixels.start, last - first


@dataclass(frozen=True)
class TiledScene:
    """An open scene, and the tiles along its rows and its columns."""

    scene: Imagery
    rows: Axis
    columns: Axis

    @property
    def corners(self) -> list[Corner]:
        return list(product(self.rows.starts, self.columns.starts))

    def read_tile(self, corner: Corner) -> np.ndarray | None:
        """Return a tile as float32 C×h×w working pixels in 0..1, or None if it has no data."""
        rows, columns = self.rows, self.columns
        row_slice, y0, y1, height = rows.source(corner[0])
        column_slice, x0, x1, width = columns.source(corner[1])
        window = Window.from_slices(row_slice, column_slice)
        pixels, valid = read_for_zoom(self.scene, window, (rows.zoom, columns.zoom))
        if not valid.any():
            return None
        if not valid.all():
            pixels = fill_gaps(pixels, valid)
        if (rows.zoom, columns.zoom) != (1, 1):
            read_height, read_width = valid.shape
            y_scale, x_scale = read_height / window.height, read_width / window.width
            box = x0 * x_scale, y0 * y_scale, min(x1 * x_scale, read_width), min(y1 * y_scale, read_height)
            pixels = resample(pixels, (height, width), box).clip(0, 1)
        # The last of several tiles may end within a cell, and all tiles of a batch have one size.
        below = min(rows.length * rows.stride, rows.working) - height
        right = min(columns.length * columns.stride, columns.working) - width
        if below or right:
            pixels = np.pad(pixels, ((0, 0), (0, below), (0, right)), mode="edge")
        return pixels


def read_for_zoom(scene: Imagery, window: Window, zoom: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """As `Imagery.read`, but very fine pixels are averaged down to about a third of a working pixel on the way."""
    step = int(1 / max(zoom) / 3) if max(zoom) < MIN_FULL_READ_ZOOM else 1
    return scene.read(window, step, average=True)


def fill_gaps(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Mirror the data into the gaps. Left black, they would look like water or shadow, and cast a halo."""
    nearest = scipy.ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    last = np.reshape(valid.shape, (2, 1, 1)) - 1
    mirrored = (2 * nearest - np.indices(valid.shape)).clip(0, last)
    rows, columns = np.where(valid[tuple(mirrored)], mirrored, nearest)
    return pixels[:, rows, columns]
