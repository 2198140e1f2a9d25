"""Simulated users for training, and the objects and views that they mark. Sections are those of the AGMSSeg paper.

A `target` is the object's bool mask, on a grid with one cell per `stride` pixels.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy import ndimage
from skimage.morphology import skeletonize
from torch import Tensor

from zoo.metrics.clicks import error_distance, interior_distance
from zoo.ops.boxes import bounds_to_corners
from zoo.ops.components import label_regions

# Section 3.2.
MAX_POSITIVE_CLICKS = 10
MAX_NEGATIVE_CLICKS = 5
MAX_NEGATIVE_SCRIBBLES = 10
MIN_OBJECT_AREA = 100
# The paper gives no values for these lengths, in pixels.
BOUNDARY_MARGIN = 5  # its d1
CLICK_SPACING = 10  # its d2
SURROUNDINGS_WIDTH = 20
SCRIBBLE_LENGTH = 32

MAX_OBJECT_FRACTION = 0.85
PAPER_CLICKS_PROBABILITY = 0.15
PAPER_SCRIBBLES_PROBABILITY = 0.15
SCRIBBLED_CORRECTION_PROBABILITY = 0.1

ROTATED_BOX_PROBABILITY = 0.12
LOOSE_BOX_PROBABILITY = 0.35
LOOSE_BOX_SLACK = (0.04, 0.04)  # mean and standard deviation of a side's offset, relative to the box's size

CLOSE_UP_PROBABILITY = 0.6
CLOSE_UP_CONTEXT_RANGE = (1.2, 2.0)
OVERVIEW_ZOOM_RANGE = (0.9, 1.6)
MIN_VIEWED_AREA = 24
MAX_VIEWED_FRACTION = 0.7
# Drawn by their area alone, cars would be rare, and a click on one would take the road around it.
SMALL_OBJECT_PROBABILITY = 0.25
SMALL_OBJECT_AREAS = (40, 400)


# Objects and views


def sample_objects(labels: np.ndarray, count: int, rng: Generator) -> list[np.ndarray]:
    """Sample the masks of `count` regions of H×W labels, favouring larger ones. Return [] if none has a useful size."""
    region_ids, areas = label_regions(labels)
    is_usable = (areas >= MIN_OBJECT_AREA) & (areas <= MAX_OBJECT_FRACTION * labels.size)
    if not is_usable.any():
        return []
    weights = areas**0.75 * is_usable
    chosen = rng.choice(len(weights), count, replace=bool(is_usable.sum() < count), p=weights / weights.sum())
    return [region_ids == region_id for region_id in chosen]


def sample_view(
    image: Tensor, labels: np.ndarray, count: int, max_zoom: float, rng: Generator, size: int
) -> tuple[Tensor, list[np.ndarray]]:
    """Sample a close-up or an overview of a C×H×W crop with H×W labels.

    Returns:
        The C×size×size view, and `count` objects, each as the fraction of every pixel that it covers. A close-up
        repeats its one object. If no region has a useful size, they are the unchanged image and [].
    """
    region_ids, areas = label_regions(labels)
    is_usable = (areas >= MIN_VIEWED_AREA) & (areas <= MAX_VIEWED_FRACTION * labels.size)
    if not is_usable.any():
        return image, []
    is_small = (areas >= SMALL_OBJECT_AREAS[0]) & (areas <= SMALL_OBJECT_AREAS[1]) & is_usable
    takes_small = is_small.any() and rng.random() < SMALL_OBJECT_PROBABILITY
    weights = np.sqrt(areas) * (is_small if takes_small else is_usable)
    target = region_ids == rng.choice(len(weights), p=weights / weights.sum())
    rows, columns = ndimage.find_objects(target.view(np.uint8))[0]
    start, stop = np.array([rows.start, columns.start]), np.array([rows.stop, columns.stop])

    if rng.random() < CLOSE_UP_PROBABILITY:
        object_size = (stop - start).max()
        side = max(object_size * rng.uniform(*CLOSE_UP_CONTEXT_RANGE), size / max_zoom)
        centre = (start + stop) / 2 + (side - object_size) * rng.uniform(-0.25, 0.25, 2)
        rows, columns = _square_slices(centre, side, labels.shape)
        objects = [target[rows, columns]] * count
    else:
        zoom = math.exp(rng.uniform(*np.log(OVERVIEW_ZOOM_RANGE)))
        rows, columns = _square_slices(rng.uniform(start, stop), size / zoom, labels.shape)
        objects = sample_objects(labels[rows, columns], count, rng)
        if takes_small and objects:
            objects[0] = target[rows, columns]
    if not objects or not objects[0].any():
        return image, []
    masks = _resize_square(torch.from_numpy(np.stack(objects)), size, "bilinear")
    return _resize_square(image[:, rows, columns], size, "bicubic"), list(masks.numpy())


def _square_slices(centre: np.ndarray, side: float, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return the rows and columns of a square around (row, column), moved and shrunk to fit in `shape`."""
    size = min(round(side), *shape)
    top, left = np.round(centre - size / 2).astype(int).clip(0, np.subtract(shape, size))
    return slice(top, top + size), slice(left, left + size)


def _resize_square(maps: Tensor, size: int, mode: str) -> Tensor:
    return F.interpolate(maps[None].float(), (size, size), mode=mode, antialias=True)[0].clamp(0, 1)


# Prompts


