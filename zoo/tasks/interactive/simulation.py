"""Simulated users. Each function takes a bool H×W target, on a grid with one cell per `stride` pixels."""

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from zoo.metrics.clicks import depth, error_depth
from zoo.ops.components import components

# Section 3.2: the most of each kind of mark, and the smallest object.
_POSITIVE_CLICKS, _NEGATIVE_CLICKS, _NEGATIVE_SCRIBBLES, _LEAST_AREA = 10, 5, 10, 100
# In pixels, and our own choice: the paper's d1 and d2, how far "around" an object reaches, and a scribble's piece.
_MARGIN, _GAP, _AROUND, _PIECE = 5, 10, 20, 32
_MOST_SHARE = 0.85
_SCRIBBLED_CORRECTIONS = 0.1

Random = np.random.Generator


def draw_objects(labels: np.ndarray, count: int, random: Random) -> list[np.ndarray]:
    """`count` regions of H×W class labels, larger ones more often; or none, if no region would teach anything."""
    numbers, areas = components(labels)
    odds = areas**0.75 * ((areas >= _LEAST_AREA) & (areas <= _MOST_SHARE * labels.size))
    if not odds.any():
        return []
    repeat = int(np.count_nonzero(odds)) < count
    return [numbers == number for number in random.choice(len(odds), count, repeat, odds / odds.sum())]


def paper_marks(target: np.ndarray, random: Random, stride: int = 1, scribbles: bool = True) -> np.ndarray:
    """Section 2.1.1: marks of every kind, each in a number drawn from 1 to the paper's most."""
    marks = np.zeros(target.shape, np.int8)
    inside, outside = stride * depth(target), stride * ndimage.distance_transform_edt(~target)
    # A road may be thinner than the margin.
    core, background = (
        (distance > 0) & (distance >= min(_MARGIN, distance.max() / 2)) for distance in (inside, outside)
    )
    for region, most, sign in (
        (core, _POSITIVE_CLICKS, 1),
        (background, _NEGATIVE_CLICKS, -1),
        (background & (outside <= _AROUND), _NEGATIVE_CLICKS, -1),
    ):
        places = np.argwhere(region & (marks == 0))
        for _ in range(random.integers(1, most + 1)):
            if len(places):
                row, column = places[random.integers(len(places))]
                marks[row, column] = sign
                places = places[np.hypot(places[:, 0] - row, places[:, 1] - column) >= _GAP / stride]
    if scribbles:
        marks[_widened(skeletonize(target), stride) & target] = 1
        rows, columns = np.indices(target.shape) * stride // _PIECE
        pieces = np.where(skeletonize(background), 1 + rows * target.shape[1] + columns, 0)
        chosen = random.permutation(np.unique(pieces[pieces > 0]))[: random.integers(1, _NEGATIVE_SCRIBBLES + 1)]
        marks[_widened(np.isin(pieces, chosen), stride) & ~target] = -1
    return marks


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
        error, sign = errors == errors[deepest], 1 if target[deepest] else -1
        least = depths[deepest] * min(random.uniform(0.3, 1.7), 1)
        marks.flat[random.choice(np.flatnonzero(error & (depths >= least)))] = sign
        if random.random() < _SCRIBBLED_CORRECTIONS:
            marks[_widened(skeletonize(error & (depths >= least / 2)), stride) & error] = sign
        depths[error] = 0
    return marks


def _widened(line: np.ndarray, stride: int) -> np.ndarray:
    """About three pixels wide."""
    return ndimage.maximum_filter(line, -(-3 // stride))
