"""Reference data and layers of objects: reading them, matching their labels to classes, and placing them on a grid."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.features import rasterize
from rasterio.shutil import exists as is_raster
from rasterio.windows import Window

from zoo.analysis.class_map import ClassMap
from zoo.analysis.ground import interpolation_weights
from zoo.data.labels.formats import LAYER_SUFFIXES, is_annotation_file, read_annotations
from zoo.data.labels.formats.base import Table, make_polygon
from zoo.data.labels.layers import Layer, MemoryLayer, attribute_text, read_table, validate_table
from zoo.geo.geometry import WGS_84, get_projection, is_on_earth, repair_shapes
from zoo.geo.georeference import Georeference, reproject_points
from zoo.geo.rasters import window_box
from zoo.geo.scene import Scene
from zoo.utils.errors import ZooError, format_list, suggest_name, warn
from zoo.utils.info import NODATA
from zoo.utils.names import lookup_class, name_key
from zoo.utils.text import read_csv_rows

log = logging.getLogger(__name__)

MAP_CLASS_FIELD = "map_class"
"""A field in which a sample records the map's own class. As the reference, it would make any map perfect."""
USUAL_CLASS_FIELDS = ("class", "reference", "label", "truth")
# The headings of a CSV file's coordinates. The first pair that it has is used.
LONLAT_COLUMNS = [("long", "lat"), ("lng", "lat"), ("lon", "lat"), ("longitude", "latitude")]
XY_COLUMNS = [("easting", "northing"), ("x", "y")]
MAX_GAP = 1000  # metres or pixels: layers that lie further apart are of different places, or one has a wrong CRS
MESH_SPACING = 32  # pixels between the points that are reprojected exactly

ReferenceReader = Callable[[Window], np.ndarray | None]
"""Returns the reference's uint8 h×w class indices in a window of the map, or None if it has none there."""


def is_layer_file(path: object) -> bool:
    """Return whether a result of `as_map_or_layer` holds shapes, and not a raster, as a GeoPackage may."""
    if not isinstance(path, Path):
        return isinstance(path, MemoryLayer)
    suffix = path.suffix.lower()
    return suffix in {".csv", *LAYER_SUFFIXES} and not (suffix == ".gpkg" and is_raster(path))


def read_reference_layer(path: Layer, layer: str | None, allow_empty: bool = False) -> Table:
    """Read a GIS layer, or a CSV file of points."""
    if isinstance(path, MemoryLayer) or path.suffix.lower() != ".csv":
        return read_table(path, layer, allow_empty)
    table = _read_csv_points(path)
    if table is None:
        raise ZooError(f"{path}: has no columns of coordinates. Head them longitude and latitude, or x and y.")
    if not len(table.shapes) and not allow_empty:
        raise ZooError(f"{path}: holds no points. Check that it is the right file.")
    return validate_table(table, path)


def _read_csv_points(path: Path) -> Table | None:
    """Read the rows under the first one that names coordinates, as a title may precede it. None if there is none."""
    rows = {number: row for number, row in read_csv_rows(path).items() if not row[0].startswith("#")}
    for (start, header), names in product(rows.items(), LONLAT_COLUMNS + XY_COLUMNS):
        headings = [heading.casefold() for heading in header]
        if set(names) <= set(headings):
            rows = {line: row + [""] * len(header) for line, row in rows.items() if line > start and row != header}
            axes = [headings.index(name) for name in names]
            points = [[_parse_coordinate(row[axis], path, line) for axis in axes] for line, row in rows.items()]
            fields = {name: [row[k] for row in rows.values()] for k, name in enumerate(header) if k not in axes}
            crs = WGS_84 if names in LONLAT_COLUMNS else None
            return Table(path.stem, shapely.points(np.reshape(points, (-1, 2))), fields, crs)
    return None


def _parse_coordinate(text: str, path: Path, line: int) -> float:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ZooError(f"{path}: line {line} has {text!r:.40} for a coordinate. Correct it, or delete the line.")
    return number


