"""The numba kernels of `lattice_cpu`: those that build a lattice, and those that filter on it.

A *table* is float32, with a row for each vertex, and its K values padded to whole SIMD vectors. Points are processed
in blocks that stay in the L1 cache from slicing, through the softmax, to splatting, so beliefs are never stored.

Large arrays are allocated outside the kernels, by NumPy. It asks for huge pages, which spare most page faults.
"""

from typing import Any, NamedTuple

import numpy as np

from zoo.ops.jit import kernel
from zoo.ops.simd import WIDTH, exp, full, load, maximum, reciprocal, reduce_max, reduce_sum, store

# Corners are handled three at a time, or the loops would cost more than their work. Colour has six, position three.
CORNER_GROUP = 3
BUILD_BLOCK = 256
FILTER_BLOCK = 64
Tables = tuple[np.ndarray, ...]


class Chunk(NamedTuple):
    """Some consecutive points of a lattice.

    Attributes:
        corners: Uint32 n×(d + 1), indices into `vertices`, padded with 0 to whole groups.
        weights: The corners' float32 weights, padded likewise. All are 0 for a point with no data.
        vertices: The lattice's indices of the vertices that these points touch, after a leading 0.
    """

    corners: np.ndarray
    weights: np.ndarray
    vertices: np.ndarray


# Building a lattice. Vertices are numbered from 1, and `slots` is an open-addressing hash table of those numbers.


