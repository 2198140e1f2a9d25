"""Reading a finished class map, ours or another program's, by class name."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.analysis.ground import GroundScale
from zoo.data.labels.classes import read_raster_legend
from zoo.data.labels.layers import as_layer
from zoo.geo.gdal import Dataset, guarded_read, image_path
from zoo.geo.georeference import Georeference
from zoo.geo.opened import OpenRaster, Raster, as_raster, raster_name
from zoo.geo.rasters import area_mask, iter_windows, limit_gdal_cache, open_raster, window_box
from zoo.inference.prediction import Prediction
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, default_color
from zoo.utils.names import name_key
from zoo.utils.progress import progress

WINDOW_SIZE = 1024
MAX_READ_PIXELS = 4096**2

ClassNames = Sequence[str] | Mapping[int, str]
"""The names of a map's values: from 0 up, or by value. A value with no name is no data, and a named one never is."""


def as_map(source: Any) -> Any:
    """Convert a path, a `Prediction`, a rasterio dataset or a rioxarray array to a `Raster`. All else stays."""
    if isinstance(source, str | os.PathLike):
        return image_path(source)
    return source.as_raster() if isinstance(source, Prediction) else as_raster(source)


def as_map_or_layer(source: Any, name: str) -> Any:
    """Convert a source as `as_map` does, or else as `as_layer` does."""
    if isinstance(source, np.ndarray):
        raise ZooError("Got an array as a class map, which has no class names. Give its Prediction, or a path.")
    source = as_map(source)
    return source if isinstance(source, OpenRaster) else as_layer(source, name)


@contextmanager
def open_map(source: Any, classes: ClassNames | None = None, resolution: float | None = None) -> Iterator["ClassMap"]:
    """Open a class map: a path, or what `as_map` takes. `classes` and `resolution`, in metres, override its own."""
    raster = as_map(source)
    if isinstance(raster, OpenRaster):
        resolution = resolution or raster.resolution
    elif not isinstance(raster, Path):
        raise ZooError(f"{raster}: is no class map. Give a Prediction, or the path of a raster.")
    with limit_gdal_cache(), open_raster(raster) as dataset:
        yield ClassMap(dataset, raster, classes, resolution)


def is_class_map(image: object) -> bool:
    """Return whether this is a raster that names its classes, as our maps do."""
    if not isinstance(image, str | os.PathLike | OpenRaster):
        return False
    try:
        with open_raster(image) as dataset:
            return dataset.count <= 2 and bool(read_raster_legend(dataset, Path(raster_name(image))))
    except ZooError:  # it is reported when the file is opened as imagery
        return False


