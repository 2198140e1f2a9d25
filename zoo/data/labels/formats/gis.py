"""GeoPackage, Shapefile and FlatGeobuf, through GDAL."""

from contextlib import suppress
from pathlib import Path

import shapely
from rasterio.crs import CRS

from zoo.core.errors import ZooError, first_line
from zoo.core.text import parse_json
from zoo.data.labels.formats.base import LayerFormat, Table


def read_with_gdal(source: Path | str | bytes, path: Path) -> list[Table]:
    """Read each layer of `source` that has shapes. Errors name `path`."""
    import pyogrio.errors  # pyogrio loads a second GDAL
    import pyogrio.raw

    tables = []
    try:
        layers = {name: index for index, (name, geometry) in enumerate(pyogrio.list_layers(source)) if geometry}
        for name, index in layers.items():
            meta, _, stored, columns = pyogrio.raw.read(source, layer=index, force_2d=True)
            fields = {field: column.tolist() for field, column in zip(meta["fields"], columns, strict=True)}
            crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
            legend = None
            if path.suffix.lower() == ".gpkg":
                with suppress(ZooError):  # another program's legend
                    metadata = pyogrio.read_info(source, layer=index)["layer_metadata"] or {}
                    legend = parse_json(metadata.get("legend", "null"), path)
            tables.append(Table(name, shapely.from_wkb(stored, on_invalid="fix"), fields, crs, legend))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeDecodeError) as error:
        cause = first_line(error).replace("/vsimem/", "")
        raise ZooError(f"{path}: cannot be read as polygons ({cause}). Export it again as GeoPackage.") from error
    return tables


FORMAT = LayerFormat(suffixes=(".gpkg", ".shp", ".fgb"), read=lambda path: read_with_gdal(path.absolute(), path))
