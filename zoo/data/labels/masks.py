"""Reading masks of any form as class indices, on their image's grid."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from rasterio import warp
from rasterio.enums import ColorInterp
from rasterio.windows import Window
from scipy import ndimage

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.samples import Sample
from zoo.data.labels.classes import class_indices, inside_labels, outside_label, stray_label
from zoo.data.labels.legends import map_legend
from zoo.geo.georeference import Georeference
from zoo.geo.rasters import Dataset, palette_of, reading, window_around
from zoo.geo.scene import Scene
from zoo.utils.errors import ZooError, warn
from zoo.utils.info import NODATA
from zoo.utils.names import spelt_as

GREY = 0x010101
"""A grey value times this is its packed colour."""
BLANK = np.int64(-(2**40))
"""The code of a pixel that is transparent, or on in no band of a one-hot mask. It takes the `outside` class."""
_SHIFTS = np.array([16, 8, 0])
_ROUNDING_ERROR = 1e-3

# One way to interpret a mask: its codes, each known code's class, and whether codes are colours.
_Reading = tuple[np.ndarray, dict[int, int], bool]
_SAME_GRID_PIXELS = 0.05


def read_codes(dataset: Dataset, path: Path, window: Window | None, description: DatasetConfig) -> np.ndarray:
    """A window of a mask as h×w values, band indices, or colours packed as 0xRRGGBB. NaN reads as -1."""
    with reading(path):
        if is_one_hot(dataset, description):
            return _hot_bands(dataset.read(window=window), dataset.nodata, path)
        stored = dataset.read([1, 2, 3] if is_color(dataset, description) else [1], window=window)
        is_cut_out = description.mask_form == "transparent" and has_alpha(dataset)
        alpha = dataset.read(dataset.count, window=window) if is_cut_out else None
    codes = pack(stored.transpose(1, 2, 0)) if len(stored) == 3 else stored[0]
    if codes.dtype.kind == "f":
        codes = _whole_numbers(codes, dataset, path, description)
    if alpha is None:
        return codes
    return np.where(alpha <= ndimage.maximum_filter(alpha, 3) / 2, BLANK, codes)  # a soft edge ends at half its height


def _whole_numbers(stored: np.ndarray, dataset: Dataset, path: Path, description: DatasetConfig) -> np.ndarray:
    values = np.where(np.isfinite(stored), stored, -1)
    values[stored == dataset.nodata] = nodata_code(dataset)
    fractions = values[np.abs(values - values.round()) > _ROUNDING_ERROR]
    if fractions.size and description.stray != "snap":
        raise ZooError(f"{path}: holds fractions, such as {fractions[0]:g}. Give class ids, or --stray snap to round.")
    return values.round().clip(-(2**31), 2**31).astype(np.int64)


def _hot_bands(bands: np.ndarray, nodata: float | None, path: Path) -> np.ndarray:
    is_on = bands > 0
    is_void = (np.isnan(bands) | (bands == nodata if nodata not in (0, 1) else False)).all(axis=0)
    if (is_on.sum(axis=0) > 1)[~is_void].any():
        warn(f"{path}: has pixels that are on in several bands. They take the last of those classes.")
    last = len(bands) - 1 - is_on[::-1].argmax(axis=0)
    return np.select([is_void, is_on.any(axis=0)], [-1, last], BLANK)


def is_one_hot(dataset: Dataset, description: DatasetConfig) -> bool:
    return description.mask_form == "one_hot" and dataset.count > 1


def is_color(dataset: Dataset, description: DatasetConfig) -> bool:
    return dataset.count >= 3 and not is_one_hot(dataset, description)


def has_alpha(dataset: Dataset) -> bool:
    return dataset.count in (2, 4) and dataset.colorinterp[-1] == ColorInterp.alpha


def is_lossy(dataset: Dataset) -> bool:
    return dataset.driver == "JPEG" or dataset.profile.get("compress") == "jpeg"


def nodata_code(dataset: Dataset) -> int | None:
    """What `read_codes` gives where a grey mask has no data. A nodata value that could be a class keeps its value."""
    if dataset.count >= 3:
        return None
    if "float" in dataset.dtypes[0] and dataset.nodata not in range(NODATA + 1):
        return -1
    return None if dataset.nodata is None else int(dataset.nodata)


class MaskReader:
    """Called with a window of an open mask, it returns uint8 h×w class indices, with 255 where they are ignored."""

    def __init__(self, dataset: Dataset, path: Path, description: DatasetConfig) -> None:
        self._dataset, self._path, self._description = dataset, path, description
        self._values, self._colors = meanings(description)
        self._palette = palette_of(dataset)
        if by_name := _values_by_name(dataset, path, description):
            self._values, self._palette = by_name, None
        elif is_one_hot(dataset, description):
            self._values = _band_classes(dataset.count, description) | {-1: NODATA}
        if "float" in dataset.dtypes[0]:
            self._values.setdefault(-1, NODATA)
        if (nodata := nodata_code(dataset)) is not None:
            self._values.setdefault(nodata, NODATA)

    def __call__(self, window: Window | None) -> np.ndarray:
        description = self._description
        stored = read_codes(self._dataset, self._path, window, description)
        is_whole = stored.shape == self._dataset.shape
        if description.mask_form == "plain":
            return self._labels(stored, is_whole).reshape(stored.shape)
        has_outside = description.outside in description.class_names
        labels = np.full(stored.shape, outside_label(description) if has_outside else NODATA, np.uint8)
        labels[stored != BLANK] = self._labels(stored[stored != BLANK], is_whole)
        return labels

    def _readings(self, present: np.ndarray) -> list[_Reading]:
        has_values = bool(self._description.values)
        if is_color(self._dataset, self._description):
            readings = [(present, self._colors, True)]
            if has_values and (present == (present & 0xFF) * GREY).all():
                readings.append((present & 0xFF, self._values, False))
            return readings
        readings = [(present, self._values, False)]
        if self._palette is not None:  # first, as editors shuffle palettes
            readings.insert(0, (pack(self._palette[present, :3]), self._colors, True))
        elif all(label.color for label in self._description.classes):
            readings.append((present * GREY, self._colors, True))
        return readings

    def _labels(self, stored: np.ndarray, is_whole: bool) -> np.ndarray:
        description = self._description
        present, counts, run_indices, run_lengths = distinct(stored)

        def stray_pixels(reading: _Reading) -> int:
            return int(counts[~np.isin(reading[0], list(reading[1]))].sum())

        readings = self._readings(present)
        codes, known, are_colors = min((r for r in readings if r[1]), key=stray_pixels, default=readings[0])
        stray = ~np.isin(codes, list(known))
        if stray.any() and description.stray == "snap" and known:
            codes = nearest(codes, np.array(list(known)), are_colors)[0]
        elif stray.any() and description.stray not in ("ignore", "outside"):
            worst = np.argmax(counts * stray)
            what = f"colour #{codes[worst]:06X}" if are_colors else f"value {codes[worst]}"
            raise ZooError(
                f"{self._path}: {counts[worst]:,}{'' if is_whole else ' or more'} pixels have the {what}, which is no "
                f"class of {description.name!r}. Add it to the description, or give --stray snap (to the nearest "
                "class) or --stray ignore."
            )
        labels = np.array([known.get(code, stray_label(description)) for code in codes.tolist()], np.uint8)
        return labels[run_indices].repeat(run_lengths)


def _values_by_name(dataset: Dataset, path: Path, description: DatasetConfig) -> dict[int, int]:
    """The class index of each value of a map that names its classes. Empty if the description renames them."""
    indices = {name: index for index, name in enumerate(description.class_names)}
    indices |= {spelt_as(str(code), list(indices)): NODATA for code in description.ignore}
    legend = {label.value or 0: spelt_as(label.name, list(indices)) for label in map_legend(dataset, path)}
    legend = {value: name for value, name in legend.items() if value not in description.ignore}
    named = {value: indices[name] for value, name in legend.items() if name in indices}
    has_codes = any(label.value is not None or label.color for label in description.classes)
    picks_some = not has_codes and len(description.classes) < len(legend)
    if not named or not (len(named) == len(legend) or picks_some):
        return {}
    return {value: index for value, index in meanings(description)[0].items() if value not in legend} | named


def _band_classes(count: int, description: DatasetConfig) -> dict[int, int]:
    """The class index of each band of a one-hot mask, which may have no band for the `outside` class."""
    has_values = any(label.value is not None for label in description.classes)
    if not has_values and description.outside in description.class_names and count == len(description.classes) - 1:
        return dict(enumerate(inside_labels(description)))
    return meanings(description)[0]


def meanings(description: DatasetConfig) -> tuple[dict[int, int], dict[int, int]]:
    """The class index, or 255, of each value and of each packed colour that the description knows."""
    values = description.values | {code: NODATA for code in description.ignore if isinstance(code, int)}
    named = {label.color: index for index, label in enumerate(description.classes) if label.color}
    named |= {code: NODATA for code in map(str, description.ignore) if re.fullmatch("#[0-9a-fA-F]{6}", code)}
    return values, {int(color[1:], 16): index for color, index in named.items()}


def distinct(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct codes, their pixel counts, and for each run of equal pixels its code's index and length."""
    flat = codes.ravel()
    starts = np.flatnonzero(np.concatenate([[flat.size > 0], flat[1:] != flat[:-1]]))
    lengths = np.diff(starts, append=flat.size)
    unique, run_indices = np.unique(flat[starts].astype(np.int64), return_inverse=True)
    return unique, np.bincount(run_indices, lengths).astype(np.int64), run_indices, lengths


