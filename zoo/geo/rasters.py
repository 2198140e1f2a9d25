"""Opening files, URLs and arrays as rasterio datasets, and window arithmetic. A `shape` is (height, width)."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from PIL import Image, ImageOps
from rasterio import Env
from rasterio.enums import ColorInterp
from rasterio.features import geometry_mask
from rasterio.windows import Window

from zoo.geo.gdal import Dataset, container_file, display_name, gdal_address, guarded_read, image_path, open_dataset
from zoo.geo.opened import OpenRaster, Raster
from zoo.geo.stacks import check_netcdf_complete, find_product, open_container
from zoo.utils.errors import ZooError

RASTER_SUFFIXES = frozenset({".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".img", ".bmp", ".webp", ".gif"})
MAX_PIXELS = 500_000**2
MAX_SIDE = 4_000_000
MAX_BLOCK_PIXELS = 2**30
GDAL_CACHE_BYTES = 128 * 2**20


def open_raster(image: Raster) -> Dataset:
    """Open a file, a URL or a product of band files for reading. A JPEG is oriented as a viewer would show it."""
    if isinstance(image, OpenRaster):
        return image
    path = image_path(image)
    name = display_name(path)
    address = gdal_address(path)
    with guarded_read(name):
        dataset = open_dataset(address) if address else _open_local(path)
        if dataset.driver == "netCDF":
            file = container_file(address) if address else path
            if file:
                check_netcdf_complete(file)
        if not dataset.count:
            with dataset as container:
                dataset = open_container(container, name)
        _check_size(dataset, name)
        if not address and _needs_pillow(dataset):
            dataset.close()
            return _open_with_pillow(path)
    return dataset


def _open_local(path: Path) -> Dataset:
    product = find_product(path)
    if product:
        return product.open(str(path))
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "no such file"
        raise ZooError(f"{path}: {problem}. Give the path of an image.")
    # An absolute path keeps rasterio from reading a name such as `s3:1.tif` as a URL.
    return open_dataset(path.absolute())


def _check_size(dataset: Dataset, name: str) -> None:
    height, width = dataset.shape
    block_height, block_width = dataset.block_shapes[0]
    if height * width > MAX_PIXELS or max(height, width) > MAX_SIDE:
        dataset.close()
        raise ZooError(
            f"{name}: claims {width:,}×{height:,} pixels, and the limit is {math.isqrt(MAX_PIXELS):,}² in all and "
            f"{MAX_SIDE:,} a side. Its header may be damaged. If not, cut it into parts."
        )
    if block_height * block_width > MAX_BLOCK_PIXELS:
        dataset.close()
        raise ZooError(
            f"{name}: claims blocks of {block_width:,}×{block_height:,} pixels, too large to decode. "
            "Its header may be damaged. If not, export it in tiles."
        )


def _needs_pillow(dataset: Dataset) -> bool:
    """Return whether this is a rotated or CMYK JPEG, which GDAL does not read as a viewer does."""
    # A GIS applies a world file to the pixels as they are stored, whatever the EXIF says.
    if dataset.driver != "JPEG" or not dataset.transform.is_identity:
        return False
    is_rotated = dataset.tags().get("EXIF_Orientation", "1") != "1"
    color_space = dataset.tags(ns="IMAGE_STRUCTURE").get("SOURCE_COLOR_SPACE")
    return is_rotated or color_space in ("CMYK", "YCbCrK")


def _open_with_pillow(path: Path) -> Dataset:
    try:
        with Image.open(path) as picture:
            upright = ImageOps.exif_transpose(picture).convert("RGB")
    except Image.DecompressionBombError:
        raise ZooError(f"{path}: is too large to turn or convert in memory. Save it as an upright RGB TIFF.") from None
    return open_array(np.asarray(upright))


def open_array(array: np.ndarray, **profile: Any) -> Dataset:
    """Copy an H×W or H×W×C array to a dataset in memory. A masked array's mask becomes the dataset's."""
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise ZooError(f"Got a {array.dtype} array of shape {array.shape}. Give real numbers as H×W×C or H×W.")
    bands = np.atleast_3d(array).transpose(2, 0, 1)
    if array.dtype.kind == "b" or array.dtype == np.float16:
        bands = bands.astype(np.float32)
    count, height, width = bands.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    # With no transform this driver counts y upwards, unlike any other picture with no georeferencing.
    profile.setdefault("transform", Affine.identity())
    dataset = open_dataset("array", "w+", driver="MEM", **profile)
    dataset.write(np.ma.getdata(bands))
    if np.ma.is_masked(bands):
        dataset.write_mask(~np.ma.getmaskarray(bands).any(axis=0))
    return dataset


def limit_gdal_cache() -> Env:
    """Return a context that limits GDAL's block cache, which otherwise grows to 5% of the machine's memory."""
    return Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES)


def read_palette(dataset: Dataset) -> np.ndarray | None:
    """Return a palette image's colour table as uint8 N×4 RGBA, or None for any other image."""
    if dataset.colorinterp[0] != ColorInterp.palette:
        return None
    table = np.zeros((np.iinfo(dataset.dtypes[0]).max + 1, 4), np.uint8)
    for value, color in dataset.colormap(1).items():
        table[value] = color
    return table


