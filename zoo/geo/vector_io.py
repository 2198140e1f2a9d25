"""Writing GIS layers and CSV tables, and converting their attributes between Arrow and Python.

Attributes do not pass through NumPy or pandas, which would change nulls, large integers and times. pyarrow and pyogrio
are imported on first use: they are slow to import, and pyogrio loads a second GDAL.
"""

import csv
import io
import json
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.geo.gdal import Dataset, open_dataset
from zoo.geo.geometry import is_on_earth, split_at_antimeridian
from zoo.geo.georeference import Georeference
from zoo.geo.polygonize import polygonize
from zoo.utils.errors import first_line, warn
from zoo.utils.files import stage_file

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON"}
TABLE_SUFFIXES = (".csv", *DRIVERS)
MAX_HEADER_BYTES = 2**20
FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "\n")
DATETIME_METADATA = {b"GDAL:OGR:type": b"DateTime"}  # marks a text field as times, each with its own offset from UTC

Fields = Mapping[str, Any]
"""N values for each field, as a list or an array. None is null."""
Batches = Iterable[tuple[np.ndarray, Fields]]
"""Each batch is N shapes and their fields."""


class LayerSpec(NamedTuple):
    """A layer's name, its geometry type in GDAL's words, and the tags to store with it."""

    name: str = "classes"
    geometry_type: str = "Polygon"
    tags: dict[str, Any] | None = None


def write_polygons(
    path: Path,
    class_map: Path,
    classes: Sequence[str],
    georeference: Georeference,
    tags: dict[str, str] | None = None,
) -> None:
    """Write each 4-connected region of a class map as a polygon with the fields `class` and `value`.

    The layer's tag `legend` lists every class with its colour.
    """
    with open_dataset(class_map.absolute()) as dataset:
        colormap = dataset.colormap(1)
        legend = []
        for value, name in enumerate(classes):
            red, green, blue = colormap[value][:3]
            legend.append({"name": name, "value": value, "display": f"#{red:02X}{green:02X}{blue:02X}"})
        batches = class_polygons(dataset, classes, georeference)
        write_batches(path, batches, georeference, LayerSpec(tags={"legend": legend, **(tags or {})}))


def class_polygons(dataset: Dataset, classes: Sequence[str], georeference: Georeference) -> Batches:
    """Yield the 4-connected regions of a class map in map coordinates, with the fields `class` and `value`."""
    names = np.array(classes, dtype=object)
    for regions in polygonize(dataset.shape, lambda strip: (dataset.read(1, window=strip), None)):
        fields = {"class": names[regions.values], "value": regions.values.astype(np.int32)}
        yield georeference.shapes_to_map(regions.polygons), fields


def to_geodataframe(batches: Batches, crs: CRS | None) -> "GeoDataFrame":
    """Join one batch or more into a GeoDataFrame."""
    import geopandas
    import pandas as pd

    frames = [
        geopandas.GeoDataFrame(to_arrow(fields).to_pandas(), geometry=shapes, crs=crs) for shapes, fields in batches
    ]
    return pd.concat(frames, ignore_index=True)


def write_layer(path: Path, polygons: np.ndarray, fields: Fields, georeference: Georeference) -> None:
    """Write polygons as one batch of `write_batches`."""
    write_batches(path, [(polygons, fields)], georeference, LayerSpec())


def write_table(path: Path, fields: Fields, shapes: np.ndarray, georeference: Georeference, layer: LayerSpec) -> None:
    """Write a GIS layer, or a CSV table without the shapes, atomically. Raises a `WriteError` if that fails."""
    with stage_file(path) as temporary:
        if path.suffix.lower() == ".csv":
            _write_csv(temporary, fields)
        else:
            write_batches(temporary, [(shapes, fields)], georeference, layer)


def write_batches(path: Path, batches: Batches, georeference: Georeference, layer: LayerSpec) -> None:
    """Write one batch or more of shapes in map coordinates. Raises an `OSError` if that fails, as on a full disk.

    A GeoPackage keeps the CRS of `georeference`. GeoJSON is in longitude and latitude, as its standard demands. With
    no georeferencing, both are in pixels.
    """
    from pyogrio.errors import DataLayerError, DataSourceError

    if georeference.uses_rpcs:
        warn(f"{path.name}: is placed by RPCs, at the scene's mean height. In hills, orthorectify the scene first.")
    write = _write_geopackage if path.suffix.lower() == ".gpkg" else _write_geojson
    try:
        write(path, batches, georeference.crs, layer)
    except (DataSourceError, DataLayerError) as error:
        raise OSError(first_line(error).rpartition(" failed: ")[2]) from error  # without the SQL


