"""`lattice.mean_field` for float32 on the CPU, from the numba kernels in `lattice_kernels`, with an explicit gradient.

Classes are mixed on the vertices, which are far fewer than the points. What one iteration hands to the next is then
a *field*: a table for each lattice, whose slices add up to every point's message.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.ops import lattice_kernels as kernels
from zoo.ops import simd
from zoo.ops.jit import thread_map
from zoo.ops.lattice import key_steps, shear_matrix
from zoo.ops.lattice_kernels import CORNER_GROUP, Chunk, Tables

# A chunk's vertices fit into a core's cache. A fixed size also makes results the same for any number of threads.
CHUNK_SIZE = 32_768


def mean_field(unary: Tensor, features: Sequence[Tensor], mixes: Tensor, valid: Tensor, iterations: int) -> Tensor:
    """See `zoo.ops.lattice.mean_field`."""
    lattices = [build_lattice(_to_numpy(positions.float()), _to_numpy(valid)) for positions in features]
    return _MeanField.apply(unary.flatten(0, 1), mixes, lattices, iterations).view(unary.shape)


class Lattice(NamedTuple):
    """A lattice whose points are split into chunks. Each numbers its own vertices, so threads never share a row.

    Attributes:
        neighbours: Uint32 (d + 1)×V×2, the vertices before and after each one in each direction. Vertex 0 holds
            zeros, and stands for those that are missing.
    """

    chunks: list[Chunk]
    neighbours: np.ndarray

    @property
    def num_vertices(self) -> int:
        return self.neighbours.shape[1]

    def merge(self, chunk_tables: Sequence[np.ndarray]) -> np.ndarray:
        """Sum a table for each chunk into one for the whole lattice."""
        table = np.zeros((self.num_vertices, chunk_tables[0].shape[1]), np.float32)
        for chunk, chunk_table in zip(self.chunks, chunk_tables, strict=True):
            kernels.merge(chunk_table, chunk.vertices, table)
        return table

    def blur(self, table: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the table, blurred by ¼, ½, ¼ in each direction in turn. The input is overwritten."""
        return kernels.blur(table, np.empty_like(table), self.neighbours, transposed)


def build_lattice(features: np.ndarray, valid: np.ndarray) -> Lattice:
    """Build the symmetrically normalised lattice of contiguous float32 B×d×N features, where bool B×N `valid` holds."""
    dimensions = features.shape[1]
    shear = shear_matrix(dimensions).astype(np.float32)
    steps = key_steps(dimensions)
    padded_corners = math.ceil((dimensions + 1) / CORNER_GROUP) * CORNER_GROUP
    corners = np.empty((valid.size, padded_corners), np.uint32)
    weights = np.empty((valid.size, padded_corners), np.float32)

    def locate(span: slice) -> np.ndarray:
        return kernels.locate_points(features, valid, span.start, shear, steps, corners[span], weights[span])

    spans = _chunk_spans(valid.size)
    chunk_keys = thread_map(locate, spans)
    vertices, neighbours = kernels.connect_vertices(np.concatenate(chunk_keys), steps[:-1])
    chunk_vertices = _split_rows(vertices, [len(keys) for keys in chunk_keys])
    chunks = [
        Chunk(corners[span], weights[span], np.insert(indices, 0, 0))
        for span, indices in zip(spans, chunk_vertices, strict=True)
    ]
    lattice = Lattice(chunks, neighbours)

    density = lattice.blur(lattice.merge(thread_map(kernels.splat_ones, chunks)))
    thread_map(lambda chunk: kernels.normalize_weights(chunk, density), chunks)
    return lattice


class Job(NamedTuple):
    """One thread's work: a `span` of points, with its chunk of each lattice and a table for each to splat into."""

    span: slice
    chunks: tuple[Chunk, ...]
    sums: Tables

    def take(self, tables: Tables) -> Tables:
        """Return the chunks' own rows of each lattice's table. A table without rows stays as it is."""
        pairs = zip(self.chunks, tables, strict=True)
        return tuple(table.take(chunk.vertices, axis=0) if len(table) else table for chunk, table in pairs)


