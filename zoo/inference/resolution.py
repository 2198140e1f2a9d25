"""Deciding how much to resample a scene for a model."""

import math

from zoo.core.errors import warn

LEAST_ZOOM, MOST_ZOOM = 0.1, 4.0
_CLOSE_ENOUGH = 1.2


def choose_zoom(pixel_size: tuple[float, float] | None, trained: float | None, name: str) -> tuple[float, float]:
    """Working pixels per pixel, down and across, for pixels of this height and width in metres."""
    if pixel_size is None or trained is None:
        return 1.0, 1.0
    down, across = (size / trained for size in pixel_size)
    if all(1 / _CLOSE_ENOUGH <= zoom <= _CLOSE_ENOUGH for zoom in (down, across)):
        return 1.0, 1.0
    zoom = math.sqrt(down * across)
    if LEAST_ZOOM * 0.99 <= zoom <= MOST_ZOOM * 1.01:
        return down, across
    warn(
        f"{name}: has {zoom * trained:.3g} m pixels, and the model suits {LEAST_ZOOM * trained:.3g} to "
        f"{MOST_ZOOM * trained:.3g} m. Expect a poor map: train on such imagery, or correct the size with --resolution."
    )
    # Enlarging cannot bring back the detail that the model looks for, and would take very long.
    return (1.0, 1.0) if zoom > 1 else (down * LEAST_ZOOM / zoom, across * LEAST_ZOOM / zoom)
