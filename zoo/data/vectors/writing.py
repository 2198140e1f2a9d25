"""Writing GIS layers. A failure to write, as on a full disk, raises an `OSError`."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pyogrio.raw
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from zoo.core.errors import first_line, warn
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.rasters import open_dataset
from zoo.data.vectors.antimeridian import cut_at_antimeridian
from zoo.data.vectors.regions import regions

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON"}
_BATCH_CORNERS = 200_000
_LONGEST_HEAD = 2**20
_INCOMPLETE = "part of it is missing"

Batches = Iterable[tuple[np.ndarray, dict[str, np.ndarray]]]
"""Each holds N shapes, and N values for each field."""


class Layer(NamedTuple):
    """What a layer is called, the type of its shapes in GDAL's words, and the tags to store with it."""

    name: str = "classes"
    geometry_type: str = "Polygon"
    tags: dict[str, Any] | None = None


def write_polygons(
    path: Path, class_map: Path, classes: Sequence[str], place: Georeference, tags: dict[str, str] | None = None
) -> None:
    """Write each 4-connected region of the map as a polygon with the fields `class` and `value`.

    A GeoPackage is in the scene's coordinate system; GeoJSON is in longitude and latitude, as its standard
    demands. With no georeferencing, both are in pixels. The file's `legend` lists every class with its colour.
    """
    names = np.array(classes, dtype=object)
    with open_dataset(class_map.absolute()) as dataset:
        colors = dataset.colormap(1)
        legend = [
            {"name": name, "value": value, "display": f"#{bytes(colors[value][:3]).hex().upper()}"}
            for value, name in enumerate(classes)
        ]
        batches = (
            (place.shapes_to_map(polygons), {"class": names[values], "value": values})
            for polygons, values in _batches(regions(dataset))
        )
        write_batches(path, batches, place, Layer(tags={"legend": legend, **(tags or {})}))


def write_layer(path: Path, polygons: np.ndarray, fields: dict[str, np.ndarray], place: Georeference) -> None:
    """Write polygons that are in the coordinates of `place`."""
    write_batches(path, [(polygons, fields)], place, Layer())


def read_tags(path: Path) -> dict[str, object]:
    """The tags that `write_polygons` gave a file. One that cannot be read has none."""
    try:
        if _driver(path) == "GPKG":
            return pyogrio.read_info(path)["layer_metadata"] or {}
        with path.open("rb") as file:
            return dict(json.loads(file.readline(_LONGEST_HEAD) + b"]}"))
    except (DataSourceError, DataLayerError, OSError, ValueError, TypeError):
        return {}


def _driver(path: Path) -> str:
    return DRIVERS[path.suffix.lower()]


def write_batches(path: Path, batches: Batches, place: Georeference, layer: Layer) -> None:
    """Write one batch or more, whose shapes are in the coordinates of `place`.

    The file is read back, as GDAL raises nothing if it fails as it closes one.
    """
    if place.warp and "gcps" not in place.profile:
        warn(
            f"{path.name}: is placed by the scene's RPCs at a height of 0, as gdalwarp places the map. On high ground "
            "both lie off: orthorectify the scene with a DEM first."
        )
    write = _write_geojson if _driver(path) == "GeoJSON" else _write_geopackage
    try:
        write(path, batches, place, layer)
    except (DataSourceError, DataLayerError) as error:
        raise OSError(first_line(error).rpartition(" failed: ")[2]) from error  # without the SQL


def _batches(shapes: Iterable[tuple[shapely.Polygon, int]]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield batches of polygons and values: at least one, so that a map with no regions still gets its file."""
    polygons, values, corners = [], [], 0
    for polygon, value in shapes:
        polygons.append(polygon)
        values.append(value)
        corners += shapely.get_num_coordinates(polygon)
        if corners >= _BATCH_CORNERS:
            yield np.array(polygons, dtype=object), np.array(values, np.int32)
            polygons, values, corners = [], [], 0
    yield np.array(polygons, dtype=object), np.array(values, np.int32)


def _write_geopackage(path: Path, batches: Batches, place: Georeference, layer: Layer) -> None:
    tags = layer.tags or {}
    metadata = {key: value if isinstance(value, str) else json.dumps(value) for key, value in tags.items()}
    count = 0
    for shapes, fields in batches:
        _write_batch(path, shapes, fields, place, layer, append=count > 0, layer_metadata=metadata or None)
        count += len(shapes)
    written = pyogrio.read_info(path, force_feature_count=True)
    if written["features"] != count or not written["capabilities"]["fast_spatial_filter"]:
        raise OSError(_INCOMPLETE)
    if not metadata.items() <= (written["layer_metadata"] or {}).items():
        raise OSError(_INCOMPLETE)


def _write_geojson(path: Path, batches: Batches, place: Georeference, layer: Layer) -> None:
    """Write each batch separately and join them, because GDAL would reread the whole file for each append."""
    with TemporaryDirectory(dir=path.parent) as folder, path.open("w", encoding="utf-8") as file:
        separator = "\n"
        for number, (shapes, fields) in enumerate(batches):
            part = Path(folder, path.name)
            _write_batch(part, shapes, fields, place, layer)
            try:
                collection = json.loads(part.read_bytes())
            except ValueError:
                raise OSError(_INCOMPLETE) from None
            features = collection.pop("features")
            if not number:
                file.write(json.dumps(collection | (layer.tags or {}) | {"features": []}).removesuffix("]}"))
            for feature in features:
                file.write(separator + json.dumps(feature, ensure_ascii=False, separators=(",", ":")))
                separator = ",\n"
        file.write("\n]}\n")


def _write_batch(
    path: Path, shapes: np.ndarray, fields: dict[str, np.ndarray], place: Georeference, layer: Layer, **keywords: Any
) -> None:
    driver = _driver(path)
    crs, options = place.crs, {}
    if driver == "GeoJSON" and crs and (crs.is_projected or crs.is_geographic):
        # Nine decimals of a degree are 0.1 mm. The default of seven would bend the edges of centimetre pixels.
        options = {"RFC7946": "YES", "COORDINATE_PRECISION": "9"}
        shapes, crs = cut_at_antimeridian(shapes, crs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            str(path),
            shapely.to_wkb(shapes),
            list(fields.values()),
            list(fields),
            layer=layer.name,
            driver=driver,
            geometry_type=layer.geometry_type if driver == "GPKG" else "Unknown",
            crs=crs.to_wkt() if crs else None,
            layer_options=options,
            **keywords,
        )
