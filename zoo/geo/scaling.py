"""Value ranges: the stored pixel values that map to 0 and 1, chosen once for a scene or dataset.

A range is always in stored values. A file's scale and offset tags decide where it lies, so pixels are never converted.
Clouds, snow and glint are left out when a range is estimated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its modules are slow to import, and load on first use

from zoo.utils.info import DEFAULT_SCALE_OFFSET, RGB, ModelInfo, ScaleOffsets, ValueRanges

# Reflectance, 8 to 16 bits, and reflectance × 10,000.
FULL_SCALES = (1, 255, 1023, 2047, 4095, 10_000, 16_383, 65_535)
MIN_EXPOSURE = 0.6  # a scene fills a full scale if its 99th percentile reaches this fraction of it
TARGET_EXPOSURE = 0.8  # where the 99th percentile of any other scene is put, as in an ordinary aerial photograph
MAX_UNIT_RATIO = 30  # ranges that differ by more are in different units
MAX_REFLECTANCE = 2
REFLECTANCE_FACTOR = 10_000
# A file with no tags may hold a tagged file's true values, or those times or over 10,000.
UNTAGGED_SCALES = (1, 1 / REFLECTANCE_FACTOR, REFLECTANCE_FACTOR)
MIN_CLOUD_REFLECTANCE = 0.3
MIN_WHITENESS = 0.85  # a pixel's darkest visible band over its brightest


def estimate_ranges(
    values: np.ndarray, bands: Sequence[str], tags: ScaleOffsets | None = None, dtypes: Sequence[str] | None = None
) -> ValueRanges:
    """Estimate each band's range. Red, green and blue share one, which keeps the colour balance.

    Args:
        values: A C×N sample of valid stored values.
        bands: Each band's name.
        tags: Each band's scale and offset.
        dtypes: Each band's type in the file. Bands of 8 bits get 0..255.
    """
    units = CommonUnits(values, bands, tags, dtypes)
    values = units.convert(values)
    # A dataset's sample may hold tiles that are all cloud, which did not stand out within themselves.
    thresholds = _cloud_thresholds(values[units.is_visible])
    if thresholds:
        is_clear = values[units.is_visible].max(axis=0) <= thresholds.core
        values = values[:, is_clear]

    visible_range = _estimate_range(values[units.is_visible])
    ranges = []
    for index, band in enumerate(values):
        if units.is_8_bit[index]:
            ranges.append((0.0, 255.0))
            continue
        low, high = visible_range if units.is_visible[index] else _estimate_range(band)
        scale, offset = units.scales[index], units.offsets[index]
        ranges.append((_round((low - offset) / scale), _round((high - offset) / scale)))
    return ranges


def _estimate_range(values: np.ndarray) -> tuple[float, float]:
    """Return the usual full scale that the values fill, or else a range that stretches them to `TARGET_EXPOSURE`."""
    if not values.size:
        return 0.0, 1.0
    darkest, median, bright, brightest = np.percentile(values, [1, 50, 99, 99.9]).tolist()
    # Zero is black, unless the values lie around or below it, as decibels do.
    is_signed = darkest < 0 and median < -darkest
    full_scale = _full_scale(bright, brightest)
    if full_scale and not is_signed:
        return 0.0, float(full_scale)
    low = darkest if is_signed else 0.0
    width = (bright - low) / TARGET_EXPOSURE if bright > low else 1.0
    return _round(low), _round(low + width)


def _full_scale(bright: float, brightest: float) -> int | None:
    """Return the usual full scale that values with these 99th and 99.9th percentiles fill, if there is one."""
    for full_scale in FULL_SCALES:
        if MIN_EXPOSURE * full_scale <= bright and brightest <= full_scale:
            return full_scale
    return None


def _round(value: float) -> float:
    return float(f"{value:.6g}")


class CommonUnits:
    """Converts the bands of a C×N sample to units in which they compare. The arguments are `estimate_ranges`'s.

    Attributes:
        scales: C factors, with C `offsets`, that convert stored values.
        is_8_bit: For each band, whether its range is 0..255.
        is_visible: For each band, whether it shares the range of red, green and blue.
    """

    def __init__(
        self, values: np.ndarray, bands: Sequence[str], tags: ScaleOffsets | None, dtypes: Sequence[str] | None
    ) -> None:
        types = np.array(dtypes or [values.dtype.name] * len(bands))
        scales, offsets = np.array(tags or [DEFAULT_SCALE_OFFSET] * len(bands), np.float64).T
        is_tagged = (scales != 1) | (offsets != 0)
        is_visible = np.isin(bands, RGB) | (len(bands) == 1)
        is_mixed = is_visible & (len(set(types[is_visible])) > 1)
        bright = np.percentile(values, 99, axis=1) * scales + offsets if values.size else offsets

        # Reflectance that is tagged, or lies beside other types, is brought to the unit of most untagged files.
        is_reflectance = (is_tagged | is_mixed) & (bright <= MAX_REFLECTANCE)
        factors = np.where(is_reflectance, REFLECTANCE_FACTOR, 1)
        self.scales = scales * factors
        self.offsets = offsets * factors
        self.is_8_bit = types == "uint8"
        if (self.is_8_bit & is_visible).any():
            self.is_8_bit |= is_mixed & ~is_tagged & ~is_reflectance & (bright <= 255)
        self.is_visible = is_visible & ~self.is_8_bit

    def convert(self, values: np.ndarray) -> np.ndarray:
        """Convert C×... stored values."""
        return (values.T * self.scales + self.offsets).T


def convert_ranges(
    ranges: ValueRanges, source: ScaleOffsets, target: ScaleOffsets, estimate: Callable[[], ValueRanges]
) -> ValueRanges:
    """Convert the ranges of files with the `source` tags to the stored values of files with the `target` tags.

    If one side has no tags, its unit is unknown. The unit is then taken whose result is nearest to `estimate()`, the
    target's own ranges.
    """
    candidates = []
    for untagged_scale in (*UNTAGGED_SCALES, None):
        bands = zip(ranges, source, target, strict=True)
        candidates.append([_convert_range(*band, untagged_scale) for band in bands])
    if all(candidate == candidates[0] for candidate in candidates):
        return candidates[0]
    widths = np.diff(estimate())
    return min(candidates, key=lambda candidate: np.abs(np.log(np.diff(candidate) / widths)).sum())


def _convert_range(
    value_range: tuple[float, float],
    source: tuple[float, float],
    target: tuple[float, float],
    untagged_scale: float | None,
) -> tuple[float, float]:
    """Convert one band's range. A side with no tags has `untagged_scale`, or with None the other side's tags."""
    tagged = target if source == DEFAULT_SCALE_OFFSET else source
    # Lost tags show only in the size of the values, so they cannot be told from a usual unit of the same scale.
    has_lost_tags = untagged_scale is None and tagged[0] not in UNTAGGED_SCALES
    assumed = tagged if has_lost_tags else (untagged_scale or 1, 0)
    scale, offset = assumed if source == DEFAULT_SCALE_OFFSET else source
    new_scale, new_offset = assumed if target == DEFAULT_SCALE_OFFSET else target
    if (scale, offset) == (new_scale, new_offset):
        return value_range
    low, high = (_round((value * scale + offset - new_offset) / new_scale) for value in value_range)
    return low, high


def trained_ranges(
    info: ModelInfo, estimate: ValueRanges, tags: ScaleOffsets | None, sample: Callable[[], np.ndarray] | None = None
) -> ValueRanges | None:
    """Return the model's ranges in the stored values of some imagery. None if it has none, or the units differ.

    With `info.scale_offset`, the ranges are converted from those tags to the imagery's. Without, they mean stored
    values, whatever the tags. They are then converted only if the imagery would be overexposed, and the converted
    ranges fit it well.

    Args:
        estimate: The imagery's own ranges.
        tags: The imagery's scales and offsets.
        sample: Returns C×N of the imagery's stored values.
    """
    if not info.value_range:
        return None
    model_tags = info.scale_offset or [DEFAULT_SCALE_OFFSET] * len(estimate)
    converted = convert_ranges(info.value_range, model_tags, tags or model_tags, lambda: estimate)
    if info.scale_offset is None and in_same_units(info.value_range, estimate):
        is_better = converted != info.value_range and 0.8 < width_ratio(converted, estimate) < 1.25
        if not (is_better and _is_overexposed(info.value_range, estimate, sample)):
            return info.value_range
    return converted if in_same_units(converted, estimate) else None


def _is_overexposed(ranges: ValueRanges, estimate: ValueRanges, sample: Callable[[], np.ndarray] | None) -> bool:
    """Return whether `ranges` clip the imagery's 99th percentile, and put a quarter of it over `TARGET_EXPOSURE`."""
    highs = np.array(ranges)[:, 1]
    bright = np.array(estimate) @ [1 - TARGET_EXPOSURE, TARGET_EXPOSURE]
    if np.median(bright / highs) <= 1:
        return False
    if sample is None:
        return True
    values = sample()
    return bool(values.size and np.mean(values > TARGET_EXPOSURE * highs[:, None]) > 0.25)


