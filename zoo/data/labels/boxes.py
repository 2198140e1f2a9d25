"""An image's boxes, in its pixels and with its dataset's classes."""

from collections import Counter

import numpy as np
import shapely
from rasterio.windows import Window
from scipy import ndimage

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.samples import Sample
from zoo.data.labels.classes import class_indices, outside_label
from zoo.data.labels.formats import is_listing
from zoo.data.labels.polygons import burn_layers, listed_objects
from zoo.geo.scene import Scene
from zoo.ops.boxes import Boxes, areas, reaches, upright
from zoo.ops.components import components
from zoo.utils.errors import ZooError

LEAST_PIXELS = 16
# Shares of an image, or degrees, bring a whole number of pixels back to within this.
_DECIMALS = 2


def boxes_in(boxes: Boxes, window: Window) -> Boxes:
    return boxes.within((window.height, window.width), window.col_off, window.row_off)


def boxes_of_mask(labels: np.ndarray, background: int) -> Boxes:
    """A box around each 4-connected region of 16 pixels or more in H×W labels, except for the background."""
    numbers, sizes = components(labels)
    regions = [
        (x.start, y.start, x.stop, y.stop, labels[y, x][numbers[y, x] == number][0])
        for number, (y, x) in enumerate(ndimage.find_objects(numbers), 1)
        if sizes[number] >= LEAST_PIXELS
    ]
    rows = np.reshape([row for row in regions if row[-1] != background], (-1, 5))
    return Boxes.of(rows[:, :4], rows[:, 4])


def read_boxes(sample: Sample, scene: Scene, description: DatasetConfig) -> tuple[Boxes, Counter[str]]:
    """Return a sample's boxes, with the label 255 for ignored ones, and counts of those "clipped" and "dropped"."""
    path = sample.labels
    if is_listing(path):
        shapes, labels = _listed(sample, scene, description)
    else:
        window = scene.in_file(None) if sample.shared else None
        shapes, labels = burn_layers(sample, scene, description).in_pixels(window)
    boxes, repairs = fit_into(Boxes.of(_envelopes(shapes), labels), scene.shape)
    if sample.shared:  # what lies off this image lies on another
        repairs.clear()
    elif len(labels) > 1 and not len(boxes.labels):
        raise ZooError(f"{path}: none of its boxes holds a pixel of {sample.image}. Check their units, and the image.")
    return boxes.only(boxes.labels != outside_label(description)), repairs


def fit_into(boxes: Boxes, shape: tuple[int, ...]) -> tuple[Boxes, Counter[str]]:
    """Drop boxes that hold no pixel, and clip upright ones. One at an angle keeps its shape."""
    kept = boxes.only(reaches(boxes.corners, (0, 0), (shape[1], shape[0])) & (areas(boxes.corners) > 1e-3))
    clipped = kept.corners.clip(0, shape[::-1])
    is_upright = (kept.corners[:, 0] == kept.corners[:, 1]).any(axis=1)
    repairs = Counter(
        clipped=int((np.abs(clipped - kept.corners) > 0.5).any(axis=(1, 2)).sum()),
        dropped=len(boxes.labels) - len(kept.labels),
    )
    return Boxes.of(np.where(is_upright[:, None, None], clipped, kept.corners), kept.labels), +repairs


def describe_repairs(repairs: Counter[str]) -> str:
    """Text on the repairs, to append to a count of boxes."""
    words = {"clipped": "clipped at the edge", "dropped": "dropped for holding no pixel"}
    return "".join(f"; {repairs[repair]:,} {text}" for repair, text in words.items() if repairs[repair])


def _listed(sample: Sample, scene: Scene, description: DatasetConfig) -> tuple[np.ndarray, np.ndarray]:
    entries, scale = listed_objects(sample, scene, description)
    shapes = np.array([shapely.multipoints(entry.points * scale) for entry in entries], object)
    names = ["" if entry.crowd else entry.name for entry in entries]
    return shapes, class_indices(sample.labels, names, description, "box(es)", "class")


def _envelopes(shapes: np.ndarray) -> np.ndarray:
    """N×4×2 corners of the shapes' smallest enclosing rectangles. Nearly upright ones are made upright."""
    corners, tight = upright(shapely.bounds(shapes).reshape(-1, 4)), shapely.oriented_envelope(shapes)
    is_turned = (shapely.area(tight) < 0.999 * areas(corners)) & (shapely.area(tight) > 0)
    corners[is_turned] = shapely.get_coordinates(tight[is_turned]).reshape(-1, 5, 2)[:, :4]
    corners[shapely.area(tight) == 0] = 0
    return corners.round(_DECIMALS)
