"""Mean-field inference with Gaussian filters on permutohedral lattices (Adams, Baek and Davis 2010), in PyTorch.

A filter *splats* each point's values onto the corners of the simplex around it, *blurs* the lattice along each of
its directions, and *slices* the result out of the same corners.

The lattice is treated as a sheared integer grid. There, the simplex around a point is a walk from the lowest corner of
its cell to the highest, which takes the axes in the order of the point's fractional parts, largest first. The gaps
between those sorted parts are the corners' barycentric weights. The d + 1 directions are the d axes and the diagonal.

This implementation runs on any device and in any precision. `lattice_cpu` has a faster one for float32 on the CPU.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def mean_field(unary: Tensor, features: Sequence[Tensor], mixes: Tensor, valid: Tensor, iterations: int) -> Tensor:
    """Repeat `logits = unary + Σₘ filterₘ(softmax(logits)) @ mixes[m]`, with symmetrically normalised filters.

    Args:
        unary: B×N×K logits of N points in each of B images.
        features: For each of M Gaussian kernels, finite B×d×N positions in units of its standard deviation.
        mixes: M×K×K, the matrix that turns each kernel's filtered probabilities into logits.
        valid: Bool B×N. The other points neither send nor get messages.
        iterations: Number of updates.

    Returns:
        B×N×K logits, with gradients to `unary` and `mixes`.
    """
    lattices = [Lattice(positions.to(unary.dtype), valid) for positions in features]
    valid_unary = unary[valid]
    logits = valid_unary
    for _ in range(iterations):
        beliefs = logits.nan_to_num().softmax(dim=1)
        messages = [lattice.filter(beliefs) @ mix for lattice, mix in zip(lattices, mixes, strict=True)]
        logits = valid_unary + sum(messages)
    return unary.index_put((valid,), logits)


def shear_matrix(dimensions: int) -> np.ndarray:
    """Return the d×d matrix from features to the grid, scaled so that a filter has a standard deviation of 1."""
    counts = np.arange(1, dimensions + 1)
    rows = np.arange(dimensions + 1)[:, None]
    onto_plane = ((rows < counts) - counts * (rows == counts)) / np.sqrt(counts * (counts + 1))
    return np.sqrt(2 / 3) * (onto_plane[:-1] - onto_plane[-1])


def key_steps(dimensions: int) -> np.ndarray:
    """Return how much a vertex's int64 key grows along each of the d + 1 directions, and lastly from image to image.

    Keys are linear in a vertex's position and wrap around, so one number names a vertex in any dimension. Among a
    million vertices, two share a key once in about 10⁷ lattices, which then merely blurs those two together.
    """
    random_bytes = hashlib.shake_128(b"lattice").digest(8 * (dimensions + 2))
    steps = np.frombuffer(random_bytes, "<i8") | 1
    steps[dimensions] = steps[:dimensions].sum()
    return steps


class Lattice:
    """The lattice of those n points among B×d×N `features` that are `valid` (bool B×N)."""

    def __init__(self, features: Tensor, valid: Tensor) -> None:
        dimensions = features.shape[1]
        steps = torch.tensor(key_steps(dimensions), device=features.device)
        shear = torch.tensor(shear_matrix(dimensions).T, dtype=features.dtype, device=features.device)
        positions = features.mT[valid] @ shear
        cells = positions.floor()
        fractions, axes = (positions - cells).sort(dim=1, descending=True, stable=True)

        image_indices = valid.nonzero()[:, 0]
        lowest_keys = (cells.long() * steps[:dimensions]).sum(dim=1) + image_indices * steps[-1]
        corner_keys = lowest_keys[:, None] + F.pad(steps[axes].cumsum(dim=1), (1, 0))
        keys, self._corners = corner_keys.unique(return_inverse=True)
        self._neighbours = [(_find_keys(keys, keys - step), _find_keys(keys, keys + step)) for step in steps[:-1]]
        self._num_rows = len(keys) + 1  # the last stays zero, and stands for every missing neighbour

        self._weights = F.pad(fractions, (1, 0), value=1) - F.pad(fractions, (0, 1))
        density = self.filter(positions.new_ones(len(positions), 1))
        self._weights = self._weights * density.rsqrt()

    def filter(self, values: Tensor) -> Tensor:
        """Apply the Gaussian filter to n×K values, with a gradient."""
        return _Filter.apply(values, self, False)

    def splat_blur_slice(self, values: Tensor, transposed: bool) -> Tensor:
        """Apply the filter or its transpose, which blurs along the directions in reverse order."""
        corners = list(zip(self._corners.T, self._weights.T[..., None], strict=True))
        table = values.new_zeros(self._num_rows, values.shape[1])
        for vertices, weights in corners:
            table.index_add_(0, vertices, weights * values)
        for before, after in reversed(self._neighbours) if transposed else self._neighbours:
            table[:-1] += (table[before] + table[after]) / 2
            table /= 2
        filtered = torch.zeros_like(values)
        for vertices, weights in corners:
            filtered.addcmul_(weights, table[vertices])
        return filtered


class _Filter(torch.autograd.Function):
    """The filter is linear, so its gradient is its transpose, and no tensor has to be saved for it."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, lattice: Lattice, transposed: bool) -> Tensor:
        ctx.lattice = lattice
        ctx.transposed = transposed
        return lattice.splat_blur_slice(values, transposed)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _Filter.apply(gradient, ctx.lattice, not ctx.transposed), None, None


def _find_keys(keys: Tensor, wanted: Tensor) -> Tensor:
    """Return the index of each wanted key in the sorted `keys`, or `len(keys)` if it is missing."""
    indices = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    return indices.masked_fill(keys[indices] != wanted, len(keys))