def ranges_match_sample(ranges: ValueRanges, values: np.ndarray) -> bool:
    """Return whether the ranges are close to those of a C×N sample from which neither clouds nor fill are removed."""
    if not values.size:
        return False
    unfiltered = np.array([_estimate_range(band.astype(np.float64)) for band in values])
    errors = np.abs(ranges - unfiltered).max(axis=1) / np.diff(unfiltered)[:, 0]
    return bool(np.median(errors) < 0.5)


def width_ratio(first: ValueRanges, second: ValueRanges) -> float:
    """Return how many times as wide the first ranges are as the second, as the median over the bands."""
    return float(np.median(np.diff(first) / np.diff(second)))


def in_same_units(first: ValueRanges, second: ValueRanges) -> bool:
    """Return whether two sets of ranges could be in the same units, unlike reflectance and reflectance × 10,000."""
    return 1 / MAX_UNIT_RATIO < width_ratio(first, second) < MAX_UNIT_RATIO


def format_ranges(ranges: ValueRanges) -> str:
    """Format ranges as "0..3000", once if all bands have the same."""
    if len(set(ranges)) == 1:
        ranges = ranges[:1]
    return ", ".join(f"{low:g}..{high:g}" for low, high in ranges)


class CloudThresholds(NamedTuple):
    """A pixel above `core` is cloud. So is one above `edge` that is connected to a cloud."""

    edge: float
    core: float