def read_tags(path: Path) -> dict[str, object]:
    """Return the tags of a layer that was written here. A file that cannot be read has none."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        if path.suffix.lower() == ".gpkg":
            return pyogrio.read_info(path)["layer_metadata"] or {}
        with path.open("rb") as file:
            header = file.readline(MAX_HEADER_BYTES)
        return dict(json.loads(header + b"]}"))
    except (DataSourceError, DataLayerError, OSError, ValueError, TypeError):
        return {}


def _write_geopackage(path: Path, batches: Batches, crs: CRS | None, layer: LayerSpec) -> None:
    import pyogrio

    tags = {key: value if isinstance(value, str) else json.dumps(value) for key, value in (layer.tags or {}).items()}
    count = 0
    for shapes, fields in batches:
        _write_batch(str(path), shapes, fields, crs, layer, driver="GPKG", append=count > 0, metadata=tags or None)
        count += len(shapes)

    # GDAL raises nothing if it fails while it closes a file, so the file is read back.
    written = pyogrio.read_info(path, force_feature_count=True)
    has_tags = tags.items() <= (written["layer_metadata"] or {}).items()
    has_index = written["capabilities"]["fast_spatial_filter"]
    if written["features"] != count or not has_index or not has_tags:
        raise OSError("part of it is missing")


def _write_geojson(path: Path, batches: Batches, crs: CRS | None, layer: LayerSpec) -> None:
    """Write the tags on the first line, then a feature a line. GDAL would reread the whole file for each append."""
    with path.open("w", encoding="utf-8") as file:
        separator = "\n"
        for number, (shapes, fields) in enumerate(batches):
            collection = _to_geojson(shapes, fields, crs, layer)
            features = collection.pop("features")
            if number == 0:
                header = {**collection, **(layer.tags or {}), "features": []}
                file.write(json.dumps(header).removesuffix("]}"))
            for feature in features:
                file.write(separator + json.dumps(feature, ensure_ascii=False, separators=(",", ":")))
                separator = ",\n"
        file.write("\n]}\n")


def _to_geojson(shapes: np.ndarray, fields: Fields, crs: CRS | None, layer: LayerSpec) -> dict[str, Any]:
    options = {"AUTODETECT_JSON_STRINGS": "NO"}
    if is_on_earth(crs):
        shapes, crs = split_at_antimeridian(shapes, crs)
        # Nine decimals of a degree are 0.1 mm. The default of seven would bend the edges of centimetre pixels.
        options |= {"RFC7946": "YES", "COORDINATE_PRECISION": "9"}
    buffer = io.BytesIO()
    _write_batch(buffer, shapes, fields, crs, layer, driver="GeoJSON", layer_options=options)
    return json.loads(buffer.getvalue())


def _write_batch(
    target: str | io.BytesIO, shapes: np.ndarray, fields: Fields, crs: CRS | None, layer: LayerSpec, **options: Any
) -> None:
    import pyarrow as pa
    import pyogrio.raw

    table = to_arrow(fields).append_column("geom", pa.array(shapely.to_wkb(shapes), pa.binary()))
    wkt = crs.to_wkt() if crs else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write_arrow(
            table, target, layer=layer.name, geometry_name="geom", geometry_type=layer.geometry_type, crs=wkt, **options
        )


def _write_csv(path: Path, fields: Fields) -> None:
    rows = [list(fields), *zip(*fields.values(), strict=True)]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_csv_cell, row) for row in rows)


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_PREFIXES):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


class Column(list[Any]):
    """The values of a field, with None for a null, and the Arrow `field` that preserves their type when written."""

    def __init__(self, values: Iterable[Any], field: Any) -> None:
        super().__init__(values)
        self.field = field


def from_arrow(table: Any) -> dict[str, list[Any]]:
    """Convert an Arrow table to a `Column` of Python values for each field."""
    import pyarrow as pa

    columns: dict[str, list[Any]] = {}
    for field, array in zip(table.schema, table.columns, strict=True):
        if pa.types.is_dictionary(field.type):  # the file holds the codes, and only lists what they mean
            array = array.combine_chunks().indices
            field = pa.field(field.name, field.type.index_type)
        if pa.types.is_float32(field.type):  # 0.1, and not 0.10000000149
            array = array.cast(pa.string()).cast(pa.float64())
        values = array.to_pylist()
        if field.metadata == DATETIME_METADATA:
            values = [datetime.fromisoformat(text.replace("Z", "+00:00")) if text else text for text in values]
        columns[field.name] = Column(values, field)
    return columns


def to_arrow(fields: Fields) -> Any:
    """Convert fields to an Arrow table. NaN becomes null, and a field with no value and no type becomes text."""
    import pyarrow as pa

    schema, arrays = [], []
    for name, values in fields.items():
        field = values.field if isinstance(values, Column) else pa.field(name, pa.array(values).type)
        if field.metadata == DATETIME_METADATA:
            values = [time.isoformat(timespec="milliseconds") if time else time for time in values]
        dtype = pa.string() if pa.types.is_null(field.type) else field.type
        schema.append(pa.field(name, dtype, metadata=field.metadata))
        arrays.append(pa.array(values, dtype, from_pandas=True))
    return pa.table(arrays, schema=pa.schema(schema))
