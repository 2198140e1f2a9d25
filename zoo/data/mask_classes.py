"""Inferring the form of a dataset's masks, and which of their values or colours are classes.

A *code* is what a mask stores for a pixel: a grey value, or a colour packed as 0xRRGGBB. A pixel is *solid* if its
neighbours have the same code, which tells a class from the blurred edge between two.
"""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp
from scipy import ndimage

from zoo.data.config import BACKGROUND, FOREGROUND, UNLABELLED, DatasetConfig, LabelClass, MaskForm
from zoo.data.labels.classes import (
    NAME_LISTS,
    Legend,
    find_legend_file,
    inside_indices,
    outside_index,
    read_legend_file,
    read_raster_legend,
)
from zoo.data.labels.masks import (
    BLANK,
    GREY,
    count_codes,
    has_alpha,
    is_color,
    is_grey,
    is_lossy,
    is_one_hot,
    nearest_codes,
    nodata_code,
    pack_rgb,
    read_codes,
)
from zoo.data.samples import Sample
from zoo.data.shape_classes import add_outside_class, classes_from_names
from zoo.geo.gdal import Dataset, guarded_read
from zoo.geo.rasters import iter_windows, limit_gdal_cache, open_raster, read_palette, sample_windows
from zoo.utils.errors import ZooError
from zoo.utils.info import MAX_CLASSES, NODATA
from zoo.utils.names import name_key
from zoo.utils.progress import progress

MIN_CLASS_PIXELS = 16
MIN_SOLID_SHARE = 0.2
MIN_JPEG_SOLID_SHARE = 0.1
MAX_JPEG_ERROR = 40
MAX_SHARP_VALUES = 32  # a grey mask with more values is taken to be anti-aliased
MAX_CODES = 1_000_000
MAX_SAMPLED_MASKS = 32
VOC_VOID_COLOR = 0xE0E0C0

Ignore = list[int | str]
"""The `ignore` key of a description: values, `#RRGGBB` colours and names."""


