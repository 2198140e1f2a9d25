"""Deciding how much to resample a scene for a model."""

import math

from zoo.core.errors import warn
from zoo.core.info import ModelInfo

MOST_ZOOM = 4.0
_CLOSE_ENOUGH = 1.2
# A model with a range has also trained on pixels past its ends, so it needs no more enlarging for imagery this coarse.
_REACH_WITH_RANGE = 20 / 3


def choose_zoom(pixel_size: tuple[float, float] | None, info: ModelInfo, name: str) -> tuple[float, float]:
    """The vertical and horizontal zoom that brings pixels of this height and width in metres to the model's size."""
    if pixel_size is None or info.pixel_sizes is None:
        return 1.0, 1.0
    finest, coarsest = info.pixel_sizes
    size = math.sqrt(math.prod(pixel_size))
    target = min(max(size, finest), coarsest)
    zoom_y, zoom_x = (side / target for side in pixel_size)
    if all(1 / _CLOSE_ENOUGH <= zoom <= _CLOSE_ENOUGH for zoom in (zoom_y, zoom_x)):
        return 1.0, 1.0
    zoom = size / target
    if zoom <= MOST_ZOOM * 1.01:
        return zoom_y, zoom_x
    reach = _REACH_WITH_RANGE if info.resolution_range else MOST_ZOOM
    if zoom <= reach * 1.01:
        return zoom_y * MOST_ZOOM / zoom, zoom_x * MOST_ZOOM / zoom
    warn(
        f"{name}: has {size:.3g} m pixels, and the model suits up to {reach * coarsest:.3g} m. "
        "Expect a poor map: train on such imagery, or correct the size with --resolution."
    )
    # Enlarging cannot bring back the detail that the model looks for, and would take very long.
    return 1.0, 1.0
