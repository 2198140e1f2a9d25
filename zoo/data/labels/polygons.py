"""Burning polygons, lines and points onto an image's grid."""

from collections import Counter
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.samples import Sample
from zoo.data.labels.classes import class_indices, only_class, outside_label
from zoo.data.labels.formats import read_annotations
from zoo.data.labels.formats.base import Entry, polygon
from zoo.data.labels.layers import Features, Selection, read_features, valid_parts
from zoo.geo.georeference import Georeference
from zoo.geo.scene import Scene
from zoo.geo.vectors.geometry import cut
from zoo.geo.vectors.projection import Grid
from zoo.utils.errors import ZooError, some, suggest, warn
from zoo.utils.info import NODATA


def listed_objects(sample: Sample, scene: Scene, description: DatasetConfig) -> tuple[list[Entry], np.ndarray]:
    """A sample's objects, and the (x, y) factors that take their coordinates to the scene's pixels."""
    entries, stated, relative = read_annotations(sample.labels, sample.image)
    size = scene.shape[::-1]
    if stated and stated != size and not description.resize_images:
        raise ZooError(
            f"{sample.labels}: is for {stated[0]:g}×{stated[1]:g} pixels, and {sample.image} has {size[0]}×{size[1]}. "
            "Give the image that the labels were drawn on, or set resize_images: true if it shows the same ground."
        )
    return entries, np.divide(size, (1, 1) if relative else stated or size)