def pack(rgb: np.ndarray) -> np.ndarray:
    red, green, blue = np.moveaxis(rgb, -1, 0).astype(np.int32)
    return red << 16 | green << 8 | blue


def nearest(codes: np.ndarray, known: np.ndarray, are_colors: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each code, the nearest known one and its distance."""
    points, known_points = codes[:, None], known[:, None]
    if are_colors:
        points, known_points = (points >> _SHIFTS) & 0xFF, (known_points >> _SHIFTS) & 0xFF
    distances = np.linalg.norm(points[:, None] - known_points, axis=-1)
    return known[distances.argmin(axis=1)], distances.min(axis=1)


class AlignedMask:
    """Called with a window of the image's file, it returns uint8 h×w class indices, with 255 where there are none.

    Args:
        read: Gives the class indices in a window of the mask.
        shared: Whether other images have the same mask.
    """

    def __init__(
        self, dataset: Dataset, path: Path, read: Callable[[Window], np.ndarray], scene: Scene, shared: bool
    ) -> None:
        self._dataset, self._read = dataset, read
        self._image, self._mask = scene.georeference, Georeference.of(dataset)
        whole = scene.in_file(None)
        if self._image.transform.is_identity or self._mask.transform.is_identity:
            self._same_grid = True
            if scene.shape != dataset.shape or shared:
                sizes = [f"{width}×{height}" for height, width in (dataset.shape, scene.shape)]
                raise ZooError(
                    f"{path}: is {sizes[0]} pixels, and its image {scene.name} is {sizes[1]}. Georeference "
                    "both, give them one size, or set resize_images: true if they show the same ground."
                )
            return
        shift = np.abs(self._in_mask(whole) - Georeference.of_pixels().outline(whole)).max()
        self._same_grid = scene.shape == dataset.shape and shift < _SAME_GRID_PIXELS
        if not shared and self._under(whole) is None:
            raise ZooError(f"{path}: does not overlap its image {scene.name}. Check both files' CRS.")

    def __call__(self, window: Window) -> np.ndarray:
        if self._same_grid:
            return self._read(window)
        labels = np.full((window.height, window.width), NODATA, np.uint8)
        if source := self._under(window):
            image_crs = self._image.crs or self._mask.crs or "EPSG:3857"  # a file with no CRS takes the other's
            warp.reproject(
                self._read(source),
                labels,
                src_transform=self._mask.window_transform(source),
                src_crs=self._mask.crs or image_crs,
                src_nodata=NODATA,
                dst_transform=self._image.window_transform(window),
                dst_crs=image_crs,
            )
        return labels

    def _in_mask(self, window: Window) -> np.ndarray:
        """The outline of a window of the image, in the mask's pixels."""
        return self._mask.to_pixels(self._image.outline(window, self._mask.crs))

    def _under(self, window: Window) -> Window | None:
        return window_around(self._in_mask(window), 0, self._dataset.shape)


class ClassMasks:
    """Called with a window of the image's file, it returns uint8 h×w class indices. Later classes lie on top.

    Args:
        datasets: The sample's `class_files`, open.
    """

    def __init__(self, datasets: Sequence[Dataset], sample: Sample, scene: Scene, description: DatasetConfig) -> None:
        self._image, self._outside = sample.image, outside_label(description)
        self._masks = []
        for dataset, (name, path) in zip(datasets, sample.class_files, strict=True):
            (label,) = class_indices(path, [name], description, "file(s)", "class")
            read = partial(_read_binary, dataset, path, description)
            self._masks.append((label, AlignedMask(dataset, path, read, scene, sample.shared)))
        self._masks.sort(key=lambda pair: (pair[0] != self._outside, pair[0]))

    def __call__(self, window: Window) -> np.ndarray:
        labels = np.full((window.height, window.width), self._outside, np.uint8)
        is_taken, is_known = np.zeros(labels.shape, bool), np.zeros(labels.shape, bool)
        for label, mask in self._masks:
            binary = mask(window)
            is_on = binary == 1
            if label != NODATA and (is_taken & is_on).any():
                warn(f"{self._image}: has pixels in the masks of several classes. The last in `classes` lies on top.")
            labels[is_on] = label
            is_taken |= is_on & (label != self._outside)
            is_known |= binary != NODATA
        return np.where(is_known, labels, np.uint8(NODATA))


def _read_binary(dataset: Dataset, path: Path, description: DatasetConfig, window: Window) -> np.ndarray:
    """Uint8 h×w: 1 on the class, 0 off it, and 255 where the file has no data."""
    codes = read_codes(dataset, path, window, description)
    if description.mask_form == "transparent" and has_alpha(dataset):
        return (codes != BLANK).astype(np.uint8)
    present = distinct(codes)[0]
    nodata = nodata_code(dataset)
    is_void = (codes < 0) | (codes == nodata if nodata not in (0, 1, 255) else False)
    values = [value for value in present.tolist() if value > 0 and value != nodata]
    if is_lossy(dataset) or (len(values) > 1 and description.stray == "snap"):
        are_colors = is_color(dataset, description)
        ends = np.array([0, 255 * GREY if are_colors else 255])
        codes = nearest(codes.ravel().astype(np.int64), ends, are_colors)[0].reshape(codes.shape)
    elif len(values) > 1:
        raise ZooError(
            f"{path}: is named as the mask of one class, and holds {len(values)} values besides 0. Give one value, "
            "or --stray snap if it is black and white with soft edges."
        )
    return np.where(is_void, NODATA, codes > 0).astype(np.uint8)
