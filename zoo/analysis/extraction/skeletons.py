"""The skeleton of a mapped class as lines, worked out window by window."""

from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window
from scipy import ndimage
from skimage.morphology import skeletonize

from zoo.analysis.extraction.grid import WINDOW
from zoo.analysis.extraction.mapped import MappedClass
from zoo.core.progress import progress
from zoo.data.imagery.rasters import moved, widen, windows

_CONTEXT = 50  # metres around a window
_BLUR = 0.7  # metres
_LARGEST_HOLE = 40  # square metres: a few cars


class Skeleton(NamedTuple):
    """Flat `lines` that end at junctions, and at N×2 flat `points` on them the `widths` and `probabilities`."""

    lines: np.ndarray
    points: np.ndarray
    widths: np.ndarray
    probabilities: np.ndarray


def find_skeleton(mapped: MappedClass) -> Skeleton:
    todo = progress(list(windows(*mapped.grid.shape, WINDOW)), desc="Thinning", unit="window")
    lines, points, widths, probabilities = map(np.concatenate, zip(*(_thin(mapped, w) for w in todo), strict=True))
    return Skeleton(mapped.grid.flatten(merge_lines(lines)), points @ mapped.grid.axes.T, widths, probabilities)


def merge_lines(lines: np.ndarray | list[shapely.LineString]) -> np.ndarray:
    """Join lines wherever exactly two end at one point."""
    if not len(lines):
        return np.empty(0, object)
    return shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))


def _thin(mapped: MappedClass, window: Window) -> Skeleton:
    """A window's part of the skeleton, in the (column, row) of the cells."""
    grid = mapped.grid
    wider = widen(window, grid.margin(_CONTEXT), grid.shape)
    mask, levels = mapped.read(wider)
    if not mask.any():
        return Skeleton(np.empty(0, object), np.empty((0, 2)), np.empty(0), np.empty(0))
    mask = _tidy(mask, grid.sides)
    skeleton = skeletonize(mask)
    core, corner = moved(window, wider, -1), np.array([wider.col_off, wider.row_off])
    rows, columns = np.argwhere(skeleton[core.toslices()]).T + np.array([[core.row_off], [core.col_off]])
    widths = 2 * ndimage.distance_transform_edt(mask, grid.sides)[rows, columns] - grid.side / 2
    lines = shapely.transform(skeleton_lines(skeleton, core), lambda points: points + corner)
    return Skeleton(lines, np.column_stack([columns, rows]) + corner + 0.5, widths, levels[rows, columns] / 255)


def _tidy(mask: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Smooth the edges and fill the small holes, each of which would give a spur or a loop."""
    mask = ndimage.gaussian_filter(mask.astype(np.float32), _BLUR / sides, truncate=2.5) > 0.45
    holes, _ = ndimage.label(~mask)
    is_small = np.bincount(holes.ravel()) * sides.prod() < _LARGEST_HOLE
    return mask | is_small[holes]


def skeleton_lines(skeleton: np.ndarray, window: Window) -> np.ndarray:
    """The lines through the centres of a bool skeleton's pixels that start in a window of it, in (column, row)."""
    rows, columns = np.nonzero(skeleton[window.toslices()])
    rows, columns = rows + window.row_off + 1, columns + window.col_off + 1
    padded, points, links = np.pad(skeleton, 1), np.column_stack([columns, rows]) - 0.5, []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        is_linked = padded[rows + down, columns + right]
        if down and right:  # no link cuts a corner that two others go round
            is_linked &= ~padded[rows + down, columns] & ~padded[rows, columns + right]
        links.append(np.stack([points[is_linked], points[is_linked] + [right, down]], axis=1))
    return merge_lines(shapely.linestrings(np.concatenate(links)))
