"""The form of a dataset's masks, and which of their values or colours are classes."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp
from scipy import ndimage

from zoo.data.datasets.description import BACKGROUND, FOREGROUND, UNLABELLED, DatasetConfig, LabelClass, MaskForm
from zoo.data.datasets.discovery.shapes import with_outside
from zoo.data.datasets.samples import Sample
from zoo.data.labels import masks
from zoo.data.labels.legends import NAME_LISTS, Legend, find_legend_file, map_legend, read_legend
from zoo.data.labels.masks import BLANK, GREY, has_alpha
from zoo.geo.rasters import Dataset, open_raster, palette_of, reading, sample_windows, small_gdal_cache, windows
from zoo.utils.errors import ZooError
from zoo.utils.info import MAX_CLASSES, NODATA
from zoo.utils.names import name_key
from zoo.utils.progress import progress

Code = tuple[int | None, int | None]
"""A value and a packed colour, with None for what a file lacks."""

_LEAST_PIXELS = 16
_LEAST_SOLID_SHARE = 0.2
_MOST_CRISP_VALUES = 32
_JPEG_ERROR = 40
_LEAST_JPEG_SOLID_SHARE = 0.1
_MOST_CODES = 1_000_000
_VOC_VOID = 0xE0E0C0
_MOST_FILES = 32


class Census:
    """Pixel counts over all masks.

    Attributes:
        pixels: How many pixels have each code.
        solid: How many of those lie in a small square of that code.
        legend: The classes that the files name, by `name_key`. Their pixels are counted under the values here.
        palettes: The (value, colour) entries of all palettes, whether or not a pixel has them.
        colorful: The colours of those RGB files that are not all grey.
        has_blank: Whether a pixel is transparent, or on in no band.
    """

    def __init__(self, description: DatasetConfig) -> None:
        self._description = description
        self.pixels, self.solid = Counter[Code](), Counter[Code]()
        self.legend: dict[str, LabelClass] = {}
        self.palettes: set[tuple[int, int]] = set()
        self.colorful: set[int] = set()
        self.nodata: set[int | None] = set()
        self.lossy = self.has_blank = False

    def add(self, path: Path) -> None:
        with small_gdal_cache(), open_raster(path) as dataset:
            is_color, is_lossy = masks.is_color(dataset, self._description), masks.is_lossy(dataset)
            if is_color and dataset.count > 4:
                raise ZooError(f"{path}: has {dataset.count} bands, and is not one-hot. Give one band of class ids.")
            self.lossy |= is_lossy
            if dataset.driver not in ("PNG", "GIF"):  # there it only marks the transparent background
                self.nodata.add(masks.nodata_code(dataset))
            renumbered = self._add_legend(self._legend_of(dataset, path))
            palette = palette_of(dataset)
            palette_colors = None if palette is None or renumbered else masks.pack(palette[:, :3])
            if palette_colors is not None:
                self.palettes.update(enumerate(palette_colors[:256].tolist()))
            colors = set[int]()
            for window in windows(dataset.height, dataset.width, 1024):
                codes = masks.read_codes(dataset, path, window, self._description)
                solid = _nearly_solid(codes, is_color) if is_lossy else _solid(codes)
                for tally, counted in ((self.pixels, codes), (self.solid, solid)):
                    present, counts = masks.distinct(counted)[:2]
                    for code, count in zip(present.tolist(), counts.tolist(), strict=True):
                        if code == BLANK:
                            self.has_blank = True
                        elif is_color:
                            tally[None, code] += count
                            colors.add(code)
                        else:
                            color = None if palette_colors is None else int(palette_colors[code])
                            tally[renumbered.get(code, code), color] += count
                if len(self.pixels) > _MOST_CODES:
                    break
            if not all(map(is_grey, colors)):
                self.colorful |= colors

    def _legend_of(self, dataset: Dataset, path: Path) -> Legend:
        if not masks.is_one_hot(dataset, self._description):
            return map_legend(dataset, path)
        names = dataset.descriptions
        are_named = all(names) and len(set(map(name_key, names))) == len(names)
        return [LabelClass(name=name, value=band) for band, name in enumerate(names)] if are_named else []

    def _add_legend(self, legend: Legend) -> dict[int, int]:
        """Take in a file's classes, and return the value here for each of the file's."""
        for label in legend:
            if name_key(label.name) not in self.legend:
                taken = {known.value or 0 for known in self.legend.values()}
                value = max(taken) + 1 if label.value in taken else label.value or 0
                self.legend[name_key(label.name)] = label.model_copy(update={"value": value})
                if label.display:
                    self.palettes.add((value, int(label.display[1:], 16)))
        return {label.value or 0: self.legend[name_key(label.name)].value or 0 for label in legend}


def is_grey(color: int) -> bool:
    return color == (color & 0xFF) * GREY


def _solid(codes: np.ndarray) -> np.ndarray:
    corner = codes[:-1, :-1]
    return corner[(corner == codes[1:, :-1]) & (corner == codes[:-1, 1:]) & (corner == codes[1:, 1:])]


def _nearly_solid(codes: np.ndarray, is_color: bool) -> np.ndarray:
    """JPEG leaves no two pixels of a small object alike, so allow for its noise. Its blurred edges vary by more."""
    levels = [(codes >> shift) & 0xFF for shift in (16, 8, 0)] if is_color else [codes]
    spreads = [ndimage.maximum_filter(level, 3) - ndimage.minimum_filter(level, 3) for level in levels]
    return codes[np.max(spreads, axis=0) < _JPEG_ERROR / 2]


def without_strays(pixels: Counter[int], solid: Counter[int], are_colors: bool, lossy: bool) -> list[int]:
    """The sorted codes, without those that compression or anti-aliasing made."""
    if lossy:
        return _cluster_centres(pixels, solid, are_colors)
    is_soft_binary = {code for code, _ in pixels.most_common(2)} == {0, 255} and any(127 < c < 255 for c in pixels)
    blurred = are_colors or is_soft_binary or len(pixels) > _MOST_CRISP_VALUES
    least_share = _LEAST_SOLID_SHARE if blurred else 0
    return sorted(
        code for code, count in pixels.items() if count >= _LEAST_PIXELS and solid[code] >= least_share * count
    )


def _cluster_centres(pixels: Counter[int], solid: Counter[int], are_colors: bool) -> list[int]:
    """The most solid code of each group of near ones, if the group is solid enough."""
    codes, counts = np.array(list(pixels)), np.array(list(pixels.values()))
    solids = np.array([solid[code] for code in pixels])
    centres = []
    while solids.any():
        centre = codes[solids.argmax()]
        is_near = masks.nearest(codes, centre[None], are_colors)[1] < _JPEG_ERROR
        if solids[is_near].sum() >= max(_LEAST_PIXELS, _LEAST_JPEG_SOLID_SHARE * counts[is_near].sum()):
            centres.append(int(centre))
        codes, counts, solids = codes[~is_near], counts[~is_near], solids[~is_near]
    if not are_colors:
        return sorted(centres)
    # In the order of the true colours, which noise in the red must not upset.
    return sorted(centres, key=lambda color: [round(level / 32) for level in color.to_bytes(3, "big")])


class _Codes(NamedTuple):
    """The sorted codes that are not stray, whether they are colours, and the colour of each value that has one."""

    codes: list[int]
    are_colors: bool
    color_of: dict[int, int]


def find_mask_classes(
    root: Path, samples: Sequence[Sample], description: DatasetConfig, notes: list[str]
) -> dict[str, Any]:
    """Infer `classes`, ordered by value, and `ignore`. Other codes are stray, and are reported when read."""
    census, folder = _take_census(samples, description), samples[0].labels.parent
    found = _find_codes(census)
    legend = sorted(census.legend.values(), key=lambda label: label.value or 0)
    if len(legend) > MAX_CLASSES:
        legend = [label for label in legend if label.value in found.codes]
    legend = legend or _legend_in_file(root, samples, found, census, notes)
    classes, markers = _named_classes(legend, found, census) if legend else _numbered_classes(found, census, folder)
    classes, ignore = _without_ignored(classes, [*description.ignore, *markers])

    if not legend:
        _name_by_role(classes, census.has_blank, description, notes)
    entries = [label.model_dump(exclude_defaults=True) for label in classes]
    if census.has_blank:
        entries = with_outside(entries, description)
        blank = "are transparent" if description.mask_form == "transparent" else "are on in no band"
        if not description.says("outside"):
            notes.append(f"Pixels that {blank} are background. If they are not labelled, give --outside unlabelled.")
    if not 2 <= len(entries) <= MAX_CLASSES:
        raise ZooError(
            f"{folder}: the masks hold {len(entries)} class(es) among {len(census.pixels):,} values, and a "
            f"model needs 2 to {MAX_CLASSES}. Check that they are class masks, or list the classes in dataset.yaml."
        )
    return {"classes": entries, "ignore": ignore}


def _take_census(samples: Sequence[Sample], description: DatasetConfig) -> Census:
    census, refusals = Census(description), []
    for path in progress(dict.fromkeys(sample.labels for sample in samples), desc="Finding classes", unit="mask"):
        try:
            census.add(path)
        except ZooError as error:
            refusals.append(error)
    if refusals and not census.pixels:
        raise refusals[0]
    return census


def _find_codes(census: Census) -> _Codes:
    # A palette that all files agree on ties values to colours. One that they do not is known by its colours alone.
    ties = {(value, color) for value, color in census.pixels if value is not None and color is not None}
    color_of = dict(ties) if len(ties) == len(dict(ties)) == len({color for _, color in ties}) else {}
    value_of = {color: value for value, color in color_of.items()}
    if color_of or census.legend:  # an RGB file may have a class that no palette file uses
        for index, entry in sorted(census.palettes):
            if entry in census.colorful and entry not in value_of and index not in color_of:
                color_of[index], value_of[entry] = entry, index
    has_grey_files = any(color is None for _, color in census.pixels)

    def as_value(value: int | None, color: int | None) -> int | None:
        if color is None or (value is not None and (color_of or has_grey_files)):
            return value
        if color in value_of or (color_of and color in census.colorful):
            return value_of.get(color)
        return color & 0xFF if is_grey(color) else None

    are_colors = any(as_value(*code) is None for code in census.pixels)
    pixels, solid = Counter[int](), Counter[int]()
    for (value, color), count in census.pixels.items():
        code: Any = (color if color is not None else (value or 0) * GREY) if are_colors else as_value(value, color)
        pixels[code] += count
        solid[code] += census.solid[value, color]
    return _Codes(without_strays(pixels, solid, are_colors, census.lossy), are_colors, color_of)


def _numbered_classes(found: _Codes, census: Census, folder: Path) -> tuple[Legend, list[int | str]]:
    """A class for each code, and the codes that mark pixels with no label."""
    if not found.are_colors:
        markers = _markers(found.codes, census.nodata)
        return [_class_of(code, found) for code in found.codes if code not in markers], _with_colors(markers, found)
    colors = {color for _, color in census.pixels}
    values = [code & 0xFF for code in found.codes if code not in colors and code not in (0, 0xFFFFFF)]
    if values and not all(map(is_grey, found.codes)):
        raise ZooError(
            f"{folder}: some masks hold colours and others values, such as {values[0]}, and no palette ties them "
            "together. List each class in dataset.yaml with its `value` and its `color`."
        )
    return [LabelClass(name=f"color_{code:06x}", color=_hex(code)) for code in found.codes], []


def _named_classes(legend: Legend, found: _Codes, census: Census) -> tuple[Legend, list[int | str]]:
    """The legend's classes, and one for each other value; and the codes that mark pixels with no label."""
    others = [code for code in found.codes if not _is_named(code, legend, found)]
    if found.are_colors:
        return legend, [_hex(code) for code in others if code == _VOC_VOID]
    values = {label.value or 0 for label in legend}
    markers = [code for code in _markers(sorted({*values, *others}), census.nodata) if code in others]
    colors = {value: _hex(color) for value, color in found.color_of.items()}
    classes = [label.model_copy(update={"color": label.color or colors.get(label.value or 0)}) for label in legend]
    classes += [_class_of(code, found) for code in others if code not in markers]
    return classes, _with_colors(markers, found)


