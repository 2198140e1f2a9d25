"""The formats that GDAL reads: GeoPackage, Shapefile (also zipped), FlatGeobuf and GeoJSON."""

import json
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import shapely
from rasterio.crs import CRS

from zoo.data.labels.formats.base import LayerFormat, Table, report_malformed
from zoo.geo.vector_io import from_arrow
from zoo.utils.errors import ZooError, first_line, warn
from zoo.utils.text import parse_json, read_json

MAX_UNPACKED_BYTES = 2**30


def _read_file(path: Path) -> list[Table]:
    return _read_with_gdal(path.absolute(), path)


def _read_with_gdal(source: Path | str | bytes, path: Path, **open_options: str) -> list[Table]:
    """Read each layer of `source` that has shapes. Errors name `path`."""
    import pyogrio  # it loads geopandas, and a second GDAL

    try:
        return [
            _read_layer(source, path, name, layer=index, **open_options)
            for index, (name, geometry_type) in enumerate(pyogrio.list_layers(source))
            if geometry_type
        ]
    except (RuntimeError, OSError, UnicodeError, OverflowError, shapely.errors.ShapelyError) as error:
        cause = first_line(error).replace("/vsimem/", "")
        raise ZooError(f"{path}: cannot be read as polygons ({cause}). Export it again as GeoPackage.") from error


def _read_layer(source: Path | str | bytes, path: Path, name: str, **options: object) -> Table:
    import pyogrio

    # The shapes are not read through Arrow, which would not convert arcs to lines.
    meta, ids, wkb, _ = pyogrio.raw.read(source, columns=[], force_2d=True, return_fids=True, **options)

    def read_fields(encoding: str | None = None) -> dict[str, list[Any]]:
        _, columns = pyogrio.raw.read_arrow(
            source, read_geometry=False, datetime_as_string=True, encoding=encoding, **options
        )
        return from_arrow(columns)

    try:
        fields = read_fields()
    except UnicodeDecodeError:
        if meta["encoding"] == "UTF-8":
            raise
        warn(f"{path}: is read as Latin-1, as it is not UTF-8. If it is neither, name its encoding in {name}.cpg.")
        fields = read_fields(meta["encoding"])

    legend = None
    if path.suffix.lower() == ".gpkg":
        info = pyogrio.read_info(source, layer=name)
        id_field = info["fid_column"] or "fid"
        are_row_numbers = id_field == "fid" and ids.tolist() == list(range(1, len(ids) + 1))
        if not are_row_numbers:
            fields[id_field] = ids.tolist()
        legend = _parse_legend(info["layer_metadata"] or {}, path)
    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    return Table(name, shapely.from_wkb(wkb, on_invalid="fix"), fields, crs, legend)


def _parse_legend(metadata: dict[str, str], path: Path) -> Any:
    try:
        return parse_json(metadata.get("legend", "null"), path)
    except ZooError:  # another program's legend
        return None


# GeoJSON


def _read_geojson(path: Path) -> list[Table]:
    content = read_json(path, parse_int=_parse_int)
    with report_malformed(path, "GeoJSON"):
        legend = content.pop("legend", None)
        is_esri_json = "geometryType" in content
        if ("features" in content or "geometry" in content) and not is_esri_json:
            features = content.get("features", [content])
            _normalize_features(features)
            content = {"type": "FeatureCollection", "features": features, "crs": content.get("crs")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Several features with id|driver ESRIJSON does not")  # both are harmless
        tables = _read_with_gdal(json.dumps(content).encode(), path, DATE_AS_STRING="YES")
    return [table._replace(name=path.stem, legend=legend) for table in tables]


def _parse_int(digits: str) -> int | str:
    """Keep as text an integer that needs all 64 bits, which GDAL would round."""
    number = int(digits)
    return number if abs(number) < 2**63 else digits


def _normalize_features(features: list[dict[str, Any]]) -> None:
    """Correct each feature's type, or GDAL would drop it, and move its id into its properties, where GDAL keeps it."""
    id_field = "id"
    for feature in features:
        feature["type"] = "Feature"
        properties = feature["properties"] = feature.get("properties") or {}
        if "id" in feature and properties.get("id", feature["id"]) != feature["id"]:
            id_field = "feature_id"
    for feature in features:
        if "id" in feature:
            feature["properties"] = {id_field: feature.pop("id")} | feature["properties"]


# Archives


def _read_zipped_shapefiles(path: Path) -> list[Table]:
    with open_archive(path) as archive:
        names = list_members(archive, ".shp")
    if not names:
        raise ZooError(f"{path}: holds no Shapefile. Unpack it, or move it out of the labels' folder.")
    return [table for name in names for table in _read_with_gdal(f"/vsizip/{{{path.absolute()}}}/{name}", path)]


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open a zip file that unpacks to at most 1 GiB."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ZooError(f"{path}: unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB, the limit. Unpack it first.")
            yield archive
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise ZooError(f"{path}: cannot be unpacked ({first_line(error)}). Copy or export it again.") from error


def list_members(archive: zipfile.ZipFile, suffix: str) -> list[str]:
    """Return the archive's files with this suffix, without the hidden copies that macOS adds."""
    names = [name for name in sorted(archive.namelist()) if name.lower().endswith(suffix)]
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


FORMATS = [
    LayerFormat(suffixes=(".gpkg", ".shp", ".fgb"), read=_read_file),
    LayerFormat(suffixes=(".geojson", ".json"), read=_read_geojson),
    LayerFormat(suffixes=(".zip",), read=_read_zipped_shapefiles),
]
