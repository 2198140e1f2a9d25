"""Imagery as a model takes it: the right bands, scaled to 0..1, with a mask of the valid pixels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import shapely
from rasterio.enums import MaskFlags, Resampling
from rasterio.windows import Window

from zoo.geo.bands import find_alpha_band, name_bands, select_bands
from zoo.geo.gdal import guarded_read
from zoo.geo.georeference import Georeference
from zoo.geo.nodata import Nodata, NodataDetector, find_collars
from zoo.geo.opened import Raster, raster_name
from zoo.geo.rasters import (
    absolute_window,
    area_mask,
    block_shape,
    full_window,
    iter_windows,
    open_array,
    open_raster,
    read_palette,
    relative_window,
    sample_windows,
    window_box,
)
from zoo.geo.scaling import cloud_free_values, convert_ranges, estimate_ranges
from zoo.geo.sensors import COMMON_NAME_TAG, SENTINEL_2
from zoo.utils.errors import ZooError
from zoo.utils.info import DEFAULT_SCALE_OFFSET, MAX_BANDS, RGB, ScaleOffsets, ValueRanges
from zoo.utils.progress import progress

ImageryT = TypeVar("ImageryT", bound="Imagery")

MAX_AVERAGED_STEP = 8
SAMPLED_PIXELS_PER_WINDOW = 2**18
# Logits are interpolated, so a pixel's class depends a little on windows that end this many pixels short of it.
INTERPOLATION_MARGIN = 8


class Imagery(ABC):
    """Base class of a file, a mosaic or a clipped part of either, read by window. Use it as a context manager."""

    name: str
    shape: tuple[int, int]
    georeference: Georeference
    band_names: list[str]

    @abstractmethod
    def read(self, window: Window, step: int = 1, average: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 C×h×w pixels in 0..1, and the bool h×w mask of the valid ones. The others are 0.

        Args:
            step: Downsample by this factor, rounding the sides up.
            average: Average the pixels however large the step, though picking the nearest would be much faster.
        """

    @abstractmethod
    def valid(self, window: Window) -> np.ndarray:
        """Return the bool h×w mask of the pixels to map."""

    @abstractmethod
    def close(self) -> None: ...

    def _empty(self, window: Window, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what `read` does for a window with no data."""
        shape = _downsampled_shape(window, step)
        return np.zeros((len(self.band_names), *shape), np.float32), np.zeros(shape, bool)

    def __enter__(self: ImageryT) -> ImageryT:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Scene(Imagery):
    """One open image.

    Args:
        image: Whatever `open_raster` opens, or an H×W×C or H×W array.
        wanted: The names of the bands to read; None for all.
        bands: Their numbers in the file, counted from 1. By default they are found by name.
        value_range: The stored values that map to 0 and 1: one pair, or one for each band. By default it is 0..255
            for 8 bits, and else estimated.
        range_tags: The scale and offset of each band of the files that `value_range` is meant for. If this file's
            differ, the range is converted.
        nodata: What counts as no data. None, as for datasets, is "tagged" for an 8-bit picture with no georeferencing,
            whose black and white were labelled as they are, and "auto" for any other file.
        region: Take this window of the file for the whole image, and read nothing else of it.

    Attributes:
        dtypes: The type of each band that is read. `dtype` is one that holds them all.
        scale_offset: Each band's tags, which turn its stored values into reflectance or another measure.
        guessed_names: Whether the file does not say which bands are red, green and blue.
        may_have_offset: Whether these are Sentinel-2 band files with no metadata to tell if 1,000 was added.
    """

    def __init__(
        self,
        image: Raster | np.ndarray,
        wanted: Sequence[str] | None = RGB,
        bands: Sequence[int] | None = None,
        value_range: tuple[float, float] | ValueRanges | None = None,
        *,
        range_tags: ScaleOffsets | None = None,
        nodata: Nodata | None = "tagged",
        region: Window | None = None,
    ) -> None:
        if isinstance(image, np.ndarray):
            self.name = f"The {'×'.join(map(str, image.shape))} array"
            if _has_bands_first(image, len(wanted or RGB)):
                raise ZooError(f"{self.name} seems to have its bands first. Give it as H×W×C: .transpose(1, 2, 0).")
            self._dataset = open_array(image)
        else:
            self.name = raster_name(image)
            self._dataset = open_raster(image)
        try:
            with guarded_read(self.name):
                self._check_is_imagery()
                self._init_grid(region)
                self._init_bands(wanted, bands)
                self._init_nodata(nodata)
            self.value_range = self._parse_range(value_range, range_tags) if value_range else self.estimate_range()
        except BaseException:
            self._dataset.close()
            raise
        self.is_range_given = bool(value_range and not range_tags)
        self.is_range_estimated = not value_range and self.dtype != "uint8"

    def _check_is_imagery(self) -> None:
        dataset = self._dataset
        if any("complex" in dtype for dtype in dataset.dtypes):
            raise ZooError(
                f"{self.name}: holds complex values, as single-look SAR does. Convert it to amplitude or decibels."
            )
        if "CLASS_0" in dataset.tags(1):
            raise ZooError(f"{self.name}: is a class map, not imagery. Leave it out, or give the image that it shows.")
        if dataset.count > MAX_BANDS:
            raise ZooError(f"{self.name}: has {dataset.count} bands, and the limit is {MAX_BANDS}. Select fewer.")

    def _init_grid(self, region: Window | None) -> None:
        dataset = self._dataset
        self.georeference = Georeference.from_dataset(dataset)
        self.block_shape = block_shape(dataset)
        self.has_overviews = bool(dataset.overviews(1))
        self.restrict(full_window(dataset.shape))
        if region and region != self._region:
            self.restrict(region)
            self.georeference = self.georeference.for_window(region)

    def _init_bands(self, wanted: Sequence[str] | None, numbers: Sequence[int] | None) -> None:
        dataset = self._dataset
        self._palette = read_palette(dataset)
        if self._palette is not None:
            self._alpha = None
            self.band_names = list(wanted or RGB)
            self.guessed_names = False
            with open_array(self._palette[None, :1, :3]) as rgb_pixel:
                self.bands = select_bands(rgb_pixel, self.band_names, numbers, None, self.name)
            self.dtypes = ["uint8"] * len(self.bands)
        else:
            alpha = find_alpha_band(dataset)
            own_names, self.guessed_names = name_bands(dataset, alpha)
            self.band_names = list(wanted or own_names)
            if not numbers:
                numbers = None if wanted else [number for number in dataset.indexes if number != alpha]
            self.bands = select_bands(dataset, self.band_names, numbers, alpha, self.name)
            self._alpha = None if alpha in self.bands else alpha
            self.dtypes = [dataset.dtypes[number - 1] for number in self.bands]
        self.dtype: str = np.result_type(*set(self.dtypes)).name
        self.scale_offset = [self._read_scale_offset(number) for number in self.bands]
        is_sentinel_2 = COMMON_NAME_TAG in dataset.tags(1) and dataset.descriptions[0] in SENTINEL_2
        self.may_have_offset = is_sentinel_2 and self.dtype == "uint16" and DEFAULT_SCALE_OFFSET in self.scale_offset

    def _read_scale_offset(self, number: int) -> tuple[float, float]:
        if self.dtype == "uint8":
            return DEFAULT_SCALE_OFFSET
        scale = self._dataset.scales[number - 1]
        offset = self._dataset.offsets[number - 1]
        if scale < 0:
            raise ZooError(f"{self.name}: band {number} has a negative scale. Apply it with gdal_translate -unscale.")
        if scale == 0 or not math.isfinite(scale + offset):  # what some programs write for none
            return DEFAULT_SCALE_OFFSET
        return float(f"{scale:.7g}"), float(f"{offset:.7g}")  # some formats keep them as float32

    def _init_nodata(self, nodata: Nodata | None) -> None:
        dataset = self._dataset
        is_georeferenced = not self.georeference.transform.is_identity
        if nodata is None:
            nodata = "auto" if is_georeferenced or self.dtype != "uint8" else "tagged"
        if not isinstance(nodata, str):
            values: list[float | None] = [nodata] * len(self.bands)
        elif nodata == "none" or self._palette is not None:
            values = [None] * len(self.bands)
        else:
            values = [dataset.nodatavals[number - 1] for number in self.bands]
        self.nodata = NodataDetector(values, detect_fill=nodata == "auto")
        flags = dataset.mask_flag_enums[0]
        self._has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags

        # Many programs save an alpha band, or a tag, that marks nothing. Such a file may have a collar too.
        self._collar_region = self._region  # a later `restrict` does not move the collars
        if nodata == "auto":
            compression = dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", dataset.driver)
            is_lossy = self.dtype == "uint8" and (dataset.driver == "JPEG" or compression.endswith(("JPEG", "WEBP")))
            collars = find_collars(self._read_for_collars, self.shape, self.block_shape[1], is_lossy, is_georeferenced)
            self.nodata.set_collars(collars)
        is_masked = self._has_mask or bool(self._alpha) or self._palette is not None
        self._may_lack_data = is_masked or self.nodata.may_find_nodata(self.dtypes)

    def _parse_range(self, value_range: tuple[float, float] | ValueRanges, tags: ScaleOffsets | None) -> ValueRanges:
        """Validate a given range, repeat it for each band, and convert it from `tags` to this file's."""
        pairs = np.reshape(value_range, (-1, 2))
        is_increasing = np.isfinite(pairs).all() and (np.diff(pairs) > 0).all()
        if len(pairs) not in (1, len(self.bands)) or not is_increasing:
            raise ZooError(
                f"{self.name}: cannot be scaled by the range {value_range}. "
                "Give a low, then a high: once, or for each band."
            )
        ranges = [(low, high) for low, high in np.broadcast_to(pairs, (len(self.bands), 2)).tolist()]
        if not tags:
            return ranges
        if len(tags) != len(ranges):
            raise ZooError(f"{self.name}: has {len(ranges)} bands to read. Give one scale_offset for each.")
        return convert_ranges(ranges, tags, self.scale_offset, self.estimate_range)

    def estimate_range(self) -> ValueRanges:
        """Return each band's range as the scene's own values suggest it, whatever `value_range` is."""
        if self.dtype != "uint8":
            return estimate_ranges(self.sample(), self.band_names, self.scale_offset, self.dtypes)
        bits = 8
        if self._palette is None:
            bits = int(self._dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8))
        return [(0.0, 2.0**bits - 1)] * len(self.bands)

    def sample(self, with_clouds: bool = False) -> np.ndarray:
        """Return C×N stored values of valid pixels from all over the scene."""
        # A sparse sample can miss a narrow strip of data, so denser ones follow until one finds some.
        patches = (
            self._read_patches(sample_windows(*self.shape))
            or self._read_patches(sample_windows(*self.shape, max_per_axis=32))
            or self._read_patches(iter_windows(*self.shape, 1024))
        )
        if not patches:
            return np.empty((len(self.bands), 0), self.dtype)
        if with_clouds:
            return np.concatenate([values[:, valid] for values, valid in patches], axis=1)
        return cloud_free_values(patches, self.band_names, self.scale_offset, self.dtypes)

    def _read_patches(self, candidates: Iterable[Window]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Read the stored values and the valid mask of each window that has data. Large ones are thinned."""
        patches = []
        for window in progress(list(candidates), desc=f"{Path(self.name).name}: looking for data", unit="window"):
            values, valid = self._read_stored(window)
            count = np.count_nonzero(valid)
            if count:
                step = max(count // SAMPLED_PIXELS_PER_WINDOW, 1)
                patches.append((values[..., ::step].copy(), valid[:, ::step].copy()))
        return patches

    def restrict(self, region: Window) -> None:
        """Limit the scene to this region of the file. `georeference` does not change."""
        self._region = region
        self.shape = (region.height, region.width)

    def file_window(self, window: Window | None) -> Window:
        """Convert a window of the scene, or with None all of it, to a window of its file."""
        return self._region if window is None else absolute_window(window, self._region)

    def read(self, window: Window | None = None, step: int = 1, average: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Read as `Imagery.read` does; with no window, the whole scene. A `step` uses the file's overviews, if any."""
        is_averaged = step > 1 and (average or step <= MAX_AVERAGED_STEP)
        values, valid = self._read_stored(window, step, Resampling.average if is_averaged else Resampling.nearest)
        if not valid.any():
            return np.zeros(values.shape, np.float32), valid
        low, high = np.array(self.value_range, np.float32).T[..., None, None]
        is_in_range = values.dtype == np.uint8 and low.max() <= 0 and high.min() >= 255
        if not is_in_range:
            values = values.clip(low, high)
        pixels = values.astype(np.float32, copy=False)
        pixels -= low
        pixels /= high - low
        if not valid.all():
            pixels[:, ~valid] = 0
        return pixels, valid

    def valid(self, window: Window) -> np.ndarray:
        """Return the same mask as `read`. Most files need not be read for it."""
        if self._may_lack_data:
            return self._read_stored(window)[1]
        return np.ones((window.height, window.width), bool)

    def _read_stored(
        self, window: Window | None, step: int = 1, resampling: Resampling = Resampling.nearest
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the C×h×w stored values in a window of the scene, and their bool h×w valid mask."""
        window = self.file_window(window)
        shape = _downsampled_shape(window, step)
        with guarded_read(self.name):
            values, valid = self._read_file(window=window, out_shape=shape, resampling=resampling)
            for collar in self.nodata.collars:
                valid &= ~collar.mask(relative_window(window, self._collar_region), values)
        return values, valid

    def _read_for_collars(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        return self._read_file(window=absolute_window(window, self._collar_region))

    def _read_file(self, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return C×h×w stored values, and their valid mask apart from collars. `options` go to rasterio's `read`."""
        dataset = self._dataset
        if self._palette is not None:
            indices = dataset.read(1, **options | {"resampling": Resampling.nearest})
            rgba = self._palette[indices].transpose(2, 0, 1)
            values = rgba[np.subtract(self.bands, 1)]
            valid = (rgba[3] > 0) & self.nodata.valid_mask(list(values))
        elif len(set(self.dtypes)) > 1:
            bands = [dataset.read(number, **options) for number in self.bands]
            values = np.stack(bands)
            valid = self.nodata.valid_mask(bands)
        else:
            values = dataset.read(self.bands, **options)
            valid = self.nodata.valid_mask(list(values))
        if self._alpha:
            valid &= dataset.read(self._alpha, **options) > 0
        if self._has_mask:
            valid &= dataset.read_masks(1, **options) > 0
        return values, valid

    def close(self) -> None:
        self._dataset.close()


class ClippedImagery(Imagery):
    """Imagery of which only the pixels in an area are `valid`. `read` still gives their surroundings, as context.

    Args:
        area: A polygon or several, in the (column, row) of `imagery`.
    """

    def __init__(self, imagery: Imagery, area: shapely.Geometry) -> None:
        self._imagery = imagery
        self._area = area
        self.name = imagery.name
        self.shape = imagery.shape
        self.georeference = imagery.georeference
        self.band_names = imagery.band_names
        shapely.prepare(area)

    def read(self, window: Window, step: int = 1, average: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if not self._area.intersects(window_box(window, INTERPOLATION_MARGIN)):
            return self._empty(window, step)
        return self._imagery.read(window, step, average)

    def valid(self, window: Window) -> np.ndarray:
        box = window_box(window)
        if self._area.contains(box):
            return self._imagery.valid(window)
        if not self._area.intersects(box):
            return np.zeros((window.height, window.width), bool)
        nearby = self._area.intersection(window_box(window, 1))
        return area_mask(nearby, window) & self._imagery.valid(window)

    def close(self) -> None:
        self._imagery.close()


def _downsampled_shape(window: Window, step: int) -> tuple[int, int]:
    return math.ceil(window.height / step), math.ceil(window.width / step)


def _has_bands_first(array: np.ndarray, band_count: int) -> bool:
    """Return whether an array's last axis is too long to be its bands."""
    if array.ndim != 3:
        return False
    return array.shape[2] > max(band_count, 4) and array.shape[2] >= min(array.shape[:2])
