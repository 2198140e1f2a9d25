"""The lattice in plain torch, for any device and precision."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.ops.lattice.geometry import key_steps, shear


def mean_field(unary: Tensor, features: Sequence[Tensor], mixes: Tensor, valid: Tensor, iterations: int) -> Tensor:
    lattices = [Lattice(positions.to(unary.dtype), valid) for positions in features]
    logits = start = unary[valid]
    for _ in range(iterations):
        beliefs = logits.nan_to_num().softmax(dim=1)
        logits = start + sum(lattice.filter(beliefs) @ mix for lattice, mix in zip(lattices, mixes, strict=True))
    return unary.index_put((valid,), logits)


class Lattice:
    """The lattice of those n points among B×d×N `features` that are `valid` (B×N)."""

    def __init__(self, features: Tensor, valid: Tensor) -> None:
        dimensions, device = features.shape[1], features.device
        steps = torch.tensor(key_steps(dimensions), device=device)
        positions = features.mT[valid] @ torch.tensor(shear(dimensions).T, dtype=features.dtype, device=device)
        fractions, axes = (positions - positions.floor()).sort(dim=1, descending=True, stable=True)
        lowest = (positions.floor().long() * steps[:dimensions]).sum(dim=1) + valid.nonzero()[:, 0] * steps[-1]
        keys, self._corners = (lowest[:, None] + F.pad(steps[axes].cumsum(dim=1), (1, 0))).unique(return_inverse=True)
        self._neighbours = [(_find(keys, keys - step), _find(keys, keys + step)) for step in steps[:-1]]
        self._rows = len(keys) + 1  # the last stays zero, and stands for every missing neighbour
        self._weights = F.pad(fractions, (1, 0), value=1) - F.pad(fractions, (0, 1))
        self._weights = self._weights * self.filter(positions.new_ones(len(positions), 1)).rsqrt()

    def filter(self, values: Tensor) -> Tensor:
        """Apply the Gaussian filter to n×K values."""
        return _Filter.apply(values, self, False)

    def run(self, values: Tensor, transposed: bool) -> Tensor:
        columns = list(zip(self._corners.T, self._weights.T[..., None], strict=True))
        table = values.new_zeros(self._rows, values.shape[1])
        for corner, weight in columns:
            table.index_add_(0, corner, weight * values)
        for before, after in reversed(self._neighbours) if transposed else self._neighbours:
            table[:-1] += (table[before] + table[after]) / 2
            table /= 2
        filtered = torch.zeros_like(values)
        for corner, weight in columns:
            filtered.addcmul_(weight, table[corner])
        return filtered


class _Filter(torch.autograd.Function):
    """The filter is linear, so its gradient is its transpose, and nothing needs to be kept for it."""

    @staticmethod
    def forward(context: Any, values: Tensor, lattice: Lattice, transposed: bool) -> Tensor:
        context.transpose = lattice, not transposed
        return lattice.run(values, transposed)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return _Filter.apply(gradient, *context.transpose), None, None


def _find(keys: Tensor, wanted: Tensor) -> Tensor:
    """Where `wanted` lie among the sorted `keys`, or one past their end."""
    indices = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    return indices.masked_fill(keys[indices] != wanted, len(keys))
