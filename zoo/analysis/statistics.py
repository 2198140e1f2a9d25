"""Zonal statistics: the area of each class in a map, or the number of objects in a layer, whole or in each zone."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.windows import Window

from zoo.analysis.class_map import ClassMap, ClassNames, as_map_or_layer, open_map
from zoo.analysis.ground import GroundScale
from zoo.analysis.reference import grid_around, is_layer_file, object_classes, read_objects, share_crs
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import Layer, as_layer, read_polygons, to_pixels
from zoo.geo.geometry import PixelProjector, clip_shapes, is_on_earth
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import full_window, window_box
from zoo.geo.sources import image_files
from zoo.geo.vector_io import TABLE_SUFFIXES, LayerSpec, write_table
from zoo.ops.jit import kernel
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import Output, PathLike, reserve_outputs
from zoo.utils.info import NODATA
from zoo.utils.names import find_class, lookup_class

Groups = Mapping[str, Sequence[str]]
RESERVED_FIELDS = ("fid", "geom")  # by GeoPackage
NUDGE = (3e-4, 7e-4)  # pixels, which take an object off the edge that two zones share, into one of them


class ZonalStats(NamedTuple):
    """The areas in N zones, in square metres or else in pixels.

    Attributes:
        attributes: The zones' own fields.
        areas: N areas for each class, and then for each group.
        mapped: N areas that have data. The percentages are of these.
        nodata: N areas that lie on the map and have no data.
        outside: N areas that lie beyond the map. None for a whole map.
        counts: For a layer, N numbers of objects of each class and group. `mapped` is then the zones' own areas.
    """

    attributes: dict[str, list[Any]]
    areas: dict[str, np.ndarray]
    mapped: np.ndarray
    nodata: np.ndarray | None
    outside: np.ndarray | None
    in_metres: bool
    counts: Mapping[str, np.ndarray] = {}

    def columns(self) -> dict[str, list[Any]]:
        """Return the output table. Where names clash, the zones' own attributes give way."""
        unit = "m2" if self.in_metres else "px"
        figures: dict[str, np.ndarray] = {}
        taken = set(RESERVED_FIELDS)

        def add(name: str, values: np.ndarray) -> None:
            figures[_claim_column(name, taken, "map_")] = values

        mapped = np.where(self.mapped > 0, self.mapped, math.nan)
        for name, areas in self.areas.items():
            add(f"{name}_{unit}", areas)
            add(f"{name}_percent", 100 * areas / mapped)
        for name, counts in self.counts.items():
            add(f"{name}_count", counts)
            add(f"{name}_per_{'km2' if self.in_metres else 'megapixel'}", 1e6 * counts / mapped)
        others = {"area": mapped} if self.counts else {"nodata": self.nodata, "outside": self.outside}
        for name, values in others.items():
            if values is not None:
                add(f"{name}_{unit}", values)
        attributes = {_claim_column(name, taken, "zone_"): values for name, values in self.attributes.items()}
        return attributes | {name: values.round(4).tolist() for name, values in figures.items()}


def _claim_column(name: str, taken: set[str], prefix: str) -> str:
    """Prefix a column's name until it is free, and add it to `taken`. A GIS ignores the case of names."""
    while name.casefold() in taken or name == "OGC_FID":  # GDAL would take that for the id
        name = prefix + name
    taken.add(name.casefold())
    return name


def zonal_stats(
    path: Any,
    output: PathLike | None,
    zones: Any,
    groups: Groups,
    layer: str | None,
    classes: ClassNames | None,
    resolution: float | None,
    overwrite: bool,
) -> ZonalStats:
    """Do the work of `stats`, and return its figures as arrays."""
    outputs = [Output(Path(output), "table", TABLE_SUFFIXES, overwrite)] if output else []
    path, zones = as_map_or_layer(path, "objects"), as_layer(zones, "zones")
    with reserve_outputs(outputs, image_files([path, zones])):
        table = read_polygons(zones, layer) if zones else None
        if is_layer_file(path):
            result, table = _count_objects(path, table, groups, resolution)
        else:
            with open_map(path, classes, resolution) as class_map:
                result, table = _measure_map(class_map, table, groups, zones)
        if output:
            georeference = Georeference(table.crs, Affine.identity(), {})
            write_table(Path(output), result.columns(), table.shapes, georeference, LayerSpec("zones", "Unknown"))
    return result


