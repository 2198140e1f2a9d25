"""Bilinear upsampling of h×w×K logits. `rows` and `columns` are the output pixels' positions among the cell centres.

The first calls of a process use NumPy, and later calls use numba. Both give the same values.
"""

from collections.abc import Callable
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

CALLS_BEFORE_COMPILING = 64  # importing numba takes as long as NumPy needs for this many blocks
_calls = count()


class Neighbours(NamedTuple):
    """For each position along an axis, the cells before and after it, and the float32 weight of each."""

    before: np.ndarray
    after: np.ndarray
    before_weight: np.ndarray
    after_weight: np.ndarray


def upsample(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate h×w×K cells to float32 H×W×K logits."""
    interpolate = _compile(_interpolate_loop) if _should_compile() else _interpolate
    return interpolate(cells, _find_neighbours(rows), _find_neighbours(columns))


def upsample_labels(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the uint8 H×W argmax of `upsample`."""
    neighbours = _find_neighbours(rows), _find_neighbours(columns)
    if _should_compile():
        return _compile(_argmax_loop)(cells, *neighbours)
    return _interpolate(cells, *neighbours).argmax(axis=2).astype(np.uint8)


def _should_compile() -> bool:
    return next(_calls) >= CALLS_BEFORE_COMPILING


@cache
def _compile(function: Callable[..., np.ndarray]) -> Any:
    from zoo.ops.jit import kernel  # numba is slow to import

    return kernel(function)


def _find_neighbours(positions: np.ndarray) -> Neighbours:
    before = np.floor(positions)
    after_weight = (positions - before).astype(np.float32)
    return Neighbours(before.astype(np.intp), np.ceil(positions).astype(np.intp), 1 - after_weight, after_weight)


def _interpolate(cells: np.ndarray, rows: Neighbours, columns: Neighbours) -> np.ndarray:
    left, right, left_weight, right_weight = columns
    cells = cells.take(left, axis=1) * left_weight[:, None] + cells.take(right, axis=1) * right_weight[:, None]
    top, bottom, top_weight, bottom_weight = rows
    return cells[top] * top_weight[:, None, None] + cells[bottom] * bottom_weight[:, None, None]


def _interpolate_loop(cells: np.ndarray, rows: Neighbours, columns: Neighbours) -> np.ndarray:
    logits = np.empty((len(rows.before), len(columns.before), cells.shape[2]), np.float32)
    for y in range(logits.shape[0]):
        top, bottom = rows.before[y], rows.after[y]
        top_weight, bottom_weight = rows.before_weight[y], rows.after_weight[y]
        for x in range(logits.shape[1]):
            left, right = columns.before[x], columns.after[x]
            left_weight, right_weight = columns.before_weight[x], columns.after_weight[x]
            for k in range(cells.shape[2]):
                upper = cells[top, left, k] * left_weight + cells[top, right, k] * right_weight
                lower = cells[bottom, left, k] * left_weight + cells[bottom, right, k] * right_weight
                logits[y, x, k] = upper * top_weight + lower * bottom_weight
    return logits


def _argmax_loop(cells: np.ndarray, rows: Neighbours, columns: Neighbours) -> np.ndarray:
    cell_labels = np.zeros(cells.shape[:2], np.uint8)
    for y in range(cells.shape[0]):
        for x in range(cells.shape[1]):
            highest = cells[y, x, 0]
            for k in range(1, cells.shape[2]):
                if cells[y, x, k] > highest:
                    highest = cells[y, x, k]
                    cell_labels[y, x] = k

    labels = np.empty((len(rows.before), len(columns.before)), np.uint8)
    for y in range(labels.shape[0]):
        top, bottom = rows.before[y], rows.after[y]
        top_weight, bottom_weight = rows.before_weight[y], rows.after_weight[y]
        for x in range(labels.shape[1]):
            left, right = columns.before[x], columns.after[x]
            label = cell_labels[top, left]
            labels[y, x] = label
            if label == cell_labels[top, right] == cell_labels[bottom, left] == cell_labels[bottom, right]:
                continue  # between four cells that agree, interpolation cannot change the label
            left_weight, right_weight = columns.before_weight[x], columns.after_weight[x]
            highest = np.float32(-np.inf)
            for k in range(cells.shape[2]):
                upper = cells[top, left, k] * left_weight + cells[top, right, k] * right_weight
                lower = cells[bottom, left, k] * left_weight + cells[bottom, right, k] * right_weight
                logit = upper * top_weight + lower * bottom_weight
                if logit > highest:
                    highest = logit
                    labels[y, x] = k
    return labels
