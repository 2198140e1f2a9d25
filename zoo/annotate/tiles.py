"""Display tiles of an image and of its labels. At `level` n, one pixel of a tile covers 2ⁿ pixels of the image."""

import threading
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import shapely
from affine import Affine
from PIL import Image
from rasterio import features
from rasterio.windows import Window

from zoo.annotate.labels import Region
from zoo.geo.rasters import limit_gdal_cache
from zoo.geo.scene import Scene
from zoo.utils.info import to_rgb
from zoo.viz.pictures import to_rgb_image

TILE_SIZE = 256
# A file with no overviews would be decoded whole for each higher level, so those are built from the level below.
MAX_READ_LEVEL = 3
MAX_CACHED_TILES = 512
FILL_ALPHA = 90


def top_level(shape: tuple[int, int]) -> int:
    """Return the lowest level at which one tile holds the whole image."""
    return ((max(shape) - 1) // TILE_SIZE).bit_length()


class ImageTiles:
    """An image's RGBA tiles, cached. Any thread may call `get(level, column, row)`. Nothing else may use `scene`."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._lock = threading.Lock()
        self.get = lru_cache(MAX_CACHED_TILES)(self._render)

    def _render(self, level: int, column: int, row: int) -> Image.Image:
        height, width = self._scene.shape
        step = 2**level
        span = TILE_SIZE * step
        left, top = column * span, row * span
        tile = Image.new("RGBA", (TILE_SIZE, TILE_SIZE))
        if left >= width or top >= height:
            return tile
        if level > MAX_READ_LEVEL and not self._scene.has_overviews:
            for dy, dx in np.ndindex(2, 2):
                quarter = self.get(level - 1, 2 * column + dx, 2 * row + dy).reduce(2)
                tile.paste(quarter, (dx * TILE_SIZE // 2, dy * TILE_SIZE // 2))
            return tile
        window = Window(left, top, min(span, width - left), min(span, height - top))
        with self._lock, limit_gdal_cache():
            pixels, valid = self._scene.read(window, step)
        rgba = np.dstack([to_rgb_image(pixels, self._scene.band_names), valid])
        tile.paste(Image.fromarray((255 * rgba + 0.5).astype(np.uint8)))
        return tile


def render_label_tile(
    find_regions: Callable[[shapely.Polygon], list[Region]],
    colors: Mapping[int, str],
    level: int,
    column: int,
    row: int,
) -> Image.Image:
    """Draw the regions in a tile, each translucent in its class's colour with a solid edge.

    Args:
        find_regions: Returns the regions that intersect a box.
        colors: The colour of each class, by its value.
    """
    step = 2**level
    size = TILE_SIZE + 2  # with a border of one pixel, to find the edges
    left = (column * TILE_SIZE - 1) * step
    top = (row * TILE_SIZE - 1) * step
    regions = find_regions(shapely.box(left, top, left + size * step, top + size * step))
    regions.sort(key=lambda region: -region.polygon.area)
    region_ids = np.zeros((size, size), np.int32)
    if regions:
        shapes = [(region.polygon, region_id) for region_id, region in enumerate(regions, 1)]
        # From afar, a label may cover the centre of no pixel of the tile. It must still show, over its neighbours.
        features.rasterize(shapes, out=region_ids, transform=Affine(step, 0, left, 0, step, top), all_touched=level > 0)

    inner = region_ids[1:-1, 1:-1]
    neighbours = np.array([region_ids[:-2, 1:-1], region_ids[2:, 1:-1], region_ids[1:-1, :-2], region_ids[1:-1, 2:]])
    is_edge = (inner > 0) & (neighbours != inner).any(axis=0)
    fills = [(*to_rgb(colors[region.value]), FILL_ALPHA) for region in regions]
    rgba = np.array([(0, 0, 0, 0), *fills], np.uint8)[inner]
    rgba[is_edge, 3] = 255
    return Image.fromarray(rgba)
