"""Reference data for an accuracy assessment: reading it, matching its labels to a map's classes, and rasterizing it."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from rasterio.windows import Window

from zoo.analysis.class_map import ClassMap
from zoo.analysis.ground import interpolation_weights
from zoo.data.labels.formats.base import Table
from zoo.data.labels.layers import attribute_text, read_table, validate_table
from zoo.geo.geometry import WGS_84
from zoo.geo.rasters import window_box
from zoo.utils.errors import ZooError, format_list, suggest_name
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
MESH_SPACING = 32  # pixels between the points that are reprojected exactly

ReferenceReader = Callable[[Window], np.ndarray | None]
"""Returns the reference's uint8 h×w class indices in a window of the map, or None if it has none there."""


def read_reference_layer(path: Path, layer: str | None) -> Table:
    """Read a GIS layer, or a CSV file of points."""
    if path.suffix.lower() == ".csv":
        return validate_table(_read_csv_points(path), path)
    return read_table(path, layer)


def _read_csv_points(path: Path) -> Table:
    rows = {number: row for number, row in read_csv_rows(path).items() if not row[0].startswith("#")}
    header_number, coordinate_names = _find_csv_header(rows, path)
    header = rows[header_number]
    rows = {number: row for number, row in rows.items() if number > header_number and row != header}
    if not rows:
        raise ZooError(f"{path}: holds no points. Check that it is the right file.")
    rows = {number: row + [""] * (len(header) - len(row)) for number, row in rows.items()}

    headings = [heading.casefold() for heading in header]
    coordinate_columns = [headings.index(name) for name in coordinate_names]
    points = []
    for number, row in rows.items():
        points.append([_parse_coordinate(row[column], path, number) for column in coordinate_columns])
    fields = {}
    for column, heading in enumerate(header):
        if column not in coordinate_columns:
            fields[heading] = [row[column] for row in rows.values()]
    crs = WGS_84 if coordinate_names in LONLAT_COLUMNS else None
    return Table(path.stem, shapely.points(np.array(points)), fields, crs)


def _find_csv_header(rows: dict[int, list[str]], path: Path) -> tuple[int, tuple[str, str]]:
    """Return the line number of the first row that names coordinates, and those names. A title may precede it."""
    for number, row in rows.items():
        headings = {cell.casefold() for cell in row}
        for pair in LONLAT_COLUMNS + XY_COLUMNS:
            if headings.issuperset(pair):
                return number, pair
    raise ZooError(f"{path}: has no columns of coordinates. Head them longitude and latitude, or x and y.")


def _parse_coordinate(text: str, path: Path, line: int) -> float:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ZooError(f"{path}: line {line} has {text!r:.40} for a coordinate. Correct it, or delete the line.")
    return number


def find_labels(table: Table, field: str | None, known_classes: Sequence[str], path: Path) -> list[str]:
    """Return each shape's label as text, from `field`.

    With no `field`, it is the one field that holds known classes or has a usual name, or else the layer's name.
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
    if not candidates and (not columns or _has_known_class([table.name], known_classes)):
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
