"""Reading GIS layers as valid shapes: a dataset's labels, and the zones, areas and references of other commands."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import shapely
from pydantic import BeforeValidator, InstanceOf
from rasterio.crs import CRS

from zoo.data.config import DatasetConfig
from zoo.data.labels.formats import LAYER_SUFFIXES, file_version, is_layer, read_tables
from zoo.data.labels.formats.base import MAX_COORDINATE, Table
from zoo.geo.geometry import WGS_84, PixelProjector, as_polygons, is_on_earth, repair_shapes, single_parts, to_wgs_84
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import full_window
from zoo.geo.vector_io import from_arrow
from zoo.utils.errors import ZooError, first_line, format_list, suggest_name

LAYER_FIELD = "layer"
"""A field that every shape gets: the name of its layer, or of the class that its file holds."""
MAX_DEGREES = (540, 91)  # longitude and latitude, with a margin

NamedFiles = tuple[tuple[str, Path], ...]
"""(class name, file) pairs. The name is "" for a file that may hold any class."""


# One layer


@dataclass(frozen=True, eq=False)
class MemoryLayer:
    """A GeoDataFrame's shapes and fields, which go wherever a layer's path does."""

    table: Table

    def __str__(self) -> str:
        return f"The {self.table.name} GeoDataFrame"


Layer = Path | MemoryLayer


def as_layer(source: Any, name: str) -> Any:
    """Convert a path, a GeoDataFrame, a GeoSeries or a result with `to_geodataframe` to a `Layer`. None stays.

    `name` stands in for a file's name, in messages and as the class of shapes that have none.
    """
    if isinstance(source, str | os.PathLike):
        return Path(source)
    if source is None or isinstance(source, MemoryLayer):
        return source
    import geopandas
    import pyarrow as pa

    frame = source.to_geodataframe() if hasattr(source, "to_geodataframe") else source
    if isinstance(frame, geopandas.GeoSeries):
        frame = geopandas.GeoDataFrame(geometry=frame)
    if not isinstance(frame, geopandas.GeoDataFrame) or not frame.active_geometry_name:
        raise ZooError(f"{name}: got a {type(source).__name__} with no geometry. Give a GeoDataFrame, or a path.")
    attributes = frame.select_dtypes(exclude="geometry")
    # `from_arrow` would read a categorical column as its codes.
    attributes = attributes.astype(dict.fromkeys(attributes.select_dtypes("category"), object))
    try:
        fields = from_arrow(pa.Table.from_pandas(attributes, preserve_index=any(frame.index.names)))
    except (pa.ArrowException, ValueError) as error:
        raise ZooError(f"{name}: has an unreadable column ({first_line(error)}). Convert or drop it.") from error
    crs = CRS.from_user_input(frame.crs) if frame.crs else None
    return MemoryLayer(Table(name, shapely.force_2d(frame.geometry.to_numpy()), fields, crs))


AreaLayer = Annotated[Path | InstanceOf[MemoryLayer] | None, BeforeValidator(lambda source: as_layer(source, "area"))]


def read_table(path: Layer, layer: str | None = None, allow_empty: bool = False) -> Table:
    """Read the file's only layer, or the named one. The shapes are as they were drawn, and may be invalid."""
    if isinstance(path, MemoryLayer):
        if not (len(path.table.shapes) or allow_empty):
            raise ZooError(f"{path}: has no rows. Check how they were selected.")
        return validate_table(path.table, path)
    if not path.is_file():
        raise ZooError(f"{path}: no such file. Give the path of a GIS layer.")
    if not is_layer(path):
        raise ZooError(f"{path}: is no GIS layer. Give a file that ends in {', '.join(sorted(LAYER_SUFFIXES))}.")
    tables = {table.name: table for table in read_tables(path)}
    if layer is not None and layer not in tables:
        raise ZooError(f"{path}: has no layer {layer!r}. {suggest_name(layer, tables)}")
    if layer is None and len(tables) > 1:
        names = format_list(list(tables))
        raise ZooError(f"{path}: has the layers {names}. Save one as a file of its own, or choose it with --layer.")
    table = tables[layer] if layer else next(iter(tables.values()), None)
    if table is None or not (len(table.shapes) or allow_empty):
        raise ZooError(f"{path}: holds no shapes. Check that it is the right file, and that its edits were saved.")
    return validate_table(table, path)


def read_polygons(path: Layer, layer: str | None) -> Table:
    """Read a layer as valid polygons. A shape that has no area becomes an empty one."""
    table = read_table(path, layer)
    polygons = as_polygons(table.shapes)
    if shapely.is_empty(polygons).all():
        raise ZooError(f"{path}: holds no polygons. Draw polygons, or buffer its lines and points.")
    return table._replace(shapes=polygons)


def validate_table(table: Table, path: Layer) -> Table:
    """Raise if a coordinate is NaN or huge. Return the table, without its CRS if the coordinates cannot be degrees."""
    points, shape_indices = shapely.get_coordinates(table.shapes, return_index=True)
    is_usable = (np.abs(points) < MAX_COORDINATE).all(axis=1)
    if not is_usable.all():
        first = is_usable.argmin()
        raise ZooError(
            f"{path}: shape {shape_indices[first] + 1} has the point {points[first].tolist()}, which is on no map. "
            "Correct it, or delete the shape."
        )
    if table.crs and table.crs.is_geographic and (np.abs(points) > MAX_DEGREES).any():
        return table._replace(crs=None)  # GDAL reports degrees for any GeoJSON that names no CRS
    return table