class BurnedShapes:
    """Called with a window of the image's file, it returns uint8 h×w class indices. Smaller shapes lie on top.

    Args:
        labels: The class index of each of the parts of `contents`.
        place: The georeferencing by which they are read.
    """

    def __init__(
        self,
        path: Path,
        scene: Scene,
        description: DatasetConfig,
        contents: Features,
        labels: np.ndarray,
        place: Georeference,
    ) -> None:
        self._contents, self._labels, self._place, self._whole = contents, labels, place, scene.in_file(None)
        self._outside, parts = outside_label(description), contents.parts
        self._widths = _line_widths(path, parts.shapes, labels, description)
        self.is_drawn = (self._widths > 0) | (shapely.get_dimensions(parts.shapes) == 2)
        skipped = parts.skipped + len(np.unique(parts.owners[~self.is_drawn]))
        if parts.repaired or skipped:
            warn(f"{path}: repaired {parts.repaired} invalid shape(s); skipped {skipped} with no area.")
        self._pixel_size = _pixel_size(scene, description) if self._widths.any() else np.ones(2)
        self._reach = self._widths.max(initial=0) / 2 / self._pixel_size.min()

    def __call__(self, window: Window) -> np.ndarray:
        burned = np.full((window.height, window.width), self._outside, np.uint8)
        grid = self._grid(window)
        shapes, labels = self._areas(grid, self._near(grid))
        if pairs := [pair for pair in zip(shapes, labels.tolist(), strict=True) if not pair[0].is_empty]:
            features.rasterize(pairs, out=burned, transform=Affine.translation(window.col_off, window.row_off))
        return burned

    def in_pixels(self, window: Window | None) -> tuple[np.ndarray, np.ndarray]:
        """The polygons that may reach into a window, or else all, in the file's pixels; and their labels."""
        indices = self._near(self._grid(window)) if window else np.flatnonzero(self.is_drawn)
        window = window or self._whole
        # A box that runs over the edge keeps its shape.
        return self._areas(self._grid(window, max(window.width, window.height)), indices)

    def overlaps_image(self) -> bool:
        return bool(len(self._near(self._grid(self._whole))))

    def _grid(self, window: Window, margin: float = 0) -> Grid:
        return Grid(self._place, window, self._contents.crs, self._reach + margin)

    def _near(self, grid: Grid) -> np.ndarray:
        indices = np.sort(self._contents.tree.query(grid.surroundings, "intersects"))
        return indices[self.is_drawn[indices]]

    def _areas(self, grid: Grid, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some shapes and their labels, with lines and points widened into polygons. The largest comes first."""
        whole, widths = self._contents.parts.shapes[indices], self._widths[indices]
        shapes, is_thin = grid.to_pixels(whole), widths > 0
        if not is_thin.any():
            return shapes, self._labels[indices]
        on_ground = shapely.transform(shapes[is_thin], lambda points: points * self._pixel_size)
        widened = shapely.buffer(on_ground, widths[is_thin] / 2, quad_segs=16)
        shapes[is_thin] = shapely.transform(widened, lambda points: points / self._pixel_size)
        # The order must not depend on the window, so what was cut off counts too.
        near, full = (
            np.where(is_thin, shapely.length(each), shapely.area(each))
            for each in (cut(whole, grid.surroundings), whole)
        )
        sizes = shapely.area(shapes) * np.divide(full, near, out=np.ones(len(near)), where=near > 0)
        order = np.argsort(-sizes, kind="stable")
        return shapes[order], self._labels[indices[order]]


def burn_layers(sample: Sample, scene: Scene, description: DatasetConfig) -> BurnedShapes:
    """The labels of a sample that has GIS layers."""
    path, contents = sample.labels, read_features(Selection.of(sample.named_files, description))
    shapes = contents.parts.shapes
    if len(shapes) and scene.georeference.transform.is_identity:
        is_in_degrees = shapes[0].area < 1 if shapes[0].area else 0 < shapely.length(shapes).max() < 1
        if sample.shared or is_in_degrees:
            raise ZooError(f"{sample.image}: has no georeferencing by which to place {path}. Georeference it.")
    place = scene.georeference.for_shapes(shapes, contents.crs)
    burned = BurnedShapes(path, scene, description, contents, _labels(path, contents, description), place)
    if not sample.shared and burned.is_drawn.any() and not burned.overlaps_image():
        layers = " It has several layers: set `layer` to read one." if len(contents.layers) > 1 else ""
        raise ZooError(f"{path}: does not overlap its image {sample.image}. Check both files' CRS.{layers}")
    return burned


def burn_outlines(sample: Sample, scene: Scene, description: DatasetConfig) -> BurnedShapes:
    """The labels of a sample that has outlines in its pixels. The box of an object with no outline is ignored."""
    entries, scale = listed_objects(sample, scene, description)
    labels = class_indices(sample.labels, [entry.name for entry in entries], description, "outline(s)", "class")
    shapes = np.array([entry.outline() if entry.outline else polygon(entry.points) for entry in entries], object)
    if boxes := [index for index, entry in enumerate(entries) if not entry.outline]:
        labels[boxes] = NODATA
        warn(f"{sample.labels}: has objects with a box and no outline. The pixels in those boxes are ignored.")
    parts = valid_parts(shapely.transform(shapes, lambda points: points * scale), with_lines=True)
    contents = Features(parts, shapely.STRtree(parts.shapes), {}, None, [], None)
    burned = BurnedShapes(sample.labels, scene, description, contents, labels[parts.owners], Georeference.of_pixels())
    if burned.is_drawn.sum() > 1 and not burned.overlaps_image():
        raise ZooError(f"{sample.labels}: none of its outlines lies on {sample.image}. Check their units.")
    return burned


def _labels(path: Path, contents: Features, description: DatasetConfig) -> np.ndarray:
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


def _line_widths(path: Path, shapes: np.ndarray, labels: np.ndarray, description: DatasetConfig) -> np.ndarray:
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


def _pixel_size(scene: Scene, description: DatasetConfig) -> np.ndarray:
    """A pixel's width and height in metres, or ones if they are unknown."""
    size = scene.georeference.pixel_size(scene.shape[1] / 2, scene.shape[0] / 2)
    if not (size or description.resolution):
        warn(f"{description.name}: has images of unknown pixel size, where the width of lines counts in pixels.")
    return np.array(size[::-1]) if size else np.full(2, description.resolution or 1.0)