def block_shape(dataset: Dataset) -> tuple[int, int]:
    """Return the shape of the smallest block that can be decoded: a tile, a strip of rows, or the whole picture."""
    if dataset.driver in ("PNG", "JPEG", "WEBP", "GIF"):
        return dataset.shape
    return dataset.block_shapes[0]


def resample(
    pixels: np.ndarray, shape: tuple[int, int], box: tuple[float, float, float, float] | None = None
) -> np.ndarray:
    """Resize float32 C×h×w `pixels`, or their `box` (x0, y0, x1, y1), to `shape`: bicubic, with antialiasing."""
    resized = (Image.fromarray(band).resize(shape[::-1], Image.Resampling.BICUBIC, box) for band in pixels)
    return np.stack([np.asarray(band) for band in resized])


def full_window(shape: tuple[int, int]) -> Window:
    """Return the window that covers a whole raster."""
    return Window(0, 0, shape[1], shape[0])


def iter_windows(height: int, width: int, side: int) -> Iterator[Window]:
    """Yield windows of at most `side` pixels a side that tile a raster row by row."""
    for top in range(0, height, side):
        for left in range(0, width, side):
            yield Window(left, top, min(side, width - left), min(side, height - top))


def sample_windows(height: int, width: int, side: int = 128, max_per_axis: int = 8) -> Iterator[Window]:
    """Yield windows that are spread evenly over a raster. A small raster is covered whole."""

    def intervals(length: int) -> list[tuple[int, int]]:
        if length <= side * max_per_axis:
            return [(0, length)]
        starts = map(math.floor, np.linspace(0, length - side, max_per_axis))
        return [(start, start + side) for start in starts]

    for rows in intervals(height):
        for columns in intervals(width):
            yield Window.from_slices(rows, columns)


def pad_window(window: Window, margin: int, shape: tuple[int, int]) -> Window:
    """Return a window with a margin on all sides, clipped to a raster of this shape."""
    (top, bottom), (left, right) = window.toranges()
    rows = max(top - margin, 0), min(bottom + margin, shape[0])
    columns = max(left - margin, 0), min(right + margin, shape[1])
    return Window.from_slices(rows, columns)


def relative_window(window: Window, outer: Window) -> Window:
    """Return a window with its offsets counted from the corner of `outer`."""
    return Window(window.col_off - outer.col_off, window.row_off - outer.row_off, window.width, window.height)


def absolute_window(window: Window, outer: Window) -> Window:
    """Return a window of `outer` as a window of the whole raster. This undoes `relative_window`."""
    return Window(window.col_off + outer.col_off, window.row_off + outer.row_off, window.width, window.height)


def window_slices(window: Window, outer: Window) -> tuple[slice, slice]:
    """Return the row and column slices that select `window` from an array that was read from `outer`."""
    return relative_window(window, outer).toslices()


def bounding_window(points: np.ndarray, margin: int, shape: tuple[int, int]) -> Window | None:
    """Return the window around N×2 (column, row) points and a margin, clipped to a raster. None if it is empty."""
    size = shape[::-1]
    left, top = (np.floor(points.min(axis=0)) - margin).clip(0, size).tolist()
    right, bottom = (np.ceil(points.max(axis=0)) + margin).clip(0, size).tolist()
    if left < right and top < bottom:
        return Window(int(left), int(top), int(right - left), int(bottom - top))
    return None


def window_box(window: Window, margin: float = 0) -> shapely.Polygon:
    """Return a window and a margin as a rectangle in (column, row)."""
    left, top, width, height = window.flatten()
    return shapely.box(left - margin, top - margin, left + width + margin, top + height + margin)


def area_mask(area: shapely.Geometry, window: Window) -> np.ndarray:
    """Return the bool h×w mask of a window's pixels whose centres lie in an area, which is in (column, row)."""
    transform = Affine.translation(window.col_off, window.row_off)
    return geometry_mask([area], (window.height, window.width), transform, invert=True)
