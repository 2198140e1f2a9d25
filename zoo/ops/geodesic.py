"""Exact geodesic distances on an image's 8-connected grid, where a step costs the change of colour along it."""

import numpy as np

from zoo.ops.compiling import kernel

# (rows, columns). Step 7 - n is step n backwards.
_STEPS = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])


@kernel
def step_costs(colors: np.ndarray) -> np.ndarray:
    """The H×W×8 costs of the steps from each pixel of float32 H×W×C colours. A step off the image is infinite."""
    height, width, bands = colors.shape
    costs = np.full((height, width, len(_STEPS)), np.inf, np.float32)
    for step in range(len(_STEPS) // 2, len(_STEPS)):
        down, right = _STEPS[step]
        for row in range(height - down):
            for column in range(max(-right, 0), width - max(right, 0)):
                square = np.float32(0)
                for band in range(bands):
                    square += (colors[row, column, band] - colors[row + down, column + right, band]) ** 2
                costs[row, column, step] = costs[row + down, column + right, 7 - step] = np.sqrt(square)
    return costs


def geodesic_distance(costs: np.ndarray, seeds: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Float32 H×W costs of the cheapest path to any of bool H×W `seeds`; infinite if there are none.

    Args:
        known: The distances to earlier seeds. Only pixels that the new ones bring closer are visited.
    """
    distances = np.where(seeds, np.float32(0), np.float32(np.inf) if known is None else known)
    _relax(distances.reshape(-1), seeds.flatten(), costs.reshape(seeds.size, -1), _STEPS @ [seeds.shape[1], 1])
    return distances


@kernel
def _relax(distances: np.ndarray, changed: np.ndarray, costs: np.ndarray, offsets: np.ndarray) -> None:
    """Sweep forwards and backwards until no distance changes. That is faster than keeping a heap."""
    last, backwards, settled = len(distances) - 1, False, False
    while not settled:
        settled = True
        for place in range(last + 1):
            pixel = last - place if backwards else place
            if changed[pixel]:
                changed[pixel] = settled = False
                for step in range(len(offsets)):
                    neighbour = np.uint64(min(max(pixel + offsets[step], 0), last))
                    through = distances[pixel] + costs[pixel, step]
                    if through < distances[neighbour]:
                        distances[neighbour], changed[neighbour] = through, True
        backwards = not backwards
