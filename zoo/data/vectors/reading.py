"""Reading one layer of a user's shapes, such as zones or an area to map, and placing it on a raster."""

from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.core.errors import ZooError, some, suggest
from zoo.data.imagery.georeference import Georeference, reproject_points
from zoo.data.imagery.rasters import whole_window
from zoo.data.labels.formats import LAYER_SUFFIXES, is_layer, read_tables
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import checked_table

# An edge that is straight in one CRS bends in another, so it is cut into pieces of at most this share of the raster.
_LONGEST_EDGE = 1 / 32


def read_table(path: Path, layer: str | None = None) -> Table:
    """The file's only layer, or the one named. Its shapes are as they were drawn, and may be invalid."""
    if not path.is_file():
        raise ZooError(f"{path}: no such file. Give the path of a GIS layer.")
    if not is_layer(path):
        raise ZooError(f"{path}: is no GIS layer. Give a file that ends in {', '.join(sorted(LAYER_SUFFIXES))}.")
    tables = {table.name: table for table in read_tables(path)}
    if layer is not None and layer not in tables:
        raise ZooError(f"{path}: has no layer {layer!r}. {suggest(layer, tables)}")
    if layer is None and len(tables) > 1:
        raise ZooError(f"{path}: has the layers {some(list(tables))}. Choose one with --layer.")
    table = tables[layer] if layer else next(iter(tables.values()), None)
    if table is None or not len(table.shapes):
        raise ZooError(f"{path}: holds no shapes. Check that it is the right file, and that its edits were saved.")
    return checked_table(table, path)


def polygons_of(shapes: np.ndarray) -> np.ndarray:
    """Each shape as a valid polygon or several. What has no area becomes an empty one."""
    polygons = np.where(shapely.is_missing(shapes), shapely.Polygon(), shapes)
    broken = ~shapely.is_valid(polygons)
    polygons[broken] = shapely.make_valid(polygons[broken], method="structure", keep_collapsed=False)
    kinds = shapely.GeometryType
    for index in np.flatnonzero(~np.isin(shapely.get_type_id(polygons), [kinds.POLYGON, kinds.MULTIPOLYGON])):
        parts = [part for part in shapely.get_parts(polygons[index]) if part.area]
        polygons[index] = shapely.union_all(parts) if parts else shapely.Polygon()
    return polygons


def to_pixels(shapes: np.ndarray, crs: CRS | None, place: Georeference, shape: tuple[int, int]) -> np.ndarray:
    """Shapes of `crs` in the (column, row) of a raster of this height and width. Those with no place there are empty.

    Shapes with no CRS are taken to be in the raster's.
    """
    place = place.for_shapes(shapes, crs)
    if place.warp or (crs and place.crs and crs != place.crs):
        outline = place.outline(whole_window(shape), crs)
        # A shape may be as large as a country, and the raster a field.
        sizes = np.nan_to_num(shapely.length(shapes))
        longest = np.maximum(np.nan_to_num(np.ptp(outline, axis=0).max()) * _LONGEST_EDGE, sizes / 10_000)
        shapes = shapely.segmentize(shapes, longest.clip(min=1e-9))
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    pixels = place.to_pixels(reproject_points(points, crs, place.crs))
    if not np.isfinite(pixels).all():  # one point with no place fails them all
        groups = np.split(points, np.flatnonzero(np.diff(owners)) + 1)
        pixels = np.concatenate([place.to_pixels(reproject_points(group, crs, place.crs)) for group in groups])
    is_lost = ~np.isfinite(pixels).all(axis=1)
    placed = shapely.set_coordinates(shapes.copy(), np.where(is_lost[:, None], 0, pixels))
    placed[owners[is_lost]] = shapely.Polygon()
    return placed
