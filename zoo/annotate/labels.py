"""One image's labels: valid polygons that never overlap, stored in a GeoPackage.

Every new shape is snapped to whole pixels, which are what the page shows and what training reads. Cutting and joining
such shapes is exact. A polygon from a GIS stays as it was drawn.
"""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.annotate.project import VALUE_FIELD
from zoo.data.labels.formats import read_tables
from zoo.data.labels.layers import attribute_text, valid_parts, validate_table
from zoo.geo.geometry import as_polygons, repair_shapes, single_parts, trace_regions
from zoo.geo.georeference import Georeference, reproject_points
from zoo.geo.rasters import area_mask, iter_windows, window_box
from zoo.geo.vector_io import Column, write_layer
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import guarded_write, stage_file
from zoo.utils.names import lookup_class

ANNOTATOR_FIELDS = ("fid", "class", VALUE_FIELD, "source")
MIN_AREA = 12  # pixels
MIN_MEAN_WIDTH = 2  # pixels
# A round trip through map coordinates moves a pixel's corner by less than this many decimals.
PIXEL_DECIMALS = 3
BLOCK_SIZE = 1024  # a larger shape is snapped in blocks


class Region(NamedTuple):
    """A labelled polygon.

    Attributes:
        value: The label value of its class.
        source: The tool that made it: clicks, brush, polygon, rest, model or boxes.
        row: The row, in the file as it was opened, of the feature whose id and extra attributes it keeps.
    """

    polygon: shapely.Polygon
    value: int
    source: str
    row: int | None = None


