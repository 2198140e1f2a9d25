"""A picture of a selected object, and of the marks that selected it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike


def draw_outline(
    image: np.ndarray,
    extent: tuple[int, int, int, int],
    rings: Sequence[np.ndarray],
    ring_color: str,
    marks: Sequence[tuple[ArrayLike, bool]],
    box: Sequence[tuple[float, float]] | None = None,
) -> Figure:
    """Draw an outline and marks over an h×w×3 image. All positions are pixels of the scene.

    Args:
        extent: The image's (left, right, bottom, top).
        rings: The outline's rings, each of N×2 (x, y) points.
        marks: Each mark's N×2 (x, y) points, and whether it is on the object.
        box: Two opposite (x, y) corners of a box around it.
    """
    left, right, bottom, top = extent
    aspect = (bottom - top) / (right - left)
    figure = Figure(figsize=(7, 7 * min(max(aspect, 0.4), 1.2)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, extent=extent)
    for ring in rings:
        axes.plot(*ring.T, color=ring_color, linewidth=1.5)
    if box:
        (x0, y0), (x1, y1) = box
        axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], color="#22C55E", linestyle="--", linewidth=1.2)
    for points, positive in marks:
        marker, color = ("o", "#22C55E") if positive else ("X", "#EF4444")
        axes.plot(*np.transpose(points), marker=marker, color=color, markeredgecolor="white", markersize=9)
    return figure
