"""Streaming polygonization of a class map, strip by strip, in time that is linear in the pixels.

A polygon that follows pixel edges is determined by its corners: along each grid line they pair up into edges. So a
strip only adds corners to its regions, and no polygons are ever merged, which is slow for one as large as a forest.
"""

from array import array
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.geo.geometry import connected_components
from zoo.utils.info import NODATA

MAX_CORNERS = 5_000_000
"""A region is cut along a row once it has this many, so that memory is bounded."""
STRIP_PIXELS = 2**22

# Corners are the columns of a 4×N int32 array with these rows. The quadrant tells where the corner's pixel lies:
# 1 if it is to the right, plus 2 if it is below.
REGION, X, Y, QUADRANT = range(4)

StripReader = Callable[[Window], tuple[np.ndarray, np.ndarray | None]]
"""Returns a window's uint8 h×w labels, with 255 where there is no region, and optional h×w weights to sum."""


class Regions(NamedTuple):
    """A batch of finished regions.

    Attributes:
        polygons: N polygons in (column, row).
        values: Their labels.
        weights: The sum of the weights within each.
        top: No region of a later batch reaches above this row.
    """

    polygons: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    top: int


def polygonize(shape: tuple[int, int], read: StripReader) -> Iterator[Regions]:
    """Yield a raster's 4-connected regions in at least one batch, each as soon as it is complete."""
    height, width = shape
    strip_height = max(STRIP_PIXELS // width, 1)
    regions = OpenRegions(width)
    for top in range(0, height, strip_height):
        is_too_large = np.bincount(regions.corners[REGION]) > MAX_CORNERS
        if is_too_large.any():
            # The last row once more, without those regions, ends them and leaves the others as they are.
            row = np.where(is_too_large[regions.last_row_regions], np.uint8(NODATA), regions.last_row)
            yield regions.add_strip(row[None], None, top)
        labels, weights = read(Window(0, top, width, min(strip_height, height - top)))
        yield regions.add_strip(labels, weights, top)
    yield regions.add_strip(np.full((1, width), NODATA, np.uint8), None, height)


class OpenRegions:
    """The regions that reach the last row that was read, and so may continue in the next strip.

    Attributes:
        last_row: That row's labels. `last_row_regions` has the region of each of its pixels.
        corners: The regions' corners so far.
        values: Each region's label. `weights` has its sum so far.
    """

    def __init__(self, width: int) -> None:
        self.last_row = np.full(width, NODATA, np.uint8)
        self.last_row_regions = np.zeros(width, np.int32)
        self.corners = np.empty((4, 0), np.int32)
        self.values = np.empty(0, np.uint8)
        self.weights = np.empty(0)

    def add_strip(self, labels: np.ndarray, weights: np.ndarray | None, top: int) -> Regions:
        """Add the strip that starts at row `top`, and return the regions that do not reach its last row."""
        numbers, strip_values, strip_weights = _label_strip(labels, weights)

        # The parts are the open regions, and after them the strip's own. Parts that touch form one region.
        part_values = np.concatenate([self.values, strip_values])
        part_weights = np.concatenate([self.weights, strip_weights])
        parts = np.vstack([self.last_row_regions, numbers + (len(self.values) - 1)], dtype=np.int32)
        continues = (self.last_row == labels[0]) & (self.last_row != NODATA)
        region_of_part = connected_components(parts[:2, continues].T, len(part_values))
        _, first_parts = np.unique(region_of_part, return_index=True)
        values = part_values[first_parts]
        totals = np.bincount(region_of_part, part_weights)
        corners = np.hstack([self.corners, *_find_corners(np.vstack([self.last_row, labels]), parts, top)])
        corners[REGION] = region_of_part[corners[REGION]]

        # The regions in the last row stay open, and are renumbered from 0.
        self.last_row = labels[-1]
        has_region = self.last_row != NODATA
        still_open, renumbered = np.unique(region_of_part[parts[-1, has_region]], return_inverse=True)
        self.last_row_regions[:] = 0
        self.last_row_regions[has_region] = renumbered
        self.values = values[still_open]
        self.weights = totals[still_open]
        is_finished = ~np.isin(np.arange(len(values)), still_open)
        is_finished_corner = is_finished[corners[REGION]]
        self.corners = corners[:, ~is_finished_corner]
        self.corners[REGION] = np.searchsorted(still_open, self.corners[REGION])

        corners = corners[:, is_finished_corner]  # frees the larger array before the polygons are built
        polygons = _build_polygons(*corners)
        return Regions(polygons, values[is_finished], totals[is_finished], self.corners[Y].min(initial=top))


def _label_strip(labels: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return h×w numbers from 1 for a strip's 4-connected regions, and each region's label and summed weights."""
    from skimage.measure import label  # slow to import

    numbers, count = label(labels, background=NODATA, return_num=True, connectivity=1)
    values = np.zeros(count + 1, np.uint8)
    values[numbers] = labels
    sums = np.zeros(count + 1) if weights is None else np.bincount(numbers.ravel(), weights.ravel())
    return numbers, values[1:], sums[1:]


def _find_corners(labels: np.ndarray, parts: np.ndarray, top: int) -> Iterator[np.ndarray]:
    """Yield the 4×N corners that lie between these rows, for each quadrant in turn, with parts for regions."""
    padded = np.pad(labels, ((0, 0), (1, 1)), constant_values=NODATA)
    quadrants = [padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]]
    for quadrant, pixel in enumerate(quadrants):
        same_horizontally = pixel == quadrants[quadrant ^ 1]
        same_vertically = pixel == quadrants[quadrant ^ 2]
        same_diagonally = pixel == quadrants[quadrant ^ 3]
        is_convex = ~same_horizontally & ~same_vertically
        is_concave = same_horizontally & same_vertically & ~same_diagonally
        y, x = np.nonzero((is_convex | is_concave) & (pixel != NODATA))
        part = parts[y + quadrant // 2, x + quadrant % 2 - 1]
        yield np.array([part, x, y + top, np.full_like(x, quadrant)], np.int32)


def _build_polygons(regions: np.ndarray, x: np.ndarray, y: np.ndarray, quadrants: np.ndarray) -> np.ndarray:
    """Return one polygon for each region. Its rings have the start and the orientation that GDAL's have."""
    # Where a region touches itself at a point, the quadrants pair the corners so that no ring touches itself.
    by_row = np.lexsort((quadrants % 2, x, y, regions)).astype(np.int32)
    regions, x, y, quadrants = regions[by_row], x[by_row], y[by_row], quadrants[by_row]
    vertical_edges = np.lexsort((-quadrants, y, x, regions)).astype(np.int32).reshape(-1, 2)
    partners = np.empty(len(x), np.int32)
    partners[vertical_edges] = vertical_edges[:, ::-1]

    path, starts = _walk_rings(partners)
    ring_of_corner = np.searchsorted(starts, np.arange(len(path)), "right") - 1
    rings = shapely.linearrings(x[path], y[path], indices=ring_of_corner)
    _, polygon_of_ring = np.unique(regions[path[starts]], return_inverse=True)
    is_hole = np.diff(polygon_of_ring, prepend=-1) == 0
    rings[is_hole] = shapely.reverse(rings[is_hole])
    return shapely.polygons(rings, indices=polygon_of_ring)


def _walk_rings(partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners' indices ring by ring, and the position at which each ring starts among them.

    Corner `i` has its horizontal edge to corner `i ^ 1`, and its vertical edge to `partners[i]`.
    """
    path = array("i")
    starts = array("i")
    is_visited = bytearray(len(partners) // 2)
    partner_of = partners.data  # a memoryview is much faster to index than an array
    for edge in range(len(is_visited)):
        if is_visited[edge]:
            continue
        starts.append(len(path))
        corner = 2 * edge
        while not is_visited[corner // 2]:
            is_visited[corner // 2] = True
            path.extend((corner, partner_of[corner]))
            corner = partner_of[corner] ^ 1
    return np.asarray(path), np.asarray(starts)
