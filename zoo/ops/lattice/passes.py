"""CPU kernels over a lattice's points and vertices.

A *table* is float32, with a row for each vertex and its K values padded to whole lanes. Points go through in
blocks that stay in the first cache from slicing, through the softmax, to splatting: beliefs are never stored.

Large arrays are made outside the kernels, by NumPy. It asks for huge pages, which spare most page faults.
"""

from typing import Any, NamedTuple

import numpy as np

from zoo.ops.compiling import kernel
from zoo.ops.lanes import WIDTH, exp, full, greatest, load, maximum, reciprocal, store, total

# Corners go three at a time, or the loops would cost more than their work. Colour has six, and position three.
GROUP = 3
_BLOCK = 64
Tables = tuple[np.ndarray, ...]


class Part(NamedTuple):
    """Some points of a lattice.

    Attributes:
        corners: Uint32 n×(d + 1), indices into `vertices`, padded with 0 to whole groups.
        weights: The corners' float32 weights, padded likewise. All are 0 for a point with no data.
        vertices: The lattice's numbers of the vertices that these points touch.
    """

    corners: np.ndarray
    weights: np.ndarray
    vertices: np.ndarray


@kernel
def spread_beliefs(unary: np.ndarray, parts: tuple[Part, ...], fields: Tables, sums: Tables) -> None:
    """Splat softmax(unary + sliced `fields`) into `sums`. With no rows in the fields, nothing is sliced."""
    block = np.empty((_BLOCK, sums[0].shape[1]), np.float32)
    for first in range(0, len(unary), _BLOCK):
        beliefs = _read(unary, first, block, -np.inf)
        _slice(parts, fields, first, beliefs)
        _softmax(beliefs)
        _splat(parts, sums, first, beliefs)


@kernel
def spread_gradients(
    unary: np.ndarray,
    parts: tuple[Part, ...],
    fields: Tables,
    grad_sums: Tables,
    grad_unary: np.ndarray,
    grad_fields: Tables,
) -> None:
    """The backward pass of `spread_beliefs`: from the gradient of its sums, add to those of its unary and fields."""
    block, second = np.empty((2, _BLOCK, grad_sums[0].shape[1]), np.float32)
    for first in range(0, len(unary), _BLOCK):
        beliefs = _read(unary, first, block, -np.inf)
        _slice(parts, fields, first, beliefs)
        _softmax(beliefs)
        gradients = second[: len(beliefs)]
        gradients[:] = 0
        _slice(parts, grad_sums, first, gradients)
        _through_softmax(beliefs, gradients)
        _add(gradients, first, grad_unary)
        _splat(parts, grad_fields, first, gradients)


@kernel
def add_sliced(values: np.ndarray, parts: tuple[Part, ...], tables: Tables) -> None:
    block = np.empty((_BLOCK, tables[0].shape[1]), np.float32)
    for first in range(0, len(values), _BLOCK):
        sliced = block[: len(values) - first]
        sliced[:] = 0
        _slice(parts, tables, first, sliced)
        _add(sliced, first, values)


@kernel
def splat(values: np.ndarray, parts: tuple[Part, ...], tables: Tables) -> None:
    block = np.empty((_BLOCK, tables[0].shape[1]), np.float32)
    for first in range(0, len(values), _BLOCK):
        _splat(parts, tables, first, _read(values, first, block, 0.0))


@kernel
def merge(part_table: np.ndarray, vertices: np.ndarray, table: np.ndarray) -> None:
    """Add a part's table to the whole lattice's."""
    width = table.shape[1]
    for row in range(1, len(vertices)):
        for lane in range(0, width, WIDTH):
            place = vertices[row] * width + lane
            store(table, place, load(table, place) + load(part_table, row * width + lane))


def blur(table: np.ndarray, neighbours: np.ndarray, transposed: bool) -> np.ndarray:
    """Blur by ¼, ½, ¼ in each direction in turn. `table` is overwritten."""
    return _blur(table, np.empty_like(table), neighbours, transposed)