def _measure_map(class_map: ClassMap, zones: Table | None, groups: Groups, source: Any) -> tuple[ZonalStats, Table]:
    """Return the areas in the zones, which came from `source`, or else in the whole map. And return those zones."""
    members = _group_members(groups, class_map.classes, class_map.name)
    if not class_map.ground.in_metres:
        warn(f"{class_map.name}: has no pixel size, so areas are in pixels. For metres, give --resolution.")
    if zones is None:
        totals = class_map.class_areas()
        areas, outside = np.array([[*totals[: len(class_map.classes)], totals[NODATA]]]), None
        extent = window_box(full_window(class_map.shape)).segmentize(max(class_map.shape) / 16)
        zones = Table("", class_map.georeference.shapes_to_map(np.array([extent])), {}, None)
    else:
        areas, outside = _measure_zones(class_map, zones, source)
    by_name = {name: areas[:, indices].sum(axis=1) for name, indices in members.items()}
    result = ZonalStats(zones.fields, by_name, areas[:, :-1].sum(1), areas[:, -1], outside, class_map.ground.in_metres)
    return result, zones._replace(crs=zones.crs or class_map.georeference.crs)


def _count_objects(path: Layer, zones: Table | None, groups: Groups, pixel: float | None) -> tuple[ZonalStats, Table]:
    """Count a layer's objects in the zones that hold their centroids, or else all of them. And return those zones."""
    objects = read_objects(path)
    classes, labels = np.unique(object_classes(objects, None, [], path), return_inverse=True)
    members = _group_members(groups, classes.tolist() or ["objects"], path)
    if zones is None:  # a layer does not say what ground it covers, so it has no density
        counts = {name: np.isin(labels, indices).sum(keepdims=True) for name, indices in members.items()}
        hull = np.array([shapely.GeometryCollection(list(objects.shapes)).convex_hull])
        return ZonalStats({}, {}, np.zeros(1), None, None, True, counts), Table("", hull, {}, objects.crs)

    objects, placed = share_crs([objects, zones])
    grid = grid_around([objects if len(objects.shapes) else placed])
    polygons = to_pixels(placed.shapes, placed.crs, *grid)
    if shapely.is_empty(polygons).all():
        raise ZooError(f"{path}: lies apart from all zones. Check both files' CRS.")
    points = shapely.transform(shapely.centroid(to_pixels(objects.shapes, objects.crs, *grid)), lambda xy: xy + NUDGE)
    in_zone, found = shapely.STRtree(points).query(polygons, "contains")
    counts = {k: np.bincount(in_zone[np.isin(labels[found], v)], minlength=len(polygons)) for k, v in members.items()}
    ground = GroundScale(*grid, None if is_on_earth(objects.crs) else pixel)
    areas = ground.map_areas(placed.shapes, placed.crs, grid[0])
    return ZonalStats(zones.fields, {}, areas, None, None, ground.in_metres, counts), zones._replace(crs=placed.crs)


def _group_members(groups: Groups, classes: Sequence[str], source: object) -> dict[str, list[int]]:
    """Return the indices of the classes to sum, for each class and each group."""
    members = {name: [index] for index, name in enumerate(classes)}
    for group, names in groups.items():
        if lookup_class(group, list(members)) is not None:
            raise ZooError(f"{source}: has a class {group!r} already. Give the group another name.")
        if isinstance(names, str):
            names = [names]
        members[group] = sorted({find_class(name, classes, f"{source}:") for name in names})
    return members


def _measure_zones(class_map: ClassMap, zones: Table, path: Layer) -> tuple[np.ndarray, np.ndarray]:
    """Return the `zone_areas` of a layer's N zones, and their N areas beyond the map."""
    window = full_window(class_map.shape)
    georeference = class_map.georeference.for_shapes(zones.shapes, zones.crs)
    projector = PixelProjector(georeference, window, zones.crs)
    in_pixels = projector.to_pixels(zones.shapes)
    if not shapely.intersects(in_pixels, window_box(window)).any():
        raise ZooError(f"{path}: has no zone on {class_map.name}. Check both files' CRS, and the map's georeferencing.")
    empty_count = shapely.is_empty(zones.shapes).sum()
    if empty_count:
        warn(f"{path}: {empty_count} of {len(in_pixels)} shapes have no area, so their rows are empty.")
    areas = zone_areas(class_map, in_pixels)

    was_clipped = ~shapely.covers(projector.surroundings, zones.shapes)
    leaves_map = was_clipped | ~shapely.covers(window_box(window, 1e-3), in_pixels)
    whole_areas = class_map.ground.map_areas(zones.shapes[leaves_map], zones.crs, georeference)
    outside = np.zeros(len(in_pixels))
    outside[leaves_map] = (whole_areas - areas[leaves_map].sum(axis=1)).clip(min=0)
    return areas, outside