def infer_mask_classes(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """Infer `classes` and `ignore`, as far as the description lacks them."""
    if samples[0].class_files:
        notes.append("Each mask is taken for one class, which its path names.")
        names = [name for sample in samples for name, _ in sample.class_files]
        return {"classes": classes_from_names(names, description)}
    if not description.classes:
        return _infer_from_pixels(root, samples, description, notes)
    has_codes = any(label.has_code for label in description.classes)
    if description.mask_form == "transparent" and len(description.classes) == 2 and not has_codes:
        return _infer_foreground_color(root, samples, description)
    return {}


def _infer_foreground_color(root: Path, samples: Sequence[Sample], description: DatasetConfig) -> dict[str, Any]:
    """For objects of one colour on transparency, give that colour to the one class that is not `outside`."""
    without_classes = description.updated(classes=[], stands_for={}, stands_for_in={})
    found = _infer_from_pixels(root, samples, without_classes, [])["classes"]
    if description.outside not in description.class_names or len(found) != 2:
        return {}
    found_by_index = dict(zip([outside_index(description), *inside_indices(description)], found, strict=True))
    given = [label.model_dump(exclude_unset=True) for label in description.classes]
    return {"classes": [found_by_index[index] | label for index, label in enumerate(given)]}


def _infer_from_pixels(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """Infer `classes`, ordered by value, and `ignore`. All other codes are stray, and are reported when read."""
    folder = samples[0].labels.parent
    stats = _scan_masks(samples, description)
    found = _find_class_codes(stats)

    legend = sorted(stats.legend.values(), key=_value)
    if len(legend) > MAX_CLASSES:
        legend = [label for label in legend if label.value in found.codes]
    if not legend:
        legend = _load_legend_file(root, samples, found, stats, notes)
    if legend:
        classes, void_codes = _classes_from_legend(legend, found, stats)
    else:
        classes, void_codes = _classes_from_codes(found, stats, folder)
    classes, ignore = _drop_ignored(classes, [*description.ignore, *void_codes])
    if not legend:
        classes = _name_binary_classes(classes, stats.has_blank, notes)

    entries = [label.model_dump(exclude_defaults=True) for label in classes]
    if stats.has_blank:
        entries = add_outside_class(entries, description)
        if not description.is_set("outside"):
            blank = "are transparent" if description.mask_form == "transparent" else "are on in no band"
            notes.append(f"Pixels that {blank} are background. If they are not labelled, give --outside unlabelled.")
    if not 2 <= len(entries) <= MAX_CLASSES:
        raise ZooError(
            f"{folder}: the masks hold {len(entries)} class(es) among {len(stats.pixels):,} values, and a "
            f"model needs 2 to {MAX_CLASSES}. Check that they are class masks, or list the classes in dataset.yaml."
        )
    return {"classes": entries, "ignore": ignore}


def _value(label: LabelClass) -> int:
    return label.value or 0


def _hex(color: int) -> str:
    return f"#{color:06X}"


# Counting the pixels


class _Pixel(NamedTuple):
    """What a mask stores for a pixel. A grey mask has only a value, an RGB mask only a colour, and a palette both."""

    value: int | None
    color: int | None


class _MaskStats:
    """Pixel counts over all masks of a dataset.

    Attributes:
        pixels: How many pixels there are of each kind.
        solid: How many of those are solid.
        legend: The classes that the files themselves name, by `name_key`. Their pixels count under the values here.
        palette_entries: The (value, colour) entries of all palettes, whether or not a pixel uses them.
        rgb_colors: The colours of those RGB files that are not all grey.
        has_blank: Whether any pixel is transparent, or on in no band.
    """

    def __init__(self, description: DatasetConfig) -> None:
        self._description = description
        self.pixels = Counter[_Pixel]()
        self.solid = Counter[_Pixel]()
        self.legend: dict[str, LabelClass] = {}
        self.palette_entries: set[tuple[int, int]] = set()
        self.rgb_colors: set[int] = set()
        self.nodata_codes: set[int | None] = set()
        self.is_lossy = False
        self.has_blank = False

    def add(self, dataset: Dataset, path: Path) -> None:
        is_rgb = is_color(dataset, self._description)
        if is_rgb and dataset.count > 4:
            raise ZooError(f"{path}: has {dataset.count} bands, and is not one-hot. Give one band of class ids.")
        self.is_lossy |= is_lossy(dataset)
        if dataset.driver not in ("PNG", "GIF"):  # there it only marks the transparent background
            self.nodata_codes.add(nodata_code(dataset))
        merged_values = self._merge_legend(self._read_legend(dataset, path))
        palette = read_palette(dataset)
        palette_colors = [] if palette is None or merged_values else pack_rgb(palette[:, :3]).tolist()
        self.palette_entries.update(enumerate(palette_colors[:256]))

        pixels, solid = self._count(dataset, path)
        if pixels.pop(int(BLANK), 0):
            self.has_blank = True
        for code, count in pixels.items():
            if is_rgb:
                pixel = _Pixel(None, code)
            else:
                pixel = _Pixel(merged_values.get(code, code), palette_colors[code] if palette_colors else None)
            self.pixels[pixel] += count
            self.solid[pixel] += solid[code]
        if is_rgb and not all(map(is_grey, pixels)):
            self.rgb_colors.update(pixels)

    def _count(self, dataset: Dataset, path: Path) -> tuple[Counter[int], Counter[int]]:
        """Return how many pixels, and how many solid pixels, of one mask have each code."""
        pixels, solid = Counter[int](), Counter[int]()
        for window in iter_windows(dataset.height, dataset.width, 1024):
            codes = read_codes(dataset, path, window, self._description)
            pixels.update(count_codes(codes))
            if is_lossy(dataset):
                solid.update(count_codes(_nearly_solid_pixels(codes, is_color(dataset, self._description))))
            else:
                solid.update(count_codes(_solid_pixels(codes)))
            if max(len(pixels), len(self.pixels)) > MAX_CODES:  # these are photographs
                break
        return pixels, solid

    def _read_legend(self, dataset: Dataset, path: Path) -> Legend:
        if not is_one_hot(dataset, self._description):
            return read_raster_legend(dataset, path)
        names = dataset.descriptions
        if not all(names) or len(set(map(name_key, names))) < len(names):
            return []
        return [LabelClass(name=name, value=band) for band, name in enumerate(names)]

    def _merge_legend(self, legend: Legend) -> dict[int, int]:
        """Add one file's classes by name, and return its values → the values that they have here."""
        merged_values = {}
        for label in legend:
            key = name_key(label.name)
            if key not in self.legend:
                taken = {_value(known) for known in self.legend.values()}
                value = max(taken) + 1 if _value(label) in taken else _value(label)
                self.legend[key] = label.model_copy(update={"value": value})
                if label.display:
                    self.palette_entries.add((value, int(label.display[1:], 16)))
            merged_values[_value(label)] = _value(self.legend[key])
        return merged_values


def _scan_masks(samples: Sequence[Sample], description: DatasetConfig) -> _MaskStats:
    stats = _MaskStats(description)
    errors = []
    paths = list(dict.fromkeys(sample.labels for sample in samples))
    for path in progress(paths, desc="Finding classes", unit="mask"):
        try:
            with limit_gdal_cache(), open_raster(path) as dataset:
                stats.add(dataset, path)
        except ZooError as error:
            errors.append(error)
    if errors and not stats.pixels:
        raise errors[0]
    return stats


def _solid_pixels(codes: np.ndarray) -> np.ndarray:
    """Return the codes of the pixels that are the top left of a uniform 2×2 square."""
    corner = codes[:-1, :-1]
    return corner[(corner == codes[1:, :-1]) & (corner == codes[:-1, 1:]) & (corner == codes[1:, 1:])]


def _nearly_solid_pixels(codes: np.ndarray, are_colors: bool) -> np.ndarray:
    """Return the codes of the pixels whose 3×3 neighbourhood varies by no more than JPEG noise."""
    channels = [(codes >> shift) & 0xFF for shift in (16, 8, 0)] if are_colors else [codes]
    spreads = [ndimage.maximum_filter(channel, 3) - ndimage.minimum_filter(channel, 3) for channel in channels]
    return codes[np.max(spreads, axis=0) < MAX_JPEG_ERROR / 2]


# Telling classes from stray codes


class _ClassCodes(NamedTuple):
    """The sorted codes that are not stray, whether they are colours, and value → colour where palettes agree."""

    codes: list[int]
    are_colors: bool
    palette: dict[int, int]

    def make_class(self, value: int) -> LabelClass:
        return LabelClass(name=f"class_{value}", value=value, color=self.hex_color(value))

    def hex_color(self, value: int) -> str | None:
        return _hex(self.palette[value]) if value in self.palette else None

    def with_colors(self, values: list[int]) -> Ignore:
        return [*values, *filter(None, map(self.hex_color, values))]


def _find_class_codes(stats: _MaskStats) -> _ClassCodes:
    """Express all masks in values if that is possible, or else in colours, and drop the stray codes."""
    palette = _common_palette(stats)
    value_of_color = {color: value for value, color in palette.items()}
    has_grey_masks = any(pixel.color is None for pixel in stats.pixels)

    def as_value(pixel: _Pixel) -> int | None:
        if pixel.color is None:
            return pixel.value
        if pixel.value is not None and (palette or has_grey_masks):
            return pixel.value
        if pixel.color in value_of_color:
            return value_of_color[pixel.color]
        if palette and pixel.color in stats.rgb_colors:
            return None
        return pixel.color & 0xFF if is_grey(pixel.color) else None

    def as_color(pixel: _Pixel) -> int:
        return (pixel.value or 0) * GREY if pixel.color is None else pixel.color

    are_colors = any(as_value(pixel) is None for pixel in stats.pixels)
    pixels, solid = Counter[int](), Counter[int]()
    for pixel, count in stats.pixels.items():
        code: Any = as_color(pixel) if are_colors else as_value(pixel)
        pixels[code] += count
        solid[code] += stats.solid[pixel]
    choose_codes = _jpeg_cluster_centres if stats.is_lossy else _solid_codes
    return _ClassCodes(choose_codes(pixels, solid, are_colors), are_colors, palette)


def _common_palette(stats: _MaskStats) -> dict[int, int]:
    """Return value → colour if all palettes agree on it. If they do not, those files are known by colour alone."""
    used = {(value, color) for value, color in stats.pixels if value is not None and color is not None}
    palette = dict(used)
    if not len(used) == len(palette) == len(set(palette.values())):
        palette = {}
    if palette or stats.legend:  # an RGB file may have a class that no palette file uses
        for value, color in sorted(stats.palette_entries):
            if color in stats.rgb_colors and value not in palette and color not in palette.values():
                palette[value] = color
    return palette


def _solid_codes(pixels: Counter[int], solid: Counter[int], are_colors: bool) -> list[int]:
    """Return the sorted codes without the rare ones, and without those that anti-aliasing made."""
    commonest = {code for code, _ in pixels.most_common(2)}
    is_soft_binary = commonest == {0, 255} and any(127 < code < 255 for code in pixels)
    may_be_blurred = are_colors or is_soft_binary or len(pixels) > MAX_SHARP_VALUES
    min_share = MIN_SOLID_SHARE if may_be_blurred else 0
    return sorted(
        code for code, count in pixels.items() if count >= MIN_CLASS_PIXELS and solid[code] >= min_share * count
    )


def _jpeg_cluster_centres(pixels: Counter[int], solid: Counter[int], are_colors: bool) -> list[int]:
    """Group codes that are within JPEG noise, and return the most solid code of each group that is solid enough."""
    codes = np.array(list(pixels))
    counts = np.array(list(pixels.values()))
    solid_counts = np.array([solid[code] for code in pixels])
    centres = []
    while solid_counts.any():
        centre = codes[solid_counts.argmax()]
        _, distances = nearest_codes(codes, centre[None], are_colors)
        is_near = distances < MAX_JPEG_ERROR
        if solid_counts[is_near].sum() >= max(MIN_CLASS_PIXELS, MIN_JPEG_SOLID_SHARE * counts[is_near].sum()):
            centres.append(int(centre))
        codes, counts, solid_counts = codes[~is_near], counts[~is_near], solid_counts[~is_near]
    if not are_colors:
        return sorted(centres)
    # Levels are rounded, so that noise in the red does not change the order of the classes.
    return sorted(centres, key=lambda color: [round(level / 32) for level in color.to_bytes(3, "big")])


def _void_values(values: list[int], nodata_codes: set[int | None]) -> list[int]:
    """Return those of the sorted values that mean "no label". Two values are always two classes, as in a 0/255 mask."""
    void = [value for value in values if value < 0]
    if len(values) - len(void) > 2:
        void = [value for value in values if value < 0 or value in nodata_codes]
    rest = [value for value in values if value not in void]
    if len(rest) > 2 and rest[-1] in (NODATA, 2**16 - 1):
        steps = np.diff(rest)
        if steps[-1] > 2 * steps[:-1].max():  # 255 is void in 0, 1, 255, and a class in 0, 128, 255
            void.append(rest[-1])
    return void


# Naming the classes


def _classes_from_codes(found: _ClassCodes, stats: _MaskStats, folder: Path) -> tuple[Legend, Ignore]:
    """Return a class for each code, and the codes that mean "no label"."""
    if not found.are_colors:
        void = _void_values(found.codes, stats.nodata_codes)
        return [found.make_class(code) for code in found.codes if code not in void], found.with_colors(void)
    colors = {pixel.color for pixel in stats.pixels}
    only_in_grey_masks = [code & 0xFF for code in found.codes if code not in colors and code not in (0, 0xFFFFFF)]
    if only_in_grey_masks and not all(map(is_grey, found.codes)):
        raise ZooError(
            f"{folder}: some masks hold colours and others values, such as {only_in_grey_masks[0]}, and no palette "
            "ties them together. List each class in dataset.yaml with its `value` and its `color`."
        )
    return [LabelClass(name=f"color_{code:06x}", color=_hex(code)) for code in found.codes], []


def _classes_from_legend(legend: Legend, found: _ClassCodes, stats: _MaskStats) -> tuple[Legend, Ignore]:
    """Return the legend's classes and one for each other value, and the codes that mean "no label"."""
    unnamed = [code for code in found.codes if not _is_in_legend(code, legend, found)]
    if found.are_colors:
        return legend, [_hex(code) for code in unnamed if code == VOC_VOID_COLOR]
    all_values = sorted({*map(_value, legend), *unnamed})
    void = [code for code in _void_values(all_values, stats.nodata_codes) if code in unnamed]
    classes = [label.model_copy(update={"color": label.color or found.hex_color(_value(label))}) for label in legend]
    classes += [found.make_class(code) for code in unnamed if code not in void]
    return classes, found.with_colors(void)


def _is_in_legend(code: int, legend: Legend, found: _ClassCodes) -> bool:
    if found.are_colors:
        color = code
        value = code & 0xFF if is_grey(code) else None
    else:
        color = found.palette.get(code, code * GREY)
        value = code
    return any(label.value == value or (label.color or "").upper() == _hex(color) for label in legend)


def _load_legend_file(
    root: Path, samples: Sequence[Sample], found: _ClassCodes, stats: _MaskStats, notes: list[str]
) -> Legend:
    """Return the classes in a tool's file of names, if there is one and it fits the masks."""
    folders = {sample.labels.parent for sample in samples}
    paths = sorted({path for path in (find_legend_file(folder, root) for folder in folders) if path})
    if not paths:
        return []
    path, *others = paths
    legend = read_legend_file(path)
    for other in others:
        if read_legend_file(other) != legend:
            raise ZooError(f"{path} and {other} list different classes. Export all splits together.")
    if len({name_key(label.name) for label in legend}) < len(legend):
        raise ZooError(f"{path}: gives one name to two classes, in some spelling. Give each a name of its own.")

    has_colors = any(label.color for label in legend)
    if path.name in NAME_LISTS and not has_colors and not found.are_colors:
        void = _void_values(found.codes, stats.nodata_codes)
        legend = _match_names_to_values(legend, [code for code in found.codes if code not in void])
    if not legend or (found.are_colors and not has_colors):
        notes.append(f"The names in {path.name} do not fit the masks, and are not used.")
        return []
    notes.append(f"The classes are those of {path.name}.")
    return legend


def _match_names_to_values(legend: Legend, values: list[int]) -> Legend:
    """Number a list of names from 0, from 1 after an unlisted background, or else by the masks' values in order."""
    if set(values) <= {label.value for label in legend}:
        return legend
    names = [label.name for label in legend]
    if set(values) <= set(range(len(names) + 1)):
        classes = [LabelClass(name=name, value=value) for value, name in enumerate(names, 1)]
        if 0 in values and BACKGROUND not in map(name_key, names):
            classes.insert(0, LabelClass(name=BACKGROUND, value=0))
        return classes
    if values == [0, 255] and len(names) == 1:
        names.insert(0, BACKGROUND)
    if len(values) != len(names):
        return []
    return [LabelClass(name=name, value=value) for name, value in zip(names, values, strict=True)]


def _drop_ignored(classes: Legend, ignore: Ignore) -> tuple[Legend, Ignore]:
    """Drop the classes that are ignored by value, colour or name, and add their other codes to `ignore`."""
    ignored_keys = {name_key(str(code)) for code in ignore}
    kept, all_ignored = [], list(ignore)
    for label in classes:
        codes = [code for code in (label.value, label.color) if code is not None]
        if ignored_keys.isdisjoint(name_key(str(code)) for code in (label.name, *codes)):
            kept.append(label)
        else:
            all_ignored += codes
    without_repeats = {name_key(str(code)): code for code in all_ignored}
    return kept, list(without_repeats.values())


def _name_binary_classes(classes: Legend, has_blank: bool, notes: list[str]) -> Legend:
    """Call the classes of a binary mask background and foreground. For other masks, note that 0 is a class."""

    def rename(*names: str) -> Legend:
        return [label.model_copy(update={"name": name}) for label, name in zip(classes, names, strict=True)]

    if has_blank:
        return rename(FOREGROUND) if len(classes) == 1 else classes
    starts_at_zero = bool(classes) and (classes[0].value == 0 or classes[0].name == "color_000000")
    if starts_at_zero and len(classes) == 2:
        return rename(BACKGROUND, FOREGROUND)
    if starts_at_zero:
        zero = "0" if classes[0].value == 0 else "'#000000'"
        notes.append(f"{zero} is taken as a class. If it means unlabelled, give --ignore {zero}.")
    return classes


# The form of the masks


def infer_mask_form(samples: Sequence[Sample], description: DatasetConfig) -> MaskForm:
    """Tell whether the masks are plain, one-hot, or objects on transparency, from files spread over the dataset."""
    may_be_one_hot = not samples[0].class_files and not any(label.color for label in description.classes)
    paths = sorted({path for sample in samples for path in sample.label_files})
    verdicts = set()
    has_clear = has_opaque = False
    for path in paths[:: math.ceil(len(paths) / MAX_SAMPLED_MASKS)]:
        try:
            with open_raster(path) as dataset:
                if dataset.count == 1 or not (may_be_one_hot or has_alpha(dataset)):
                    continue
                bands = _sample_bands(dataset, path)
                verdicts.add(_looks_one_hot(dataset, bands))
                if has_alpha(dataset):
                    has_clear |= bool((bands[-1] == 0).any())
                    has_opaque |= bool((bands[-1] > 0).any())
        except ZooError:  # it is reported when the chips are read
            continue
    if may_be_one_hot and True in verdicts and False not in verdicts:
        return "one_hot"
    has_outside = not description.classes or description.outside in (*description.class_names, *UNLABELLED)
    return "transparent" if has_outside and has_clear and has_opaque else "plain"


def _sample_bands(dataset: Dataset, path: Path) -> np.ndarray:
    """Return C×N values from windows spread over a mask, without its nodata pixels."""
    with guarded_read(path):
        blocks = [dataset.read(window=window) for window in sample_windows(dataset.height, dataset.width, 64)]
    bands = np.concatenate([block.reshape(dataset.count, -1) for block in blocks], axis=1)
    bands = np.nan_to_num(bands)
    if dataset.nodata not in (None, 0, 1):
        bands = bands[:, (bands != dataset.nodata).any(axis=0)]
    return bands


def _looks_one_hot(dataset: Dataset, bands: np.ndarray) -> bool | None:
    """Return True if C×N `bands` are one-hot, False if they are colours, and None if they could be either."""
    may_be_colors = dataset.count <= 4
    is_on = bands > 0
    on_value = bands.max(initial=0)
    if not on_value:
        return None if may_be_colors else True
    if (bands[is_on] != on_value).any():
        return False
    bands_on = is_on.sum(axis=0)
    if may_be_colors and np.sum(bands_on > 1) > np.sum(bands_on > 0) / 2:
        return False
    if on_value == 1 or not may_be_colors:
        return True
    if not has_alpha(dataset):
        return dataset.colorinterp[0] != ColorInterp.red
    # GDAL tags any fourth band of bytes as alpha, but no picture has colours only where it is clear.
    colors_on, is_opaque = is_on[:-1], is_on[-1]
    if dataset.count == 4 and colors_on.any() and not colors_on[:, is_opaque].any():
        return True
    return None
