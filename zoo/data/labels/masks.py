"""Reading masks of any form as class indices on their image's grid.

A *code* is what a mask stores for a pixel: a grey value, the index of a one-hot band, or a colour packed as 0xRRGGBB.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio import warp
from rasterio.enums import ColorInterp
from rasterio.windows import Window
from scipy import ndimage

from zoo.data.config import DatasetConfig
from zoo.data.labels.classes import class_indices, inside_indices, outside_index, read_raster_legend, stray_index
from zoo.data.samples import Sample
from zoo.geo.gdal import Dataset, guarded_read
from zoo.geo.georeference import Georeference, window_outline
from zoo.geo.rasters import bounding_window, read_palette
from zoo.geo.scene import Scene
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import NODATA
from zoo.utils.names import canonical_name

GREY = 0x010101
"""A grey value times this is its packed colour."""
BLANK = np.int64(-(2**40))
"""The code of a pixel that is transparent, or on in no band of a one-hot mask. It takes the `outside` class."""
MAX_ROUNDING_ERROR = 1e-3
MAX_GRID_SHIFT = 0.05  # in pixels, for a mask to count as on its image's grid
_RGB_SHIFTS = np.array([16, 8, 0])


class _Interpretation(NamedTuple):
    """One way to read a mask: its distinct codes, known code → class index, and whether codes are colours."""

    codes: np.ndarray
    classes: dict[int, int]
    are_colors: bool

    @property
    def is_stray(self) -> np.ndarray:
        return ~np.isin(self.codes, list(self.classes))


class MaskReader:
    """Called with a window of an open mask, it returns uint8 h×w class indices, with 255 for ignored pixels."""

    def __init__(self, dataset: Dataset, path: Path, description: DatasetConfig) -> None:
        self._dataset, self._path, self._description = dataset, path, description
        self._by_value = _classes_by_value(description)
        self._by_color = _classes_by_color(description)
        self._palette = read_palette(dataset)
        from_legend = _classes_by_legend(dataset, path, description)
        if from_legend:
            self._by_value, self._palette = from_legend, None
        elif is_one_hot(dataset, description):
            self._by_value = _classes_by_band(dataset.count, description) | {-1: NODATA}
        if "float" in dataset.dtypes[0]:
            self._by_value.setdefault(-1, NODATA)
        nodata = nodata_code(dataset)
        if nodata is not None:
            self._by_value.setdefault(nodata, NODATA)

    def __call__(self, window: Window | None) -> np.ndarray:
        description = self._description
        codes = read_codes(self._dataset, self._path, window, description)
        is_whole_file = codes.shape == self._dataset.shape
        if description.mask_form == "plain":
            return self._classify(codes.ravel(), is_whole_file).reshape(codes.shape)
        outside = outside_index(description) if description.outside in description.class_names else NODATA
        labels = np.full(codes.shape, outside, np.uint8)
        is_drawn = codes != BLANK
        labels[is_drawn] = self._classify(codes[is_drawn], is_whole_file)
        return labels

    def _classify(self, pixels: np.ndarray, is_whole_file: bool) -> np.ndarray:
        """Map a flat array of codes to class indices, by the interpretation that leaves the fewest stray pixels."""
        description = self._description
        distinct, run_indices, run_lengths = _run_length_encode(pixels)
        counts = np.bincount(run_indices, run_lengths).astype(np.int64)
        candidates = self._interpretations(distinct)
        usable = [candidate for candidate in candidates if candidate.classes]
        best = min(usable, key=lambda candidate: counts[candidate.is_stray].sum(), default=candidates[0])

        codes, is_stray = best.codes, best.is_stray
        if is_stray.any() and description.stray == "snap" and best.classes:
            codes, _ = nearest_codes(codes, np.array(list(best.classes)), best.are_colors)
        elif is_stray.any() and description.stray not in ("ignore", "outside"):
            worst = np.argmax(counts * is_stray)
            count = f"{counts[worst]:,}" if is_whole_file else f"{counts[worst]:,} or more"
            code = f"colour #{codes[worst]:06X}" if best.are_colors else f"value {codes[worst]}"
            raise ZooError(
                f"{self._path}: {count} pixels have the {code}, which is no class of {description.name!r}. "
                "Add it to the description, or give --stray snap (to the nearest class) or --stray ignore."
            )
        labels = np.array([best.classes.get(code, stray_index(description)) for code in codes.tolist()], np.uint8)
        return labels[run_indices].repeat(run_lengths)

    def _interpretations(self, codes: np.ndarray) -> list[_Interpretation]:
        """Return the ways to read these codes, with the preferred one first."""
        if is_color(self._dataset, self._description):
            as_colors = _Interpretation(codes, self._by_color, are_colors=True)
            if self._description.values and np.all(is_grey(codes)):
                return [as_colors, _Interpretation(codes & 0xFF, self._by_value, are_colors=False)]
            return [as_colors]
        as_values = _Interpretation(codes, self._by_value, are_colors=False)
        if self._palette is not None:  # colours come first, as editors shuffle palettes
            return [_Interpretation(pack_rgb(self._palette[codes, :3]), self._by_color, are_colors=True), as_values]
        if all(label.color for label in self._description.classes):
            return [as_values, _Interpretation(codes * GREY, self._by_color, are_colors=True)]
        return [as_values]


def _classes_by_value(description: DatasetConfig) -> dict[int, int]:
    return description.values | {code: NODATA for code in description.ignore if isinstance(code, int)}


def _classes_by_color(description: DatasetConfig) -> dict[int, int]:
    classes = {label.color: index for index, label in enumerate(description.classes) if label.color}
    classes |= {code: NODATA for code in map(str, description.ignore) if re.fullmatch("#[0-9a-fA-F]{6}", code)}
    return {int(color[1:], 16): index for color, index in classes.items()}


def _classes_by_band(num_bands: int, description: DatasetConfig) -> dict[int, int]:
    """Return band → class index for a one-hot mask, which may have no band for the `outside` class."""
    has_values = any(label.value is not None for label in description.classes)
    if not has_values and description.outside in description.class_names and num_bands == len(description.classes) - 1:
        return dict(enumerate(inside_indices(description)))
    return _classes_by_value(description)


def _classes_by_legend(dataset: Dataset, path: Path, description: DatasetConfig) -> dict[int, int]:
    """Return value → class index for a mask that names its classes, or {} if the description renames them."""
    by_name = {name: index for index, name in enumerate(description.class_names)}
    by_name |= {canonical_name(str(code), list(by_name)): NODATA for code in description.ignore}
    names = {label.value or 0: canonical_name(label.name, list(by_name)) for label in read_raster_legend(dataset, path)}
    names = {value: name for value, name in names.items() if value not in description.ignore}
    matched = {value: by_name[name] for value, name in names.items() if name in by_name}

    has_codes = any(label.has_code for label in description.classes)
    selects_subset = not has_codes and len(description.classes) < len(names)
    if not matched or (len(matched) < len(names) and not selects_subset):
        return {}
    unnamed = {value: index for value, index in _classes_by_value(description).items() if value not in names}
    return unnamed | matched


class AlignedMask:
    """Called with a window of the image's file, it returns uint8 h×w class indices, with 255 where there are none.

    A georeferenced mask on another grid is reprojected. Any other must have the image's size.

    Args:
        read: Returns the class indices in a window of the mask.
        shared: Whether the mask also covers other images, and so need not overlap this one.
    """

    def __init__(
        self, dataset: Dataset, path: Path, read: Callable[[Window], np.ndarray], scene: Scene, shared: bool
    ) -> None:
        self._dataset, self._read = dataset, read
        self._image, self._mask = scene.georeference, Georeference.from_dataset(dataset)
        if self._image.transform.is_identity or self._mask.transform.is_identity:
            if scene.shape != dataset.shape or shared:
                height, width = scene.shape
                raise ZooError(
                    f"{path}: is {dataset.width}×{dataset.height} pixels, and its image {scene.name} is "
                    f"{width}×{height}. Georeference both, give them one size, or set resize_images: true if they "
                    "show the same ground."
                )
            self._is_same_grid = True
            return
        full_window = scene.file_window(None)
        shift = np.abs(self._outline_in_mask(full_window) - window_outline(full_window)).max()
        self._is_same_grid = scene.shape == dataset.shape and shift < MAX_GRID_SHIFT
        if not shared and self._mask_window(full_window) is None:
            raise ZooError(f"{path}: does not overlap its image {scene.name}. Check both files' CRS.")

    def __call__(self, window: Window) -> np.ndarray:
        if self._is_same_grid:
            return self._read(window)
        labels = np.full((window.height, window.width), NODATA, np.uint8)
        mask_window = self._mask_window(window)
        if mask_window:
            image_crs = self._image.crs or self._mask.crs or "EPSG:3857"  # a file with no CRS takes the other's
            warp.reproject(
                self._read(mask_window),
                labels,
                src_transform=self._mask.window_transform(mask_window),
                src_crs=self._mask.crs or image_crs,
                src_nodata=NODATA,
                dst_transform=self._image.window_transform(window),
                dst_crs=image_crs,
            )
        return labels

    def _outline_in_mask(self, window: Window) -> np.ndarray:
        """Return the outline of a window of the image, in the mask's pixels."""
        return self._mask.to_pixels(self._image.outline(window, self._mask.crs))

    def _mask_window(self, window: Window) -> Window | None:
        """Return the window of the mask that covers a window of the image, or None if they do not overlap."""
        return bounding_window(self._outline_in_mask(window), 0, self._dataset.shape)


