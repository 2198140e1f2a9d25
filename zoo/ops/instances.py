"""Separating the instances in a mask: at its narrow necks, or by the peaks of a learned heatmap."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from zoo.ops.jit import kernel

MAX_NECK_RADIUS = 8.0  # metres: a blob has no neck where it is thicker than twice this
MIN_HEAT = 0.04
SADDLE_RATIO = 0.8  # two peaks are two objects if the heat between them falls below this share of the lower one
MAX_SADDLE = 0.4  # and below this: the heat inside a large roof has dips too
CORE_RATIO = 0.3  # an object's core is where the heat is over this share of its peak
MIN_MEAN_HEAT = 0.08  # over a class's mapped pixels: about the least that familiar imagery has
MAX_GAIN = 100
GAIN_WINDOW = 129  # pixels
MAX_REACH = 3.5  # how far an object may reach beyond its core, in radii of that core


class Cores(NamedTuple):
    """H×W `ids`, which number the objects' cores from 1, and the `confidences` in 0..1 by id. That of id 0 is 0."""

    ids: np.ndarray
    confidences: np.ndarray


def find_cores(heat: np.ndarray, probability: np.ndarray) -> Cores:
    """Find the distinct peaks of an H×W heatmap, given the map's H×W `probability` of their class. Both are in 0..1.

    An object's confidence is the geometric mean of its peak and of that probability in its core. The peak alone sinks
    with an object's size in pixels, so a threshold on it would suit only one kind of imagery.
    """
    heat = _amplify(heat, probability)
    capped = np.minimum(heat, MAX_SADDLE / SADDLE_RATIO)
    ids, count = ndimage.label(_split_basins(heat >= MIN_HEAT, capped, SADDLE_RATIO, min_pixels=0))
    in_basin = ids > 0
    peaks = np.zeros(count + 1, np.float32)
    np.maximum.at(peaks, ids[in_basin], heat[in_basin])
    ids[heat < CORE_RATIO * peaks[ids]] = 0

    in_core = ids > 0
    owners, weights = ids[in_core], heat[in_core]
    weighted = np.bincount(owners, weights * probability[in_core], count + 1)
    mean_probabilities = weighted / np.bincount(owners, weights, count + 1).clip(min=MIN_HEAT)
    return Cores(ids, np.sqrt(peaks * mean_probabilities).astype(np.float32))


