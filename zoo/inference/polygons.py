"""A class map as polygons."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from rasterio import features

from zoo.core.info import NODATA
from zoo.data.georeference import Georeference
from zoo.data.rasters import open_dataset

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON"}


def write_polygons(path: Path, class_map: Path, classes: Sequence[str], place: Georeference) -> None:
    """Write each 4-connected region of the map as a polygon with the fields `class` and `value`.

    A GeoPackage is in the scene's coordinate system; GeoJSON is in longitude and latitude, as its standard
    demands. With no georeferencing, both are in pixels.
    """
    with open_dataset(class_map.absolute()) as dataset:
        regions = [
            (shapely.geometry.shape(outline), int(value))
            for outline, value in features.shapes(rasterio.band(dataset, 1))
            if value != NODATA
        ]
    polygons = np.array([polygon for polygon, _ in regions], dtype=object)
    if "gcps" in place.profile:  # such a map is traced in pixels
        polygons = shapely.transform(polygons, place.to_map)
    values = np.array([value for _, value in regions], np.int32)
    write_layer(path, polygons, {"class": np.array(classes, dtype=object)[values], "value": values}, place)


def write_layer(path: Path, polygons: np.ndarray, fields: dict[str, np.ndarray], place: Georeference) -> None:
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
        )