class PerClassMasks:
    """Like `AlignedMask`, for a binary mask for each class. Where masks overlap, the later class wins.

    Args:
        datasets: The sample's `class_files`, open.
    """

    def __init__(self, datasets: Sequence[Dataset], sample: Sample, scene: Scene, description: DatasetConfig) -> None:
        self._image, self._outside = sample.image, outside_index(description)
        self._masks = []
        for dataset, (name, path) in zip(datasets, sample.class_files, strict=True):
            (index,) = class_indices(path, [name], description, "file(s)", "class")
            read = partial(_read_binary, dataset, path, description)
            self._masks.append((index, AlignedMask(dataset, path, read, scene, sample.shared)))
        self._masks.sort(key=lambda pair: (pair[0] != self._outside, pair[0]))  # the outside class lies lowest

    def __call__(self, window: Window) -> np.ndarray:
        labels = np.full((window.height, window.width), self._outside, np.uint8)
        has_object = np.zeros(labels.shape, bool)
        has_data = np.zeros(labels.shape, bool)
        for index, mask in self._masks:
            binary = mask(window)
            is_on = binary == 1
            if index != NODATA and (has_object & is_on).any():
                warn(f"{self._image}: has pixels in the masks of several classes. The last in `classes` lies on top.")
            labels[is_on] = index
            if index != self._outside:
                has_object |= is_on
            has_data |= binary != NODATA
        labels[~has_data] = NODATA
        return labels


