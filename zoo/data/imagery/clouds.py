"""Finding the clouds, snow and glint that would darken the rest of a scene if it were scaled to them."""

from collections.abc import Callable

import numpy as np
import scipy  # its modules are slow to import, and load on first use

MOST_REFLECTANCE, TIMES_10_000 = 2, 10_000
_LEAST_CLOUD_REFLECTANCE = 0.3
_WHITE = 0.85


def cloud_levels(values: np.ndarray, full_scale: Callable[[float, float], int | None]) -> tuple[float, float] | None:
    """The values above which pixels may be a cloud's thin edge, and are cloud. None if there is too little of it.

    `values` are a C×N sample of the visible bands, of which clouds must cover under a quarter.

    Args:
        full_scale: Gives the usual full scale that values with this 99th and 99.9th percentile fill, if any.
    """
    if not values.size:
        return None
    darkest, typical, bright, brightest = np.percentile(values, [1, 75, 99, 99.9]).tolist()
    full = full_scale(bright, brightest)
    if typical <= max(-darkest, 0) or bright <= 2 * typical or (full and typical >= 0.3 * full):
        return None
    # A town among woods, or an island, is far brighter than the rest too. But it is neither even nor this bright.
    suspects = values[values > 2 * typical]
    top = np.percentile(suspects, 90)
    is_even = top > 3.2 * typical and np.mean(suspects >= 0.95 * top) > 1 / 3
    least = _LEAST_CLOUD_REFLECTANCE * (1 if brightest <= MOST_REFLECTANCE else TIMES_10_000)
    level = 2 * typical if is_even else max(2 * typical, least)
    if bright <= level:
        return None
    # Bare soil and roofs mostly have some colour.
    pixels = values[:, values.max(axis=0) > level]
    is_white = np.mean(pixels.min(axis=0) > _WHITE * pixels.max(axis=0)) > 0.75
    return (typical, level) if is_white else None


def under_clouds(values: np.ndarray, levels: tuple[float, float]) -> np.ndarray:
    """Bool h×w for C×h×w values: the clouds, and the bright pixels that join them."""
    edge, cloud = levels
    is_cloud = values.max(axis=0) > cloud
    return scipy.ndimage.binary_propagation(is_cloud, mask=is_cloud | (values.mean(axis=0) > edge))
