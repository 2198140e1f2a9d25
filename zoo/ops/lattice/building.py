"""Building a lattice on the CPU."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from zoo.ops import lanes
from zoo.ops.compiling import in_threads, kernel
from zoo.ops.lattice.geometry import key_steps, shear
from zoo.ops.lattice.passes import GROUP, Part, blur, merge

# A part's vertices fit into a core's cache. Being fixed, it also makes results the same for any number of threads.
_PART = 32_768
_BLOCK = 256


class Lattice(NamedTuple):
    """A lattice with its points in parts. Each part numbers its own vertices, so no two threads write to one place.

    Attributes:
        neighbours: Int32 (d + 1)×V×2, the vertices before and after each one in each direction. Vertex 0 holds
            zeros, and stands for those that are missing.
    """

    parts: list[Part]
    neighbours: np.ndarray


def spans(points: int) -> list[slice]:
    """The points of each part."""
    return [slice(start, min(start + _PART, points)) for start in range(0, points, _PART)]


def build(features: np.ndarray, valid: np.ndarray) -> Lattice:
    """The symmetrically normalised lattice of contiguous float32 B×d×N features, where bool B×N `valid` holds."""
    dimensions = features.shape[1]
    matrix, steps = shear(dimensions).astype(np.float32), key_steps(dimensions)
    shape = (valid.size, (dimensions // GROUP + 1) * GROUP)
    runs = spans(valid.size)
    corners, weights = np.empty(shape, np.uint32), np.empty(shape, np.float32)
    keys = in_threads(lambda run: _locate(features, valid, run.start, matrix, steps, corners[run], weights[run]), runs)
    numbers, neighbours = _connect(np.concatenate([part_keys[1:] for part_keys in keys]), steps[:-1])
    ends = list(accumulate(len(part_keys) - 1 for part_keys in keys))
    vertices = [np.insert(part_numbers, 0, 0) for part_numbers in np.split(numbers, ends[:-1])]
    parts = [Part(corners[run], weights[run], indices) for run, indices in zip(runs, vertices, strict=True)]

    mass = np.zeros((neighbours.shape[1], lanes.WIDTH), np.float32)
    for part, part_mass in zip(parts, in_threads(_mass, parts), strict=True):
        merge(part_mass, part.vertices, mass)
    mass = blur(mass, neighbours, False)
    in_threads(lambda part: _normalise(part, mass), parts)
    return Lattice(parts, neighbours)


@kernel
def _locate(
    features: np.ndarray,
    valid: np.ndarray,
    start: int,
    matrix: np.ndarray,
    steps: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Fill in the corners and weights of the points from `start` on. Return the vertices' keys, numbered from 1."""
    (_, dimensions, per_image), stop = features.shape, start + len(corners)
    corners.fill(0)
    weights.fill(0)
    keys, slots, count = np.empty(corners.size + 1, np.int64), np.zeros(1, np.uint32), 1
    ordered, walk = np.zeros(dimensions + 1, np.float32), np.zeros(dimensions + 1, np.int64)
    point = start
    while point < stop:
        image, first = divmod(point, per_image)
        size = min(_BLOCK, stop - point, per_image - first)
        slots = _with_room(slots, keys, count, size * (dimensions + 1))
        lowest, fractions, ranks = _cells(features[image], first, size, matrix, steps)
        for place in range(size):
            if not valid[image, first + place]:
                continue
            for axis in range(dimensions):
                ordered[ranks[axis, place]], walk[ranks[axis, place]] = fractions[axis, place], steps[axis]
            key, above, row = lowest[place] + image * steps[-1], np.float32(1), np.uint64(point - start + place)
            for corner in range(dimensions + 1):
                slot = _slot(slots, keys, key)
                if not slots[slot]:
                    slots[slot], keys[count] = count, key
                    count += 1
                corners[row, corner], weights[row, corner] = slots[slot], above - ordered[corner]
                key, above = key + walk[corner], ordered[corner]
        point += size
    return keys[:count].copy()