def attribute_text(value: Any) -> str:
    """Convert an attribute to text: "" for a null, and "3" for 3.0."""
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()


def to_pixels(shapes: np.ndarray, crs: CRS | None, georeference: Georeference, shape: tuple[int, int]) -> np.ndarray:
    """Transform shapes to the (column, row) of a raster of this height and width, clipped to its surroundings.

    A shape that lies further off becomes empty, but a point stays a point outside the raster.
    """
    grid = PixelProjector(georeference.for_shapes(shapes, crs), full_window(shape), crs)
    transformed = grid.to_pixels(repair_shapes(shapes))
    is_point = (shapely.get_dimensions(shapes) == 0) & ~shapely.is_empty(shapes)
    return np.where(is_point & shapely.is_empty(transformed), shapely.Point(-1, -1), transformed)


# All the layers that label a sample


class ShapeParts(NamedTuple):
    """Valid single-part shapes: polygons from the largest down, and then lines and points.

    Attributes:
        owners: The index of the shape that each part came from.
        repaired: How many shapes were invalid.
        skipped: How many shapes were left out for having no area.
    """

    shapes: np.ndarray
    owners: np.ndarray
    repaired: int
    skipped: int


class LabelShapes(NamedTuple):
    """The shapes of one or more layers, in one CRS.

    Attributes:
        tree: A spatial index of the parts.
        fields: Field name → each part's value as text, with "" for none.
        layers: The layers' names.
        legend: The classes that `zoo predict` stored in the file, if any.
    """

    parts: ShapeParts
    tree: shapely.STRtree
    fields: dict[str, np.ndarray]
    crs: CRS | None
    layers: list[str]
    legend: Any


def valid_parts(shapes: np.ndarray, with_lines: bool) -> ShapeParts:
    """Repair shapes and split them into single parts. Lines and points are kept only `with_lines`."""
    parts, owners = single_parts(repair_shapes(shapes))
    areas = shapely.area(parts)
    order = np.argsort(-areas, kind="stable")
    if not with_lines:
        order = order[: np.count_nonzero(areas)]
    kept = np.unique(owners[order])
    repaired = int(np.count_nonzero(~shapely.is_valid(shapes[kept])))
    return ShapeParts(parts[order], owners[order], repaired, skipped=len(shapes) - len(kept))


def read_label_shapes(files: NamedFiles, description: DatasetConfig) -> LabelShapes:
    """Read all layers of a sample's label files, or the one that the description names."""
    versions = tuple(file_version(path) for _, path in files)
    return _read_label_shapes(files, description.layer, description.line_width != 0, versions)


@lru_cache(maxsize=8)  # one file may label thousands of chips
def _read_label_shapes(files: NamedFiles, layer: str | None, with_lines: bool, versions: object) -> LabelShapes:
    tables = [table for name, path in files for table in _read_layers(path, layer, name)]
    shapes, crs = _merge_shapes(tables, files[0][1])
    parts = valid_parts(shapes, with_lines)
    fields = {}
    field_names = [field for table in tables for field in table.fields]
    for field in dict.fromkeys([*field_names, LAYER_FIELD]):
        values = [value for table in tables for value in _column(table, field)]
        fields[field] = np.array([attribute_text(values[owner]) for owner in parts.owners.tolist()], object)
    legend = next((table.legend for table in tables if table.legend), None)
    return LabelShapes(parts, shapely.STRtree(parts.shapes), fields, crs, [table.name for table in tables], legend)


def _read_layers(path: Path, layer: str | None, class_name: str) -> list[Table]:
    """Read a file's layers. If it is the file of one class, they take that class's name."""
    tables = read_tables(path)
    if layer is not None and len(tables) > 1:
        names = [table.name for table in tables]
        if layer not in names:
            raise ZooError(f"{path}: has several layers, and none is {layer!r}. {suggest_name(layer, names)}")
        tables = [tables[names.index(layer)]]
    return [validate_table(table._replace(name=class_name or table.name), path) for table in tables]


def _merge_shapes(tables: Sequence[Table], path: Path) -> tuple[np.ndarray, CRS | None]:
    """Concatenate the layers' shapes, and return them with their CRS. That is WGS 84 if the layers differ in it."""
    crs = next((table.crs for table in tables if table.crs), None)
    layers = [table.shapes for table in tables]
    if any(table.crs and table.crs != crs for table in tables):
        if not all(is_on_earth(table.crs or crs) for table in tables):
            raise ZooError(f"{path}: has several layers, whose CRS do not fit each other. Set `layer` to one.")
        layers = [to_wgs_84(repair_shapes(table.shapes), table.crs or crs) for table in tables]
        crs = WGS_84
    return np.concatenate([np.empty(0, object), *layers]), crs


def _column(table: Table, field: str) -> Sequence[Any]:
    if table.fields.get(field):
        return table.fields[field]
    default = table.name if field == LAYER_FIELD else None
    return [default] * len(table.shapes)
