"""Arrays of shapely geometries: repairing, clipping and tracing them, and reprojecting them onto a raster or WGS 84.

Reprojection always goes in one order: repair, clip to the target's surroundings in the shapes' own CRS, densify, and
transform. A projection is valid only near its own area, and it bends long edges.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy  # its modules are slow to import, and load on first use
import shapely
from affine import Affine
from rasterio import features
from rasterio.crs import CRS
from rasterio.windows import Window

from zoo.geo.georeference import MAX_WARPED_EDGE, Georeference
from zoo.geo.rasters import window_box
from zoo.utils.errors import ZooError

WGS_84 = CRS.from_epsg(4326)
EARTH_RADIUS = 6_371_000
# Metres between the vertices of a densified edge. In another CRS, such segments bend by under 1 mm, and by 2 m.
MIN_SEGMENT, MAX_SEGMENT = 100, 10_000
MESH_NODES = 33  # along each side of a box
PIXEL_DECIMALS = 6  # so that the halves of a shape that was cut at 180° meet exactly
DEGREE_PRECISION = 1e-9  # that of our GeoJSON, to which GDAL would round without regard for validity


def repair_shapes(shapes: np.ndarray) -> np.ndarray:
    """Return valid shapes. Parts that overlap are united, and a missing or collapsed shape becomes an empty one."""
    shapes = np.where(shapely.is_missing(shapes), shapely.Polygon(), shapes)
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    return shapes


def single_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shapes' non-empty polygons, lines and points, and the index of the shape that each came from."""
    indices = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, parents = shapely.get_parts(shapes, return_index=True)
        indices = indices[parents]
    has_points = shapely.get_num_coordinates(shapes) > 0
    return shapes[has_points], indices[has_points]


def as_polygons(shapes: np.ndarray) -> np.ndarray:
    """Return each shape as a valid Polygon or MultiPolygon. One that has no area becomes an empty Polygon."""
    polygons = repair_shapes(shapes)
    polygon_types = [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON]
    for index in np.flatnonzero(~np.isin(shapely.get_type_id(polygons), polygon_types)):
        parts = [part for part in shapely.get_parts(polygons[index]) if part.area]
        polygons[index] = shapely.union_all(parts) if parts else shapely.Polygon()
    return polygons


def largest_part(shape: shapely.Geometry) -> shapely.Polygon:
    """Return the largest polygon in a valid shape, or an empty one if it has none."""
    if isinstance(shape, shapely.Polygon):
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))  # a collection may hold a MultiPolygon
    polygons = [part for part in parts if part.area]
    return max(polygons, key=lambda polygon: polygon.area, default=shapely.Polygon())


def clip_shapes(shapes: np.ndarray, area: shapely.Geometry) -> np.ndarray:
    """Clip each valid shape to an area. A polygon leaves no line or point where it only touches the area."""
    shapely.prepare(area)
    needs_clip = ~shapely.covers(area, shapes)
    clipped = shapes.copy()
    clipped[needs_clip] = shapely.intersection(shapes[needs_clip], area)
    was_polygon = needs_clip & (shapely.get_dimensions(shapes) == 2)
    clipped[was_polygon] = as_polygons(clipped[was_polygon])
    return clipped


def trace_regions(values: np.ndarray, mask: np.ndarray, window: Window) -> list[tuple[shapely.Polygon, int]]:
    """Return each 4-connected region of one value within a bool mask, as a polygon and that value.

    The h×w arrays are those of `window`, and the polygons are in the whole image's (column, row).
    """
    regions = features.shapes(values, mask, transform=Affine.translation(window.col_off, window.row_off))
    return [(shapely.geometry.shape(region), int(value)) for region, value in regions]


def connected_components(edges: np.ndarray, count: int) -> np.ndarray:
    """Return the component number of each of a graph's `count` nodes, given its N×2 edges."""
    # A matrix, as SciPy 1.11 answers wrongly for the 64-bit indices of a sparse array.
    matrix = scipy.sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (count, count))
    return scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]


def is_on_earth(crs: CRS | None) -> bool:
    """Return whether a CRS is tied to the Earth, unlike a site grid or none."""
    return bool(crs and (crs.is_projected or crs.is_geographic))


def to_wgs_84(shapes: np.ndarray, crs: CRS, step: float | np.ndarray = 0) -> np.ndarray:
    """Reproject valid shapes to longitude and latitude, with a vertex about every `step` metres. They split at 180°."""
    source = get_projection(crs)
    target = get_projection(WGS_84)
    half_turn = source.full_turn / 2
    earth = shapely.box(-half_turn, -half_turn / 2, half_turn, half_turn / 2)
    lonlat = source.to_lonlat(shapes, earth, step)
    return repair_shapes(source.transform_shapes(lonlat, lambda points: source.shift_datum(points, target)))


