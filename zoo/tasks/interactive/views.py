"""Choosing the part of a scene that the network sees during a selection, and at what scale."""

import math
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from zoo.core.errors import ZooError
from zoo.data.imagery.scene import Scene

SIDE = 512
REACHES = (0.5, 1, 2, 4, 8)
"""The sides of overviews, in units of `SIDE`. Those above 1 are downsampled by as much."""
MARGIN = 16
# In the network's pixels. It lies between the two sides of the training views.
_CLOSE_UP_SIDE = 224
# A side up to this long is taken whole, since a window would save little.
_WHOLE_SIDE = 768
# A small image is enlarged, as the network's grid would be too coarse for its thin objects.
_ENLARGED_SIDE, _MAX_ENLARGEMENT = 384, 1.5
# A close-up's side, over that of the object's bounds; and its least side in the scene's pixels.
_CONTEXT, _LEAST_CLOSE_UP = 1.5, 32


class View(NamedTuple):
    """A window of a scene, which is read at every `step`-th pixel and then enlarged by `zoom`.

    Attributes:
        reach: One of `REACHES` for an overview, and 0 for a close-up.
    """

    window: Window
    step: int
    zoom: float
    reach: float

    @property
    def scale(self) -> float:
        """The network's pixels per pixel of the scene."""
        return self.zoom / self.step


def overview(scene: Scene, pixels: np.ndarray, least_reach: float, max_zoom: float) -> View:
    """The narrowest overview that holds N×2 (row, column) pixels. A small scene is enlarged, by `max_zoom` at most."""
    low, high = pixels.min(axis=0), pixels.max(axis=0) + 1
    for reach in REACHES:
        step = math.ceil(reach)
        sides = np.array([size if size <= _WHOLE_SIDE * reach else int(SIDE * reach) for size in scene.shape])
        fits = (sides == scene.shape) | (high - low <= sides - 2 * MARGIN * step)
        if fits.all() and (reach >= min(least_reach, REACHES[-1]) or (sides == scene.shape).all()):
            return View(_window_around(low, high, sides, scene), step, _enlargement(scene, max_zoom), reach)
    span = (SIDE - 2 * MARGIN) * REACHES[-1]
    raise ZooError(f"{scene.name}: the marks span over {span:,} pixels. Select so large an object in parts.")


def close_up(scene: Scene, pixels: np.ndarray, max_zoom: float, stride: int) -> View:
    """A square view that an object fills but for some context. `pixels` are N×2 (row, column) that span the object."""
    low, high = pixels.min(axis=0), pixels.max(axis=0) + 1
    side = max(math.ceil(_CONTEXT * (high - low).max()), _LEAST_CLOSE_UP)
    sides = np.minimum(side, scene.shape)
    zoom = max(min(_CLOSE_UP_SIDE / sides.max(), max_zoom), _enlargement(scene, stride))
    return View(_window_around(low, high, sides, scene), math.ceil(sides.max() / SIDE), zoom, 0)


def _window_around(low: np.ndarray, high: np.ndarray, sides: np.ndarray, scene: Scene) -> Window:
    top, left = ((low + high - sides) // 2).clip(0, scene.shape - sides).tolist()
    return Window(left, top, *sides[::-1].tolist())


def _enlargement(scene: Scene, most: float) -> float:
    return max(min(_MAX_ENLARGEMENT, most, _ENLARGED_SIDE / max(scene.shape)), 1)