class LabelLayer:
    """The polygons in `path`, which need not exist yet.

    `painted`, `filled` and `erased` return a new list of regions and change nothing. `save` makes one the current list.

    Args:
        class_names: The name of each class, by its value.
    """

    def __init__(self, path: Path, georeference: Georeference, class_names: Mapping[int, str]) -> None:
        self._path = path
        self._georeference = georeference
        self._class_names = class_names
        self._feature_ids: list[int] = []
        self._extra_fields: dict[str, Any] = {}  # those that a user has added in a GIS
        self._set_regions(self._read() if path.exists() else [])

    @property
    def regions(self) -> list[Region]:
        return self._indexed_regions[0]

    def intersecting(self, shape: shapely.Geometry) -> list[Region]:
        regions, tree = self._indexed_regions
        return [regions[index] for index in np.sort(tree.query(shape, "intersects"))]

    def painted(
        self, shape: shapely.Geometry, value: int, source: str, path: shapely.Geometry | None = None
    ) -> list[Region]:
        """Return the regions with `shape` labelled, whatever was there before. It absorbs the slivers that it cuts off.

        Args:
            path: For a stroke of the brush, its centre line. The stroke then joins the polygons that it mends.
        """
        shape = remove_specks(snap_to_pixels(shape))
        if shape.is_empty:
            raise ZooError("That covers nothing of the image. Draw on it, and give a polygon three corners or more.")
        mended = [] if path is None else self._find_mended(shape, value, path)
        kept, slivers = _subtract([region for region in self.regions if region not in mended], shape)
        merged = shapely.union_all([shape, *slivers, *(region.polygon for region in mended)])
        row = mended[0].row if mended else None
        if mended and mended[0].source != "model":  # Suggest must learn from a correction of a model's label
            source = mended[0].source
        return kept + [Region(part, value, source, row) for part in _polygon_parts(merged)]

    def filled(self, new_regions: Sequence[Region]) -> list[Region]:
        """Return the regions, followed by the unlabelled parts of `new_regions`, which must not overlap each other."""
        return [*self.regions, *self.unlabelled_parts(new_regions)]

    def unlabelled_parts(self, regions: Sequence[Region]) -> list[Region]:
        """Return the pixels of these regions that have no label, without the slivers that the labels cut off."""
        _, tree = self._indexed_regions
        parts = []
        for region in regions:
            polygon = snap_to_pixels(region.polygon)
            labelled = union_overlapping(polygon, tree.geometries[tree.query(polygon)])
            parts += [region._replace(polygon=part) for part in _cut(polygon, labelled)[0]]
        return parts

    def erased(self, shape: shapely.Geometry) -> list[Region]:
        """Return the regions without an area or, given a point, without the whole polygon that it lies on."""
        if isinstance(shape, shapely.Point):
            clicked = self.intersecting(shape)[:1]
            return [region for region in self.regions if region not in clicked]
        kept, _ = _subtract(self.regions, snap_to_pixels(shape))
        return kept

    def save(self, regions: list[Region], keep_empty: bool = False) -> None:
        """Write the regions, and make them the current ones.

        With no regions the file is deleted, so that the image is not trained on, unless `keep_empty` is set.
        """
        if regions or keep_empty:
            polygons = np.array([region.polygon for region in regions], object)
            if self._georeference.warp or not self._georeference.transform.is_rectilinear:
                # Neighbours must share every vertex, or their common edge comes apart on the map.
                polygons = shapely.transform(shapely.segmentize(polygons, 1), lambda xy: xy.round(PIXEL_DECIMALS))
            polygons = as_polygons(self._georeference.shapes_to_map(polygons))
            with stage_file(self._path) as temporary:
                write_layer(temporary, polygons, self._make_fields(regions), self._georeference)
        else:
            with guarded_write(self._path):
                self._path.unlink(missing_ok=True)
        self._set_regions(regions)

    def _set_regions(self, regions: list[Region]) -> None:
        # One assignment, since tiles are drawn from other threads.
        self._indexed_regions = regions, shapely.STRtree([region.polygon for region in regions])

    def _find_mended(self, stroke: shapely.Geometry, value: int, path: shapely.Geometry) -> list[Region]:
        """Return the polygons of a class that a stroke's centre line meets, or else the one that it overlaps most.

        The first keeps its id and attributes. Any other that has extra attributes is left out, as it would lose them.
        """
        alike = [region for region in self.intersecting(stroke) if region.value == value]
        mended = [region for region in alike if region.polygon.intersects(path)]
        if alike and not mended:
            mended = [max(alike, key=lambda region: (region.polygon & stroke).area)]
        mended.sort(key=lambda region: (self._has_extras(region), region.polygon.area), reverse=True)
        return mended[:1] + [region for region in mended[1:] if not self._has_extras(region)]

    def _has_extras(self, region: Region) -> bool:
        if region.row is None:
            return False
        return any(column[region.row] is not None for column in self._extra_fields.values())

    def _make_fields(self, regions: list[Region]) -> dict[str, Any]:
        # Of the parts of one feature, the first keeps its id.
        unused_ids = dict(enumerate(self._feature_ids))
        new_ids = itertools.count(max(self._feature_ids, default=0) + 1)
        ids = [unused_ids.pop(region.row) if region.row in unused_ids else next(new_ids) for region in regions]
        fields: dict[str, Any] = {
            "fid": np.array(ids, int),
            "class": np.array([self._class_names[region.value] for region in regions], object),
            VALUE_FIELD: np.array([region.value for region in regions], np.int32),
            "source": np.array([region.source for region in regions], object),
        }
        for name, column in self._extra_fields.items():
            values = [None if region.row is None else column[region.row] for region in regions]
            fields[name] = Column(values, column.field) if isinstance(column, Column) else values
        return fields

    def _read(self) -> list[Region]:
        tables = read_tables(self._path)
        if len(tables) != 1:
            raise ZooError(f"{self._path}: has {len(tables)} layers, and the annotator saves one. Keep only its own.")
        table = validate_table(tables[0], self._path)
        parts = valid_parts(table.shapes, with_lines=False)
        if parts.skipped:
            warn(f"{self._path}: has {parts.skipped} shape(s) with no area, which the next change to it leaves out.")

        num_rows = len(table.shapes)
        columns = {name.casefold(): column for name, column in table.fields.items()}

        def read_texts(field: str) -> list[str]:
            return [attribute_text(value) for value in columns.get(field, [None] * num_rows)]

        names, values, sources = read_texts("class"), read_texts(VALUE_FIELD), read_texts("source")
        for name, value in {(names[row], values[row]) for row in parts.owners}:
            self._check_class(name, value)
        self._feature_ids = columns.get("fid", list(range(1, num_rows + 1)))
        self._extra_fields = {
            name: column for name, column in table.fields.items() if name.casefold() not in ANNOTATOR_FIELDS
        }

        georeference = self._georeference.for_shapes(parts.shapes, table.crs)

        def to_image(points: np.ndarray) -> np.ndarray:
            return georeference.to_pixels(reproject_points(points, table.crs, georeference.crs)).round(PIXEL_DECIMALS)

        polygons, part_indices = single_parts(repair_shapes(shapely.transform(parts.shapes, to_image)))
        rows = parts.owners[part_indices].tolist()
        return [Region(part, int(values[row]), sources[row], row) for part, row in zip(polygons, rows, strict=True)]

    def _check_class(self, name: str, value: str) -> None:
        """Refuse a polygon whose class was changed in a GIS without its value, which is what training reads."""
        known_values = [str(known) for known in self._class_names]
        index = lookup_class(name, list(self._class_names.values()))
        if value not in known_values or (index is not None and known_values[index] != value):
            raise ZooError(
                f"{self._path}: a polygon of the class {name!r} has the {VALUE_FIELD} {value!r}, which is not that "
                "class's in dataset.yaml. Correct one of them."
            )


