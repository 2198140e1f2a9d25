"""Training views for a model that zooms in: close-ups of objects, and overviews."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from zoo.ops.components import components
from zoo.tasks.interactive.simulation import Random, draw_objects

VIEW_SIDE, WIDE_SIDE = 160, 256
"""The sides of a cheap view, and of a wide one, which teaches the network to reach across a large object."""
_CLOSE_UPS = 0.6
_CONTEXT, _OVERVIEW_ZOOM = (1.2, 2.0), (0.9, 1.6)
_LEAST_AREA, _MAX_SHARE = 24, 0.7


def draw_view(
    image: Tensor, labels: np.ndarray, count: int, max_zoom: float, random: Random, view_side: int
) -> tuple[Tensor, list[np.ndarray]]:
    """Draw a view of a C×H×W crop with H×W labels.

    Returns:
        The square view, of `view_side` pixels, and `count` objects, each as the share of every pixel that it covers.
        A close-up repeats its one object. There is none if no region has a useful size.
    """
    region_ids, areas = components(labels)
    weights = np.sqrt(areas) * ((areas >= _LEAST_AREA) & (areas <= _MAX_SHARE * labels.size))
    if not weights.any():
        return _resized(image, view_side), []
    target = region_ids == random.choice(len(weights), p=weights / weights.sum())
    bounds = np.array([[span.start, span.stop] for span in ndimage.find_objects(target.view(np.uint8))[0]])
    if random.random() < _CLOSE_UPS:
        extent = np.ptp(bounds, axis=1)
        side = max(extent.max() * random.uniform(*_CONTEXT), view_side / max_zoom)
        centre = bounds.mean(axis=1) + (side - extent.max()) * random.uniform(-0.25, 0.25, 2)
        window = _square(centre, side, labels.shape)
        objects = [target[window]] * count
    else:
        side = view_side / math.exp(random.uniform(*np.log(_OVERVIEW_ZOOM)))
        window = _square(random.uniform(*bounds.T), side, labels.shape)
        objects = draw_objects(labels[window], count, random)
    if not (objects and objects[0].any()):
        return _resized(image, view_side), []
    masks = _resized(torch.from_numpy(np.stack(objects)), view_side, "bilinear")
    return _resized(image[:, window[0], window[1]], view_side), list(masks.numpy())


def _square(centre: np.ndarray, side: float, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns of a square around (row, column), moved and shrunk to fit in `shape`."""
    size = min(round(side), *shape)
    top, left = np.round(centre - size / 2).astype(int).clip(0, np.subtract(shape, size))
    return slice(top, top + size), slice(left, left + size)


def _resized(maps: Tensor, side: int, mode: str = "bicubic") -> Tensor:
    return F.interpolate(maps[None].float(), (side, side), mode=mode, antialias=True)[0].clamp(0, 1)
