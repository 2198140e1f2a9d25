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
) -> Figure:
    """Draw an outline and marks over an h×w×3 image. All positions are pixels of the scene.

    Args:
        extent: The image's (left, right, bottom, top).
        rings: The outline's rings, each of N×2 (x, y) points.
        marks: Each mark's N×2 (x, y) points, and whether it is on the object.
    """
    left, right, bottom, top = extent
    aspect = (bottom - top) / (right - left)
    figure = Figure(figsize=(7, 7 * min(max(aspect, 0.4), 1.2)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, extent=extent)
    for ring in rings:
        axes.plot(*ring.T, color=ring_color, linewidth=1.5)
    for points, positive in marks:
        marker, color = ("o", "#22C55E") if positive else ("X", "#EF4444")
        axes.plot(*np.transpose(points), marker=marker, color=color, markeredgecolor="white", markersize=9)
    return figure
