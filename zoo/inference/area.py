"""The polygons to which `--area` limits a map."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from zoo.core.errors import ZooError
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.rasters import whole_window, window_box
from zoo.data.labels.formats import file_version
from zoo.data.vectors.reading import polygons_of, read_table, to_pixels


def area_in_pixels(path: Path, layer: str | None, place: Georeference, shape: tuple[int, int]) -> shapely.Geometry:
    """What the file's polygons cover of a raster of this height and width, in its (column, row). It may be empty."""
    polygons, crs = _read_area(path, layer, path.is_file() and file_version(path))
    placed = polygons_of(to_pixels(polygons, crs, place, shape))
    whole = window_box(whole_window(shape))
    on_raster = shapely.intersection(placed[shapely.intersects(placed, whole)], whole)
    return shapely.union_all(polygons_of(on_raster))


def no_overlap(path: Path, images: object) -> ZooError:
    return ZooError(f"{path}: covers nothing of {images}. Check both files' CRS, and that the image is georeferenced.")


@lru_cache(maxsize=1)  # one area may serve thousands of images
def _read_area(path: Path, layer: str | None, version: object) -> tuple[np.ndarray, CRS | None]:
    table = read_table(path, layer)
    polygons = polygons_of(table.shapes)
    if shapely.is_empty(polygons).all():
        raise ZooError(f"{path}: holds no polygons. Draw the area as polygons, or buffer its lines and points.")
    return polygons, table.crs