def _read_binary(dataset: Dataset, path: Path, description: DatasetConfig, window: Window) -> np.ndarray:
    """Return uint8 h×w: 1 on the class, 0 off it, and 255 where the file has no data."""
    codes = read_codes(dataset, path, window, description)
    if description.mask_form == "transparent" and has_alpha(dataset):
        return (codes != BLANK).astype(np.uint8)
    nodata = nodata_code(dataset)
    is_void = codes < 0
    if nodata not in (None, 0, 1, 255):  # those are a binary mask's own values
        is_void |= codes == nodata
    on_values = [code for code in count_codes(codes) if code > 0 and code != nodata]
    if is_lossy(dataset) or (len(on_values) > 1 and description.stray == "snap"):
        are_colors = is_color(dataset, description)
        black_and_white = np.array([0, 255 * GREY if are_colors else 255])
        snapped, _ = nearest_codes(codes.ravel().astype(np.int64), black_and_white, are_colors)
        codes = snapped.reshape(codes.shape)
    elif len(on_values) > 1:
        raise ZooError(
            f"{path}: is named as the mask of one class, and holds {len(on_values)} values besides 0. Give one value, "
            "or --stray snap if it is black and white with soft edges."
        )
    return np.where(is_void, NODATA, codes > 0).astype(np.uint8)


# Codes


def read_codes(dataset: Dataset, path: Path, window: Window | None, description: DatasetConfig) -> np.ndarray:
    """Read a window of a mask as h×w codes. NaN reads as -1."""
    with guarded_read(path):
        if is_one_hot(dataset, description):
            return _decode_one_hot(dataset.read(window=window), dataset.nodata, path)
        if is_color(dataset, description):
            codes = pack_rgb(dataset.read([1, 2, 3], window=window).transpose(1, 2, 0))
        else:
            codes = dataset.read(1, window=window)
        if codes.dtype.kind == "f":
            codes = _round_floats(codes, dataset, path, description)
        if description.mask_form == "transparent" and has_alpha(dataset):
            alpha = dataset.read(dataset.count, window=window)
            is_clear = alpha <= ndimage.maximum_filter(alpha, 3) / 2  # a soft edge ends at half its opacity
            codes = np.where(is_clear, BLANK, codes)
    return codes


