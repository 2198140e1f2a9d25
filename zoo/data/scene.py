"""Imagery as a model takes it: the right bands, in 0..1, with no data marked."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.core.info import MAX_BANDS, RGB
from zoo.data.bands import alpha_band, choose_bands
from zoo.data.georeference import Georeference
from zoo.data.rasters import open_array, open_raster, palette_of, reading, sample_windows
from zoo.data.scaling import estimate_range


class Scene:
    """An open image, read by window. Use it as a context manager.

    Args:
        image: A raster file, or an H×W×C or H×W array.
        wanted: The names of the bands to read.
        bands: Their numbers in the file, counted from 1. By default they are found by name.
        value_range: The pixel values that stand for 0 and 1. By default 0..255 for 8 bits, else estimated.
    """

    def __init__(
        self,
        image: PathLike | np.ndarray,
        wanted: Sequence[str] = RGB,
        bands: Sequence[int] | None = None,
        value_range: tuple[float, float] | None = None,
    ) -> None:
        if isinstance(image, np.ndarray):
            self.name = f"The {'×'.join(map(str, image.shape))} array"
            if image.ndim == 3 and image.shape[0] == len(wanted) < image.shape[2] and not bands and image.shape[2] > 16:
                raise ZooError(f"{self.name} seems to have its bands first. Give it as H×W×C.")
            self._dataset = open_array(image)
        else:
            self.name, self._dataset = str(image), open_raster(Path(image))
        try:
            with reading(self.name):
                self._inspect(wanted, bands, value_range)
        except BaseException:
            self._dataset.close()
            raise

    def _inspect(
        self, wanted: Sequence[str], bands: Sequence[int] | None, value_range: tuple[float, float] | None
    ) -> None:
        dataset = self._dataset
        self.dtype: str = dataset.dtypes[0]
        if "complex" in self.dtype:
            raise ZooError(
                f"{self.name}: holds complex values, as single-look SAR does. Convert it to amplitude or decibels."
            )
        if dataset.count > MAX_BANDS:
            raise ZooError(f"{self.name}: has {dataset.count} bands, and the limit is {MAX_BANDS}. Select fewer.")
        self.shape: tuple[int, int] = dataset.shape
        self.georeference = Georeference.of(dataset)
        self._palette = palette_of(dataset)
        if self._palette is not None:
            self._alpha, self.dtype = None, "uint8"
            with open_array(self._palette[None, :1, :3]) as colors:
                self.bands = choose_bands(colors, wanted, bands, None, self.name)
        else:
            alpha = alpha_band(dataset)
            self.bands = choose_bands(dataset, wanted, bands, alpha, self.name)
            self._alpha = None if alpha in self.bands else alpha
        flags = dataset.mask_flag_enums[0]
        self._has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags

        self.value_range = value_range or self._find_range()
        if not -math.inf < self.value_range[0] < self.value_range[1] < math.inf:
            raise ZooError(f"{self.name}: cannot be scaled by the range {value_range}. Give a low, then a high.")

    def _find_range(self) -> tuple[float, float]:
        if self.dtype == "uint8":
            bits = 8 if self._palette is not None else self._dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8)
            return 0.0, 2.0 ** int(bits) - 1
        # A sparse sample can miss a narrow strip of data, so look closer until it holds some.
        for most in (8, 32, max(self.shape)):
            sample = []
            for window in sample_windows(*self.shape, most=most, side=128 if most < max(self.shape) else 1024):
                values, valid = self._read_stored(window)
                sample.append(values[:, valid][:, :: max(valid.sum() // 2**18, 1)].ravel())
            if sum(part.size for part in sample):
                break
        return estimate_range(np.concatenate(sample))

    def read(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Float32 C×h×w pixels in 0..1, with 0 where there is no data, and bool h×w for where there is."""
        with reading(self.name):
            values, valid = self._read_stored(window)
        low, high = self.value_range
        if values.dtype != np.uint8:
            values = values.astype(np.promote_types(values.dtype, np.float32)).clip(low, high)
        pixels = ((values.astype(np.float32) - np.float32(low)) / np.float32(high - low)).clip(0, 1)
        if not valid.all():
            pixels[:, ~valid] = 0
        return pixels, valid

    def _read_stored(self, window: Window | None) -> tuple[np.ndarray, np.ndarray]:
        dataset = self._dataset
        if self._palette is not None:
            colors = self._palette[dataset.read(1, window=window)].transpose(2, 0, 1)
            values, valid = colors[np.subtract(self.bands, 1)], colors[3] > 0
        else:
            values = dataset.read(self.bands, window=window)
            valid = _holds_data(values, [dataset.nodatavals[number - 1] for number in self.bands])
        if self._alpha:
            valid &= dataset.read(self._alpha, window=window) > 0
        if self._has_mask:
            valid &= dataset.read_masks(1, window=window) > 0
        return values, valid

    def __enter__(self) -> "Scene":
        return self

    def __exit__(self, *_: object) -> None:
        self._dataset.close()


def _holds_data(values: np.ndarray, nodata: Sequence[float | None]) -> np.ndarray:
    valid = np.isfinite(values).all(axis=0) if values.dtype.kind == "f" else np.ones(values.shape[1:], bool)
    if all(marker is None for marker in nodata):
        return valid
    marked = np.stack([band == marker for band, marker in zip(values, nodata, strict=True)])
    # One band of a real pixel may be black or saturated, but none is ever -9999.
    could_be_real = values.dtype == np.uint8 or all(marker == 0 for marker in nodata)
    return valid & ~(marked.all(axis=0) if could_be_real else marked.any(axis=0))