class Workspace:
    """The lattices of one call, with their points split into jobs for the threads."""

    def __init__(self, lattices: list[Lattice], num_points: int, num_classes: int) -> None:
        self.lattices = lattices
        width = math.ceil(num_classes / simd.WIDTH) * simd.WIDTH
        self.empty_tables: Tables = tuple(np.zeros((0, width), np.float32) for _ in lattices)
        self._sums = []  # by lattice, then by chunk
        for lattice in lattices:
            sizes = [len(chunk.vertices) for chunk in lattice.chunks]
            self._sums.append(_split_rows(np.zeros((sum(sizes), width), np.float32), sizes))
        self.jobs = [
            Job(span, tuple(lattice.chunks[index] for lattice in lattices), tuple(sums[index] for sums in self._sums))
            for index, span in enumerate(_chunk_spans(num_points))
        ]

    def splat_then(self, splat: Callable[[Job], None], finish: Callable[[int, np.ndarray], Any]) -> list[Any]:
        """Run `splat` on each job, from zeroed sums. Return `finish(index, merged sums)` for each lattice."""

        def splat_from_zero(job: Job) -> None:
            for table in job.sums:
                table.fill(0)
            splat(job)

        def merge_and_finish(index: int) -> Any:
            return finish(index, self.lattices[index].merge(self._sums[index]))

        thread_map(splat_from_zero, self.jobs)
        return thread_map(merge_and_finish, range(len(self.lattices)))


class _MeanField(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, unary: Tensor, mixes: Tensor, lattices: list[Lattice], iterations: int) -> Tensor:
        workspace = Workspace(lattices, *unary.shape)
        logits = _copy_to_numpy(unary)
        matrices = _pad_to_lanes(mixes)

        def splat_beliefs(fields: Tables, job: Job) -> None:
            kernels.splat_beliefs(logits[job.span], job.chunks, job.take(fields), job.sums)

        def blur_and_mix(index: int, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            blurred = lattices[index].blur(sums)
            return blurred, _mix(blurred, matrices[index])

        def add_messages(job: Job) -> None:
            kernels.add_slices(logits[job.span], job.chunks, job.take(fields))

        fields = workspace.empty_tables
        history = []
        for _ in range(iterations):
            results = workspace.splat_then(partial(splat_beliefs, fields), blur_and_mix)
            blurred, next_fields = zip(*results, strict=True)
            if any(ctx.needs_input_grad):
                history.append((fields, blurred))
            fields = next_fields
        thread_map(add_messages, workspace.jobs)

        ctx.save_for_backward(unary, mixes)
        ctx.workspace = workspace
        ctx.history = history
        return torch.from_numpy(logits)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_logits: Tensor) -> Any:
        unary, mixes = ctx.saved_tensors
        workspace = ctx.workspace
        logits = _to_numpy(unary)
        matrices = _pad_to_lanes(mixes.mT)
        grad_unary = _copy_to_numpy(grad_logits)

        def splat_output_gradient(job: Job) -> None:
            kernels.splat_values(grad_unary[job.span], job.chunks, job.sums)

        def splat_gradients(fields: Tables, grad_sums: Tables, job: Job) -> None:
            span = job.span
            kernels.splat_beliefs_backward(
                logits[span], job.chunks, job.take(fields), job.take(grad_sums), grad_unary[span], job.sums
            )

        def mix_and_blur(index: int, grad_field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mixed = _mix(grad_field, matrices[index])
            return grad_field, workspace.lattices[index].blur(mixed, transposed=True)

        results = workspace.splat_then(splat_output_gradient, mix_and_blur)
        factors = []
        for fields, blurred in reversed(ctx.history):
            grad_fields, grad_sums = zip(*results, strict=True)
            factors.append((blurred, grad_fields))
            results = workspace.splat_then(partial(splat_gradients, fields, grad_sums), mix_and_blur)

        # These products come last, since torch's threads keep spinning for a while after their work.
        num_classes = unary.shape[1]
        grad_mixes = torch.zeros_like(mixes)
        for blurred, grad_fields in factors:
            for index, grad_mix in enumerate(grad_mixes):
                product = torch.from_numpy(blurred[index]).T @ torch.from_numpy(grad_fields[index])
                grad_mix += product[:num_classes, :num_classes]
        return torch.from_numpy(grad_unary), grad_mixes, None, None


def _chunk_spans(num_points: int) -> list[slice]:
    return [slice(start, min(start + CHUNK_SIZE, num_points)) for start in range(0, num_points, CHUNK_SIZE)]


def _split_rows(array: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return np.split(array, np.cumsum(sizes)[:-1])


def _mix(table: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return kernels.mix(table, np.empty_like(table), matrix)


def _pad_to_lanes(matrices: Tensor) -> np.ndarray:
    return _to_numpy(F.pad(matrices, (0, -matrices.shape[-1] % simd.WIDTH)))


def _copy_to_numpy(tensor: Tensor) -> np.ndarray:
    array = np.empty(tensor.shape, np.float32)
    torch.from_numpy(array).copy_(tensor.detach())
    return array


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
