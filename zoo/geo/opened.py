"""Rasters that a Python caller already holds: an open rasterio dataset, or a rioxarray array."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from rasterio.io import DatasetReaderBase, MemoryFile

from zoo.geo.gdal import Dataset, display_name, guarded_read, image_path, open_dataset
from zoo.utils.errors import ZooError, first_line
from zoo.utils.files import PathLike


@dataclass(eq=False)
class OpenRaster(AbstractContextManager):
    """An open dataset that goes wherever a raster's path does. Closing it leaves the dataset open, for its owner."""

    dataset: Dataset
    name: str
    sources: Sequence[PathLike]  # the files that its pixels come from, which no output may replace
    resolution: float | None = None  # metres per pixel, if the user gave them

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self.dataset, attribute)

    def __str__(self) -> str:
        return self.name

    def close(self, *_: object) -> None: ...

    __exit__ = close


Raster = PathLike | OpenRaster


def raster_name(raster: object) -> str:
    """Return a raster's name for messages and output files."""
    return display_name(image_path(raster)) if isinstance(raster, str | os.PathLike) else str(raster)


def as_raster(image: Any) -> Any:
    """Wrap a rasterio dataset or a rioxarray array as an `OpenRaster`. Return anything else as it is."""
    if isinstance(image, DatasetReaderBase):
        name = raster_name(image.name)
        if image.closed:
            raise ZooError(f"{name}: is closed. Use it inside its `with` block, or give its path.")
        return OpenRaster(image, name, getattr(image, "src_dataset", image).files)  # a WarpedVRT lists no files
    if type(image).__module__.startswith("xarray."):
        return _open_xarray(image)
    return image


def _open_xarray(array: Any) -> OpenRaster:
    """Open the GeoTIFF that rioxarray writes of an array, in memory."""
    name = "The xarray array"
    if not hasattr(array, "rio"):
        raise ZooError(f"{name}: needs rioxarray for its georeferencing. Import that first, or give its .values.")
    from rioxarray.exceptions import RioXarrayError

    sources = [array.encoding["source"]] if "source" in array.encoding else []
    try:
        spatial = [array.rio.y_dim, array.rio.x_dim]
        single = [dim for dim, size in array.sizes.items() if size == 1 and dim not in ("band", *spatial)]
        with guarded_read(name), MemoryFile() as file:  # GDAL keeps the bytes while a dataset has them open
            _name_bands(array.squeeze(single)).transpose(..., *spatial).rio.to_raster(file.name)
            return OpenRaster(open_dataset(file.name), name, sources)
    except RioXarrayError as error:
        raise ZooError(f"{name}: is no image ({first_line(error)}). Give one of band, y and x.") from error


def _name_bands(array: Any) -> Any:
    """Name the bands by their coordinate. xarray leaves `long_name` as it was when bands are selected or reordered."""
    bands = array.coords["band"].values.ravel().tolist() if "band" in array.coords else []
    names = array.attrs.get("long_name")
    if "CLASS_0" in array.attrs:  # a map of ours, whose class names rioxarray would move off its band
        return array.assign_attrs(band_tags=[{key: name for key, name in array.attrs.items() if "CLASS_" in key}])
    if bands and isinstance(bands[0], str):
        return array.assign_attrs(long_name=bands)
    if bands and isinstance(names, tuple | list) and set(bands) <= set(range(1, len(names) + 1)):
        return array.assign_attrs(long_name=[names[band - 1] for band in bands])
    return array
