"""A sample's labels as separate objects, from polygons, boxes or points, and as a mask that keeps them apart."""

from typing import Literal, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window

from zoo.data.config import DatasetConfig
from zoo.data.labels.shapes import open_shapes, read_boxes
from zoo.data.samples import Sample
from zoo.geo.rasters import window_box
from zoo.geo.scene import Scene
from zoo.utils.info import NODATA

CORE_SCALE = 0.6  # of the ellipse in a box, or of a point's disc
BOX_REACH = 1.15  # with no doubt beyond its box, an object's learned edge would lie well inside it
POINT_REACH = 1.8  # how many times its stated width an object at a point may be
GAP = 1.5  # pixels
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_UNIT_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_UNIT_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


class Objects(NamedTuple):
    """N polygons in pixels, largest first, and their N class indices. A point is a disc of its `line_width`."""

    shapes: np.ndarray
    labels: np.ndarray
    kind: Literal["outlines", "boxes", "points"]


def read_objects(sample: Sample, scene: Scene, description: DatasetConfig) -> Objects:
    """Read a sample's shapes, in the pixels of its whole image."""
    if sample.boxed:
        boxes, _ = read_boxes(sample, scene, description)
        return Objects(shapely.polygons(boxes.corners), boxes.labels, "boxes")
    rasterizer = open_shapes(sample, scene, description)
    shapes, labels = rasterizer.polygons(only_on_image=True)
    has_area = shapely.area(shapes) > 0
    shapes, labels = shapes[has_area], labels[has_area]
    if rasterizer.are_points:
        return Objects(shapes, labels, "points")
    # A GIS has no type for boxes, so people draw upright rectangles.
    are_boxes = np.allclose(shapely.area(shapes), shapely.area(shapely.envelope(shapes)), rtol=0.02)
    return Objects(shapely.envelope(shapes), labels, "boxes") if are_boxes else Objects(shapes, labels, "outlines")


class ObjectRasterizer:
    """Called with a window, it returns uint8 h×w class indices in which each object is a region of its own.

    An outline is drawn whole. Of a box or a point only the middle is sure, so the rest is 255, for the network to fill.

    Args:
        outside: The label of all other pixels.
    """

    def __init__(self, objects: Objects, outside: int) -> None:
        self._labels = objects.labels.tolist()
        self._outside = outside
        self._cores = self._extents = objects.shapes
        if objects.kind != "outlines":
            rectangles = objects.shapes if objects.kind == "boxes" else shapely.envelope(objects.shapes)
            self._cores = _draw_in_boxes(CORE_SCALE * _UNIT_CIRCLE, rectangles)
            extent = BOX_REACH * _UNIT_SQUARE if objects.kind == "boxes" else POINT_REACH * _UNIT_CIRCLE
            self._extents = _draw_in_boxes(extent, rectangles)
        self._tree = shapely.STRtree(self._extents)
        self._gaps = self._find_gaps()

    def _find_gaps(self) -> list[shapely.Geometry]:
        """Return for each core the strip around it, where it comes near a core that is drawn earlier."""
        gaps = [shapely.Polygon()] * len(self._cores)
        for later, earlier in shapely.STRtree(self._cores).query(self._cores, "dwithin", GAP).T:
            if earlier < later:
                gaps[later] = gaps[later] | (self._cores[later].buffer(GAP) & self._cores[earlier])
        return gaps

    def __call__(self, window: Window) -> np.ndarray:
        indices = np.sort(self._tree.query(window_box(window).buffer(GAP)))
        layers = [(self._extents[index], NODATA) for index in indices]
        for index in indices:
            layers += [(self._gaps[index], NODATA), (self._cores[index], self._labels[index])]
        layers = [(shape, label) for shape, label in layers if shape.area]
        raster = np.full((window.height, window.width), self._outside, np.uint8)
        if layers:
            features.rasterize(layers, out=raster, transform=Affine.translation(window.col_off, window.row_off))
        return raster


def _draw_in_boxes(vertices: np.ndarray, rectangles: np.ndarray) -> np.ndarray:
    """Return a polygon for each rectangle, from N×2 `vertices` in which the rectangle spans -1..1."""
    corners = shapely.get_coordinates(rectangles).reshape(-1, 5, 2)[:, :4]
    half_sides = (corners[:, [1, 3]] - corners[:, :1]) / 2
    return shapely.polygons(corners.mean(axis=1, keepdims=True) + vertices @ half_sides)