def _is_named(code: int, legend: Legend, found: _Codes) -> bool:
    color = code if found.are_colors else found.color_of.get(code, code * GREY)
    value = code if not found.are_colors else code & 0xFF if is_grey(code) else None
    return any(label.value == value or (label.color or "").upper() == _hex(color) for label in legend)


def _legend_in_file(root: Path, samples: Sequence[Sample], found: _Codes, census: Census, notes: list[str]) -> Legend:
    """The classes in a tool's file of names, if there is one and it fits the masks."""
    masks = {sample.labels.parent: sample.labels for sample in samples}.values()
    paths = sorted({path for mask in masks if (path := find_legend_file(mask, root))})
    if not paths:
        return []
    legend = read_legend(paths[0])
    if other := next((path for path in paths[1:] if read_legend(path) != legend), None):
        raise ZooError(f"{paths[0]} and {other} list different classes. Export all splits together.")
    if len({name_key(label.name) for label in legend}) < len(legend):
        raise ZooError(f"{paths[0]}: gives one name to two classes, in some spelling. Give each a name of its own.")
    has_colors = any(label.color for label in legend)
    if paths[0].name in NAME_LISTS and not has_colors and not found.are_colors:
        markers = _markers(found.codes, census.nodata)
        legend = _fitted(legend, [code for code in found.codes if code not in markers])
    if not legend or (found.are_colors and not has_colors):
        notes.append(f"The names in {paths[0].name} do not fit the masks, and are not used.")
        return []
    notes.append(f"The classes are those of {paths[0].name}.")
    return legend