@kernel
def locate_points(
    features: np.ndarray,
    valid: np.ndarray,
    start: int,
    shear: np.ndarray,
    steps: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Fill in the corners and weights of the points from `start` on. Return the keys of vertices 1, 2, and so on."""
    _, dimensions, points_per_image = features.shape
    stop = start + len(corners)
    corners.fill(0)
    weights.fill(0)
    keys = np.empty(corners.size + 1, np.int64)
    slots = np.zeros(1, np.uint32)
    count = 1
    sorted_fractions = np.zeros(dimensions + 1, np.float32)
    sorted_steps = np.zeros(dimensions + 1, np.int64)

    point = start
    while point < stop:
        image, first = divmod(point, points_per_image)
        size = min(BUILD_BLOCK, stop - point, points_per_image - first)
        slots = _reserve_slots(slots, keys, count, size * (dimensions + 1))
        lowest_keys, fractions, ranks = _find_cells(features[image], first, size, shear, steps)
        for index in range(size):
            if not valid[image, first + index]:
                continue
            for axis in range(dimensions):
                sorted_fractions[ranks[axis, index]] = fractions[axis, index]
                sorted_steps[ranks[axis, index]] = steps[axis]
            row = np.uint64(point - start + index)
            key = lowest_keys[index] + image * steps[-1]
            previous_fraction = np.float32(1)
            for corner in range(dimensions + 1):
                slot = _find_slot(slots, keys, key)
                if not slots[slot]:
                    slots[slot] = count
                    keys[count] = key
                    count += 1
                corners[row, corner] = slots[slot]
                weights[row, corner] = previous_fraction - sorted_fractions[corner]
                previous_fraction = sorted_fractions[corner]
                key += sorted_steps[corner]
        point += size
    return keys[1:count].copy()


@kernel
def _find_cells(
    features: np.ndarray, first: int, size: int, shear: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a block of points, return their cells' keys, d×size fractional parts, and those parts' descending ranks."""
    dimensions = len(shear)
    lowest_keys = np.zeros(size, np.int64)
    fractions = np.zeros((dimensions, size), np.float32)
    ranks = np.zeros((dimensions, size), np.uint32)
    for axis in range(dimensions):
        coordinate, step = fractions[axis], steps[axis]
        for other in range(dimensions):
            factor, feature = shear[axis, other], features[other, first : first + size]
            for index in range(size):
                coordinate[index] += factor * feature[index]
        for index in range(size):
            whole = np.floor(coordinate[index])
            coordinate[index] -= whole
            lowest_keys[index] += np.int64(whole) * step
        for other in range(axis):
            earlier, rank, earlier_rank = fractions[other], ranks[axis], ranks[other]
            for index in range(size):
                is_larger = coordinate[index] > earlier[index]
                earlier_rank[index] += is_larger
                rank[index] += not is_larger
    return lowest_keys, fractions, ranks


@kernel
def _find_slot(slots: np.ndarray, keys: np.ndarray, key: int) -> np.uint64:
    """Return the slot of this key, or else the empty slot where it belongs."""
    mask = np.uint64(len(slots) - 1)
    slot = (np.uint64(key) >> np.uint64(32)) & mask
    while slots[slot] and keys[slots[slot]] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@kernel
def _reserve_slots(slots: np.ndarray, keys: np.ndarray, count: int, more: int) -> np.ndarray:
    """Return the hash table of keys[1:count], grown if need be to stay under a third full with `more` keys."""
    size = len(slots)
    while size < 3 * (count + more):
        size *= 2
    if size > len(slots):
        slots = np.zeros(size, np.uint32)
        for vertex in range(1, count):
            slots[_find_slot(slots, keys, keys[vertex])] = vertex
    return slots


@kernel
def connect_vertices(chunk_keys: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertex of each of all chunks' keys, which may repeat, and each vertex's neighbours."""
    keys = np.empty(len(chunk_keys) + 1, np.int64)
    vertices = np.empty(len(chunk_keys), np.uint32)
    count = 1
    slots = _reserve_slots(np.zeros(1, np.uint32), keys, count, len(chunk_keys))
    for index, key in enumerate(chunk_keys):
        slot = _find_slot(slots, keys, key)
        if not slots[slot]:
            slots[slot] = count
            keys[count] = key
            count += 1
        vertices[index] = slots[slot]

    neighbours = np.zeros((len(steps), count, 2), np.uint32)
    for direction, step in enumerate(steps):
        for vertex in range(1, count):
            after = slots[_find_slot(slots, keys, keys[vertex] + step)]
            neighbours[direction, vertex, 1] = after
            neighbours[direction, after, 0] = vertex
        neighbours[direction, 0] = 0
    return vertices, neighbours


@kernel
def splat_ones(chunk: Chunk) -> np.ndarray:
    """Return the table that results from splatting a 1 from each point into the first column."""
    table = np.zeros((len(chunk.vertices), WIDTH), np.float32)
    corners, weights = chunk.corners.ravel(), chunk.weights.ravel()
    for index in range(len(corners)):
        table[corners[index], 0] += weights[index]
    return table


@kernel
def normalize_weights(chunk: Chunk, density: np.ndarray) -> None:
    """Divide each point's weights by the root of its filtered density. Splatting and slicing then each apply it."""
    corners, weights = chunk.corners, chunk.weights
    vertex_density = density[:, 0][chunk.vertices]
    for point in range(len(corners)):
        filtered = np.float32(1e-20)
        for corner in range(corners.shape[1]):
            filtered += weights[point, corner] * vertex_density[corners[point, corner]]
        factor = np.float32(1) / np.sqrt(filtered)
        for corner in range(corners.shape[1]):
            weights[point, corner] *= factor


# Filtering. `chunks` and each `Tables` have one entry per lattice, and a block starts at the point `first`.


@kernel
def splat_beliefs(unary: np.ndarray, chunks: tuple[Chunk, ...], fields: Tables, sums: Tables) -> None:
    """Splat softmax(unary + sliced `fields`) into `sums`. With no rows in the fields, nothing is sliced."""
    block = np.empty((FILTER_BLOCK, sums[0].shape[1]), np.float32)
    for first in range(0, len(unary), FILTER_BLOCK):
        beliefs = _load_block(unary, first, block, -np.inf)
        _slice(chunks, fields, first, beliefs)
        _softmax(beliefs)
        _splat(chunks, sums, first, beliefs)


@kernel
def splat_beliefs_backward(
    unary: np.ndarray,
    chunks: tuple[Chunk, ...],
    fields: Tables,
    grad_sums: Tables,
    grad_unary: np.ndarray,
    grad_fields: Tables,
) -> None:
    """The backward pass of `splat_beliefs`: from the gradient of its sums, add to those of its unary and fields."""
    block, gradient_block = np.empty((2, FILTER_BLOCK, grad_sums[0].shape[1]), np.float32)
    for first in range(0, len(unary), FILTER_BLOCK):
        beliefs = _load_block(unary, first, block, -np.inf)
        _slice(chunks, fields, first, beliefs)
        _softmax(beliefs)
        gradients = gradient_block[: len(beliefs)]
        gradients[:] = 0
        _slice(chunks, grad_sums, first, gradients)
        _softmax_backward(beliefs, gradients)
        _add_block(gradients, first, grad_unary)
        _splat(chunks, grad_fields, first, gradients)


@kernel
def add_slices(values: np.ndarray, chunks: tuple[Chunk, ...], tables: Tables) -> None:
    """Add the slices of all tables to n×K values."""
    block = np.empty((FILTER_BLOCK, tables[0].shape[1]), np.float32)
    for first in range(0, len(values), FILTER_BLOCK):
        sliced = block[: len(values) - first]
        sliced[:] = 0
        _slice(chunks, tables, first, sliced)
        _add_block(sliced, first, values)


@kernel
def splat_values(values: np.ndarray, chunks: tuple[Chunk, ...], tables: Tables) -> None:
    """Splat n×K values into every table."""
    block = np.empty((FILTER_BLOCK, tables[0].shape[1]), np.float32)
    for first in range(0, len(values), FILTER_BLOCK):
        _splat(chunks, tables, first, _load_block(values, first, block, 0.0))


@kernel
def merge(chunk_table: np.ndarray, vertices: np.ndarray, table: np.ndarray) -> None:
    """Add a chunk's table to the whole lattice's."""
    width = table.shape[1]
    for row in range(1, len(vertices)):
        for lane in range(0, width, WIDTH):
            offset = vertices[row] * width + lane
            store(table, offset, load(table, offset) + load(chunk_table, row * width + lane))


@kernel
def blur(table: np.ndarray, blurred: np.ndarray, neighbours: np.ndarray, transposed: bool) -> np.ndarray:
    """Blur along each direction in turn, back and forth between two tables. Return the one that has the result."""
    width = table.shape[1]
    for direction in range(len(neighbours)):
        pairs = neighbours[len(neighbours) - 1 - direction if transposed else direction]
        for row in range(len(table)):
            centre, before, after = row * width, pairs[row, 0] * width, pairs[row, 1] * width
            for lane in range(0, width, WIDTH):
                sides = load(table, before + lane) + load(table, after + lane)
                store(blurred, centre + lane, full(0.5) * load(table, centre + lane) + full(0.25) * sides)
        table, blurred = blurred, table
    return table


@kernel
def mix(table: np.ndarray, mixed: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Compute `mixed = table[:, :K] @ matrix`, and return it. BLAS would start threads of its own."""
    width = table.shape[1]
    for row in range(len(table)):
        for lane in range(0, width, WIDTH):
            value = full(0)
            for label in range(len(matrix)):
                value = value + full(table[row, label]) * load(matrix, label * width + lane)
            store(mixed, row * width + lane, value)
    return mixed


@kernel
def _load_block(values: np.ndarray, first: int, block: np.ndarray, padding: float) -> np.ndarray:
    """Copy rows of `values` into the block, pad each to the block's width, and return the rows that were filled."""
    rows = values[first : first + len(block)]
    width = block.shape[1]
    for row in range(len(rows)):
        store(block, (row + 1) * width - WIDTH, full(padding))
        for label in range(rows.shape[1]):
            block[row, label] = rows[row, label]
    return block[: len(rows)]


@kernel
def _add_block(block: np.ndarray, first: int, values: np.ndarray) -> None:
    rows = values[first : first + len(block)]
    for row in range(len(rows)):
        for label in range(rows.shape[1]):
            rows[row, label] += block[row, label]


@kernel
def _slice(chunks: tuple[Chunk, ...], tables: Tables, first: int, block: np.ndarray) -> None:
    width = block.shape[1]
    for index in range(len(chunks)):
        corners, weights, table = chunks[index].corners[first:], chunks[index].weights[first:], tables[index]
        if not len(table):
            continue
        for row in range(len(block)):
            for corner in range(0, corners.shape[1], CORNER_GROUP):
                a, b, c, weight_a, weight_b, weight_c = _load_corner_group(corners, weights, row, corner, width)
                for lane in range(0, width, WIDTH):
                    value = load(block, row * width + lane) + weight_a * load(table, a + lane)
                    value = value + weight_b * load(table, b + lane) + weight_c * load(table, c + lane)
                    store(block, row * width + lane, value)


@kernel
def _splat(chunks: tuple[Chunk, ...], tables: Tables, first: int, block: np.ndarray) -> None:
    width = block.shape[1]
    for index in range(len(chunks)):
        corners, weights, table = chunks[index].corners[first:], chunks[index].weights[first:], tables[index]
        if not len(table):
            continue
        for row in range(len(block)):
            for corner in range(0, corners.shape[1], CORNER_GROUP):
                a, b, c, weight_a, weight_b, weight_c = _load_corner_group(corners, weights, row, corner, width)
                for lane in range(0, width, WIDTH):
                    value = load(block, row * width + lane)
                    store(table, a + lane, load(table, a + lane) + weight_a * value)
                    store(table, b + lane, load(table, b + lane) + weight_b * value)
                    store(table, c + lane, load(table, c + lane) + weight_c * value)


@kernel
def _load_corner_group(corners: np.ndarray, weights: np.ndarray, row: int, first: int, width: int) -> tuple[Any, ...]:
    """Return where the rows of three corners start in a table, followed by their three weights."""
    point, a, b, c = np.uint64(row), np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)
    starts = corners[point, a] * width, corners[point, b] * width, corners[point, c] * width
    return (*starts, full(weights[point, a]), full(weights[point, b]), full(weights[point, c]))


@kernel
def _softmax(block: np.ndarray) -> None:
    width = block.shape[1]
    for start in range(0, block.size, width):
        peak = full(-np.inf)
        for offset in range(start, start + width, WIDTH):
            peak = maximum(load(block, offset), peak)
        peak = reduce_max(peak)
        total = full(0)
        for offset in range(start, start + width, WIDTH):
            value = exp(load(block, offset) - peak)
            store(block, offset, value)
            total = total + value
        factor = reciprocal(reduce_sum(total))
        for offset in range(start, start + width, WIDTH):
            store(block, offset, load(block, offset) * factor)


@kernel
def _softmax_backward(beliefs: np.ndarray, gradients: np.ndarray) -> None:
    """Turn the gradients of `beliefs` into those of their logits, in place."""
    width = beliefs.shape[1]
    for start in range(0, beliefs.size, width):
        mean = full(0)
        for offset in range(start, start + width, WIDTH):
            mean = mean + load(beliefs, offset) * load(gradients, offset)
        mean = reduce_sum(mean)
        for offset in range(start, start + width, WIDTH):
            store(gradients, offset, load(beliefs, offset) * (load(gradients, offset) - mean))
