"""The GIS layers of one or more files, as one set of valid shapes."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.core.errors import ZooError, suggest
from zoo.data.datasets.description import Description
from zoo.data.imagery.georeference import reproject_points
from zoo.data.labels.formats import file_version, read_tables
from zoo.data.labels.formats.base import MAX_COORDINATE, Table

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
    fields: dict[str, np.ndarray]
    crs: CRS | None
    layers: list[str]
    legend: Any


def valid_parts(shapes: np.ndarray, with_lines: bool) -> Parts:
    shapes, count = shapes.copy(), len(shapes)
    broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    had_area = shapely.get_dimensions(shapes) == 2
    shapes[broken] = shapely.make_valid(shapes[broken])
    owners = np.arange(count)
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    areas = np.nan_to_num(shapely.area(shapes))
    is_drawn = (shapely.get_dimensions(shapes) < 2) & (shapely.get_num_coordinates(shapes) > 0)
    is_drawn &= with_lines & ~(broken & had_area)[owners]  # a repair leaves a polygon's spikes as lines
    order = np.argsort(-areas, kind="stable")
    order = order[((areas > 0) | is_drawn)[order]]
    kept = np.unique(owners[order])
    return Parts(shapes[order], owners[order], int(broken[kept].sum()), count - len(kept))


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
    def of(cls, files: NamedFiles, description: Description) -> "Selection":
        return cls(files, description.layer, description.line_width != 0)


def read_features(selection: Selection) -> Features:
    return _read_features(selection, _versions(selection))


def index_features(selection: Selection, crs: CRS | None) -> shapely.STRtree:
    """The shapes of `read_features`, in their order, in another coordinate system."""
    return _index_features(selection, _versions(selection), crs)


def _versions(selection: Selection) -> object:
    return tuple(file_version(path) for _, path in selection.files)


@lru_cache(maxsize=8)  # one file may label thousands of chips
def _read_features(selection: Selection, versions: object) -> Features:
    files, layer, with_lines = selection
    tables = [table for name, path in files for table in _tables(name, path, layer)]
    crs = next((table.crs for table in tables if table.crs), None)
    shapes = np.concatenate([np.empty(0, object), *(_moved(table.shapes, table.crs, crs) for table in tables)])
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise ZooError(f"{files[0][1]}: has several layers, whose CRS do not fit each other. Set `layer` to one.")
    parts = valid_parts(shapes, with_lines)
    fields = {}
    for field in dict.fromkeys([*(field for table in tables for field in table.fields), LAYER_FIELD]):
        values = [value for table in tables for value in _column(table, field)]
        fields[field] = np.array([as_text(values[owner]) for owner in parts.owners.tolist()], object)
    legend = next((table.legend for table in tables if table.legend), None)
    return Features(parts, fields, crs, [table.name for table in tables], legend)


@lru_cache(maxsize=8)
def _index_features(selection: Selection, versions: object, crs: CRS | None) -> shapely.STRtree:
    features = read_features(selection)
    return shapely.STRtree(_moved(features.parts.shapes, features.crs, crs))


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
    if table.crs and table.crs.is_geographic and (np.abs(points) > [360, 90]).any():
        return table._replace(crs=None)  # GeoJSON that names no system counts as degrees, whatever its numbers are
    return table


def _moved(shapes: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    return shapely.transform(shapes, lambda points: reproject_points(points, source, target))


def _column(table: Table, field: str) -> Sequence[Any]:
    return table.fields.get(field) or [table.name if field == LAYER_FIELD else None] * len(table.shapes)


def as_text(value: Any) -> str:
    if isinstance(value, float):  # whole numbers come as floats from a column that has gaps
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()