def read_objects(path: Layer, layer: str | None = None, scene: Scene | None = None) -> Table:
    """Read a valid polygon or a point for each object. A labelling tool's file needs the `scene` that it labels."""
    annotated = _read_annotated(path, scene) if isinstance(path, Path) else None
    table = annotated or read_reference_layer(path, layer, allow_empty=True)
    xy = shapely.get_coordinates(table.shapes)  # with no CRS, they are pixels if they fit the image and span several
    is_in_pixels = scene and len(xy) and not table.crs and xy.max() <= max(scene.shape) and np.ptp(xy[:, 0]) > 1
    if scene and (annotated or is_in_pixels):
        table = table._replace(shapes=scene.georeference.shapes_to_map(table.shapes), crs=scene.georeference.crs)
    shapes = repair_shapes(table.shapes)
    if shapely.is_empty(shapes).any():
        warn(f"{path}: {shapely.is_empty(shapes).sum()} of {len(shapes)} rows have no shape, and are left out.")
    if (shapely.get_dimensions(shapes) == 1).any():
        raise ZooError(f"{path}: holds lines, which are no objects to count. Give polygons, boxes or points.")

    # A polygon of several parts is one object, but each point of a MultiPoint is its own.
    polygon_rows = np.flatnonzero(shapely.area(shapes))
    only_points = np.where(shapely.area(shapes), shapely.Point(), shapes)
    points, point_rows = shapely.get_coordinates(only_points, return_index=True)
    fields = {name: [values[row] for row in (*polygon_rows, *point_rows)] for name, values in table.fields.items()}
    return Table(table.name, np.concatenate([shapes[polygon_rows], shapely.points(points)]), fields, table.crs)


def _read_annotated(path: Path, scene: Scene | None) -> Table | None:
    if not is_annotation_file(path) or (path.suffix.lower() == ".csv" and _read_csv_points(path)):
        return None
    if scene is None:
        raise ZooError(f"{path}: is no layer with coordinates. If it labels an image, give that to assess as --image.")
    annotations = read_annotations(path, Path(scene.name))
    entries = [entry for entry in annotations.entries if not entry.crowd]
    shapes = np.array([entry.outline() if entry.outline else make_polygon(entry.points) for entry in entries], object)
    size = scene.shape[::-1]
    scale = np.divide(size, 1 if annotations.relative else annotations.size or size)
    shapes = shapely.transform(shapes, lambda points: points * scale)
    return Table(path.stem, shapes, {"class": [entry.name for entry in entries]}, None)


def object_classes(table: Table, field: str | None, known_classes: Sequence[str], path: Layer) -> np.ndarray:
    """Return each object's class, in one spelling. An object with none has the layer's only class, or `unlabelled`."""
    labels = find_labels(table, field, known_classes, path, strict=False) if len(table.shapes) else []
    names = {name_key(label): label for label in reversed(labels) if label}
    blank = "unlabelled" if len(names) > 1 else next(iter(names.values()), table.name)
    return np.array([names.get(name_key(label), blank) for label in labels], object)


def share_crs(tables: list[Table]) -> list[Table]:
    """Give layers with no CRS that of another. If they cannot be in it, all are in pixels, with y downwards."""
    crs = next((table.crs for table in tables if table.crs), None)
    tables = [validate_table(table._replace(crs=table.crs or crs), Path(table.name)) for table in tables]
    # GeoJSON in pixels passes for degrees if its numbers are small, but no object covers a square degree.
    is_in_pixels = tables[0].crs == WGS_84 and (shapely.area(tables[0].shapes) >= 1).any()
    if all(table.crs for table in tables) and not is_in_pixels:
        return tables
    flips = [Georeference.identity().for_shapes(table.shapes, None) for table in tables]
    return [t._replace(shapes=flip.shapes_to_map(t.shapes), crs=None) for t, flip in zip(tables, flips, strict=True)]


def grid_around(tables: list[Table], equidistant: bool = False) -> tuple[Georeference, tuple[int, int]]:
    """Return a grid of about 1 m that holds the layers, and its shape. It is in the first's CRS, or `equidistant`."""
    filled = [table for table in tables if len(table.shapes)]
    if not filled:
        raise ZooError(f"{tables[-1].name}: holds no objects. Check that it is the right file.")
    crs = filled[0].crs
    if equidistant and is_on_earth(crs):
        longitude, latitude = reproject_points(shapely.get_coordinates(filled[0].shapes[0]), crs, WGS_84)[0]
        crs = CRS.from_dict(proj="aeqd", lon_0=longitude, lat_0=latitude, datum="WGS84")
    points = np.vstack([reproject_points(shapely.get_coordinates(table.shapes), table.crs, crs) for table in tables])
    if not np.isfinite(points).all():
        raise ZooError(f"{tables[-1].name}: cannot be placed beside {tables[0].name}. Check the CRS of both.")
    size = 1 / get_projection(crs).metres_per_unit if is_on_earth(crs) else 1
    (left, bottom), (right, top) = points.min(axis=0) - MAX_GAP * size, points.max(axis=0) + MAX_GAP * size
    transform = Affine(size, 0, left, 0, -size, top) if crs else Affine.translation(left, bottom)
    return Georeference(crs, transform, {}), (round((top - bottom) / size), round((right - left) / size))


