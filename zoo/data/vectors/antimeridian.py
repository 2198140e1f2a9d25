"""Cutting shapes at the antimeridian, as GeoJSON demands. GDAL's own cut can leave invalid ones."""

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.data.imagery.georeference import reproject_points

_WGS_84 = CRS.from_epsg(4326)
_DEGREES = 1e-9  # the precision of our GeoJSON, to which GDAL would round without regard for validity


def cut_at_antimeridian(shapes: np.ndarray, crs: CRS) -> tuple[np.ndarray, CRS]:
    """If any shape crosses 180°, all of them in longitude and latitude, with those in two parts. Else as they are."""
    placed = shapely.transform(shapes, lambda points: reproject_points(points, crs, _WGS_84))
    wrapped = shapely.transform(placed, lambda points: _with_longitudes(points, -180))
    crosses = _widths(wrapped) > 180
    across = shapely.transform(placed[crosses], lambda points: _with_longitudes(points, 0))
    # What is wide either way lies around a pole, which GDAL deals with.
    if not crosses.any() or (_widths(across) > 180).any():
        return shapes, crs
    for index, shape in zip(np.flatnonzero(crosses), shapely.make_valid(across), strict=True):
        west, east = (shape.intersection(shapely.box(left, -90, left + 180, 90)) for left in (0, 180))
        halves = [west, shapely.transform(east, lambda points: points - [360, 0])]
        parts = shapely.get_parts(shapely.get_parts(halves))
        parts = parts[shapely.get_dimensions(parts) == shapely.get_dimensions(shape)]
        collect = shapely.multipolygons if shape.area else shapely.multilinestrings
        wrapped[index] = shapely.set_precision(collect(parts), _DEGREES)
    return wrapped, _WGS_84


def _with_longitudes(points: np.ndarray, least: float) -> np.ndarray:
    return np.column_stack([(points[:, 0] - least) % 360 + least, points[:, 1]])


def _widths(shapes: np.ndarray) -> np.ndarray:
    bounds = shapely.bounds(shapes)
    return bounds[:, 2] - bounds[:, 0]
