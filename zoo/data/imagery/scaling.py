"""Choosing, once per scene or dataset, which pixel values stand for 0 and 1."""

from collections.abc import Sequence

import numpy as np

from zoo.core.info import RGB, ValueRanges

# Reflectance, 8 to 16 bits, and reflectance × 10,000.
_FULL_SCALES = (1, 255, 1023, 2047, 4095, 10_000, 16_383, 65_535)
_WELL_EXPOSED = 0.6
_STRETCHED_TO = 0.8
_OTHER_UNITS = 30


def estimate_ranges(values: np.ndarray, bands: Sequence[str]) -> ValueRanges:
    """Each band's range, from a C×N sample. Red, green and blue share one, which keeps the colours."""
    shared = _estimate_range(values[[band in RGB for band in bands]])
    return [shared if band in RGB else _estimate_range(pixels) for band, pixels in zip(bands, values, strict=True)]


def in_same_units(first: ValueRanges, second: ValueRanges) -> bool:
    """Whether two ranges could be in the same units, unlike reflectance and reflectance × 10,000."""
    ratio = np.median(np.diff(first) / np.diff(second))
    return bool(1 / _OTHER_UNITS < ratio < _OTHER_UNITS)


def describe_ranges(ranges: ValueRanges) -> str:
    shown = ranges[:1] if len(set(ranges)) == 1 else ranges
    return ", ".join(f"{low:g}..{high:g}" for low, high in shown)


def _estimate_range(values: np.ndarray) -> tuple[float, float]:
    """The values to map to 0 and 1, given a sample of a scene's valid ones.

    A scene that fills a usual full scale keeps it. Any other is stretched until its 99th percentile is as
    bright as in an ordinary aerial photograph.
    """
    if not values.size:
        return 0.0, 1.0
    darkest, median, bright, brightest = np.percentile(values.astype(np.float64), [1, 50, 99, 99.9]).tolist()
    # Zero is black, unless the values lie around or below it, as decibels do.
    low = darkest if (darkest < 0 and median < -darkest) else 0.0
    if low == 0:
        for full in _FULL_SCALES:
            if _WELL_EXPOSED * full <= bright and brightest <= full:
                return 0.0, float(full)
    span = (bright - low) / _STRETCHED_TO if bright > low else 1.0
    return float(f"{low:.6g}"), float(f"{low + span:.6g}")
