"""The exact share of each pixel that a polygon covers."""

import math

import numpy as np

from zoo.ops.compiling import kernel


@kernel
def coverage(edges: np.ndarray, height: int, width: int) -> np.ndarray:
    """Float64 h×w shares in 0..1, for N×4 edges (x0, y0, x1, y1) in 0..w and 0..h. Holes must run against shells.

    Each piece of an edge adds its signed height to all that lies to its right, as in a rasteriser of fonts.
    """
    steps = np.zeros((height, width + 2))
    for x0, y0, x1, y1 in edges:
        if y0 == y1:
            continue
        sign, slope = np.sign(y1 - y0), (x1 - x0) / (y1 - y0)
        for row in range(max(int(min(y0, y1)), 0), min(math.ceil(max(y0, y1)), height)):
            top, bottom = max(min(y0, y1), row), min(max(y0, y1), row + 1)
            ends = x0 + slope * (top - y0), x0 + slope * (bottom - y0)
            left, right = min(max(min(ends), 0.0), width), min(max(max(ends), 0.0), width)
            for column in range(int(left), max(math.ceil(right), int(left) + 1)):
                start, stop = max(left, column), min(right, column + 1)
                rise = sign * (bottom - top) * ((stop - start) / (right - left) if right > left else 1.0)
                before = (start + stop) / 2 - column
                steps[row, column] += rise * (1 - before)
                steps[row, column + 1] += rise * before
    shares = np.empty((height, width))
    for row in range(height):
        total = 0.0
        for column in range(width):
            total += steps[row, column]
            shares[row, column] = abs(total) if abs(total) > 1e-10 else 0.0
    return shares
