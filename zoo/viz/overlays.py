"""Polygons, lines, clicks and boxes drawn over their image."""

import io
import math
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import matplotlib
import numpy as np
import shapely
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw
from rasterio.windows import Window

from zoo.geo.scene import Scene
from zoo.ops.boxes import Boxes
from zoo.utils.info import NODATA, ModelInfo, to_rgb
from zoo.viz.pictures import (
    PLAIN_TEXT,
    Panel,
    Thumbnail,
    label_palette,
    plot_contact_sheet,
    subsample_slices,
    to_rgb_image,
)

OVERLAY_SIZE = 2200  # twice the figure's size, so that edges come out smooth
# Neighbouring polygons differ in colour, to show where instances were separated.
POLYGON_COLORS = ("#FFE119", "#00E5FF", "#FF4FA3", "#FF8C1A", "#7CFF4F", "#C78CFF")
POLYGON_ALPHA = 56
LINE_COLOR = "#FFE119"
ENDPOINT_COLOR = "#FF4FA3"
POSITIVE_COLOR = "#22C55E"
NEGATIVE_COLOR = "#EF4444"
MIN_PREVIEW_SIZE = 512
MAX_PREVIEW_SIZE = 2048


class FeaturePlot:
    """A figure of vector features over their scene, built in constant memory.

    Add the scene block by block to `thumbnail`, and the features batch by batch with `add_shapes`.
    """

    def __init__(self, shape: tuple[int, int], info: ModelInfo) -> None:
        self.thumbnail = Thumbnail(shape, info, OVERLAY_SIZE)
        self._scale = OVERLAY_SIZE / max(shape)
        height, width = (max(round(side * self._scale), 1) for side in shape)
        self._overlay = Image.new("RGBA", (width, height))
        self._colors = cycle(map(to_rgb, POLYGON_COLORS))

    def add_shapes(self, shapes: np.ndarray) -> None:
        """Draw polygons or lines that are in the scene's (column, row)."""
        for shape in shapely.transform(shapes, lambda points: points * self._scale):
            if isinstance(shape, shapely.LineString):
                self._draw_line(shape)
            else:
                self._draw_polygon(shape, next(self._colors))

    def _draw_line(self, line: shapely.LineString) -> None:
        draw = ImageDraw.Draw(self._overlay)
        draw.line(line.coords[:], to_rgb(LINE_COLOR), width=4, joint="curve")
        for x, y in (line.coords[0], line.coords[-1]):
            draw.ellipse((x - 6, y - 6, x + 6, y + 6), to_rgb(ENDPOINT_COLOR))

    def _draw_polygon(self, polygon: shapely.Polygon, color: tuple[int, ...]) -> None:
        rings = shapely.get_rings(polygon)
        left, top, right, bottom = map(int, polygon.bounds)
        stencil = Image.new("1", (right - left + 1, bottom - top + 1))
        for index, ring in enumerate(rings):
            points = shapely.get_coordinates(ring) - [left, top]
            is_exterior = index == 0
            ImageDraw.Draw(stencil).polygon(points.ravel().tolist(), fill=int(is_exterior))
        self._overlay.paste((*color, POLYGON_ALPHA), (left, top), stencil)
        draw = ImageDraw.Draw(self._overlay)
        for ring in rings:
            draw.line(ring.coords[:], color, width=3 if polygon.area > 200 else 1, joint="curve")

    @matplotlib.rc_context(PLAIN_TEXT)
    def figure(self, title: str) -> Figure:
        """Plot what has been added so far."""
        image = Image.fromarray((self.thumbnail.rgba().clip(0, 1) * 255).astype(np.uint8))
        image = image.resize(self._overlay.size, Image.Resampling.BICUBIC)
        width, height = self.thumbnail.panel_size(10)
        figure = Figure(figsize=(max(width, 5), height + 0.4), layout="constrained")
        axes = figure.subplots()
        axes.imshow(Image.alpha_composite(image, self._overlay))
        axes.set_axis_off()
        axes.set_title(f"{title:.90}")
        return figure


def plot_selection(
    image: np.ndarray,
    extent: tuple[int, int, int, int],
    rings: Sequence[np.ndarray],
    ring_color: str,
    marks: Sequence[tuple[ArrayLike, bool]],
    box: Sequence[tuple[float, float]] | None = None,
) -> Figure:
    """Plot an object's outline and its prompts over an h×w×3 image. All positions are pixels of the scene.

    Args:
        extent: The image's (left, right, bottom, top).
        rings: The outline's rings, each of N×2 (x, y) points.
        marks: The N×2 (x, y) points of each click or scribble, and whether it is positive.
        box: Two opposite (x, y) corners of a box prompt.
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
        axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], color=POSITIVE_COLOR, linestyle="--", linewidth=1.2)
    for points, positive in marks:
        marker, color = ("o", POSITIVE_COLOR) if positive else ("X", NEGATIVE_COLOR)
        axes.plot(*np.transpose(points), marker=marker, color=color, markeredgecolor="white", markersize=9)
    return figure


class BoxPreview:
    """A subsampled copy of a scene with its boxes, and of the masks made from them, which are added block by block."""

    def __init__(self, name: str, scene: Scene, boxes: Boxes) -> None:
        self.name = name
        self.boxes = boxes
        self._step = math.ceil(max(scene.shape) / MAX_PREVIEW_SIZE)
        pixels, _ = scene.read(step=self._step)
        self._image = (255 * to_rgb_image(pixels, scene.band_names)).astype(np.uint8)
        self.labels = np.full(self._image.shape[:2], NODATA, np.uint8)

    def add(self, window: Window, labels: np.ndarray) -> None:
        """Add a window's h×w labels."""
        source, target = subsample_slices(window, self._step)
        self.labels[target] = labels[source]

    def render(self, info: ModelInfo, opacity: float = 0.45) -> Image.Image:
        """Return the image with its boxes drawn and its objects tinted."""
        is_object = (self.labels > 0) & (self.labels != NODATA)
        tinted = (1 - opacity) * self._image + opacity * label_palette(info.colors)[self.labels, :3]
        image = Image.fromarray(np.where(is_object[..., None], tinted.astype(np.uint8), self._image))
        zoom = math.ceil(MIN_PREVIEW_SIZE / max(image.size))
        image = image.resize((zoom * image.width, zoom * image.height), Image.Resampling.NEAREST)
        draw = ImageDraw.Draw(image)
        line_width = 2 if max(image.size) > 2 * MIN_PREVIEW_SIZE else 1
        for corners, label in zip(*self.boxes, strict=True):
            points = [tuple(point) for point in corners * zoom / self._step]
            draw.line([*points, points[0]], info.colors[label], width=line_width)
        return image

    def save(self, path: Path, info: ModelInfo) -> None:
        """Write the rendered image as a JPEG."""
        path.parent.mkdir(exist_ok=True)
        buffer = io.BytesIO()  # given a file, Pillow does not notice a full disk
        self.render(info).save(buffer, "JPEG", quality=88)
        path.write_bytes(buffer.getvalue())


def plot_box_previews(previews: Sequence[BoxPreview], info: ModelInfo) -> Figure:
    """Plot each image with its boxes, beside its mask."""
    panels: list[Panel] = []
    for preview in previews:
        panels.append((preview.name, np.asarray(preview.render(info, opacity=0))))
        panels.append(("mask", preview.labels))
    return plot_contact_sheet(panels, min(len(panels), 4), info.classes, info.colors)
