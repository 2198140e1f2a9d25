"""Deciding how much to resample a scene for a model."""

import math

from zoo.core.errors import warn
from zoo.core.info import ModelInfo

LEAST_ZOOM, MOST_ZOOM = 0.1, 4.0
_CLOSE_ENOUGH = 1.2


def choose_zoom(pixel_size: tuple[float, float] | None, info: ModelInfo, name: str) -> tuple[float, float]:
    """Working pixels per pixel, down and across, for pixels of this height and width in metres."""
    if pixel_size is None or info.pixel_sizes is None:
        return 1.0, 1.0
    finest, coarsest = info.pixel_sizes
    size = math.sqrt(math.prod(pixel_size))
    target = min(max(size, finest), coarsest)
    down, across = (side / target for side in pixel_size)
    if all(1 / _CLOSE_ENOUGH <= zoom <= _CLOSE_ENOUGH for zoom in (down, across)):
        return 1.0, 1.0
    zoom = size / target
    if LEAST_ZOOM * 0.99 <= zoom <= MOST_ZOOM * 1.01:
        return down, across
    suited = f"{LEAST_ZOOM * finest:.3g} to {MOST_ZOOM * coarsest:.3g} m"
    warn(
        f"{name}: has {size:.3g} m pixels, and the model suits {suited}. "
        "Expect a poor map: train on such imagery, or correct the size with --resolution."
    )
    # Enlarging cannot bring back the detail that the model looks for, and would take very long.
    return (1.0, 1.0) if zoom > 1 else (down * LEAST_ZOOM / zoom, across * LEAST_ZOOM / zoom)
