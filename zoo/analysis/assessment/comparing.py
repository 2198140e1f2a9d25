"""Counting where a map and a reference agree: by pixel for polygons and rasters, and by point."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from rasterio.windows import Window

from zoo.analysis.assessment.matching import Matching
from zoo.analysis.class_map import ClassMap
from zoo.analysis.ground import node_weights
from zoo.core.errors import ZooError
from zoo.core.info import NODATA
from zoo.data.imagery.rasters import window_around, window_box

if TYPE_CHECKING:
    from zoo.plots.agreement import AgreementPicture

_VALUES = NODATA + 1
_NODE_SPACING = 32  # pixels between the points that are reprojected exactly
_MOST_READ = 4096**2

Truth = Callable[[Window], np.ndarray | None]
"""Gives the reference's uint8 h×w classes in a window of the map, or None if it has none there."""


def count_pixels(
    class_map: ClassMap, truth: Truth, matching: Matching, picture: "AgreementPicture | None"
) -> np.ndarray:
    """256×256 counts, with the reference in rows and the map in columns."""
    counts = np.zeros((_VALUES, _VALUES), np.int64)
    for window in class_map.windows("Comparing"):
        true = truth(window)
        if true is not None or picture:
            mapped = matching.from_map[class_map.read(window)]
            counts += 0 if true is None else count_pairs(true, mapped)
            if picture:
                picture.add(window, mapped, true)
    return counts


def count_pairs(true: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    return np.bincount((true.astype(np.int32) * _VALUES + mapped).ravel(), minlength=_VALUES**2).reshape(_VALUES, -1)


def classes_at(class_map: ClassMap, points: np.ndarray) -> np.ndarray:
    """The map's classes at N×2 (column, row) points, with 255 beyond it."""
    classes = np.full(len(points), NODATA, np.uint8)
    cells = np.floor(points)
    for index in np.lexsort((cells // 256).T):  # neighbours first, while their block is in GDAL's cache
        if (cells[index] >= 0).all() and (cells[index] < class_map.shape[::-1]).all():
            classes[index] = class_map.read(Window(*cells[index].astype(int).tolist(), 1, 1))[0, 0]
    return classes


def polygon_truth(polygons: np.ndarray, classes: np.ndarray, outside: int) -> Truth:
    """A pixel takes the class of the smallest polygon that holds its centre. Polygons are in the map's pixels."""
    tree, areas = shapely.STRtree(polygons), shapely.area(polygons)

    def truth(window: Window) -> np.ndarray | None:
        touching = sorted(tree.query(window_box(window), "intersects"), key=lambda index: (-areas[index], index))
        if not touching and outside == NODATA:
            return None
        true = np.full((window.height, window.width), outside, np.uint8)
        if touching:
            transform = Affine.translation(window.col_off, window.row_off)
            rasterize(zip(polygons[touching], classes[touching].tolist(), strict=True), out=true, transform=transform)
        return true

    return truth


def raster_truth(class_map: ClassMap, reference: ClassMap, classes: np.ndarray) -> Truth:
    """A pixel takes the class of the reference's pixel under its centre. `classes` go with the reference's own."""
    table = np.r_[classes, np.full(_VALUES - len(classes), NODATA)].astype(np.uint8)
    here, there = class_map.georeference, reference.georeference
    if here.transform.is_identity or there.transform.is_identity:
        if reference.shape != class_map.shape:
            raise ZooError(
                f"{reference.name}: differs in size from {class_map.name}, and one of them has no georeferencing. "
                "Georeference both, or give them the same size."
            )
        return lambda window: table[reference.read(window)]

    def truth(window: Window) -> np.ndarray:
        columns, rows = np.floor(_centres_in(reference, class_map, window))
        is_inside = (columns >= 0) & (columns < reference.shape[1]) & (rows >= 0) & (rows < reference.shape[0])
        true = np.full(rows.shape, NODATA, np.uint8)
        true[is_inside] = table[_pick(reference, np.column_stack([columns[is_inside], rows[is_inside]]).astype(int))]
        return true

    return truth


def _centres_in(reference: ClassMap, class_map: ClassMap, window: Window) -> np.ndarray:
    """The 2×h×w (column, row) in the reference of the centres of a window's pixels."""
    nodes = [np.linspace(start, stop, (stop - start) // _NODE_SPACING + 2) for start, stop in window.toranges()]
    points = np.stack(np.meshgrid(nodes[1], nodes[0]), axis=-1)
    placed = class_map.georeference.to_pixels_of(reference.georeference, points.reshape(-1, 2)).reshape(points.shape)
    down, across = map(node_weights, window.toranges(), nodes)
    return (down @ placed.transpose(2, 0, 1) @ across.T).round(6)


def _pick(reference: ClassMap, cells: np.ndarray) -> np.ndarray:
    """The classes of N×2 (column, row) cells. Those of a much finer raster are read in parts."""
    if not len(cells):
        return np.empty(0, np.uint8)
    window = window_around(cells + 0.5, 0, reference.shape)
    assert window is not None
    if window.height * window.width > _MOST_READ:
        return np.concatenate([_pick(reference, half) for half in np.array_split(cells, 2)])
    return reference.read(window)[cells[:, 1] - window.row_off, cells[:, 0] - window.col_off]
