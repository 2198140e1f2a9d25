"""Imagery as a model takes it: the right bands, in 0..1, with no data marked."""

import math
from collections.abc import Sequence

import numpy as np
from rasterio.enums import MaskFlags, Resampling
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.core.files import PathLike
from zoo.core.info import MAX_BANDS, RGB, ValueRanges
from zoo.data.imagery.addresses import image_path, name_of
from zoo.data.imagery.bands import alpha_band, choose_bands, name_bands
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.rasters import open_array, open_raster, palette_of, reading, reading_unit, sample_windows
from zoo.data.imagery.scaling import estimate_ranges

_MOST_AVERAGED = 8


class Scene:
    """An open image, read by window. Use it as a context manager.

    Args:
        image: A raster file, or an H×W×C or H×W array.
        wanted: The names of the bands to read; None for all.
        bands: Their numbers in the file, counted from 1. By default they are found by name.
        value_range: The pixel values that stand for 0 and 1: one pair, or one for each band. By default 0..255
            for 8 bits, else estimated.
    """

    def __init__(
        self,
        image: PathLike | np.ndarray,
        wanted: Sequence[str] | None = RGB,
        bands: Sequence[int] | None = None,
        value_range: tuple[float, float] | ValueRanges | None = None,
    ) -> None:
        if isinstance(image, np.ndarray):
            self.name = f"The {'×'.join(map(str, image.shape))} array"
            if image.ndim == 3 and not bands and len(image) == len(wanted or RGB) < 16 < image.shape[2]:
                raise ZooError(f"{self.name} seems to have its bands first. Give it as H×W×C.")
            self._dataset = open_array(image)
        else:
            self.name, self._dataset = name_of(image_path(image)), open_raster(image)
        try:
            with reading(self.name):
                self._inspect(wanted, bands)
            self.value_range = self._checked(value_range) if value_range else self._find_range()
        except BaseException:
            self._dataset.close()
            raise

    def _inspect(self, wanted: Sequence[str] | None, bands: Sequence[int] | None) -> None:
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
        self.reading_unit = reading_unit(dataset)
        self.has_overviews = bool(dataset.overviews(1))
        self._origin = Window(0, 0, *self.shape[::-1])
        self._palette = palette_of(dataset)
        if self._palette is not None:
            self._alpha, self.dtype = None, "uint8"
            self.band_names, self.guessed_names = list(wanted or RGB), False
            with open_array(self._palette[None, :1, :3]) as colors:
                self.bands = choose_bands(colors, self.band_names, bands, None, self.name)
        else:
            alpha = alpha_band(dataset)
            self.band_names, self.guessed_names = (list(wanted), False) if wanted else name_bands(dataset, alpha)
            self.bands = choose_bands(dataset, self.band_names, bands, alpha, self.name)
            self._alpha = None if alpha in self.bands else alpha
        flags = dataset.mask_flag_enums[0]
        self._has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        has_marker = "float" in self.dtype or any(marker is not None for marker in dataset.nodatavals)
        self._may_lack_data = has_marker or self._has_mask or bool(self._alpha) or self._palette is not None

    def _checked(self, value_range: tuple[float, float] | ValueRanges) -> ValueRanges:
        pairs = np.reshape(value_range, (-1, 2))
        if len(pairs) not in (1, len(self.bands)) or not (np.isfinite(pairs).all() and (np.diff(pairs) > 0).all()):
            raise ZooError(
                f"{self.name}: cannot be scaled by the range {value_range}. "
                "Give a low, then a high: once, or for each band."
            )
        return [(low, high) for low, high in np.broadcast_to(pairs, (len(self.bands), 2)).tolist()]

    def _find_range(self) -> ValueRanges:
        if self.dtype != "uint8":
            return estimate_ranges(self.sample(), self.band_names)
        bits = 8 if self._palette is not None else self._dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8)
        return [(0.0, 2.0 ** int(bits) - 1)] * len(self.bands)

    def sample(self) -> np.ndarray:
        """C×N stored values of valid pixels from all over the scene."""
        # A sparse sample can miss a narrow strip of data, so look closer until it holds some.
        for side, most in ((128, 8), (128, 32), (1024, max(self.shape))):
            parts = []
            for window in sample_windows(*self.shape, side, most):
                values, valid = self._read_stored(window)
                parts.append(values[:, valid][:, :: max(valid.sum() // 2**18, 1)])
            if any(part.size for part in parts):
                break
        return np.concatenate(parts, axis=1)

    def restrict(self, region: Window) -> None:
        """Limit the scene to this region of the file. `georeference` stays that of the whole file."""
        self._origin, self.shape = region, (region.height, region.width)

    def in_file(self, window: Window | None) -> Window:
        """A window of the scene, or all of it, as a window of its file."""
        origin = self._origin
        if window is None:
            return origin
        return Window(origin.col_off + window.col_off, origin.row_off + window.row_off, window.width, window.height)

    def read(self, window: Window | None = None, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Float32 C×h×w pixels in 0..1, with 0 where there is no data, and bool h×w for where there is.

        Args:
            step: Shrink the window this many times, rounding its sides up. The file's overviews serve, if any.
        """
        values, valid = self._read_stored(window, step)
        low, high = np.array(self.value_range, np.float32).T[..., None, None]
        is_in_range = values.dtype == np.uint8 and low.max() <= 0 and high.min() >= 255
        pixels = (values if is_in_range else values.clip(low, high)).astype(np.float32, copy=False)
        pixels -= low
        pixels /= high - low
        if not valid.all():
            pixels[:, ~valid] = 0
        return pixels, valid

    def valid(self, window: Window) -> np.ndarray:
        """The bool h×w mask of where there is data, as from `read`. Most files need not be read for it."""
        return self._read_stored(window)[1] if self._may_lack_data else np.ones((window.height, window.width), bool)

    def _read_stored(self, window: Window | None, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
        dataset, window = self._dataset, self.in_file(window)
        part = {"window": window, "out_shape": (math.ceil(window.height / step), math.ceil(window.width / step))}
        with reading(self.name):
            if self._palette is not None:
                colors = self._palette[dataset.read(1, **part)].transpose(2, 0, 1)
                values, valid = colors[np.subtract(self.bands, 1)], colors[3] > 0
            else:
                values = dataset.read(self.bands, **part, resampling=_resampling(step))
                valid = _holds_data(values, [dataset.nodatavals[number - 1] for number in self.bands])
            if self._alpha:
                valid &= dataset.read(self._alpha, **part) > 0
            if self._has_mask:
                valid &= dataset.read_masks(1, **part) > 0
        return values, valid

    def close(self) -> None:
        self._dataset.close()

    def __enter__(self) -> "Scene":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _resampling(step: int) -> Resampling:
    """Average when shrinking a little. For large steps that costs many times as much as picking pixels."""
    return Resampling.average if 1 < step <= _MOST_AVERAGED else Resampling.nearest


def _holds_data(values: np.ndarray, nodata: Sequence[float | None]) -> np.ndarray:
    valid = np.isfinite(values).all(axis=0) if values.dtype.kind == "f" else np.ones(values.shape[1:], bool)
    if all(marker is None for marker in nodata):
        return valid
    marked = np.stack([band == marker for band, marker in zip(values, nodata, strict=True)])
    # One band of a real pixel may be black or saturated, but none is ever -9999.
    could_be_real = values.dtype == np.uint8 or all(marker == 0 for marker in nodata)
    return valid & ~(marked.all(axis=0) if could_be_real else marked.any(axis=0))