def zone_areas(class_map: ClassMap, zones: np.ndarray) -> np.ndarray:
    """Return the N×(K+1) areas of the K classes and of no data, in N valid polygons in the map's (column, row).

    A pixel counts for exactly the fraction of it that a zone covers. Zones may overlap.
    """
    count = len(class_map.classes)
    areas = np.zeros((len(zones), count + 1))
    tree = shapely.STRtree(zones)
    for window in class_map.blocks("Measuring zones"):
        box = window_box(window)
        indices = tree.query(box, "intersects")
        if not len(indices):
            continue
        labels = class_map.read(window)
        labels[labels == NODATA] = count
        pixel_areas = class_map.ground.pixel_areas(window)
        for index, edges in zip(indices, _polygon_edges(clip_shapes(zones[indices], box), window), strict=True):
            if not len(edges):
                continue
            # The rings are closed, so the edges' first points are all of the vertices.
            left, top = np.floor(edges[:, :2].min(axis=0)).clip(min=0).astype(int)
            right, bottom = np.ceil(edges[:, :2].max(axis=0)).astype(int)
            bounds = np.s_[top:bottom, left:right]
            weights = _coverage(edges - [left, top, left, top], *labels[bounds].shape) * pixel_areas[bounds]
            areas[index] += np.bincount(labels[bounds].ravel(), weights.ravel(), minlength=count + 1)
    return areas


def _polygon_edges(polygons: np.ndarray, window: Window) -> list[np.ndarray]:
    """Return each polygon's N×4 edges (x0, y0, x1, y1) from a window's corner. Holes run against shells."""
    parts, polygon_of_part = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
    points -= [window.col_off, window.row_off]
    is_edge = np.diff(ring_of_point) == 0
    edges = np.hstack([points[:-1], points[1:]])[is_edge]
    polygon_of_edge = polygon_of_part[part_of_ring[ring_of_point[1:][is_edge]]]
    return np.split(edges, np.searchsorted(polygon_of_edge, np.arange(1, len(polygons))))


@kernel
def _coverage(edges: np.ndarray, height: int, width: int) -> np.ndarray:
    """Return the h×w fraction of each pixel that a polygon covers, given its N×4 edges in 0..w and 0..h.

    Each piece of an edge adds its signed height to everything on its right, as in a font rasterizer.
    """
    increments = np.zeros((height, width + 2))
    for x0, y0, x1, y1 in edges:
        if y0 == y1:
            continue
        sign = np.sign(y1 - y0)
        slope = (x1 - x0) / (y1 - y0)
        y_min, y_max = min(y0, y1), max(y0, y1)
        for row in range(max(int(y_min), 0), min(math.ceil(y_max), height)):
            top, bottom = max(y_min, row), min(y_max, row + 1)
            x_top = min(max(x0 + slope * (top - y0), 0.0), width)
            x_bottom = min(max(x0 + slope * (bottom - y0), 0.0), width)
            left, right = min(x_top, x_bottom), max(x_top, x_bottom)
            for column in range(int(left), max(math.ceil(right), int(left) + 1)):
                start, stop = max(left, column), min(right, column + 1)
                fraction = (stop - start) / (right - left) if right > left else 1.0
                rise = sign * (bottom - top) * fraction
                uncovered = (start + stop) / 2 - column
                increments[row, column] += rise * (1 - uncovered)
                increments[row, column + 1] += rise * uncovered

    fractions = np.empty((height, width))
    for row in range(height):
        total = 0.0
        for column in range(width):
            total += increments[row, column]
            fractions[row, column] = abs(total) if abs(total) > 1e-10 else 0.0
    return fractions