@kernel
def _cells(
    features: np.ndarray, first: int, size: int, matrix: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a run of points, return their cells' keys, d×size fractional parts, and those parts' descending ranks."""
    dimensions = len(matrix)
    lowest = np.zeros(size, np.int64)
    fractions, ranks = np.zeros((dimensions, size), np.float32), np.zeros((dimensions, size), np.uint32)
    for axis in range(dimensions):
        coordinate, step = fractions[axis], steps[axis]
        for other in range(dimensions):
            factor, feature = matrix[axis, other], features[other, first : first + size]
            for place in range(size):
                coordinate[place] += factor * feature[place]
        for place in range(size):
            whole = np.floor(coordinate[place])
            coordinate[place] -= whole
            lowest[place] += np.int64(whole) * step
        for other in range(axis):
            earlier, rank, earlier_rank = fractions[other], ranks[axis], ranks[other]
            for place in range(size):
                is_ahead = coordinate[place] > earlier[place]
                earlier_rank[place] += is_ahead
                rank[place] += not is_ahead
    return lowest, fractions, ranks


@kernel
def _slot(slots: np.ndarray, keys: np.ndarray, key: int) -> np.uint64:
    """Find this key's slot in a hash table of indices into `keys`, or else the empty slot where it belongs."""
    mask = np.uint64(len(slots) - 1)
    slot = np.uint64(key) >> np.uint64(32) & mask
    while slots[slot] and keys[slots[slot]] != key:
        slot = slot + np.uint64(1) & mask
    return slot


@kernel
def _with_room(slots: np.ndarray, keys: np.ndarray, count: int, more: int) -> np.ndarray:
    """Grow the hash table of keys[1:count] if need be, so that it stays under a third full with `more` keys."""
    size = len(slots)
    while size < 3 * (count + more):
        size *= 2
    if size > len(slots):
        slots = np.zeros(size, np.uint32)
        for number in range(1, count):
            slots[_slot(slots, keys, keys[number])] = number
    return slots


@kernel
def _connect(repeated: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the keys of all parts, with equal keys getting one number. Also return those vertices' neighbours."""
    keys, numbers, count = np.empty(len(repeated) + 1, np.int64), np.empty(len(repeated), np.uint32), 1
    slots = _with_room(np.zeros(1, np.uint32), keys, count, len(repeated))
    for index, key in enumerate(repeated):
        slot = _slot(slots, keys, key)
        if not slots[slot]:
            slots[slot], keys[count] = count, key
            count += 1
        numbers[index] = slots[slot]
    neighbours = np.zeros((len(steps), count, 2), np.uint32)
    for direction, step in enumerate(steps):
        for vertex in range(1, count):
            after = slots[_slot(slots, keys, keys[vertex] + step)]
            neighbours[direction, vertex, 1], neighbours[direction, after, 0] = after, vertex
        neighbours[direction, 0] = 0
    return numbers, neighbours


@kernel
def _mass(part: Part) -> np.ndarray:
    """Splat a 1 from each point into the first lane."""
    mass = np.zeros((len(part.vertices), lanes.WIDTH), np.float32)
    corners, weights = part.corners.ravel(), part.weights.ravel()
    for index in range(len(corners)):
        mass[corners[index], 0] += weights[index]
    return mass


@kernel
def _normalise(part: Part, mass: np.ndarray) -> None:
    """Divide each point's weights by the root of its filtered mass. Splatting and slicing then each apply it."""
    corners, weights, vertex_mass = part.corners, part.weights, mass[:, 0][part.vertices]
    for point in range(len(corners)):
        filtered = np.float32(1e-20)
        for corner in range(corners.shape[1]):
            filtered += weights[point, corner] * vertex_mass[corners[point, corner]]
        factor = np.float32(1) / np.sqrt(filtered)
        for corner in range(corners.shape[1]):
            weights[point, corner] *= factor
