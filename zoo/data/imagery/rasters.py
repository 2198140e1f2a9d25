"""Opening files and arrays as rasterio datasets, with one clear error for each way in which that fails."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from PIL import Image, ImageOps
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from zoo.core.errors import ZooError, first_line

Dataset = Any
"""A rasterio dataset; rasterio has no type hints."""

SUFFIXES = frozenset({".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".img", ".bmp", ".webp", ".gif"})
_UPRIGHT = 1
_GDAL_CACHE_BYTES = 128 * 2**20
_GDAL_OPTIONS = {
    # By default a truncated JPEG reads as grey, and a truncated PNG as whatever the buffer held.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
}


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn GDAL's failures inside the block into an error that names the file."""
    try:
        with rasterio.Env(**_GDAL_OPTIONS):
            yield
    except (RasterioError, CPLE_BaseError, OSError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise ZooError(
            f"{name}: cannot be read as an image ({first_line(cause)}). If it is one, it is truncated or "
            "damaged: copy or export it again."
        ) from error


def small_gdal_cache() -> rasterio.Env:
    """Limit GDAL's cache of decoded blocks, which otherwise grows to a twentieth of the machine's memory."""
    return rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES)


def open_dataset(path: Path | str, mode: str = "r", **profile: Any) -> Dataset:
    """`rasterio.open`, without the warning for a picture that has no georeferencing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


def open_raster(path: Path) -> Dataset:
    """Open a local raster, turned as a viewer would show it."""
    if not path.is_file():
        raise ZooError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}. Give the path of an image.")
    with reading(path):
        # An absolute path keeps rasterio from reading a name such as `s3:1.tif` as a URL.
        dataset = open_dataset(path.absolute())
        if not dataset.count:
            raise ZooError(f"{path}: holds several images or none. Extract one with gdal_translate.")
        # A GIS lays a world file on the pixels as they are stored, whatever the EXIF says.
        if dataset.driver == "JPEG" and dataset.transform.is_identity:
            orientation = dataset.tags().get("EXIF_Orientation", str(_UPRIGHT))
            color_space = dataset.tags(ns="IMAGE_STRUCTURE").get("SOURCE_COLOR_SPACE")
            if orientation != str(_UPRIGHT) or color_space in ("CMYK", "YCbCrK"):
                dataset.close()
                with Image.open(path) as picture:
                    return open_array(np.asarray(ImageOps.exif_transpose(picture).convert("RGB")))
    return dataset


def open_array(array: np.ndarray) -> Dataset:
    """An H×W or H×W×C array as a dataset in memory."""
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise ZooError(f"Got a {array.dtype} array of shape {array.shape}. Give real numbers as H×W×C or H×W.")
    bands = np.atleast_3d(array).transpose(2, 0, 1)
    if array.dtype.kind == "b" or array.dtype == np.float16:
        bands = bands.astype(np.float32)
    count, height, width = bands.shape
    dataset = open_dataset("array", "w+", driver="MEM", count=count, height=height, width=width, dtype=bands.dtype)
    dataset.write(np.ma.getdata(bands))
    if np.ma.is_masked(bands):
        dataset.write_mask(~np.ma.getmaskarray(bands).any(axis=0))
    return dataset


def palette_of(dataset: Dataset) -> np.ndarray | None:
    """The RGBA colour of each value of a palette image, as uint8 N×4."""
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    table = np.zeros((np.iinfo(dataset.dtypes[0]).max + 1, 4), np.uint8)
    for value, color in dataset.colormap(1).items():
        table[value] = color
    return table


def reading_unit(dataset: Dataset) -> tuple[int, int]:
    """Height and width of the smallest block that can be decoded: a tile, a strip of rows, or the whole picture."""
    return dataset.shape if dataset.driver in ("PNG", "JPEG", "WEBP", "GIF") else dataset.block_shapes[0]


def resample(
    pixels: np.ndarray, shape: tuple[int, int], box: tuple[float, float, float, float] | None = None
) -> np.ndarray:
    """Float32 C×h×w `pixels`, or their `box` (x0, y0, x1, y1), resized to `shape` without aliasing."""
    resized = (Image.fromarray(band).resize(shape[::-1], Image.Resampling.BICUBIC, box) for band in pixels)
    return np.stack([np.asarray(band) for band in resized])


def windows(height: int, width: int, side: int) -> Iterator[Window]:
    """Windows of at most `side` pixels a side that cover a raster row by row."""
    for top in range(0, height, side):
        for left in range(0, width, side):
            yield Window(left, top, min(side, width - left), min(side, height - top))


def sample_windows(height: int, width: int, side: int = 128, most: int = 8) -> Iterator[Window]:
    """Up to `most`² windows spread evenly over a raster; all of it, if it is small."""

    def spans(length: int) -> list[tuple[int, int]]:
        if length <= side * most:
            return [(0, length)]
        return [(math.floor(start), math.floor(start) + side) for start in np.linspace(0, length - side, most)]

    for rows in spans(height):
        for columns in spans(width):
            yield Window.from_slices(rows, columns)


def widen(window: Window, margin: int, shape: tuple[int, int]) -> Window:
    """A window with a margin on all sides, as far as an image of this height and width reaches."""
    ranges = zip(window.toranges(), shape, strict=True)
    return Window.from_slices(*((max(start - margin, 0), min(stop + margin, size)) for (start, stop), size in ranges))


def inside(window: Window, outer: Window) -> tuple[slice, slice]:
    """The rows and columns of `window` in an array of `outer`."""
    return Window(window.col_off - outer.col_off, window.row_off - outer.row_off, *window.flatten()[2:]).toslices()