def split_at_antimeridian(shapes: np.ndarray, crs: CRS) -> tuple[np.ndarray, CRS]:
    """Return the shapes and their CRS. If any crosses 180°, all are converted to WGS 84, and those are split there."""
    longitudes = get_projection(crs).unproject(shapely.get_coordinates(shapes))[:, 0]
    if not len(longitudes) or max(np.abs(longitudes).max(), np.ptp(longitudes)) <= 180:
        return shapes, crs
    return shapely.set_precision(to_wgs_84(shapes, crs), DEGREE_PRECISION), WGS_84


class PixelProjector:
    """Reprojects shapes from `crs` into a raster's pixels, within a window and a `margin` of pixels around it.

    Shapes with no CRS are taken to be in the raster's.

    Attributes:
        surroundings: An area in `crs` that holds the window and its margin, with room to spare. It is empty if the
            raster has no location in `crs`, as on a site grid.
    """

    def __init__(self, georeference: Georeference, window: Window, crs: CRS | None, margin: float = 0) -> None:
        self._georeference = georeference
        self._lonlat_box: shapely.Polygon | None = None
        self.surroundings = shapely.Polygon()
        raster_crs = georeference.crs
        crs = crs or raster_crs
        nodes = georeference.to_map(_mesh(window_box(window, margin)))
        if not raster_crs or (crs == raster_crs and not raster_crs.is_geographic):
            self.surroundings = _padded_box(nodes)
        elif is_on_earth(crs) and is_on_earth(raster_crs):
            self._source = get_projection(crs)
            self._target = get_projection(raster_crs)
            lonlat = self._target.shift_datum(self._target.unproject(nodes), self._source)
            lonlat = lonlat[np.isfinite(lonlat).all(axis=1)]
            if len(lonlat):
                self._set_surroundings(lonlat)

    def _set_surroundings(self, lonlat: np.ndarray) -> None:
        turn = self._source.full_turn
        middle = lonlat[len(lonlat) // 2, 0]
        lonlat[:, 0] -= np.round((lonlat[:, 0] - middle) / turn) * turn
        west, south, east, north = _padded_box(lonlat).bounds
        if east - west > turn / 2:  # around a pole, or the whole Earth
            west, east = middle - turn / 2, middle + turn / 2
        self._lonlat_box = shapely.box(west, max(south, -turn / 4), east, min(north, turn / 4))
        # The shapes' longitudes may be a full turn off the raster's.
        meshes = [_mesh(self._lonlat_box) + np.array([offset, 0]) for offset in (-turn, 0, turn)]
        self.surroundings = shapely.union_all([_padded_box(self._source.project(mesh)) for mesh in meshes])

    def to_pixels(self, shapes: np.ndarray) -> np.ndarray:
        """Return valid shapes in the raster's (column, row), clipped to the surroundings. Some may become empty."""
        georeference = self._georeference
        pixel_size = math.sqrt(abs(georeference.transform.determinant))
        shapes = clip_shapes(shapes, self.surroundings)
        if self._lonlat_box:
            source, target = self._source, self._target
            shapes = source.to_lonlat(shapes, self._lonlat_box, pixel_size * target.metres_per_unit)
            shapes = target.transform_shapes(shapes, lambda points: target.project(source.shift_datum(points, target)))
        if georeference.warp:
            shapes = shapely.segmentize(shapes, MAX_WARPED_EDGE * pixel_size)
        shapes = shapely.transform(shapes, lambda points: georeference.to_pixels(points).round(PIXEL_DECIMALS))
        return repair_shapes(shapes)


def _mesh(box: shapely.Polygon) -> np.ndarray:
    """Return N×2 evenly spaced nodes that cover a box."""
    left, top, right, bottom = box.bounds
    return np.mgrid[left : right : MESH_NODES * 1j, top : bottom : MESH_NODES * 1j].reshape(2, -1).T


def _padded_box(nodes: np.ndarray) -> shapely.Polygon:
    """Return a box around the finite nodes of a mesh, with room for what bulges out between them."""
    nodes = nodes[np.isfinite(nodes).all(axis=1)]
    if not len(nodes):
        return shapely.Polygon()
    padding = np.ptp(nodes, axis=0).sum() / 64
    return shapely.box(*(nodes.min(axis=0) - padding), *(nodes.max(axis=0) + padding))


class Projection:
    """Converts between a CRS and longitude and latitude on its own datum. Longitudes may run on past 180°.

    Attributes:
        full_turn: 360°, in the unit of the longitudes.
        metres_per_unit: The greatest length of the CRS's unit.
    """

    def __init__(self, crs: CRS) -> None:
        import pyproj  # slow to import, and mapping a raster does not need it

        full_crs: Any = pyproj.CRS(crs.to_wkt(version="WKT2_2019")).to_2d()
        base_crs = full_crs.source_crs if full_crs.is_bound else full_crs
        self.name = base_crs.name
        self._is_geographic = base_crs.is_geographic
        self._datum = base_crs.geodetic_crs
        self._transformer = pyproj.Transformer.from_crs(self._datum, base_crs, always_xy=True, force_over=True)
        self.full_turn = round(math.tau / self._datum.axis_info[0].unit_conversion_factor)
        self.metres_per_unit = base_crs.axis_info[0].unit_conversion_factor
        if base_crs.is_geographic:
            self.metres_per_unit *= EARTH_RADIUS
        if full_crs.is_bound:  # it states its own shift to WGS 84
            self._datum = pyproj.crs.BoundCRS(self._datum, full_crs.target_crs, full_crs.coordinate_operation)

    def project(self, lonlat: np.ndarray) -> np.ndarray:
        """Convert N×2 (longitude, latitude) to (x, y)."""
        return np.column_stack(self._transformer.transform(lonlat[:, 0], lonlat[:, 1]))

    def unproject(self, points: np.ndarray) -> np.ndarray:
        """Convert N×2 (x, y) to (longitude, latitude)."""
        return np.column_stack(self._transformer.transform(points[:, 0], points[:, 1], direction="INVERSE"))

    def shift_datum(self, lonlat: np.ndarray, target: "Projection") -> np.ndarray:
        """Convert N×2 (longitude, latitude) to another datum, without PROJ's wrapping of the longitudes."""
        longitudes, latitudes = _datum_transformer(self, target).transform(*lonlat.T)
        with np.errstate(invalid="ignore"):
            turns = np.round(lonlat[:, 0] / self.full_turn - longitudes / target.full_turn)
            return np.column_stack([longitudes + turns * target.full_turn, latitudes])

    def transform_shapes(self, shapes: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a function of N×2 points, into this CRS or out of it, and refuse a result that is not finite."""
        points = transform(shapely.get_coordinates(shapes))
        if not np.isfinite(points).all():
            raise ZooError(f"A shape reaches beyond where {self.name} holds. Check the layer's CRS, or clip the layer.")
        return shapely.set_coordinates(shapes.copy(), points)

    def to_lonlat(self, shapes: np.ndarray, box: shapely.Polygon, step: float | np.ndarray = 0) -> np.ndarray:
        """Convert valid shapes to longitude and latitude within a box, with a vertex about every `step` metres."""
        step = np.clip(step, MIN_SEGMENT, MAX_SEGMENT)
        if not self._is_geographic:
            shapes = shapely.segmentize(shapes, step / self.metres_per_unit)
            shapes = self.transform_shapes(shapes, self.unproject)
            west, _, east, _ = shapely.bounds(shapes).T
            for index in np.flatnonzero(east - west > self.full_turn / 2):  # it may be torn where longitudes jump
                parts, _ = single_parts(shapes[[index]])
                shapes[index] = shapely.union_all([self._mend_tear(part, box) for part in parts])
        shapes = self._wrap_into(repair_shapes(shapes), box)
        return shapely.segmentize(shapes, step / EARTH_RADIUS / math.tau * self.full_turn)

    def _wrap_into(self, shapes: np.ndarray, box: shapely.Polygon) -> np.ndarray:
        """Clip shapes to a box of longitude and latitude, including their parts that lie whole turns away from it."""
        wrapped = clip_shapes(shapes, box)
        for turns in (-2, -1, 1, 2):
            offset = turns * self.full_turn
            overlaps = shapely.intersects(shapes, shapely.affinity.translate(box, offset))
            shifted = np.array([shapely.affinity.translate(shape, -offset) for shape in shapes[overlaps]], object)
            wrapped[overlaps] = shapely.union(wrapped[overlaps], clip_shapes(repair_shapes(shifted), box))
        return wrapped

    def _mend_tear(self, part: shapely.Geometry, box: shapely.Polygon) -> shapely.Geometry:
        """Rebuild a polygon or line whose longitudes jump by a turn, within a box."""
        lines = shapely.get_rings(part) if isinstance(part, shapely.Polygon) else [part]
        unwrapped = repair_shapes(np.array([self._unwrap(line) for line in lines]))
        shell, *holes = self._wrap_into(unwrapped, box)
        return shell - shapely.union_all(holes)

    def _unwrap(self, line: shapely.Geometry) -> shapely.Geometry:
        """Remove the jumps in longitude. A ring becomes a polygon, closed through the pole if it goes around one."""
        points = shapely.get_coordinates(line)
        if not isinstance(line, shapely.LinearRing):
            points[:, 0] = np.unwrap(points[:, 0], period=self.full_turn)
            return shapely.set_coordinates(line, points)
        origin_latitude = self.unproject(np.zeros((1, 2)))[0, 1]
        pole = math.copysign(self.full_turn / 4, origin_latitude)
        start = np.argmax(points[:, 1] * pole)  # from the vertex nearest to the pole, the way there is clear
        points = np.vstack([points[start:], points[1 : start + 1]])
        points[:, 0] = np.unwrap(points[:, 0], period=self.full_turn)
        if abs(points[-1, 0] - points[0, 0]) > self.full_turn / 2:
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        return shapely.Polygon(points)


@lru_cache(maxsize=32)
def get_projection(crs: CRS) -> Projection:
    """Return the cached `Projection` of a CRS."""
    return Projection(crs)


@lru_cache(maxsize=32)
def _datum_transformer(source: Projection, target: Projection) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source._datum, target._datum, always_xy=True)
