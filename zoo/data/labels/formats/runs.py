"""Run-length encoded masks as polygons. No mask of the whole image is made."""

from collections.abc import Sequence

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.data.imagery.rasters import windows
from zoo.data.vectors.tracing import trace

_SIDE = 1024


def outline_of_runs(lengths: Sequence[int], width: int, height: int) -> shapely.Geometry:
    """Outline a mask that is given row by row, as the lengths of runs that are off and on in turn."""
    ends = np.cumsum(lengths, dtype=np.int64)
    if len(ends) and (min(lengths) < 0 or ends[-1] > width * height):
        raise ValueError(f"a mask's runs do not fit its {width * height} pixels")
    starts, stops = ends[:-1:2], ends[1::2]
    first, last = starts[starts < stops], stops[starts < stops] - 1
    if not len(first):
        return shapely.Polygon()
    top, bottom = int(first[0] // width), int(last[-1] // width) + 1
    wraps = (first // width != last // width).any()
    left, right = (0, width) if wraps else (int((first % width).min()), int((last % width).max()) + 1)

    polygons = []
    for part in windows(bottom - top, right - left, _SIDE):
        window = Window(left + part.col_off, top + part.row_off, part.width, part.height)
        rows, columns = np.ogrid[window.toslices()]
        run = np.searchsorted(ends, rows * width + columns, side="right")
        is_on = (run % 2 == 1) & (run < len(ends))
        polygons += [shape for shape, _ in trace(is_on.view(np.uint8), is_on, window)]
    return shapely.GeometryCollection(polygons)
