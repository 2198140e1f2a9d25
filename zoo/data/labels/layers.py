"""Reading GIS layers as valid shapes: labels, zones, areas and references."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.data.datasets.description import DatasetConfig
from zoo.data.labels.formats import LAYER_SUFFIXES, file_version, is_layer, read_tables
from zoo.data.labels.formats.base import MAX_COORDINATE, Table
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import whole_window
from zoo.geo.vectors.geometry import polygons_of, repair, single_parts
from zoo.geo.vectors.projection import WGS_84, Grid, is_on_earth, to_wgs_84
from zoo.utils.errors import ZooError, some, suggest

LAYER_FIELD = "layer"
"""A field that every shape gets: the name of its layer, or of the class that its file holds."""
NamedFiles = tuple[tuple[str, Path], ...]


class Parts(NamedTuple):
    """Valid single polygons, largest first, and then lines and points.

    Attributes:
        owners: The index of the shape that each came from.
        repaired: How many shapes were invalid.
        skipped: How many shapes were left out for having no area.
    """

    shapes: np.ndarray
    owners: np.ndarray
    repaired: int
    skipped: int


class Features(NamedTuple):
    """The `parts` of some layers' shapes, and for each field their values as text ("" for none)."""

    parts: Parts
    tree: shapely.STRtree
    fields: dict[str, np.ndarray]
    crs: CRS | None
    layers: list[str]
    legend: Any


def valid_parts(shapes: np.ndarray, with_lines: bool) -> Parts:
    parts, owners = single_parts(repair(shapes))
    areas = shapely.area(parts)
    order = np.argsort(-areas, kind="stable")[: len(parts) if with_lines else np.count_nonzero(areas)]
    kept = np.unique(owners[order])
    return Parts(parts[order], owners[order], int((~shapely.is_valid(shapes[kept])).sum()), len(shapes) - len(kept))


class Selection(NamedTuple):
    """What to read of some files.

    Attributes:
        files: Each file, after a name for its layers, or "" to keep their own.
        layer: The one layer to read of a file that has several. None for all.
        with_lines: Whether lines and points are kept.
    """

    files: NamedFiles
    layer: str | None
    with_lines: bool

    @classmethod
    def of(cls, files: NamedFiles, description: DatasetConfig) -> "Selection":
        return cls(files, description.layer, description.line_width != 0)


def read_features(selection: Selection) -> Features:
    return _read_features(selection, tuple(file_version(path) for _, path in selection.files))


@lru_cache(maxsize=8)  # one file may label thousands of chips
def _read_features(selection: Selection, versions: object) -> Features:
    files, layer, with_lines = selection
    tables = [table for name, path in files for table in _tables(name, path, layer)]
    crs = next((table.crs for table in tables if table.crs), None)
    layers = [table.shapes for table in tables]
    if any(table.crs and table.crs != crs for table in tables):
        if not all(is_on_earth(table.crs or crs) for table in tables):
            raise ZooError(f"{files[0][1]}: has several layers, whose CRS do not fit each other. Set `layer` to one.")
        layers, crs = [to_wgs_84(repair(table.shapes), table.crs or crs) for table in tables], WGS_84
    parts = valid_parts(np.concatenate([np.empty(0, object), *layers]), with_lines)
    fields = {}
    for field in dict.fromkeys([*(field for table in tables for field in table.fields), LAYER_FIELD]):
        values = [value for table in tables for value in _column(table, field)]
        fields[field] = np.array([as_text(values[owner]) for owner in parts.owners.tolist()], object)
    legend = next((table.legend for table in tables if table.legend), None)
    return Features(parts, shapely.STRtree(parts.shapes), fields, crs, [table.name for table in tables], legend)


def _tables(name: str, path: Path, layer: str | None) -> list[Table]:
    tables = read_tables(path)
    if layer is not None and len(tables) > 1:
        names = [table.name for table in tables]
        if layer not in names:
            raise ZooError(f"{path}: has several layers, and none is {layer!r}. {suggest(layer, names)}")
        tables = [tables[names.index(layer)]]
    return [checked_table(table._replace(name=name or table.name), path) for table in tables]


def checked_table(table: Table, path: Path) -> Table:
    points, owners = shapely.get_coordinates(table.shapes, return_index=True)
    if (unusable := ~(np.abs(points) < MAX_COORDINATE).all(axis=1)).any():
        raise ZooError(
            f"{path}: shape {owners[unusable][0] + 1} has the point {points[unusable][0].tolist()}, which is on no "
            "map. Correct it, or delete the shape."
        )
    if table.crs and table.crs.is_geographic and (np.abs(points) > [540, 91]).any():  # the Earth, with some to spare
        return table._replace(crs=None)  # GeoJSON that names no system counts as degrees, whatever its numbers are
    return table


def _column(table: Table, field: str) -> Sequence[Any]:
    return table.fields.get(field) or [table.name if field == LAYER_FIELD else None] * len(table.shapes)


def as_text(value: Any) -> str:
    if isinstance(value, float):  # a class may be stored as 3.0
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()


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


def read_polygons(path: Path, layer: str | None) -> Table:
    """As `read_table`, with valid polygons. A shape that has no area is an empty one."""
    table = read_table(path, layer)
    polygons = polygons_of(table.shapes)
    if shapely.is_empty(polygons).all():
        raise ZooError(f"{path}: holds no polygons. Draw polygons, or buffer its lines and points.")
    return table._replace(shapes=polygons)


def to_pixels(shapes: np.ndarray, crs: CRS | None, place: Georeference, shape: tuple[int, int]) -> np.ndarray:
    """What lies of some shapes on or near a raster of this height and width, in its (column, row).

    A shape that lies further off is empty, but a point stays a point beyond the raster.
    """
    placed = Grid(place.for_shapes(shapes, crs), whole_window(shape), crs).to_pixels(repair(shapes))
    is_far_point = (shapely.get_dimensions(shapes) == 0) & shapely.is_empty(placed) & ~shapely.is_empty(shapes)
    return np.where(is_far_point, shapely.Point(-1, -1), placed)
