"""Areas and lengths on the ground of shapes that are in a raster's pixels."""

import math

import numpy as np
import scipy  # its modules are slow to import, and load on first use
import shapely
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.data.imagery.georeference import Georeference, reproject_points

# The size of a pixel changes across a large raster, so it is taken at nodes this many metres apart.
_NODE_SPACING = 20_000
_MOST_NODES = 65


class Ground:
    """Measures in metres in any CRS, or in pixels if nothing tells their size.

    Args:
        resolution: Metres per pixel, in place of what `place` says.

    Attributes:
        axes: The 2×2 matrix from steps in (column, row) to metres, in the middle of the raster.
    """

    def __init__(self, place: Georeference, shape: tuple[int, int], resolution: float | None = None) -> None:
        if resolution is not None and not 0 < resolution < math.inf:
            raise ZooError(f"A resolution of {resolution} is no size. Give the metres per pixel, such as 0.3.")
        self._shape, self._place = shape, None if resolution else place
        middle = np.eye(2) * resolution if resolution else place.ground_axes(shape[1] / 2, shape[0] / 2)
        self.in_metres = middle is not None
        self.axes = np.eye(2) if middle is None else middle
        self._nodes = self.axes[None, None]
        if self.in_metres and not resolution:
            count = min(math.ceil(max(shape) * self.pixel_side / _NODE_SPACING) + 1, _MOST_NODES)
            rows, columns = (np.linspace(0, side, count) for side in shape)
            found = [place.ground_axes(column, row) for row in rows for column in columns]
            self._nodes = np.reshape([self.axes if axes is None else axes for axes in found], (count, count, 2, 2))

    @property
    def pixel_side(self) -> float:
        """The side of a square as large as the middle pixel."""
        return math.sqrt(abs(np.linalg.det(self.axes)))

    @property
    def area_unit(self) -> str:
        """How the names of fields end."""
        return "m2" if self.in_metres else "px"

    @property
    def length_unit(self) -> str:
        return "m" if self.in_metres else "px"

    def pixel_areas(self, points: np.ndarray) -> np.ndarray:
        """The area of a pixel at each of N×2 (column, row) points."""
        return self._at(np.abs(np.linalg.det(self._nodes)), points)

    def window_areas(self, window: Window) -> np.ndarray:
        """The h×w areas of a window's pixels."""
        areas = np.abs(np.linalg.det(self._nodes))
        rows, columns = (
            node_weights(span, np.linspace(0, side, len(areas)))
            for span, side in zip(window.toranges(), self._shape, strict=True)
        )
        return rows @ areas @ columns.T

    def areas(self, polygons: np.ndarray) -> np.ndarray:
        return shapely.area(polygons) * self.pixel_areas(shapely.get_coordinates(shapely.centroid(polygons)))

    def far_areas(self, polygons: np.ndarray) -> np.ndarray:
        """As `areas`, for polygons that may be empty, or lie so far from the raster that its scale is not theirs."""
        near = shapely.area(polygons) * self.pixel_side**2
        if not (self._place and self._place.crs and near.any()):
            return near
        crs, middle = self._place.crs, self._place.to_map(np.array([self._shape[::-1]]) / 2)
        longitude, latitude = reproject_points(middle, crs, "EPSG:4326")[0]
        if math.isnan(latitude):
            return near
        equal_area = f"+proj=laea +lon_0={longitude} +lat_0={latitude} +datum=WGS84"
        placed = self._place.shapes_to_map(shapely.segmentize(polygons, shapely.length(polygons).clip(min=1) / 64))
        points = reproject_points(shapely.get_coordinates(placed), crs, equal_area)
        return shapely.area(shapely.set_coordinates(placed, points)) if np.isfinite(points).all() else near

    def lengths(self, lines: np.ndarray) -> np.ndarray:
        points, owners = shapely.get_coordinates(lines, return_index=True)
        steps, middles = np.diff(points, axis=0), (points[1:] + points[:-1]) / 2
        east, north = (
            sum(self._at(self._nodes[..., direction, axis], middles) * steps[:, axis] for axis in (0, 1))
            for direction in (0, 1)
        )
        return np.bincount(owners[1:], np.hypot(east, north) * (np.diff(owners) == 0), len(lines))

    def _at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        positions = points[:, ::-1] / self._shape * (len(values) - 1)
        return scipy.ndimage.map_coordinates(values, positions.T, order=1, mode="nearest")


def node_weights(span: tuple[int, int], nodes: np.ndarray) -> np.ndarray:
    """N×K weights that interpolate linearly from K evenly spaced nodes to the centres of a span's N pixels."""
    centres = np.arange(*span) + 0.5
    spacing = nodes[1] - nodes[0] if len(nodes) > 1 else math.inf
    return (1 - np.abs(centres[:, None] - nodes) / spacing).clip(min=0)
