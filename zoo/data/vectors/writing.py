"""A class map as polygons."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyogrio.raw
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.rasters import open_dataset
from zoo.data.vectors.regions import regions

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON"}
_BATCH_CORNERS = 200_000

Batches = Iterable[tuple[np.ndarray, dict[str, np.ndarray]]]


def write_polygons(path: Path, class_map: Path, classes: Sequence[str], place: Georeference) -> None:
    """Write each 4-connected region of the map as a polygon with the fields `class` and `value`.

    A GeoPackage is in the scene's coordinate system; GeoJSON is in longitude and latitude, as its standard
    demands. With no georeferencing, both are in pixels.
    """
    names = np.array(classes, dtype=object)
    write = _write_geojson if DRIVERS[path.suffix.lower()] == "GeoJSON" else _write_geopackage
    with open_dataset(class_map.absolute()) as dataset:
        batches = (
            (shapely.transform(polygons, place.to_map), {"class": names[values], "value": values})
            for polygons, values in _batches(regions(dataset))
        )
        try:
            write(path, batches, place)
        except (DataSourceError, DataLayerError, json.JSONDecodeError) as error:
            raise OSError(str(error)) from error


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


def _write_geopackage(path: Path, batches: Batches, place: Georeference) -> None:
    count = 0
    for polygons, fields in batches:
        write_layer(path, polygons, fields, place, append=count > 0)
        count += len(polygons)
    written = pyogrio.read_info(path, force_feature_count=True)  # a failure as GDAL closes a file raises nothing
    if written["features"] != count or not written["capabilities"]["fast_spatial_filter"]:
        raise OSError("part of it is missing")


def _write_geojson(path: Path, batches: Batches, place: Georeference) -> None:
    """Write each batch separately and join them, because GDAL would reread the whole file for each append."""
    with TemporaryDirectory(dir=path.parent) as folder, path.open("w", encoding="utf-8") as file:
        separator = "\n"
        for number, (polygons, fields) in enumerate(batches):
            part = Path(folder, path.name)
            write_layer(part, polygons, fields, place)
            collection = json.loads(part.read_bytes())
            features = collection.pop("features")
            if not number:
                file.write(json.dumps(collection | {"features": []}).removesuffix("]}"))
            for feature in features:
                file.write(separator + json.dumps(feature, ensure_ascii=False, separators=(",", ":")))
                separator = ",\n"
        file.write("\n]}\n")


def write_layer(
    path: Path, polygons: np.ndarray, fields: dict[str, np.ndarray], place: Georeference, append: bool = False
) -> None:
    """Write polygons that are in the coordinates of `place`."""
    driver = DRIVERS[path.suffix.lower()]
    on_earth = place.crs and (place.crs.is_projected or place.crs.is_geographic)
    # Nine decimals of a degree are 0.1 mm. The default of seven would bend the edges of centimetre pixels.
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": "9"} if driver == "GeoJSON" and on_earth else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            str(path),
            shapely.to_wkb(polygons),
            list(fields.values()),
            list(fields),
            layer="classes",
            driver=driver,
            geometry_type="Polygon",
            crs=place.crs.to_wkt() if place.crs else None,
            layer_options=options,
            append=append,
        )