def _fitted(legend: Legend, codes: list[int]) -> Legend:
    """Give a list of names the masks' values: from 0, from 1 after an unlisted background, or else in order."""
    if set(codes) <= {label.value for label in legend}:
        return legend
    if set(codes) <= set(range(len(legend) + 1)):
        has_background = 0 in codes and BACKGROUND not in [name_key(label.name) for label in legend]
        names = [LabelClass(name=label.name, value=value) for value, label in enumerate(legend, 1)]
        return [LabelClass(name=BACKGROUND, value=0), *names] if has_background else names
    if codes == [0, 255] and len(legend) == 1:
        legend = [LabelClass(name=BACKGROUND), *legend]
    if len(codes) != len(legend):
        return []
    return [LabelClass(name=label.name, value=code) for label, code in zip(legend, codes, strict=True)]


def _without_ignored(classes: Legend, ignore: list[int | str]) -> tuple[Legend, list[int | str]]:
    """Drop the classes that are ignored by value, colour or name, and ignore their other codes too."""
    ignored = {name_key(str(code)) for code in ignore}
    kept, all_codes = [], list(ignore)
    for label in classes:
        codes = [code for code in (label.value, label.color) if code is not None]
        if ignored.isdisjoint(name_key(str(code)) for code in (label.name, *codes)):
            kept.append(label)
        else:
            all_codes += codes
    return kept, list({name_key(str(code)): code for code in all_codes}.values())