def snap_to_pixels(shape: shapely.Geometry) -> shapely.Geometry:
    """Return the outline of the pixels whose centres lie in a shape."""
    shape = shapely.MultiPolygon(_polygon_parts(shape))
    points = shapely.get_coordinates(shapely.segmentize(shape, 1))
    if np.abs(points - points.round()).max(initial=0) < 1e-9:  # it follows the pixels' edges already
        return shapely.transform(shape, np.round)
    left, top, right, bottom = (int(side) for side in np.floor(shape.bounds))
    pieces = []
    for block in iter_windows(bottom - top + 1, right - left + 1, BLOCK_SIZE):
        window = Window(left + block.col_off, top + block.row_off, block.width, block.height)
        if shape.covers(window_box(window)):
            pieces.append(window_box(window))
        elif shape.intersects(window_box(window)):
            mask = area_mask(shape, window)
            pieces += [polygon for polygon, _ in trace_regions(mask.view(np.uint8), mask, window)]
    return shapely.union_all(pieces)


def union_overlapping(shape: shapely.Geometry, polygons: np.ndarray) -> shapely.Geometry:
    """Return the union of the polygons that share area with a shape. Joining mere neighbours would take far longer."""
    shapely.prepare(polygons)
    return shapely.union_all(polygons[shapely.intersects(polygons, shape) & ~shapely.touches(polygons, shape)])


def remove_specks(outline: shapely.Geometry) -> shapely.Geometry:
    """Fill an outline's pinholes, and drop its stray pixels. The largest part stays, however small it is."""
    polygons = []
    for rank, part in enumerate(sorted(_polygon_parts(outline), key=lambda part: -part.area)):
        if rank == 0 or part.area >= MIN_AREA:
            holes = [ring for ring in part.interiors if shapely.Polygon(ring).area >= MIN_AREA]
            polygons.append(shapely.Polygon(part.exterior, holes))
    return shapely.union_all(polygons)


def _subtract(regions: list[Region], shape: shapely.Geometry) -> tuple[list[Region], list[shapely.Polygon]]:
    """Return what is left of the regions outside a shape, and separately the slivers that it cuts off them."""
    shapely.prepare(shape)
    kept, slivers = [], []
    for region in regions:
        if not shape.intersects(region.polygon) or shape.touches(region.polygon):
            kept.append(region)
            continue
        parts, cut_off = _cut(region.polygon, shape)
        kept += [region._replace(polygon=part) for part in parts]
        slivers += cut_off
    return kept, slivers


def _cut(polygon: shapely.Geometry, shape: shapely.Geometry) -> tuple[list[shapely.Polygon], list[shapely.Polygon]]:
    """Split what is left of a polygon outside a shape into parts worth keeping, and slivers."""
    parts, slivers = [], []
    for part in _polygon_parts(polygon - shape):
        is_slight = part.area < MIN_AREA or (_is_thin(part) and not _is_thin(polygon))
        if is_slight and part.area < polygon.area / 2:  # most of a small object is no sliver
            slivers.append(part)
        else:
            parts.append(part)
    return parts, slivers


def _is_thin(polygon: shapely.Polygon) -> bool:
    return polygon.area < MIN_MEAN_WIDTH * polygon.length / 2


def _polygon_parts(shape: shapely.Geometry) -> list[shapely.Polygon]:
    # Twice, as a collection may hold multipolygons.
    return [part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area]
