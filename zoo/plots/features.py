"""A picture of outlines or lines over their image."""

from itertools import cycle

import matplotlib
import numpy as np
import shapely
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from zoo.core.info import ModelInfo, to_rgb
from zoo.plots.pictures import STYLE, Thumbnail

_SIDE = 1100
_FINER = 2  # shapes are drawn this much larger, to come out smooth
# Neighbours differ in colour, so that one can see where things were told apart.
_COLORS = ("#FFE119", "#00E5FF", "#FF4FA3", "#FF8C1A", "#7CFF4F", "#C78CFF")
_FILL_OPACITY = 56


class FeaturePicture:
    """Takes a scene block by block into its `thumbnail`, and shapes batch by batch, in memory that does not grow."""

    def __init__(self, shape: tuple[int, int], info: ModelInfo) -> None:
        self.thumbnail = Thumbnail(shape, info, _SIDE * _FINER)
        self._scale = _SIDE * _FINER / max(shape)
        height, width = (max(round(side * self._scale), 1) for side in shape)
        self._overlay = Image.new("RGBA", (width, height))
        self._colors = cycle(map(to_rgb, _COLORS))

    def add_shapes(self, shapes: np.ndarray) -> None:
        """Draw polygons or lines that are in the scene's (column, row)."""
        pen = ImageDraw.Draw(self._overlay)
        for shape in shapely.transform(shapes, lambda points: points * self._scale):
            if isinstance(shape, shapely.LineString):
                pen.line(shape.coords[:], to_rgb(_COLORS[0]), width=2 * _FINER, joint="curve")
                for x, y in (shape.coords[0], shape.coords[-1]):
                    pen.ellipse((x - 6, y - 6, x + 6, y + 6), to_rgb(_COLORS[2]))
                continue
            color = next(self._colors)
            self._fill(shape, color)
            for ring in shapely.get_rings(shape):
                pen.line(ring.coords[:], color, width=3 if shape.area > 200 else 1, joint="curve")

    def _fill(self, polygon: shapely.Polygon, color: tuple[int, ...]) -> None:
        left, top, right, bottom = map(int, polygon.bounds)
        stencil = Image.new("1", (right - left + 1, bottom - top + 1))
        for index, ring in enumerate(shapely.get_rings(polygon)):
            points = shapely.get_coordinates(ring) - [left, top]
            ImageDraw.Draw(stencil).polygon(points.ravel().tolist(), fill=int(index == 0))
        self._overlay.paste((*color, _FILL_OPACITY), (left, top), stencil)

    @matplotlib.rc_context(STYLE)
    def figure(self, title: str) -> Figure:
        image = Image.fromarray((self.thumbnail.picture().clip(0, 1) * 255).astype(np.uint8))
        image = Image.alpha_composite(image.resize(self._overlay.size, Image.Resampling.BICUBIC), self._overlay)
        width, height = self.thumbnail.panel_size(10)
        figure = Figure(figsize=(max(width, 5), height + 0.4), layout="constrained")
        axes = figure.subplots()
        axes.imshow(image)
        axes.set_axis_off()
        axes.set_title(f"{title:.90}")
        return figure
