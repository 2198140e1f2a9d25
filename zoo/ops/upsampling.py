"""Bilinear upsampling of h×w×K logits, at `rows` and `columns` that are positions among the cells' centres."""

from itertools import count
from types import ModuleType

import numpy as np

# Importing numba takes as long as NumPy does for this many blocks. Both give the same values.
_CALLS_BEFORE_COMPILING = 64
_calls = count()


def upsample(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate h×w×K cells to float32 H×W×K logits."""
    if kernels := _kernels():
        return kernels.upsample(cells, rows, columns)
    return _interpolated(cells, rows, columns)


def upsample_labels(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The uint8 H×W argmax of `upsample`."""
    if kernels := _kernels():
        return kernels.upsample_labels(cells, rows, columns)
    return _interpolated(cells, rows, columns).argmax(axis=2).astype(np.uint8)


def _kernels() -> ModuleType | None:
    if next(_calls) < _CALLS_BEFORE_COMPILING:
        return None
    from zoo.ops import upsampling_kernels

    return upsampling_kernels


def _interpolated(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    for axis, positions in ((1, columns), (0, rows)):
        before, after = (cells.take(ends.astype(np.intp), axis) for ends in (np.floor(positions), np.ceil(positions)))
        shares = np.expand_dims((positions % 1).astype(np.float32), (1 - axis, 2))
        cells = before * (1 - shares) + after * shares
    return cells
