"""Burning polygons, lines and points onto an image's grid."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio import features
from rasterio.crs import CRS
from rasterio.windows import Window

from zoo.core.errors import ZooError, some, suggest, warn
from zoo.core.info import NODATA
from zoo.data.datasets.description import Description
from zoo.data.datasets.samples import Sample
from zoo.data.imagery.georeference import Georeference
from zoo.data.imagery.scene import Scene
from zoo.data.labels.formats.base import polygon
from zoo.data.labels.layers import Features, Parts, Selection, index_features, read_features, valid_parts
from zoo.data.labels.listings import listed_objects
from zoo.data.labels.naming import class_indices, only_class, outside_label

_WARP_STEP = 16


class Layer(NamedTuple):
    """Valid single polygons, largest first, and for each field their values as text ("" for none)."""

    polygons: np.ndarray
    fields: dict[str, np.ndarray]
    crs: CRS | None


def read_layer(path: Path, layer: str | None) -> Layer:
    """Read the polygons of a file, without its lines and points."""
    contents = read_features(Selection((("", path),), layer, with_lines=False))
    _report(path, contents.parts.repaired, contents.parts.skipped)
    return Layer(contents.parts.shapes, contents.fields, contents.crs)


class BurnedShapes:
    """Called with a window of the image's file, it returns uint8 h×w class indices. Smaller shapes lie on top.

    Args:
        tree: The shapes of `parts`, in the coordinates of `place`.
        labels: The class index of each.
    """

    def __init__(
        self,
        sample: Sample,
        scene: Scene,
        description: Description,
        parts: Parts,
        tree: shapely.STRtree,
        labels: np.ndarray,
        place: Georeference,
    ) -> None:
        self._tree, self._labels, self._place = tree, labels, place
        self._outside = outside_label(description)
        self._widths = _line_widths(sample.labels, parts.shapes, labels, description)
        self._is_skipped = (self._widths == 0) & (shapely.get_dimensions(parts.shapes) < 2)
        _report(sample.labels, parts.repaired, parts.skipped + len(np.unique(parts.owners[self._is_skipped])))
        self._pixel_size = _pixel_size(scene, description) if self._widths.any() else np.ones(2)
        self._reach = self._widths.max(initial=0) / 2 / self._pixel_size.min()

    def __call__(self, window: Window) -> np.ndarray:
        burned = np.full((window.height, window.width), self._outside, np.uint8)
        shapes, labels = self._areas(self.within(window))
        if not len(shapes):
            return burned
        place = self._place
        if place.warp:  # it bends straight edges, and no affine transform fits it
            shapes = shapely.segmentize(shapes, _WARP_STEP * abs(place.transform.determinant) ** 0.5)
            shapes, place = shapely.transform(shapes, place.to_pixels), Georeference.of_pixels()
        pairs = zip(shapes, labels.tolist(), strict=True)
        return features.rasterize(pairs, out=burned, transform=place.window_transform(window))

    def in_pixels(self, window: Window | None) -> tuple[np.ndarray, np.ndarray]:
        """The polygons that may reach into a window, or else all, in the file's pixels; and their labels."""
        shapes, labels = self._areas(self.within(window))
        return shapely.transform(shapes, self._place.to_pixels), labels

    def within(self, window: Window | None) -> np.ndarray:
        """The sorted indices of the shapes that may reach into a window, or else of all."""
        if window is None:
            return np.flatnonzero(~self._is_skipped)
        left, top, width, height = window.flatten()
        wider = Window(left - self._reach, top - self._reach, width + 2 * self._reach, height + 2 * self._reach)
        indices = np.sort(self._tree.query(shapely.Polygon(self._place.outline(wider))))
        return indices[~self._is_skipped[indices]]

    def _areas(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some shapes and their labels, with lines and points widened into polygons. The largest comes first."""
        shapes, widths = self._tree.geometries[indices], self._widths[indices]
        if not (is_thin := widths > 0).any():
            return shapes, self._labels[indices]
        on_ground = shapely.transform(shapes[is_thin], lambda points: self._place.to_pixels(points) * self._pixel_size)
        widened = shapely.buffer(on_ground, widths[is_thin] / 2, quad_segs=16)
        shapes[is_thin] = shapely.transform(widened, lambda points: self._place.to_map(points / self._pixel_size))
        order = np.argsort(-shapely.area(shapes), kind="stable")
        return shapes[order], self._labels[indices[order]]


def burn_layers(sample: Sample, scene: Scene, description: Description) -> BurnedShapes:
    """The labels of a sample that has GIS layers."""
    path, selection = sample.labels, Selection.of(sample.named_files, description)
    contents = read_features(selection)
    place = scene.georeference.for_shapes(contents.parts.shapes, contents.crs)
    tree = index_features(selection, place.crs)
    if len(tree.geometries) and scene.georeference.transform.is_identity:
        largest = tree.geometries[0]
        is_in_degrees = largest.area < 1 if largest.area else 0 < shapely.length(tree.geometries).max() < 1
        if sample.shared or is_in_degrees:
            raise ZooError(f"{sample.image}: has no georeferencing by which to place {path}. Georeference it.")
    burned = BurnedShapes(sample, scene, description, contents.parts, tree, _labels(path, contents, description), place)
    if not sample.shared and burned.within(None).size and not burned.within(scene.in_file(None)).size:
        layers = " It has several layers: set `layer` to read one." if len(contents.layers) > 1 else ""
        raise ZooError(f"{path}: does not overlap its image {sample.image}. Check both files' CRS.{layers}")
    return burned


def burn_outlines(sample: Sample, scene: Scene, description: Description) -> BurnedShapes:
    """The labels of a sample that has outlines in its pixels. The box of an object with no outline is ignored."""
    entries, scale = listed_objects(sample, scene, description)
    labels = class_indices(sample.labels, [entry.name for entry in entries], description, "outline(s)", "class")
    shapes = np.array([entry.outline() if entry.outline else polygon(entry.points) for entry in entries], object)
    if boxes := [index for index, entry in enumerate(entries) if not entry.outline]:
        labels[boxes] = NODATA
        warn(f"{sample.labels}: has objects with a box and no outline. The pixels in those boxes are ignored.")
    parts = valid_parts(shapely.transform(shapes, lambda points: points * scale), with_lines=True)
    tree = shapely.STRtree(parts.shapes)
    burned = BurnedShapes(sample, scene, description, parts, tree, labels[parts.owners], Georeference.of_pixels())
    if len(burned.within(None)) > 1 and not burned.within(scene.in_file(None)).size:
        raise ZooError(f"{sample.labels}: none of its outlines lies on {sample.image}. Check their units.")
    return burned


def _labels(path: Path, contents: Features, description: Description) -> np.ndarray:
    """Each shape's class index. One with no class is ignored."""
    count = len(contents.parts.shapes)
    if not count:
        return np.zeros(0, np.uint8)
    if description.field is None:
        return np.full(count, only_class(path, description, contents.fields), np.uint8)
    if description.field not in contents.fields:
        raise ZooError(f"{path}: has no field {description.field!r}. {suggest(description.field, contents.fields)}")
    texts = contents.fields[description.field].tolist()
    labels = class_indices(path, texts, description, "polygon(s)", description.field)
    if "" in texts:
        warn(f"{path}: ignoring {texts.count('')} polygon(s) with no {description.field}.")
    return labels


def _line_widths(path: Path, shapes: np.ndarray, labels: np.ndarray, description: Description) -> np.ndarray:
    """The width of each line and point, and 0 for a polygon or for what is left out."""
    if not len(shapes) or shapes[-1].area:  # lines and points come last
        return np.zeros(len(shapes))
    given, dimensions = description.line_width, shapely.get_dimensions(shapes)
    by_label = np.full(NODATA + 1, np.nan if given is None or isinstance(given, dict) else given)
    if isinstance(given, dict):
        by_label[class_indices(path, list(given), description, "width(s)", "class")] = list(given.values())
    widths = np.where(dimensions < 2, by_label[labels], 0)
    is_slip = (dimensions == 0) & np.isin(labels, labels[dimensions == 2])  # a stray click, among its class's polygons
    if (lacking := np.isnan(widths) & ~is_slip & (labels != NODATA)).any():
        names = [description.class_names[label] for label in Counter(labels[lacking].tolist())]
        raise ZooError(
            f"{path}: has {lacking.sum()} line(s) or point(s) of {some(names)}, which have no area. Give their width "
            "in metres with --line-width (`line_width` in a description), or 0 to leave them out."
        )
    return np.nan_to_num(widths)


def _pixel_size(scene: Scene, description: Description) -> np.ndarray:
    """A pixel's width and height in metres, or ones if they are unknown."""
    size = scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2)
    if not (size or description.resolution):
        warn(f"{description.name}: has images of unknown pixel size, where the width of lines counts in pixels.")
    return np.array(size[::-1]) if size else np.full(2, description.resolution or 1.0)


def _report(path: Path, repaired: int, skipped: int) -> None:
    if repaired or skipped:
        warn(f"{path}: repaired {repaired} invalid shape(s); skipped {skipped} with no area.")
