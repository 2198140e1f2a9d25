"""Which values or colours of a dataset's masks are classes, and which are to be ignored."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from zoo.core.errors import ZooError
from zoo.core.info import MAX_CLASSES, NODATA
from zoo.core.progress import progress
from zoo.data.datasets.description import BACKGROUND, Description
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.rasters import open_raster, palette_of, small_gdal_cache, windows
from zoo.data.labels.masks import GREY, distinct, is_color, meanings, nearest, nodata_code, pack, read_codes

_LEAST_PIXELS = 16
_LEAST_SOLID_SHARE = 0.2
_MOST_CRISP_VALUES = 32
_JPEG_ERROR = 40
_MOST_CODES = 1_000_000


class _Census:
    """Pixel counts over all masks. A code is a (value, colour) pair, with None for what a file lacks.

    Attributes:
        pixels: How many pixels have each code.
        solid: How many of those are the top left of a 2×2 square of that code.
    """

    def __init__(self) -> None:
        self.pixels, self.solid = Counter[tuple[int | None, int | None]](), Counter[tuple[int | None, int | None]]()
        self.nodata: set[int | None] = set()
        self.lossy = False

    def add(self, sample: Sample) -> None:
        with small_gdal_cache(), open_raster(sample.labels) as dataset:
            palette = palette_of(dataset)
            self.nodata.add(nodata_code(dataset))
            self.lossy |= dataset.driver == "JPEG" or dataset.profile.get("compress") == "jpeg"
            for window in windows(dataset.height, dataset.width, 1024):
                codes = read_codes(dataset, sample.labels, window)
                corner = codes[:-1, :-1]
                solid = corner[(corner == codes[1:, :-1]) & (corner == codes[:-1, 1:]) & (corner == codes[1:, 1:])]
                for tally, counted in ((self.pixels, codes), (self.solid, solid)):
                    present, counts = distinct(counted)[:2]
                    values, colors = present.tolist(), [None] * len(present)
                    if is_color(dataset):
                        values, colors = colors, values
                    elif palette is not None:
                        colors = pack(palette[present, :3]).tolist()
                    tally.update(dict(zip(zip(values, colors, strict=True), counts.tolist(), strict=True)))
                if len(self.pixels) > _MOST_CODES:
                    return


def find_mask_classes(samples: Sequence[Sample], description: Description, notes: list[str]) -> dict[str, Any]:
    """Infer `classes`, ordered by value, and `ignore`. Other codes are stray, and are reported when read."""
    census, refusals = _Census(), []
    for sample in progress({sample.labels: sample for sample in samples}.values(), desc="Finding classes", unit="mask"):
        try:
            census.add(sample)
        except ZooError as error:
            refusals.append(error)
    if not census.pixels:
        raise refusals[0]

    # A palette that all files agree on ties values to colours. One that they do not is known by its colours alone.
    ties = {(value, color) for value, color in census.pixels if value is not None and color is not None}
    color_of = dict(ties) if len(ties) == len(dict(ties)) == len({color for _, color in ties}) else {}
    value_of = {color: value for value, color in color_of.items()}
    has_grey_files = any(color is None for _, color in census.pixels)

    def as_value(value: int | None, color: int | None) -> int | None:
        if color is None or (value is not None and (color_of or has_grey_files)):
            return value
        if color_of:
            return value_of.get(color)
        return color & 0xFF if color == (color & 0xFF) * GREY else None

    are_colors = any(as_value(*code) is None for code in census.pixels)
    pixels, solid = Counter[int](), Counter[int]()
    for (value, color), count in census.pixels.items():
        code: Any = (color if color is not None else (value or 0) * GREY) if are_colors else as_value(value, color)
        pixels[code] += count
        solid[code] += census.solid[value, color]

    codes = _without_strays(pixels, solid, are_colors, census.lossy)
    ignored_values, ignored_colors = meanings(description)
    ignored = ignored_colors if are_colors else {*ignored_values, *(value_of.get(color) for color in ignored_colors)}
    codes = [code for code in codes if code not in ignored]
    markers = [] if are_colors else _markers(codes, census.nodata)
    codes = [code for code in codes if code not in markers]
    if not 2 <= len(codes) <= MAX_CLASSES:
        raise ZooError(
            f"{samples[0].labels.parent}: the masks hold {len(codes)} class(es) among {len(pixels):,} values, and a "
            f"model needs 2 to {MAX_CLASSES}. Check that they are class masks, or list the classes in dataset.yaml."
        )

    if codes[0] == 0 and len(codes) > 2:
        zero = "'#000000'" if are_colors else "0"
        notes.append(f"{zero} is taken as a class. If it means unlabelled, give --ignore {zero}.")
    classes: list[dict[str, Any]] = []
    for code in codes:
        if are_colors:
            classes.append({"name": f"color_{code:06x}", "color": f"#{code:06X}"})
        elif code in color_of:
            classes.append({"name": f"class_{code}", "value": code, "color": f"#{color_of[code]:06X}"})
        else:
            classes.append({"name": f"class_{code}", "value": code})
    if len(codes) == 2 and codes[0] == 0:
        classes[0]["name"], classes[1]["name"] = BACKGROUND, "foreground"
    ignore = [*description.ignore, *markers]
    ignore += [f"#{color_of[code]:06X}" for code in ignore if code in color_of and color_of[code] not in ignored_colors]
    return {"classes": classes, "ignore": ignore}


def _without_strays(pixels: Counter[int], solid: Counter[int], are_colors: bool, lossy: bool) -> list[int]:
    """The sorted codes, without those that compression or anti-aliasing made."""
    is_soft_binary = {code for code, _ in pixels.most_common(2)} == {0, 255} and any(127 < c < 255 for c in pixels)
    blurred = are_colors or lossy or is_soft_binary or len(pixels) > _MOST_CRISP_VALUES
    kept: list[int] = []
    for code, count in pixels.most_common():
        if count < _LEAST_PIXELS or (blurred and solid[code] < _LEAST_SOLID_SHARE * count):
            continue
        if not (lossy and kept and nearest(np.array([code]), np.array(kept), are_colors)[1] < _JPEG_ERROR):
            kept.append(code)
    return sorted(kept)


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
