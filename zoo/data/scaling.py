"""Choosing, once per scene, which pixel values stand for 0 and 1."""

import numpy as np

# Reflectance, 8 to 16 bits, and reflectance × 10,000.
_FULL_SCALES = (1, 255, 1023, 2047, 4095, 10_000, 16_383, 65_535)
_WELL_EXPOSED = 0.6
_STRETCHED_TO = 0.8


def estimate_range(values: np.ndarray) -> tuple[float, float]:
    """The values to map to 0 and 1, given a sample of a scene's valid ones.

    A scene that fills a usual full scale keeps it. Any other is stretched until its 99th percentile is as
    bright as in an ordinary aerial photograph.
    """
    if not values.size:
        return 0.0, 1.0
    darkest, median, bright, brightest = np.percentile(values.astype(np.float64), [1, 50, 99, 99.9]).tolist()
    # Zero is black, unless the values lie around or below it, as decibels do.
    low = darkest if darkest < 0 and median < -darkest else 0.0
    if low == 0:
        for full in _FULL_SCALES:
            if _WELL_EXPOSED * full <= bright and brightest <= full:
                return 0.0, float(full)
    return low, low + ((bright - low) / _STRETCHED_TO if bright > low else 1.0)
