"""A sample's vector labels on its image's grid: polygons, lines and points as class indices, or as boxes."""

from collections import Counter
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window
from scipy import ndimage

from zoo.data.config import DatasetConfig
from zoo.data.labels.classes import class_indices, inside_indices, outside_index
from zoo.data.labels.formats import is_annotation_file, read_annotations
from zoo.data.labels.formats.base import Annotation, make_polygon
from zoo.data.labels.layers import LabelShapes, read_label_shapes, valid_parts
from zoo.data.samples import Sample
from zoo.geo.geometry import PixelProjector, clip_shapes
from zoo.geo.georeference import Georeference
from zoo.geo.scene import Scene
from zoo.ops.boxes import Boxes, bounds_to_corners, box_areas, overlaps_window
from zoo.ops.components import label_regions
from zoo.utils.errors import ZooError, format_list, suggest_name, warn
from zoo.utils.info import NODATA

MIN_REGION_PIXELS = 16
BOX_DECIMALS = 2  # relative coordinates and degrees restore a whole number of pixels to within this


def open_shapes(sample: Sample, scene: Scene, description: DatasetConfig) -> "ShapeRasterizer":
    """Read a sample's GIS layers or annotation file, and check that its shapes lie on the image."""
    if is_annotation_file(sample.labels):
        return _open_outlines(sample, scene, description)
    return _open_layers(sample, scene, description)