def _round_floats(stored: np.ndarray, dataset: Dataset, path: Path, description: DatasetConfig) -> np.ndarray:
    values = np.where(np.isfinite(stored), stored, -1)
    values[stored == dataset.nodata] = nodata_code(dataset)
    fractions = values[np.abs(values - values.round()) > MAX_ROUNDING_ERROR]
    if fractions.size and description.stray != "snap":
        raise ZooError(f"{path}: holds fractions, such as {fractions[0]:g}. Give class ids, or --stray snap to round.")
    return values.round().clip(-(2**31), 2**31).astype(np.int64)


def _decode_one_hot(bands: np.ndarray, nodata: float | None, path: Path) -> np.ndarray:
    """Return the index of each pixel's last band that is on, `BLANK` if none is, and -1 if it has no data."""
    is_missing = np.isnan(bands)
    if nodata not in (None, 0, 1):
        is_missing |= bands == nodata
    is_void = is_missing.all(axis=0)
    is_on = bands > 0
    if (is_on.sum(axis=0) > 1)[~is_void].any():
        warn(f"{path}: has pixels that are on in several bands. They take the last of those classes.")
    last_on = len(bands) - 1 - is_on[::-1].argmax(axis=0)
    return np.select([is_void, is_on.any(axis=0)], [-1, last_on], BLANK)


def nodata_code(dataset: Dataset) -> int | None:
    """Return the code of a grey mask's nodata pixels. A nodata value that could be a class keeps its value."""
    if dataset.count >= 3:
        return None
    if "float" in dataset.dtypes[0] and dataset.nodata not in range(NODATA + 1):
        return -1
    return None if dataset.nodata is None else int(dataset.nodata)


def is_one_hot(dataset: Dataset, description: DatasetConfig) -> bool:
    return description.mask_form == "one_hot" and dataset.count > 1


def is_color(dataset: Dataset, description: DatasetConfig) -> bool:
    return dataset.count >= 3 and not is_one_hot(dataset, description)


def has_alpha(dataset: Dataset) -> bool:
    return dataset.count in (2, 4) and dataset.colorinterp[-1] == ColorInterp.alpha


def is_lossy(dataset: Dataset) -> bool:
    return dataset.driver == "JPEG" or dataset.profile.get("compress") == "jpeg"


def is_grey(color: int | np.ndarray) -> bool | np.ndarray:
    return color == (color & 0xFF) * GREY


def pack_rgb(rgb: np.ndarray) -> np.ndarray:
    """Pack …×3 colours as 0xRRGGBB."""
    red, green, blue = np.moveaxis(rgb, -1, 0).astype(np.int32)
    return red << 16 | green << 8 | blue


def count_codes(codes: np.ndarray) -> dict[int, int]:
    """Return code → pixel count, in ascending order."""
    distinct, run_indices, run_lengths = _run_length_encode(codes.ravel())
    counts = np.bincount(run_indices, run_lengths).astype(np.int64)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))


def _run_length_encode(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct codes, and each run's index among them and length. A mask has far fewer runs than pixels."""
    is_start = np.concatenate([[pixels.size > 0], pixels[1:] != pixels[:-1]])
    starts = np.flatnonzero(is_start)
    distinct, run_indices = np.unique(pixels[starts].astype(np.int64), return_inverse=True)
    return distinct, run_indices, np.diff(starts, append=pixels.size)


def nearest_codes(codes: np.ndarray, known: np.ndarray, are_colors: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest of the `known` codes to each code, and its distance."""
    points, known_points = codes[:, None], known[:, None]
    if are_colors:
        points = (points >> _RGB_SHIFTS) & 0xFF
        known_points = (known_points >> _RGB_SHIFTS) & 0xFF
    distances = np.linalg.norm(points[:, None] - known_points, axis=-1)
    return known[distances.argmin(axis=1)], distances.min(axis=1)
