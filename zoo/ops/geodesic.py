"""Exact geodesic distances on an image's 8-connected grid, where a step costs the colour difference along it."""

import numpy as np

from zoo.ops.jit import kernel

# (rows, columns). Step 7 - n is the opposite of step n.
STEPS = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])


@kernel
def step_costs(colors: np.ndarray) -> np.ndarray:
    """Return the H×W×8 costs of the steps from each pixel of float32 H×W×C colours. Leaving the image costs inf."""
    height, width, bands = colors.shape
    costs = np.full((height, width, len(STEPS)), np.inf, np.float32)
    for step in range(len(STEPS) // 2, len(STEPS)):
        down, right = STEPS[step]
        for row in range(height - down):
            for column in range(max(-right, 0), width - max(right, 0)):
                squared_distance = np.float32(0)
                for band in range(bands):
                    squared_distance += (colors[row, column, band] - colors[row + down, column + right, band]) ** 2
                cost = np.sqrt(squared_distance)
                costs[row, column, step] = cost
                costs[row + down, column + right, 7 - step] = cost
    return costs


def geodesic_distance(costs: np.ndarray, seeds: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Return the float32 H×W cost of the cheapest path to any seed, or inf if there is none.

    Args:
        costs: The result of `step_costs`.
        seeds: Bool H×W.
        known: The distances to earlier seeds. Only the pixels that the new seeds bring closer are visited.
    """
    if known is None:
        known = np.full(seeds.shape, np.inf, np.float32)
    distances = np.where(seeds, np.float32(0), known)
    flat_offsets = STEPS @ [seeds.shape[1], 1]
    _relax(distances.reshape(-1), seeds.flatten(), costs.reshape(seeds.size, -1), flat_offsets)
    return distances


@kernel
def _relax(distances: np.ndarray, changed: np.ndarray, costs: np.ndarray, offsets: np.ndarray) -> None:
    """Sweep forwards and backwards until no distance changes. That is faster than Dijkstra's heap."""
    last = len(distances) - 1
    backwards = False
    converged = False
    while not converged:
        converged = True
        for position in range(last + 1):
            pixel = last - position if backwards else position
            if not changed[pixel]:
                continue
            changed[pixel] = False
            converged = False
            for step in range(len(offsets)):
                neighbour = np.uint64(min(max(pixel + offsets[step], 0), last))
                distance = distances[pixel] + costs[pixel, step]
                if distance < distances[neighbour]:
                    distances[neighbour] = distance
                    changed[neighbour] = True
        backwards = not backwards