def _name_by_role(classes: Legend, has_blank: bool, description: DatasetConfig, notes: list[str]) -> None:
    """Rename the classes of a binary mask, or else say that 0 is taken for one."""
    starts_at_zero = bool(classes) and (classes[0].value == 0 or classes[0].name == "color_000000")
    names = []
    if has_blank:
        names = [FOREGROUND] if len(classes) == 1 else []
    elif starts_at_zero and len(classes) == 2:
        names = [BACKGROUND, FOREGROUND]
    elif starts_at_zero:
        zero = "0" if classes[0].value == 0 else "'#000000'"
        notes.append(f"{zero} is taken as a class. If it means unlabelled, give --ignore {zero}.")
    for index, name in enumerate(names):
        classes[index] = classes[index].model_copy(update={"name": name})


def _class_of(value: int, found: _Codes) -> LabelClass:
    color = _hex(found.color_of[value]) if value in found.color_of else None
    return LabelClass(name=f"class_{value}", value=value, color=color)


def _with_colors(values: list[int], found: _Codes) -> list[int | str]:
    return [*values, *(_hex(found.color_of[value]) for value in values if value in found.color_of)]


def _hex(color: int) -> str:
    return f"#{color:06X}"


def _markers(values: list[int], nodata: set[int | None]) -> list[int]:
    """The values that stand for "no label". Two values are always two classes, as in a 0/255 mask."""
    markers = [value for value in values if value < 0]
    if len(values) - len(markers) > 2:
        markers = [value for value in values if value < 0 or value in nodata]
    rest = [value for value in values if value not in markers]
    # In 0, 128, 255 the last is one more step, and in 0, 1, 255 it is not.
    if len(rest) > 2 and rest[-1] in (NODATA, 2**16 - 1) and rest[-1] - rest[-2] > 2 * max(np.diff(rest[:-1])):
        markers.append(rest[-1])
    return markers


