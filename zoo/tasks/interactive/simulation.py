"""Simulated users. Section numbers are the AGMSSeg paper's.

Each function takes a bool H×W target, on a grid with one cell per `stride` pixels.
"""

import math

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from zoo.metrics.clicks import depth, error_depth
from zoo.ops.boxes import upright
from zoo.ops.components import components

# Section 3.2: the largest number of each type of mark, and the smallest object's area.
_POSITIVE_CLICKS, _NEGATIVE_CLICKS, _NEGATIVE_SCRIBBLES, _MIN_AREA = 10, 5, 10, 100
# In pixels, and our own choice: the paper's d1 and d2, how far "around" an object reaches, and a scribble's piece.
_MARGIN, _GAP, _AROUND, _PIECE = 5, 10, 20, 32
_MAX_SHARE = 0.85
_SCRIBBLED_CORRECTIONS = 0.1
# The shares of boxes that turn with the object, and that are loose; and the mean and spread of a loose side's offset.
_TURNED_BOXES, _LOOSE_BOXES, _LOOSENESS = 0.12, 0.35, (0.04, 0.04)

Random = np.random.Generator


def draw_objects(labels: np.ndarray, count: int, random: Random) -> list[np.ndarray]:
    """Draw `count` regions of H×W class labels, favouring larger ones. Return none if no region has a useful size."""
    region_ids, areas = components(labels)
    weights = areas**0.75 * ((areas >= _MIN_AREA) & (areas <= _MAX_SHARE * labels.size))
    if not weights.any():
        return []
    repeat = int(np.count_nonzero(weights)) < count
    return [region_ids == number for number in random.choice(len(weights), count, repeat, weights / weights.sum())]


def paper_marks(target: np.ndarray, random: Random, stride: int = 1, scribbles: bool = True) -> np.ndarray:
    """Simulate marks as in section 2.1.1 of the AGMSSeg paper: of each type, from 1 to the paper's maximum."""
    marks = np.zeros(target.shape, np.int8)
    inside, outside = stride * depth(target), stride * ndimage.distance_transform_edt(~target)
    # A road may be thinner than the margin.
    core = (inside > 0) & (inside >= min(_MARGIN, inside.max() / 2))
    background = (outside > 0) & (outside >= min(_MARGIN, outside.max() / 2))
    for region, max_clicks, sign in (
        (core, _POSITIVE_CLICKS, 1),
        (background, _NEGATIVE_CLICKS, -1),
        (background & (outside <= _AROUND), _NEGATIVE_CLICKS, -1),
    ):
        candidates = np.argwhere(region & (marks == 0))
        for _ in range(random.integers(1, max_clicks + 1)):
            if len(candidates):
                row, column = candidates[random.integers(len(candidates))]
                marks[row, column] = sign
                candidates = candidates[np.hypot(candidates[:, 0] - row, candidates[:, 1] - column) >= _GAP / stride]
    if scribbles:
        marks[_widened(skeletonize(target), stride) & target] = 1
        rows, columns = np.indices(target.shape) * stride // _PIECE
        pieces = np.where(skeletonize(background), 1 + rows * target.shape[1] + columns, 0)
        chosen = random.permutation(np.unique(pieces[pieces > 0]))[: random.integers(1, _NEGATIVE_SCRIBBLES + 1)]
        marks[_widened(np.isin(pieces, chosen), stride) & ~target] = -1
    return marks


def drawn_box(target: np.ndarray, random: Random) -> np.ndarray:
    """The 4×2 (x, y) corners of a box around a target of pixels: mostly upright and tight, as in a dataset."""
    cells = np.argwhere(target & ~ndimage.binary_erosion(target))[:, ::-1]
    if random.random() < _TURNED_BOXES:
        import shapely  # torch.hub users may lack it

        outline = shapely.multipoints(upright(np.hstack([cells, cells + 1])).reshape(-1, 2))
        return shapely.get_coordinates(shapely.oriented_envelope(outline))[:4]
    low, high = cells.min(axis=0), cells.max(axis=0) + 1
    slack = random.normal(*_LOOSENESS, (2, 2)) * (high - low) * (random.random() < _LOOSE_BOXES)
    return upright(np.concatenate([low - slack[0], high + slack[1]])[None])[0]


def corrected(
    marks: np.ndarray, target: np.ndarray, mask: np.ndarray, count: int, random: Random, stride: int = 1
) -> np.ndarray:
    """The marks, with one more in each of the `count` deepest errors of `mask`: mostly a click, near its middle."""
    marks, depths = marks.copy(), error_depth(target, mask)
    errors = components(np.where(depths > 0, target, 2))[0]
    for _ in range(count):
        if not depths.any():
            break
        deepest = np.unravel_index(depths.argmax(), depths.shape)
        error = errors == errors[deepest]
        sign = 1 if target[deepest] else -1
        min_depth = depths[deepest] * min(random.uniform(0.3, 1.7), 1)
        marks.flat[random.choice(np.flatnonzero(error & (depths >= min_depth)))] = sign
        if random.random() < _SCRIBBLED_CORRECTIONS:
            marks[_widened(skeletonize(error & (depths >= min_depth / 2)), stride) & error] = sign
        depths[error] = 0
    return marks


def _widened(line: np.ndarray, stride: int) -> np.ndarray:
    """Widen a line to about three pixels."""
    return ndimage.maximum_filter(line, math.ceil(3 / stride))
