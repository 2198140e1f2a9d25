"""Mean-field inference on the CPU, in float32, with its gradient written out.

Classes are mixed on the vertices, which are far fewer than the points. What one iteration hands to the next is then
a *field*: a table for each lattice, whose slices add up to every point's message.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.ops import lanes
from zoo.ops.compiling import in_threads
from zoo.ops.lattice import passes
from zoo.ops.lattice.building import Lattice, build, spans
from zoo.ops.lattice.passes import Part, Tables

Job = Callable[[slice, tuple[Part, ...], Tables], None]


def mean_field(unary: Tensor, features: Sequence[Tensor], mixes: Tensor, valid: Tensor, iterations: int) -> Tensor:
    lattices = [build(_array(positions.float()), _array(valid)) for positions in features]
    return _MeanField.apply(unary.flatten(0, 1), mixes, lattices, iterations).view(unary.shape)


class _MeanField(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, unary: Tensor, mixes: Tensor, lattices: list[Lattice], iterations: int) -> Tensor:
        logits, matrices = _copy(unary), _padded(mixes)
        sweep = _Sweeps(lattices, *unary.shape)
        fields, history = sweep.no_tables, []

        def spread(span: slice, parts: tuple[Part, ...], sums: Tables) -> None:
            passes.spread_beliefs(logits[span], parts, _part_rows(parts, fields), sums)

        def send(index: int, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            blurred = passes.blur(sums, lattices[index].neighbours, False)
            return blurred, passes.mix(blurred, matrices[index])

        for _ in range(iterations):
            blurred, following = zip(*sweep.gather(spread, send), strict=True)
            if any(context.needs_input_grad):
                history.append((fields, blurred))
            fields = following

        sweep.each(lambda span, parts, _: passes.add_sliced(logits[span], parts, _part_rows(parts, fields)))
        context.save_for_backward(unary, mixes)
        context.sweep, context.history = sweep, history
        return torch.from_numpy(logits)

    @staticmethod
    @once_differentiable
    def backward(context: Any, grad_logits: Tensor) -> Any:
        unary, mixes = context.saved_tensors
        sweep = context.sweep
        values, matrices, classes = _array(unary), _padded(mixes.mT), unary.shape[1]
        grad_unary, grad_mixes = _copy(grad_logits), torch.zeros_like(mixes)

        def spread(span: slice, parts: tuple[Part, ...], grad_fields: Tables) -> None:
            earlier = _part_rows(parts, fields), _part_rows(parts, grad_sums)
            passes.spread_gradients(values[span], parts, *earlier, grad_unary[span], grad_fields)

        def send(index: int, grad_field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mixed = passes.mix(grad_field, matrices[index])
            return grad_field, passes.blur(mixed, sweep.lattices[index].neighbours, True)

        sent = sweep.gather(lambda span, parts, tables: passes.splat(grad_unary[span], parts, tables), send)
        products = []
        for fields, blurred in reversed(context.history):  # noqa: B007 (`spread` reads the fields)
            grad_fields, grad_sums = zip(*sent, strict=True)
            products.append((blurred, grad_fields))
            sent = sweep.gather(spread, send)
        for tables in products:  # only now, since torch's threads spin for a while after their work
            for index, (left, right) in enumerate(zip(*tables, strict=True)):
                grad_mixes[index] += (torch.from_numpy(left).T @ torch.from_numpy(right))[:classes, :classes]
        return torch.from_numpy(grad_unary), grad_mixes, None, None


class _Sweeps:
    """Runs a job on each span of points, with that span's part of every lattice."""

    def __init__(self, lattices: list[Lattice], points: int, classes: int) -> None:
        self.lattices = lattices
        self._width = math.ceil(classes / lanes.WIDTH) * lanes.WIDTH
        parts = zip(*(lattice.parts for lattice in lattices), strict=True)
        self._sums = [self._part_tables(lattice) for lattice in lattices]
        self._work = list(zip(spans(points), parts, zip(*self._sums, strict=True), strict=True))
        self.no_tables: Tables = tuple(self._table(0) for _ in lattices)

    def _table(self, rows: int) -> np.ndarray:
        return np.zeros((rows, self._width), np.float32)

    def _part_tables(self, lattice: Lattice) -> list[np.ndarray]:
        *ends, rows = accumulate(len(part.vertices) for part in lattice.parts)
        return np.split(self._table(rows), ends)

    def each(self, job: Job) -> None:
        in_threads(lambda work: job(*work), self._work)

    def gather(self, job: Job, then: Callable[[int, np.ndarray], Any]) -> list[Any]:
        """Let `job` splat into its parts' tables, and call `then` with each lattice's index and whole table."""

        def run_from_zero(span: slice, parts: tuple[Part, ...], tables: Tables) -> None:
            for table in tables:
                table.fill(0)
            job(span, parts, tables)

        def merged(index: int) -> Any:
            table = self._table(self.lattices[index].neighbours.shape[1])
            for part, part_table in zip(self.lattices[index].parts, self._sums[index], strict=True):
                passes.merge(part_table, part.vertices, table)
            return then(index, table)

        self.each(run_from_zero)
        return in_threads(merged, range(len(self.lattices)))


def _part_rows(parts: tuple[Part, ...], tables: Tables) -> Tables:
    pairs = zip(parts, tables, strict=True)
    return tuple(table.take(part.vertices, axis=0) if len(table) else table for part, table in pairs)


def _padded(matrices: Tensor) -> np.ndarray:
    return _array(F.pad(matrices, (0, -matrices.shape[-1] % lanes.WIDTH)))


def _copy(tensor: Tensor) -> np.ndarray:
    return torch.from_numpy(np.empty(tensor.shape, np.float32)).copy_(tensor.detach()).numpy()


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