def find_mask_form(samples: Sequence[Sample], description: DatasetConfig) -> MaskForm:
    """Tell the form from masks spread over the dataset."""
    has_colors = any(label.color for label in description.classes)
    may_be_one_hot = not (has_colors or samples[0].class_files)
    has_outside = not description.classes or description.outside in (*description.class_names, *UNLABELLED)
    paths = sorted({path for sample in samples for path in sample.label_files})
    forms: set[str] = set()
    for path in paths[:: math.ceil(len(paths) / _MOST_FILES)]:
        # A file that fails here is reported when it is read.
        with suppress(ZooError), open_raster(path) as dataset:
            if dataset.count > 1 and (may_be_one_hot or has_alpha(dataset)):
                forms |= _signs(dataset, path)
    if may_be_one_hot and "one_hot" in forms and "picture" not in forms:
        return "one_hot"
    return "transparent" if has_outside and forms >= {"clear", "opaque"} else "plain"


def _signs(dataset: Dataset, path: Path) -> set[str]:
    """What a file shows: "one_hot" or "picture", unless it could be either; and "clear" and "opaque" pixels."""
    with reading(path):
        parts = [dataset.read(window=window) for window in sample_windows(dataset.height, dataset.width, 64)]
    bands = np.nan_to_num(np.concatenate([part.reshape(dataset.count, -1) for part in parts], axis=1))
    if dataset.nodata not in (None, 0, 1):
        bands = bands[:, (bands != dataset.nodata).any(axis=0)]
    signs = set()
    if has_alpha(dataset):
        signs = {sign for sign, shown in (("clear", bands[-1] == 0), ("opaque", bands[-1] > 0)) if shown.any()}

    is_on, level = bands > 0, bands.max(initial=0)
    if not level:
        return signs | ({"one_hot"} if dataset.count > 4 else set())
    is_binary = (bands[is_on] == level).all()
    if not is_binary or (dataset.count <= 4 and (is_on.sum(axis=0) > 1).sum() > is_on.any(axis=0).sum() / 2):
        return signs | {"picture"}
    if level == 1 or dataset.count > 4:
        return signs | {"one_hot"}
    if has_alpha(dataset):  # as GDAL tags any fourth band of bytes; but no picture has colours only where it is clear
        return signs | (
            {"one_hot"} if dataset.count == 4 and is_on[:3].any() and not is_on[:, is_on[3]][:3].any() else set()
        )
    return signs | {"picture" if dataset.colorinterp[0] == ColorInterp.red else "one_hot"}
