"""The regions of a class map as polygons, traced strip by strip, so that only unfinished ones are in memory."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import shapely
from rasterio.windows import Window
from skimage import measure

from zoo.core.info import NODATA
from zoo.data.imagery.rasters import Dataset
from zoo.data.vectors.links import linked_groups
from zoo.data.vectors.tracing import trace

_STRIP_PIXELS = 2**22

StripReader = Callable[[Window], tuple[np.ndarray, np.ndarray | None]]
"""Gives a window's uint8 h×w labels, with 255 where there is no region, and any h×w weights to sum over each."""


@dataclass
class Region:
    """4-connected pixels of one `value`, as a piece for each strip, and the sum of their weights."""

    value: int = 0
    pieces: list[shapely.Polygon] = field(default_factory=list)
    weight: float = 0

    def polygon(self) -> shapely.Polygon:
        # Simplifying by 0 drops the corners that the seams left on straight edges.
        return self.pieces[0] if len(self.pieces) == 1 else shapely.simplify(shapely.union_all(self.pieces), 0)


def regions(class_map: Dataset) -> Iterator[tuple[shapely.Polygon, int]]:
    """Yield each 4-connected region once, as a whole polygon in pixel coordinates, with its value."""
    for finished, _ in regions_by_strip(class_map.shape, lambda strip: (class_map.read(1, window=strip), None)):
        yield from ((region.polygon(), region.value) for region in finished)


def regions_by_strip(shape: tuple[int, int], read: StripReader) -> Iterator[tuple[list[Region], float]]:
    """After each strip, yield the regions that are now whole, and the row above which no later one reaches."""
    height, width = shape
    step = max(_STRIP_PIXELS // width, 1)
    unfinished: list[Region] = []
    # The labels of the row above the strip, and the index in `unfinished` of each of its pixels' regions.
    above, owners = np.full(width, NODATA), np.zeros(width, int)
    for top in range(0, height, step):
        strip = Window(0, top, width, min(step, height - top))
        labels, weights = read(strip)
        numbers, count = measure.label(labels, NODATA, return_num=True, connectivity=1)
        values = np.zeros(count + 1, np.uint8)
        values[numbers] = labels
        sums = np.zeros(count + 1) if weights is None else np.bincount(numbers.ravel(), weights.ravel())
        # Indices into the unfinished regions, and after them the strip's.
        first, last = numbers[[0, -1]] + len(unfinished) - 1
        pieces = sorted(trace(numbers.astype(np.int32), numbers > 0, strip), key=lambda piece: piece[1])
        parts = unfinished + [Region(int(values[number]), [piece], sums[number]) for piece, number in pieces]
        if not parts:
            continue
        joins = (above == labels[0]) & (above != NODATA)
        groups = linked_groups(np.column_stack([owners[joins], first[joins]]), len(parts))
        merged: dict[int, Region] = defaultdict(Region)
        for group, part in zip(groups.tolist(), parts, strict=True):
            merged[group].value = part.value
            merged[group].pieces += part.pieces
            merged[group].weight += part.weight

        above = labels[-1]
        continuing, owners[above != NODATA] = np.unique(groups[last[above != NODATA]], return_inverse=True)
        unfinished = [merged.pop(group) for group in continuing.tolist()]
        tops = shapely.bounds([piece for region in unfinished for piece in region.pieces]).reshape(-1, 4)[:, 1]
        yield list(merged.values()), tops.min(initial=top + step)
    yield unfinished, height