def find_labels(
    table: Table, field: str | None, known_classes: Sequence[str], path: Layer, strict: bool = True
) -> list[str]:
    """Return each shape's label as text, from `field`.

    With no `field`, it is the one field that holds known classes or has a usual name, or else the layer's name.
    If `strict`, that name must be a known class, unless the layer has no fields.
    """
    columns = {name: [attribute_text(value) for value in values] for name, values in table.fields.items()}
    if field is not None:
        index = lookup_class(field, list(columns))
        if index is None:
            advice = suggest_name(field, columns) if columns else "It has none at all, so leave out --field."
            raise ZooError(f"{path}: has no field {field!r}. {advice}")
        return list(columns.values())[index]

    columns.pop(MAP_CLASS_FIELD, None)
    by_name = [name for name in columns if name.casefold() in USUAL_CLASS_FIELDS]
    by_values = [name for name in columns if _has_known_class(set(columns[name]), known_classes)]
    by_both = [name for name in by_name if name in by_values]
    candidates = by_both or by_values or by_name
    if len(candidates) == 1:
        log.info("%s: the class is in the field %r", path, candidates[0])
        return columns[candidates[0]]
    if not candidates and (not strict or not columns or _has_known_class([table.name], known_classes)):
        return [table.name] * len(table.shapes)
    raise ZooError(
        f"{path}: which field holds the class? Give --field. {suggest_name('', candidates or columns)} If all shapes "
        f"are of one class, give --rename {table.name}=CLASS."
    )


def _has_known_class(labels: Collection[str], known_classes: Sequence[str]) -> bool:
    return any(lookup_class(label, known_classes) is not None for label in labels)


class ClassMatching:
    """One list of classes for a map and a reference, matched by name.

    Args:
        labels: The reference's, as text. "" is no label.
        rename: New names for some of them. "" leaves one out.
        outside: The class of what the reference leaves unlabelled. If the map has none of that name, it stands for
            all of the map's classes that the reference does not name.
        source: The reference's name, for messages.

    Attributes:
        classes: The map's classes, and then those that only the reference has.
        from_map: 256 indices into `classes`, one for each of the map's indices and for 255.
        outside: The index of the `outside` class, or 255.
    """

    def __init__(
        self, class_map: ClassMap, labels: Iterable[str], rename: Mapping[str, str], outside: str | None, source: object
    ) -> None:
        self._map = class_map
        self._source = source
        self.classes = list(class_map.classes)
        labels = [label for label in dict.fromkeys(labels) if label]
        new_names = self._new_names(labels, rename)
        self._indices = {"": NODATA}
        for label in labels:
            self._indices[label] = self._find_or_add(new_names.get(name_key(label), label))
        labelled = set(self._indices.values()) - {NODATA}
        if not labelled:
            raise ZooError(f"{source}: has no labels. Fill in the class of each shape, or choose another --field.")
        self.outside = self._find_or_add(outside or "")

        # A class that the map lacks is accepted if the user named it, and some other class does match.
        map_count = len(class_map.classes)
        unmatched = {index for index in labelled if index >= map_count}
        if unmatched != labelled:
            unmatched -= {self.outside, *map(self._find_or_add, new_names.values())}
        self._unmatched = sorted(unmatched)

        self.from_map = np.arange(NODATA + 1, dtype=np.uint8)
        if outside and self.outside >= map_count:
            others = [index for index in range(map_count) if index not in labelled]
            self.from_map[others] = self.outside

    def _new_names(self, labels: list[str], rename: Mapping[str, str]) -> dict[str, str]:
        """Return the class name of each label that changes, by its `name_key`."""
        names = {}
        if self._map.is_nameless:
            names = {name_key(label): f"class_{label}" for label in labels if _is_integer(label)}
        for old, new in rename.items():
            if lookup_class(old, labels) is None:
                raise ZooError(f"{self._source}: has no class {old!r} to rename. {suggest_name(old, labels)}")
            names[name_key(old)] = new
        return names

    def _find_or_add(self, name: str) -> int:
        if not name:
            return NODATA
        index = lookup_class(name, self.classes)
        if index is not None:
            return index
        if len(self.classes) == NODATA:
            raise ZooError(f"{self._source}: has over {NODATA} labels. Choose the --field that holds the class.")
        self.classes.append(name)
        return len(self.classes) - 1

    def indices(self, labels: Iterable[str]) -> np.ndarray:
        """Convert the reference's labels to uint8 indices into `classes`, with 255 for those that are left out."""
        return np.array([self._indices[label] for label in labels], np.uint8)

    def check_unmatched(self, counts: np.ndarray) -> None:
        """Refuse a class that the map lacks, if it has any `counts`. It is more often misspelt than missing."""
        unknown = [self.classes[index] for index in self._unmatched if counts[index]]
        if not unknown:
            return
        problem = f"{self._source}: {self._map.name} has no class {format_list(unknown)}."
        if all(map(_is_integer, unknown)):
            pairs = ",".join(f"{label}={self._map.names.get(int(label), 'CLASS')}" for label in unknown)
            raise ZooError(f"{problem} Name the numbers. If they are the map's own values, give --rename '{pairs}'")
        first = unknown[0]
        raise ZooError(
            f"{problem} {suggest_name(first, self._map.classes)} Match it with --rename '{first}=CLASS', leave it out "
            f"with '{first}=', or count all of it as missed with '{first}={first}'."
        )


