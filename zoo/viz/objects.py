"""Pictures of found, missed and false objects."""

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from rasterio.windows import Window

from zoo.geo.scene import Scene
from zoo.viz.pictures import to_rgb_image

# The colour and marker of each outcome, which readers with any colour vision can tell apart.
STYLES = {"found": ("#00B4F0", "o"), "missed": ("#FFB000", "s"), "false": ("#F0287D", "X")}
MIN_OUTLINE_SIZE = 1 / 150  # of the view's longer side
MAX_VIEW_PIXELS = 1200


def draw_matches(
    axes: Axes, predicted: np.ndarray, truth: np.ndarray, pairs: np.ndarray, image: np.ndarray | None = None
) -> None:
    """Draw the predicted shapes that matched as found, the others as false, and unmatched true shapes as missed.

    Points, and polygons too small to see, become markers. A legend under the axes has the three counts.

    Args:
        predicted: N shapely geometries, and `truth` K. Over an image, they are in its (column, row).
        pairs: M×2 indices into (`predicted`, `truth`), as `match_objects` returns.
        image: H×W×3, as uint8 or as floats in 0..1.
    """
    if image is not None:
        axes.imshow(image, extent=(0, image.shape[1], image.shape[0], 0))
    else:
        axes.update_datalim(shapely.get_coordinates(np.concatenate([predicted, truth])))
        axes.autoscale_view()
    _draw(axes, [predicted[pairs[:, 0]], np.delete(truth, pairs[:, 1]), np.delete(predicted, pairs[:, 0])])


def _draw(axes: Axes, outcomes: list[np.ndarray], legend: bool = True) -> None:
    axes.set(aspect="equal", xticks=[], yticks=[], autoscale_on=False)
    min_size = MIN_OUTLINE_SIZE * np.abs(axes.viewLim.size).max()

    handles = []
    for (name, (color, marker)), shapes in zip(STYLES.items(), outcomes, strict=True):
        handles.append(Line2D([], [], color=color, marker=marker, label=f"{len(shapes):,} {name}"))
        shapes = shapes[shapely.intersects(shapely.box(*axes.viewLim.extents), shapes)]
        is_outlined = shapely.area(shapes) >= min_size**2
        rings = shapely.get_rings(shapely.get_parts(shapes[is_outlined]))
        axes.add_collection(LineCollection([shapely.get_coordinates(ring) for ring in rings], colors=color, lw=1.3))
        x, y = shapely.get_coordinates(shapely.centroid(shapes[~is_outlined])).T
        axes.scatter(x, y, s=18, color=color, marker=marker, edgecolors="black", linewidths=0.3, zorder=3)
    if legend:
        axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)


def plot_outcomes(outcomes: list[np.ndarray], scene: Scene | None) -> Figure:
    """Plot the found, missed and false shapes, in (column, row), above close-ups of up to 8 random misses."""
    misses = np.random.default_rng(0).permutation(outcomes[1])[:8]
    views = [shapely.total_bounds(np.concatenate(outcomes)) + np.array([-20, -20, 20, 20])]
    views += [np.array(shape.centroid.buffer(max(shape.length / 2, 30)).bounds) for shape in misses]
    figure = Figure((9, 13 if len(misses) else 9), layout="constrained")
    grid = figure.add_gridspec(6 if len(misses) else 4, 4)
    for index, view in enumerate(views):
        axes = figure.add_subplot(grid[15 + index] if index else grid[:4, :])
        if scene:
            left, top, right, bottom = view = view.clip(0, scene.shape[::-1] * 2).astype(int)
            step = 1 + max(right - left, bottom - top) // MAX_VIEW_PIXELS
            pixels, _ = scene.read(Window(left, top, right - left, bottom - top), step)
            axes.imshow(to_rgb_image(pixels, scene.band_names), extent=(left, right, bottom, top))
        axes.set(xlim=view[[0, 2]], ylim=view[[3, 1]])
        _draw(axes, outcomes, legend=index == 0)
    return figure