class ClassMap:
    """One band of class values. Values that share a name are one class.

    Attributes:
        classes: The names that were given, or those in the file, or else `class_<value>` for each value that it holds.
        colors: One `#rrggbb` for each class.
        names: The class name of each value.
        is_nameless: Whether the names are made from the values.
    """

    def __init__(self, dataset: Dataset, path: Raster, classes: ClassNames | None, resolution: float | None) -> None:
        self._dataset = dataset
        self.path = path
        self.name = raster_name(path)
        self.shape: tuple[int, int] = dataset.shape
        self.nodata: float | None = dataset.nodata
        if dataset.count > 2 or dataset.dtypes[0].startswith("complex"):
            raise ZooError(
                f"{self.name}: has {dataset.count} bands of {dataset.dtypes[0]}, so it is no class map. Give one band "
                "of class values, as `zoo predict` writes."
            )
        self.georeference = Georeference.from_dataset(dataset)
        self.ground = GroundScale(self.georeference, self.shape, resolution)

        legend = read_raster_legend(dataset, Path(self.name))
        given = dict(classes) if isinstance(classes, Mapping) else dict(enumerate(classes or []))
        self._ignores_unnamed = bool(given)
        self._uses_mask = self.nodata not in given
        names = given or {label.value: label.name for label in legend if label.value is not None}
        self.is_nameless = not names
        if self.is_nameless:
            names = {value: f"class_{value}" for value in self._unique_values()}

        first_spellings: dict[str, str] = {}
        for name in names.values():
            first_spellings.setdefault(name_key(name), name)
        self.classes = list(first_spellings.values())
        self.names: dict[int, str] = {value: first_spellings[name_key(name)] for value, name in names.items()}
        if len(self.classes) > NODATA:
            raise ZooError(f"{self.name}: has {len(self.classes)} classes, and the limit is {NODATA}. Merge some.")
        legend_colors = {label.name: label.display for label in legend}
        self.colors = [legend_colors.get(name) or default_color(index) for index, name in enumerate(self.classes)]
        self._sorted_values = np.array(sorted(self.names))
        self._class_indices = np.array([self.classes.index(self.names[v]) for v in self._sorted_values], np.uint8)

    def blocks(self, description: str) -> Iterable[Window]:
        """Return windows that tile the map, with a progress bar."""
        return progress(list(iter_windows(*self.shape, WINDOW_SIZE)), desc=description, unit="window")

    def read(self, window: Window, area: shapely.Geometry | None = None) -> np.ndarray:
        """Return uint8 h×w indices into `classes`, with 255 for no data and outside an `area` in (column, row)."""
        if not self.classes or (area and not area.intersects(window_box(window))):
            return np.full((window.height, window.width), NODATA, np.uint8)
        values, valid = self._read_values(window)
        if area:
            valid &= area_mask(area, window)
        # For 8 bits, a lookup table is several times faster.
        positions = self._search(np.arange(256))[values] if values.dtype == np.uint8 else self._search(values)
        is_named = self._sorted_values[positions] == values
        if not self._ignores_unnamed:
            unnamed = values[valid & ~is_named & (values != NODATA)]
            if unnamed.size:
                raise ZooError(f"{self.name}: holds the value {unnamed[0]}, and has no name for it. Give --classes.")
        return np.where(valid & is_named, self._class_indices[positions], np.uint8(NODATA))

    def read_points(self, points: np.ndarray, lookup: np.ndarray | None = None) -> np.ndarray:
        """Return the uint8 class indices at N×2 (column, row) points, with 255 beyond the map.

        Args:
            lookup: 256 values that replace the indices on the map, that of no data included.
        """
        classes = np.full(len(points), NODATA, np.uint8)
        is_on_map = ((points >= 0) & (points < self.shape[::-1])).all(axis=1)
        if not is_on_map.any():
            return classes
        pixels = points[is_on_map].astype(int)
        start = pixels.min(axis=0)
        size = pixels.max(axis=0) + 1 - start
        if size.prod() > MAX_READ_PIXELS:
            axis = size.argmax()
            in_first_half = points[:, axis] < start[axis] + size[axis] // 2
            for half in (in_first_half, ~in_first_half):
                classes[half] = self.read_points(points[half], lookup)
            return classes
        columns, rows = (pixels - start).T
        indices = self.read(Window(*start.tolist(), *size.tolist()))[rows, columns]
        classes[is_on_map] = indices if lookup is None else lookup[indices]
        return classes

    def class_areas(self) -> np.ndarray:
        """Return 256 areas: one for each class, and that of no data at index 255."""
        areas = np.zeros(NODATA + 1)
        for window in self.blocks("Measuring"):
            pixel_areas = self.ground.pixel_areas(window)
            areas += np.bincount(self.read(window).ravel(), pixel_areas.ravel(), minlength=len(areas))
        return areas

    def block_counts(self) -> np.ndarray:
        """Return the number of pixels of each class, in a row for each of the `blocks`."""
        counts = [np.bincount(self.read(window).ravel(), minlength=NODATA) for window in self.blocks("Counting")]
        return np.array([row[: len(self.classes)] for row in counts])

    def _search(self, values: np.ndarray) -> np.ndarray:
        """Return each value's position among the named ones. That of an unnamed value is arbitrary."""
        return np.searchsorted(self._sorted_values, values).clip(max=len(self._sorted_values) - 1)

    def _read_values(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        with guarded_read(self.name):
            masked = self._dataset.read(1, window=window, masked=self._uses_mask)
        values = np.asarray(masked)
        return values, ~np.ma.getmaskarray(masked) & np.isfinite(values)

    def _unique_values(self) -> list[int]:
        unique = np.empty(0)
        for window in self.blocks("Finding the classes"):
            values, valid = self._read_values(window)
            unique = np.union1d(unique, np.unique(values[valid]))
            if len(unique) > NODATA or (unique % 1).any():
                raise ZooError(
                    f"{self.name}: holds fractions or over {NODATA} values, so it is no class map. Give a map of "
                    "class values, as `zoo predict` writes."
                )
        return [int(value) for value in unique]
