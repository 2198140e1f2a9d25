"""Pictures of found, missed and false objects."""

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

# The colour and marker of each outcome, which readers with any colour vision can tell apart.
STYLES = {"found": ("#00B4F0", "o"), "missed": ("#FFB000", "s"), "false": ("#F0287D", "X")}
MIN_OUTLINE_SIZE = 1 / 150  # of the view's longer side


def draw_matches(
    axes: Axes,
    predicted: np.ndarray,
    truth: np.ndarray,
    pairs: np.ndarray,
    image: np.ndarray | None = None,
    *,
    legend: bool = True,
) -> None:
    """Draw the predicted shapes that matched as found, the others as false, and unmatched true shapes as missed.

    Points, and polygons too small to see, become markers. The view is the image, or else the limits that were set on
    the axes, or else the extent of the shapes.

    Args:
        predicted: N shapely geometries, and `truth` K. Over an image, they are in its (column, row).
        pairs: M×2 indices into (`predicted`, `truth`), as `match_objects` returns.
        image: H×W×3, as uint8 or as floats in 0..1.
        legend: Whether to put a legend with the three counts under the axes.
    """
    outcomes = {
        "found": predicted[pairs[:, 0]],
        "missed": np.delete(truth, pairs[:, 1]),
        "false": np.delete(predicted, pairs[:, 0]),
    }
    if image is not None:
        axes.imshow(image, extent=(0, image.shape[1], image.shape[0], 0))
    elif axes.get_autoscale_on():
        axes.update_datalim(shapely.get_coordinates(np.concatenate([predicted, truth])))
        axes.autoscale_view()
    axes.set(aspect="equal", xticks=[], yticks=[], autoscale_on=False)
    min_size = MIN_OUTLINE_SIZE * np.abs(axes.viewLim.size).max()

    handles = []
    for name, shapes in outcomes.items():
        color, marker = STYLES[name]
        is_outlined = shapely.area(shapes) >= min_size**2
        rings = shapely.get_rings(shapely.get_parts(shapes[is_outlined]))
        axes.add_collection(LineCollection([shapely.get_coordinates(ring) for ring in rings], colors=color, lw=1.3))
        centroids = shapely.get_coordinates(shapely.centroid(shapes[~is_outlined]))
        axes.scatter(*centroids.T, s=18, color=color, marker=marker, edgecolors="black", linewidths=0.3, zorder=3)
        handles.append(Line2D([], [], color=color, marker=marker, label=f"{len(shapes):,} {name}"))
    if legend:
        axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
