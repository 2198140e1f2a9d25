"""Areas and lengths on the ground, for shapes in a raster's pixel coordinates."""

import math

import numpy as np
import pyproj
import scipy  # its modules are slow to import, and load on first use
import shapely
from rasterio.crs import CRS
from rasterio.windows import Window

from zoo.geo.geometry import WGS_84, get_projection, is_on_earth, to_wgs_84
from zoo.geo.georeference import Georeference
from zoo.utils.errors import ZooError

# The size of a pixel changes across a large raster, so it is interpolated between nodes this many metres apart.
NODE_SPACING = 20_000
MAX_NODES = 65
EQUAL_AREA_EPSG = 6933


class GroundScale:
    """Measures on a raster in metres, whatever its CRS, or in pixels if their size is unknown.

    Args:
        resolution: Metres per pixel, which overrides the georeferencing.

    Attributes:
        in_metres: Whether the size of the pixels is known.
        axes: The 2×2 matrix from a step in (column, row) to metres, in the middle of the raster.
    """

    def __init__(self, georeference: Georeference, shape: tuple[int, int], resolution: float | None = None) -> None:
        if resolution is not None and not 0 < resolution < math.inf:
            raise ZooError(f"A resolution of {resolution} is no size. Give the metres per pixel, such as 0.3.")
        self._georeference = georeference
        self._shape = shape
        # A LOCAL_CS may call its unit a metre and be Web Mercator, so only a tie to the Earth gives a size.
        axes = None
        if not resolution and is_on_earth(georeference.crs):
            axes = georeference.ground_axes(shape[1] / 2, shape[0] / 2)
        self.in_metres = bool(resolution) or axes is not None
        if axes is None:
            self.axes = np.eye(2) * (resolution or 1)
            self._jacobians = np.vstack([self.axes, [0, 0]])[None, None]
        else:
            self.axes = axes
            self._jacobians = self._node_jacobians()
        self._node_areas = np.linalg.norm(np.cross(self._jacobians[..., 0], self._jacobians[..., 1]), axis=-1)

    def _node_jacobians(self) -> np.ndarray:
        """Return K×K×3×2 Jacobians on a mesh over the raster. A node that is off the Earth takes the centre's."""
        height, width = self._shape
        centre = self._jacobians_at(np.array([[width / 2, height / 2]]))
        extent = max(height, width) * np.linalg.norm(centre)
        count = min(math.ceil(extent / NODE_SPACING) + 1, MAX_NODES)
        rows, columns = np.mgrid[0 : height : count * 1j, 0 : width : count * 1j]
        jacobians = self._jacobians_at(np.column_stack([columns.ravel(), rows.ravel()]))
        return np.where(np.isfinite(jacobians), jacobians, centre).reshape(count, count, 3, 2)

    def _jacobians_at(self, pixels: np.ndarray) -> np.ndarray:
        """Return N×3×2 matrices from a step in (column, row) to geocentric metres, which hold at the poles too."""
        # Central differences, from the left, top, right and bottom of each point.
        neighbours = pixels[:, None] + [[-0.5, 0], [0, -0.5], [0.5, 0], [0, 0.5]]
        neighbours = neighbours.clip(0, self._shape[::-1])
        projection = get_projection(self._georeference.crs)
        lonlat = projection.unproject(self._georeference.to_map(neighbours.reshape(-1, 2)))
        longitudes, latitudes = projection.shift_datum(lonlat, get_projection(WGS_84)).T
        to_geocentric = pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84")
        points = np.column_stack(to_geocentric.transform(longitudes, latitudes, np.zeros(len(longitudes))))
        points = np.where(np.isfinite(points), points, np.nan).reshape(-1, 4, 3)
        distances = (neighbours[:, 2:] - neighbours[:, :2]).sum(axis=2, keepdims=True)
        return ((points[:, 2:] - points[:, :2]) / distances).transpose(0, 2, 1)

    @property
    def pixel_side(self) -> float:
        """The side of a square with the area of the middle pixel."""
        return math.sqrt(abs(np.linalg.det(self.axes)))

    @property
    def area_unit(self) -> str:
        """The suffix of a field that holds areas."""
        return "m2" if self.in_metres else "px"

    @property
    def length_unit(self) -> str:
        """The suffix of a field that holds lengths."""
        return "m" if self.in_metres else "px"

    def pixel_areas(self, window: Window) -> np.ndarray:
        """Return the h×w areas of a window's pixels."""
        height, width = self._shape
        rows, columns = window.toranges()
        row_weights = interpolation_weights(rows, np.linspace(0, height, len(self._node_areas)))
        column_weights = interpolation_weights(columns, np.linspace(0, width, len(self._node_areas)))
        return row_weights @ self._node_areas @ column_weights.T

    def areas(self, polygons: np.ndarray) -> np.ndarray:
        """Return the areas of non-empty polygons in (column, row), each at the scale of its centroid."""
        centroids = shapely.get_coordinates(shapely.centroid(polygons))
        return shapely.area(polygons) * self._interpolate(self._node_areas, centroids)

    def lengths(self, lines: np.ndarray) -> np.ndarray:
        """Return the lengths of lines in (column, row)."""
        points, line_indices = shapely.get_coordinates(lines, return_index=True)
        steps = np.diff(points, axis=0)
        midpoints = (points[1:] + points[:-1]) / 2
        metres = np.zeros((3, len(steps)))
        for direction, axis in np.ndindex(3, 2):
            metres[direction] += self._interpolate(self._jacobians[..., direction, axis], midpoints) * steps[:, axis]
        is_segment = np.diff(line_indices) == 0
        return np.bincount(line_indices[1:], np.linalg.norm(metres, axis=0) * is_segment, minlength=len(lines))

    def map_areas(self, polygons: np.ndarray, crs: CRS | None, georeference: Georeference) -> np.ndarray:
        """Return the areas of valid polygons in map coordinates, however far from the raster they reach.

        Args:
            crs: That of the polygons, or None for the raster's.
            georeference: The one under which they were drawn on the raster.
        """
        if not is_on_earth(georeference.crs):
            return shapely.area(polygons) / abs(georeference.transform.determinant) * self.pixel_side**2
        crs = crs or georeference.crs
        steps = shapely.length(polygons) * get_projection(crs).metres_per_unit / 512
        equal_area = get_projection(CRS.from_epsg(EQUAL_AREA_EPSG))
        areas = shapely.area(shapely.transform(to_wgs_84(polygons, crs, steps), equal_area.project))
        # A given resolution scales these areas as it does those on the raster.
        own_scale = GroundScale(self._georeference, self._shape)
        return areas * (self.pixel_side / own_scale.pixel_side) ** 2

    def _interpolate(self, node_values: np.ndarray, points: np.ndarray) -> np.ndarray:
        positions = points[:, ::-1] / self._shape * (len(node_values) - 1)
        return scipy.ndimage.map_coordinates(node_values, positions.T, order=1, mode="nearest")


def interpolation_weights(pixel_range: tuple[int, int], nodes: np.ndarray) -> np.ndarray:
    """Return N×K weights that interpolate linearly from K evenly spaced nodes to the centres of N pixels in a row."""
    centres = np.arange(*pixel_range) + 0.5
    spacing = nodes[1] - nodes[0] if len(nodes) > 1 else math.inf
    return (1 - np.abs(centres[:, None] - nodes) / spacing).clip(min=0)