def mix(table: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """table[:, :K] @ matrix, for K rows as wide as the table's. BLAS would start threads of its own."""
    return _mix(table, np.empty_like(table), matrix)


@kernel
def _blur(table: np.ndarray, blurred: np.ndarray, neighbours: np.ndarray, transposed: bool) -> np.ndarray:
    width = table.shape[1]
    for turn in range(len(neighbours)):
        pairs = neighbours[len(neighbours) - 1 - turn if transposed else turn]
        for row in range(len(table)):
            centre, before, after = row * width, pairs[row, 0] * width, pairs[row, 1] * width
            for lane in range(0, width, WIDTH):
                sides = load(table, before + lane) + load(table, after + lane)
                store(blurred, centre + lane, full(0.5) * load(table, centre + lane) + full(0.25) * sides)
        table, blurred = blurred, table
    return table


@kernel
def _mix(table: np.ndarray, mixed: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    width = table.shape[1]
    for row in range(len(table)):
        for lane in range(0, width, WIDTH):
            value = full(0)
            for label in range(len(matrix)):
                value = value + full(table[row, label]) * load(matrix, label * width + lane)
            store(mixed, row * width + lane, value)
    return mixed


@kernel
def _read(values: np.ndarray, first: int, block: np.ndarray, padding: float) -> np.ndarray:
    rows = values[first : first + len(block)]
    width = block.shape[1]
    for row in range(len(rows)):
        store(block, (row + 1) * width - WIDTH, full(padding))
        for label in range(rows.shape[1]):
            block[row, label] = rows[row, label]
    return block[: len(rows)]


@kernel
def _add(block: np.ndarray, first: int, values: np.ndarray) -> None:
    rows = values[first : first + len(block)]
    for row in range(len(rows)):
        for label in range(rows.shape[1]):
            rows[row, label] += block[row, label]


@kernel
def _slice(parts: tuple[Part, ...], tables: Tables, first: int, block: np.ndarray) -> None:
    width = block.shape[1]
    for index in range(len(parts)):
        corners, weights, table = parts[index].corners[first:], parts[index].weights[first:], tables[index]
        for row in range(len(block) if len(table) else 0):
            for corner in range(0, corners.shape[1], GROUP):
                a, b, c, weight_a, weight_b, weight_c = _group(corners, weights, row, corner, width)
                for lane in range(0, width, WIDTH):
                    value = load(block, row * width + lane) + weight_a * load(table, a + lane)
                    value = value + weight_b * load(table, b + lane) + weight_c * load(table, c + lane)
                    store(block, row * width + lane, value)


@kernel
def _splat(parts: tuple[Part, ...], tables: Tables, first: int, block: np.ndarray) -> None:
    width = block.shape[1]
    for index in range(len(parts)):
        corners, weights, table = parts[index].corners[first:], parts[index].weights[first:], tables[index]
        for row in range(len(block) if len(table) else 0):
            for corner in range(0, corners.shape[1], GROUP):
                a, b, c, weight_a, weight_b, weight_c = _group(corners, weights, row, corner, width)
                for lane in range(0, width, WIDTH):
                    value = load(block, row * width + lane)
                    store(table, a + lane, load(table, a + lane) + weight_a * value)
                    store(table, b + lane, load(table, b + lane) + weight_b * value)
                    store(table, c + lane, load(table, c + lane) + weight_c * value)


@kernel
def _group(corners: np.ndarray, weights: np.ndarray, row: int, first: int, width: int) -> tuple[Any, ...]:
    """Return where the rows of three corners start in a table, followed by their three weights."""
    point, a, b, c = np.uint64(row), np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)
    starts = corners[point, a] * width, corners[point, b] * width, corners[point, c] * width
    return (*starts, full(weights[point, a]), full(weights[point, b]), full(weights[point, c]))


@kernel
def _softmax(block: np.ndarray) -> None:
    width = block.shape[1]
    for start in range(0, block.size, width):
        peak = full(-np.inf)
        for place in range(start, start + width, WIDTH):
            peak = maximum(load(block, place), peak)
        peak, mass = greatest(peak), full(0)
        for place in range(start, start + width, WIDTH):
            value = exp(load(block, place) - peak)
            store(block, place, value)
            mass = mass + value
        factor = reciprocal(total(mass))
        for place in range(start, start + width, WIDTH):
            store(block, place, load(block, place) * factor)


@kernel
def _through_softmax(beliefs: np.ndarray, gradients: np.ndarray) -> None:
    width = beliefs.shape[1]
    for start in range(0, beliefs.size, width):
        mean = full(0)
        for place in range(start, start + width, WIDTH):
            mean = mean + load(beliefs, place) * load(gradients, place)
        mean = total(mean)
        for place in range(start, start + width, WIDTH):
            store(gradients, place, load(beliefs, place) * (load(gradients, place) - mean))