class ShapeRasterizer:
    """Called with a window of the image's file, it returns uint8 h×w class indices. Smaller shapes lie on top.

    Args:
        labels: The class index of each of the parts of `shapes`.
        georeference: Places the shapes on the image.

    Attributes:
        is_drawn: For each part, False if it is a line or a point with no width.
        are_points: Whether all parts are points.
    """

    def __init__(
        self,
        path: Path,
        scene: Scene,
        description: DatasetConfig,
        shapes: LabelShapes,
        labels: np.ndarray,
        georeference: Georeference,
    ) -> None:
        self._shapes, self._labels, self._georeference = shapes, labels, georeference
        self._full_window = scene.file_window(None)
        self._outside = outside_index(description)
        parts = shapes.parts
        self._widths = _line_widths(path, parts.shapes, labels, description)
        self.is_drawn = (self._widths > 0) | (shapely.get_dimensions(parts.shapes) == 2)
        self.are_points = not shapely.get_dimensions(parts.shapes).any()
        skipped = parts.skipped + len(np.unique(parts.owners[~self.is_drawn]))
        if parts.repaired or skipped:
            warn(f"{path}: repaired {parts.repaired} invalid shape(s); skipped {skipped} with no area.")
        self._pixel_size = _pixel_size(scene, description) if self._widths.any() else np.ones(2)
        self._max_radius = self._widths.max(initial=0) / 2 / self._pixel_size.min()  # in pixels

    def __call__(self, window: Window) -> np.ndarray:
        grid = self._grid(window)
        polygons, labels = self._to_polygons(grid, self._query(grid))
        pairs = [pair for pair in zip(polygons, labels.tolist(), strict=True) if not pair[0].is_empty]
        raster = np.full((window.height, window.width), self._outside, np.uint8)
        if pairs:
            features.rasterize(pairs, out=raster, transform=Affine.translation(window.col_off, window.row_off))
        return raster

    def polygons(self, only_on_image: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes as polygons in the file's pixels, and their labels."""
        window = self._full_window
        indices = self._query(self._grid(window)) if only_on_image else np.flatnonzero(self.is_drawn)
        margin = max(window.width, window.height)  # so that a box that runs over the edge keeps its shape
        return self._to_polygons(self._grid(window, margin), indices)

    def overlaps_image(self) -> bool:
        return len(self._query(self._grid(self._full_window))) > 0

    def _grid(self, window: Window, margin: float = 0) -> PixelProjector:
        return PixelProjector(self._georeference, window, self._shapes.crs, self._max_radius + margin)

    def _query(self, grid: PixelProjector) -> np.ndarray:
        """Return the sorted indices of the drawn parts that may reach into a grid."""
        indices = np.sort(self._shapes.tree.query(grid.surroundings, "intersects"))
        return indices[self.is_drawn[indices]]

    def _to_polygons(self, grid: PixelProjector, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some parts in pixels, largest first, and their labels. Lines and points are buffered."""
        originals, widths = self._shapes.parts.shapes[indices], self._widths[indices]
        polygons = grid.to_pixels(originals)
        is_buffered = widths > 0
        if not is_buffered.any():
            return polygons, self._labels[indices]
        in_metres = shapely.transform(polygons[is_buffered], lambda points: points * self._pixel_size)
        buffered = shapely.buffer(in_metres, widths[is_buffered] / 2, quad_segs=16)
        polygons[is_buffered] = shapely.transform(buffered, lambda points: points / self._pixel_size)

        def measure(shapes: np.ndarray) -> np.ndarray:
            return np.where(is_buffered, shapely.length(shapes), shapely.area(shapes))

        # The order must not depend on the window, so each area is scaled up by what was clipped off.
        clipped = measure(clip_shapes(originals, grid.surroundings))
        scale = np.divide(measure(originals), clipped, out=np.ones(len(clipped)), where=clipped > 0)
        order = np.argsort(-shapely.area(polygons) * scale, kind="stable")
        return polygons[order], self._labels[indices[order]]


def _open_layers(sample: Sample, scene: Scene, description: DatasetConfig) -> ShapeRasterizer:
    path = sample.labels
    shapes = read_label_shapes(sample.named_files, description)
    parts = shapes.parts.shapes
    if len(parts) and scene.georeference.transform.is_identity and (sample.shared or _seem_degrees(parts)):
        raise ZooError(f"{sample.image}: has no georeferencing by which to place {path}. Georeference it.")
    georeference = scene.georeference.for_shapes(parts, shapes.crs)
    labels = _layer_labels(path, shapes, description)
    rasterizer = ShapeRasterizer(path, scene, description, shapes, labels, georeference)
    if not sample.shared and rasterizer.is_drawn.any() and not rasterizer.overlaps_image():
        hint = " It has several layers: set `layer` to read one." if len(shapes.layers) > 1 else ""
        raise ZooError(f"{path}: does not overlap its image {sample.image}. Check both files' CRS.{hint}")
    return rasterizer


def _seem_degrees(parts: np.ndarray) -> bool:
    """Return whether even the largest part, which comes first, is too small to be in pixels."""
    if parts[0].area:
        return parts[0].area < 1
    return 0 < shapely.length(parts).max() < 1


def _layer_labels(path: Path, shapes: LabelShapes, description: DatasetConfig) -> np.ndarray:
    """Return each part's class index, with 255 for one that has no class."""
    count, field = len(shapes.parts.shapes), description.field
    if not count:
        return np.zeros(0, np.uint8)
    if field is None:
        foreground = inside_indices(description)
        if len(foreground) != 1:
            raise ZooError(f"{path}: which field holds the class? Set `field`. {suggest_name('class', shapes.fields)}")
        return np.full(count, foreground[0], np.uint8)
    if field not in shapes.fields:
        raise ZooError(f"{path}: has no field {field!r}. {suggest_name(field, shapes.fields)}")
    texts = shapes.fields[field].tolist()
    labels = class_indices(path, texts, description, "polygon(s)", field)
    if "" in texts:
        warn(f"{path}: ignoring {texts.count('')} polygon(s) with no {field}.")
    return labels


def _open_outlines(sample: Sample, scene: Scene, description: DatasetConfig) -> ShapeRasterizer:
    """Read outlines that are in the image's pixels. The box of an object with no outline is ignored."""
    path = sample.labels
    annotations, scale = _read_scaled_annotations(sample, scene, description)
    labels = class_indices(path, [annotation.name for annotation in annotations], description, "outline(s)", "class")
    outlines = np.empty(len(annotations), object)
    for index, annotation in enumerate(annotations):
        if annotation.outline:
            outlines[index] = annotation.outline()
        else:
            outlines[index] = make_polygon(annotation.points)
            labels[index] = NODATA
    if not all(annotation.outline for annotation in annotations):
        warn(f"{path}: has objects with a box and no outline. The pixels in those boxes are ignored.")

    parts = valid_parts(shapely.transform(outlines, lambda points: points * scale), with_lines=True)
    shapes = LabelShapes(parts, shapely.STRtree(parts.shapes), fields={}, crs=None, layers=[], legend=None)
    rasterizer = ShapeRasterizer(path, scene, description, shapes, labels[parts.owners], Georeference.identity())
    if rasterizer.is_drawn.sum() > 1 and not rasterizer.overlaps_image():
        raise ZooError(f"{path}: none of its outlines lies on {sample.image}. Check their units.")
    return rasterizer


def _read_scaled_annotations(
    sample: Sample, scene: Scene, description: DatasetConfig
) -> tuple[list[Annotation], np.ndarray]:
    """Return a sample's annotations, and the (x, y) factors that take their coordinates to the scene's pixels."""
    annotations = read_annotations(sample.labels, sample.image)
    height, width = scene.shape
    stated_width, stated_height = annotations.size or (width, height)
    if (stated_width, stated_height) != (width, height) and not description.resize_images:
        raise ZooError(
            f"{sample.labels}: is for {stated_width:g}×{stated_height:g} pixels, and {sample.image} has "
            f"{width}×{height}. Give the image that the labels were drawn on, or set resize_images: true if it shows "
            "the same ground."
        )
    extent = (1, 1) if annotations.relative else (stated_width, stated_height)
    return annotations.entries, np.divide((width, height), extent)


def _line_widths(path: Path, parts: np.ndarray, labels: np.ndarray, description: DatasetConfig) -> np.ndarray:
    """Return the width of each line and point, and 0 for a polygon or a part that is left out."""
    if not len(parts) or parts[-1].area:  # lines and points come last
        return np.zeros(len(parts))
    line_width = description.line_width
    by_label = np.full(NODATA + 1, np.nan)
    if isinstance(line_width, dict):
        by_label[class_indices(path, list(line_width), description, "width(s)", "class")] = list(line_width.values())
    elif line_width is not None:
        by_label[:] = line_width

    dimensions = shapely.get_dimensions(parts)
    widths = np.where(dimensions < 2, by_label[labels], 0)
    is_stray_click = (dimensions == 0) & np.isin(labels, labels[dimensions == 2])  # a point among its class's polygons
    lacks_width = np.isnan(widths) & ~is_stray_click & (labels != NODATA)
    if lacks_width.any():
        names = [description.class_names[label] for label in dict.fromkeys(labels[lacks_width].tolist())]
        raise ZooError(
            f"{path}: has {lacks_width.sum()} line(s) or point(s) of {format_list(names)}, which have no area. Give "
            "their width in metres with --line-width (`line_width` in a description), or 0 to leave them out."
        )
    return np.nan_to_num(widths)


def _pixel_size(scene: Scene, description: DatasetConfig) -> np.ndarray:
    """Return a pixel's width and height in metres, or ones if they are unknown."""
    height, width = scene.shape
    size = scene.georeference.pixel_size(width / 2, height / 2)
    if size:
        return np.array(size[::-1])
    if description.resolution:
        return np.full(2, description.resolution)
    warn(f"{description.name}: has images of unknown pixel size, where the width of lines counts in pixels.")
    return np.ones(2)


# Boxes


def read_boxes(sample: Sample, scene: Scene, description: DatasetConfig) -> tuple[Boxes, Counter[str]]:
    """Return a sample's boxes, with the label 255 for ignored ones, and counts of those "clipped" and "dropped"."""
    path = sample.labels
    if is_annotation_file(path):
        annotations, scale = _read_scaled_annotations(sample, scene, description)
        shapes = np.array([shapely.multipoints(annotation.points * scale) for annotation in annotations], object)
        names = ["" if annotation.crowd else annotation.name for annotation in annotations]
        labels = class_indices(path, names, description, "box(es)", "class")
    else:
        shapes, labels = _open_layers(sample, scene, description).polygons(only_on_image=sample.shared)
    boxes, repairs = clip_boxes(Boxes.from_array(_min_area_rectangles(shapes), labels), scene.shape)
    if sample.shared:  # what lies off this image lies on another
        repairs.clear()
    elif len(labels) > 1 and not len(boxes.labels):
        raise ZooError(f"{path}: none of its boxes holds a pixel of {sample.image}. Check their units, and the image.")
    return boxes.select(boxes.labels != outside_index(description)), repairs


def _min_area_rectangles(shapes: np.ndarray) -> np.ndarray:
    """Return N×4×2 corners of the shapes' smallest enclosing rectangles. Nearly upright ones are made upright."""
    corners = bounds_to_corners(shapely.bounds(shapes).reshape(-1, 4))
    rectangles = shapely.oriented_envelope(shapes)
    min_areas = shapely.area(rectangles)
    is_rotated = (min_areas > 0) & (min_areas < 0.999 * box_areas(corners))
    corners[is_rotated] = shapely.get_coordinates(rectangles[is_rotated]).reshape(-1, 5, 2)[:, :4]
    corners[min_areas == 0] = 0
    return corners.round(BOX_DECIMALS)


def boxes_from_mask(labels: np.ndarray, background: int) -> Boxes:
    """Return a box around each 4-connected region of 16 pixels or more in H×W labels, except for the background."""
    region_ids, sizes = label_regions(labels)
    bounds, box_labels = [], []
    for region_id, (rows, columns) in enumerate(ndimage.find_objects(region_ids), 1):
        if sizes[region_id] < MIN_REGION_PIXELS:
            continue
        in_region = region_ids[rows, columns] == region_id
        label = labels[rows, columns][in_region][0]
        if label != background:
            bounds.append((columns.start, rows.start, columns.stop, rows.stop))
            box_labels.append(label)
    return Boxes.from_array(np.reshape(bounds, (-1, 4)), np.array(box_labels, np.int64))


def crop_boxes(boxes: Boxes, window: Window) -> Boxes:
    """Return the boxes that may reach into a window, in the window's coordinates."""
    return boxes.in_window((window.height, window.width), window.col_off, window.row_off)


def clip_boxes(boxes: Boxes, shape: tuple[int, ...]) -> tuple[Boxes, Counter[str]]:
    """Clip upright boxes to an image of this height and width, and drop those that hold none of its pixels.

    A rotated box keeps its shape. Also returns the counts of boxes "clipped" and "dropped".
    """
    height, width = shape
    holds_pixel = overlaps_window(boxes.corners, (0, 0), (width, height)) & (box_areas(boxes.corners) > 1e-3)
    kept = boxes.select(holds_pixel)
    clipped = kept.corners.clip(0, (width, height))
    was_outside = (np.abs(clipped - kept.corners) > 0.5).any(axis=(1, 2))
    repairs = Counter(clipped=int(was_outside.sum()), dropped=int((~holds_pixel).sum()))
    is_upright = (kept.corners[:, 0] == kept.corners[:, 1]).any(axis=1)
    corners = np.where(is_upright[:, None, None], clipped, kept.corners)
    return Boxes.from_array(corners, kept.labels), +repairs  # the + drops zero counts


def format_repairs(repairs: Counter[str]) -> str:
    """Return text such as "; 2 clipped at the edge", to append to a count of boxes."""
    wording = {"clipped": "clipped at the edge", "dropped": "dropped for holding no pixel"}
    return "".join(f"; {repairs[kind]:,} {text}" for kind, text in wording.items() if repairs[kind])