def simulate_first_marks(target: np.ndarray, rng: Generator, stride: int, single_clicks: bool) -> np.ndarray:
    """Simulate a first prompt: the paper's clicks, with or without its scribbles, or mostly a single click.

    Args:
        single_clicks: Whether to simulate single clicks, which only make sense if corrections follow.
    """
    paper_probability = PAPER_SCRIBBLES_PROBABILITY + PAPER_CLICKS_PROBABILITY
    draw = rng.random() * (1 if single_clicks else paper_probability)
    if draw < paper_probability:
        return simulate_paper_marks(target, rng, stride, scribbles=draw < PAPER_SCRIBBLES_PROBABILITY)
    no_marks = np.zeros(target.shape, np.int8)
    return add_corrections(no_marks, target, np.zeros_like(target), 1, rng, stride)


def simulate_paper_marks(target: np.ndarray, rng: Generator, stride: int = 1, scribbles: bool = True) -> np.ndarray:
    """Simulate marks as in section 2.1.1: of each type, from one to the paper's maximum."""
    inside = stride * interior_distance(target)
    outside = stride * ndimage.distance_transform_edt(~target)
    # The margin shrinks for an object that is thinner than it, such as a road.
    core = (inside > 0) & (inside >= min(BOUNDARY_MARGIN, inside.max() / 2))
    background = (outside > 0) & (outside >= min(BOUNDARY_MARGIN, outside.max() / 2))
    surroundings = background & (outside <= SURROUNDINGS_WIDTH)

    marks = np.zeros(target.shape, np.int8)
    _add_clicks(marks, core, 1, MAX_POSITIVE_CLICKS, rng, stride)
    _add_clicks(marks, background, -1, MAX_NEGATIVE_CLICKS, rng, stride)
    _add_clicks(marks, surroundings, -1, MAX_NEGATIVE_CLICKS, rng, stride)
    if scribbles:
        marks[_widen(skeletonize(target), stride) & target] = 1
        marks[_widen(_sample_skeleton_pieces(background, rng, stride), stride) & ~target] = -1
    return marks


def _add_clicks(marks: np.ndarray, region: np.ndarray, sign: int, max_clicks: int, rng: Generator, stride: int) -> None:
    candidates = np.argwhere(region & (marks == 0))
    for _ in range(rng.integers(1, max_clicks + 1)):
        if not len(candidates):
            break
        row, column = candidates[rng.integers(len(candidates))]
        marks[row, column] = sign
        distances = np.hypot(candidates[:, 0] - row, candidates[:, 1] - column)
        candidates = candidates[distances >= CLICK_SPACING / stride]


def _sample_skeleton_pieces(region: np.ndarray, rng: Generator, stride: int) -> np.ndarray:
    """Cut a region's skeleton along a square grid, and return the mask of some of the pieces."""
    rows, columns = np.indices(region.shape) * stride // SCRIBBLE_LENGTH
    pieces = np.where(skeletonize(region), 1 + rows * region.shape[1] + columns, 0)
    shuffled = rng.permutation(np.unique(pieces[pieces > 0]))
    count = rng.integers(1, MAX_NEGATIVE_SCRIBBLES + 1)
    return np.isin(pieces, shuffled[:count])


def add_corrections(
    marks: np.ndarray, target: np.ndarray, predicted: np.ndarray, count: int, rng: Generator, stride: int = 1
) -> np.ndarray:
    """Return `marks` plus a mark in each of the `count` deepest errors: mostly a click near the error's centre."""
    marks = marks.copy()
    depths = error_distance(target, predicted)
    # Misses are 1 and false positives 0, so the two never form one region. Correct pixels are 2.
    error_ids, _ = label_regions(np.where(depths > 0, target, 2))
    for _ in range(count):
        if not depths.any():
            break
        deepest = np.unravel_index(depths.argmax(), depths.shape)
        error = error_ids == error_ids[deepest]
        sign = 1 if target[deepest] else -1
        min_depth = depths[deepest] * min(rng.uniform(0.3, 1.7), 1)
        candidates = np.flatnonzero(error & (depths >= min_depth))
        marks.flat[rng.choice(candidates)] = sign
        if rng.random() < SCRIBBLED_CORRECTION_PROBABILITY:
            line = skeletonize(error & (depths >= min_depth / 2))
            marks[_widen(line, stride) & error] = sign
        depths[error] = 0
    return marks


def _widen(line: np.ndarray, stride: int) -> np.ndarray:
    """Widen a line to about three pixels."""
    return ndimage.maximum_filter(line, math.ceil(3 / stride))


def simulate_box(mask: np.ndarray, rng: Generator) -> np.ndarray:
    """Return the 4×2 (x, y) corners of a box around a bool mask: mostly axis-aligned and tight, as in datasets."""
    boundary = np.argwhere(mask & ~ndimage.binary_erosion(mask))[:, ::-1]
    if rng.random() < ROTATED_BOX_PROBABILITY:
        import shapely  # torch.hub users may lack it

        pixel_corners = bounds_to_corners(np.hstack([boundary, boundary + 1])).reshape(-1, 2)
        envelope = shapely.oriented_envelope(shapely.multipoints(pixel_corners))
        return shapely.get_coordinates(envelope)[:4]

    start, stop = boundary.min(axis=0), boundary.max(axis=0) + 1
    slack = rng.normal(*LOOSE_BOX_SLACK, (2, 2)) * (stop - start)
    if rng.random() >= LOOSE_BOX_PROBABILITY:
        slack[:] = 0
    return bounds_to_corners(np.concatenate([start - slack[0], stop + slack[1]]))