def _amplify(heat: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Raise the heat where it is low over all nearby pixels of the class.

    In unfamiliar imagery a head's peaks are faint but still in place, and a full car park would count as empty.
    """
    mapped, heated = (ndimage.uniform_filter(area, GAIN_WINDOW) for area in (probability, probability * heat))
    gain = (MIN_MEAN_HEAT * mapped / heated.clip(min=1e-9)).clip(1, MAX_GAIN)
    return np.minimum(heat * gain, 1)


def split_by_heat(mask: np.ndarray, probability: np.ndarray, heat: np.ndarray, min_confidence: float) -> np.ndarray:
    """Give each pixel of a bool H×W mask to the nearest core of `find_cores`, and drop what belongs to none.

    Returns:
        H×W: each instance's confidence in 0..1, and 0 elsewhere. Lines of 0 separate the instances that touch.
    """
    ids, confidences = find_cores(heat, probability)
    ids[confidences[ids] < min_confidence] = 0
    is_core = ids > 0
    if not is_core.any():
        return np.zeros_like(heat)
    distances, (rows, columns) = ndimage.distance_transform_edt(~is_core, return_indices=True)
    nearest = ids[rows, columns]
    radii = np.sqrt(np.bincount(ids[is_core]) / np.pi)
    nearest[~(mask | is_core) | (distances > MAX_REACH * radii[nearest])] = 0

    is_kept = nearest > 0
    for kept, owners in ((is_kept, nearest), (is_kept.T, nearest.T)):
        kept[:-1] &= (owners[:-1] == owners[1:]) | (owners[1:] == 0)

    # The nearest core may lie across a gap, and a line may cut a piece off. So each object keeps one piece.
    pieces, count = ndimage.label(is_kept)
    core_pixels = np.bincount(pieces[is_core], minlength=count + 1)
    core_pixels[0] = 0
    owner_of_piece = np.zeros(count + 1, ids.dtype)
    owner_of_piece[pieces[is_kept]] = nearest[is_kept]
    best_piece = np.zeros(len(confidences), int)
    by_size = np.argsort(core_pixels, kind="stable")
    best_piece[owner_of_piece[by_size]] = by_size  # the last assignment wins
    return confidences[nearest] * (is_kept & (pieces == best_piece[nearest]))


def split_at_necks(
    mask: np.ndarray, probability: np.ndarray, spacing: np.ndarray, neck_ratio: float, min_area: float
) -> np.ndarray:
    """Return a bool h×w mask without the lines of pixels that separate its instances, found by a watershed.

    Args:
        probability: h×w, in 0..1. Where it dips, as between two roofs, a blob counts as narrower.
        spacing: The height and width of a pixel, in metres.
        neck_ratio: A cut is made where the width falls below this fraction of that of the smaller part.
        min_area: No part is cut off that is smaller, in m².
    """
    if mask.all() or not mask.any():
        return mask
    max_distance = max(MAX_NECK_RADIUS, 4 * spacing.max())
    distance = np.minimum(ndimage.distance_transform_edt(mask, spacing), max_distance)
    return _split_basins(mask, distance * probability**2, neck_ratio, min_area / spacing.prod())


def _split_basins(mask: np.ndarray, height: np.ndarray, neck_ratio: float, min_pixels: float) -> np.ndarray:
    """Return a bool mask without the lines along which a watershed from the peaks of `height` divides it."""
    height = np.pad(height, 1).astype(np.float32)
    pixels = np.flatnonzero(np.pad(mask, 1))
    order = pixels[np.argsort(-height.ravel()[pixels], kind="stable")]
    kept = _watershed(height.ravel(), order, height.shape[1], neck_ratio, float(min_pixels))
    return kept.reshape(height.shape)[1:-1, 1:-1]


@kernel
def _find_root(parents: np.ndarray, pixel: int) -> int:
    while parents[pixel] != pixel:
        parents[pixel] = parents[parents[pixel]]
        pixel = parents[pixel]
    return pixel


@kernel
def _watershed(height: np.ndarray, order: np.ndarray, width: int, neck_ratio: float, min_pixels: float) -> np.ndarray:
    """Grow a basin down from each peak by union-find, and return which pixels of the flattened image are in one.

    A basin's root is its peak. Where two basins meet they merge, unless that pixel is a neck: then it is left out.
    """
    parents = np.full(len(height), -1, np.int32)
    sizes = np.zeros(len(height), np.int32)
    is_instance = np.zeros(len(height), np.bool_)
    for pixel in order:
        basin = -1
        is_boundary = False
        for neighbour in (pixel - width, pixel - 1, pixel + 1, pixel + width):
            if parents[neighbour] < 0:
                continue
            other = _find_root(parents, neighbour)
            if basin < 0 or basin == other:
                basin = other
                continue
            higher, lower = (basin, other) if height[basin] >= height[other] else (other, basin)
            is_neck = height[pixel] < neck_ratio * height[lower] and min(sizes[higher], sizes[lower]) >= min_pixels
            if is_neck or (is_instance[higher] and is_instance[lower]):
                is_boundary = True
                is_instance[higher] = is_instance[lower] = True
            else:
                basin = higher
                parents[lower] = higher
                sizes[higher] += sizes[lower]
                is_instance[higher] |= is_instance[lower]
        if not is_boundary:
            parents[pixel] = pixel if basin < 0 else basin
            sizes[parents[pixel]] += 1
    return parents >= 0