def cloud_free_values(
    patches: Sequence[tuple[np.ndarray, np.ndarray]], bands: Sequence[str], tags: ScaleOffsets, dtypes: Sequence[str]
) -> np.ndarray:
    """Return the C×N valid values outside clouds. Each patch is C×h×w stored values and their bool h×w valid mask."""
    values = np.concatenate([pixels[:, valid] for pixels, valid in patches], axis=1)
    units = CommonUnits(values, bands, tags, dtypes)
    thresholds = _cloud_thresholds(units.convert(values)[units.is_visible])
    if thresholds is None:
        return values
    clear = []
    for pixels, valid in patches:
        visible = np.where(valid, units.convert(pixels)[units.is_visible], -np.inf)
        is_core = visible.max(axis=0) > thresholds.core
        is_bright = visible.mean(axis=0) > thresholds.edge
        is_cloud = scipy.ndimage.binary_propagation(is_core, mask=is_core | is_bright)
        clear.append(pixels[:, valid & ~is_cloud])
    return np.concatenate(clear, axis=1)


def _cloud_thresholds(values: np.ndarray) -> CloudThresholds | None:
    """Find clouds in a C×N sample of the visible bands, of which they must cover under a quarter. None if clear."""
    if not values.size:
        return None
    darkest, typical, bright, brightest = np.percentile(values, [1, 75, 99, 99.9]).tolist()
    full_scale = _full_scale(bright, brightest)
    is_well_exposed = full_scale is not None and typical >= 0.3 * full_scale
    if is_well_exposed or typical <= max(-darkest, 0) or bright <= 2 * typical:
        return None

    # A town among woods, or an island, is far brighter than the rest too. But it is neither uniform nor this bright.
    threshold = 2 * typical
    candidates = values[values > threshold]
    top = np.percentile(candidates, 90)
    is_uniform = top > 3.2 * typical and np.mean(candidates >= 0.95 * top) > 1 / 3
    if not is_uniform:
        unit = 1 if brightest <= MAX_REFLECTANCE else REFLECTANCE_FACTOR
        threshold = max(threshold, MIN_CLOUD_REFLECTANCE * unit)
    if bright <= threshold:
        return None

    # Bare soil and roofs mostly have some colour.
    pixels = values[:, values.max(axis=0) > threshold]
    is_white = pixels.min(axis=0) > MIN_WHITENESS * pixels.max(axis=0)
    return CloudThresholds(edge=typical, core=threshold) if is_white.mean() > 0.75 else None
