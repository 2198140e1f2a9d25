"""The permutohedral lattice, seen as a sheared integer grid.

In that grid, the simplex around a point is a walk from the lowest corner of its cell to the highest, which takes
the axes in the order of the point's fractional parts, largest first. The gaps between those sorted parts are the
corners' barycentric weights. The lattice's d + 1 directions are the d axes and the cell's diagonal.
"""

import hashlib

import numpy as np


def shear(dimensions: int) -> np.ndarray:
    """The d×d matrix from features to the grid, at the scale at which a filter has a standard deviation of 1."""
    counts = np.arange(1, dimensions + 1)
    rows = np.arange(dimensions + 1)[:, None]
    onto_plane = ((rows < counts) - counts * (rows == counts)) / np.sqrt(counts * (counts + 1))
    return np.sqrt(2 / 3) * (onto_plane[:-1] - onto_plane[-1])


def key_steps(dimensions: int) -> np.ndarray:
    """How much a vertex's int64 key grows along each of the d + 1 directions, and lastly from image to image.

    Keys are linear in a vertex's place and wrap around, so one number names a vertex in any dimension. Among a
    million vertices, two share a key once in about 10⁷ lattices, which then merely blurs those two together.
    """
    steps = np.frombuffer(hashlib.shake_128(b"lattice").digest(8 * (dimensions + 2)), "<i8") | 1
    steps[dimensions] = steps[:dimensions].sum()
    return steps