def _is_integer(label: str) -> bool:
    return label.removeprefix("-").isdecimal()


def polygon_reader(polygons: np.ndarray, areas: np.ndarray, classes: np.ndarray, outside: int) -> ReferenceReader:
    """Return a reader that gives each pixel the class of the smallest polygon that holds its centre.

    Args:
        polygons: N polygons in the map's (column, row).
        areas: Their areas before they were clipped to the map's surroundings.
        classes: Their class indices. `outside` is that of all other pixels.
    """
    tree = shapely.STRtree(polygons)

    def read(window: Window) -> np.ndarray | None:
        indices = sorted(tree.query(window_box(window), "intersects"), key=lambda index: (-areas[index], index))
        if not indices and outside == NODATA:
            return None
        labels = np.full((window.height, window.width), outside, np.uint8)
        if indices:
            transform = Affine.translation(window.col_off, window.row_off)
            rasterize(zip(polygons[indices], classes[indices].tolist(), strict=True), out=labels, transform=transform)
        return labels

    return read


def raster_reader(class_map: ClassMap, reference: ClassMap, classes: np.ndarray, nodata_class: int) -> ReferenceReader:
    """Return a reader that gives each pixel the class of the reference's pixel under its centre.

    Args:
        classes: The class index for each of the reference's own classes. `nodata_class` is that for its no data.
    """
    lookup = np.full(NODATA + 1, nodata_class, np.uint8)
    lookup[: len(classes)] = classes
    if class_map.georeference.transform.is_identity or reference.georeference.transform.is_identity:
        if reference.shape != class_map.shape:
            raise ZooError(
                f"{reference.name}: differs in size from {class_map.name}, and one of them has no georeferencing. "
                "Georeference both, or give them the same size."
            )
        return lambda window: lookup[reference.read(window)]

    def read(window: Window) -> np.ndarray:
        # Only a coarse mesh is reprojected, and the pixels' centres are interpolated in it.
        rows, columns = window.toranges()
        row_nodes = np.linspace(rows[0], rows[1], window.height // MESH_SPACING + 2)
        column_nodes = np.linspace(columns[0], columns[1], window.width // MESH_SPACING + 2)
        mesh = np.stack(np.meshgrid(column_nodes, row_nodes), axis=-1)
        nodes = class_map.georeference.to_pixels_of(reference.georeference, mesh.reshape(-1, 2))
        nodes = nodes.reshape(mesh.shape).transpose(2, 0, 1)
        centres = interpolation_weights(rows, row_nodes) @ nodes @ interpolation_weights(columns, column_nodes).T
        points = centres.round(6).reshape(2, -1).T
        return reference.read_points(points, lookup).reshape(window.height, window.width)

    return read
