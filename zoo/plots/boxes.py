"""Pictures of boxes and the masks that were made of them."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from rasterio.windows import Window

from zoo.core.info import NODATA, ModelInfo
from zoo.data.imagery.scene import Scene
from zoo.ops.boxes import Boxes
from zoo.plots.pictures import as_picture, label_palette, save_figure
from zoo.plots.sheets import Panel, contact_sheet

_LONGEST_SIDE, _SHORTEST_SIDE, _OPACITY = 2048, 512, 0.45


class Preview:
    """Every n-th pixel of a scene, and of its labels as they are added."""

    def __init__(self, name: str, scene: Scene, boxes: Boxes) -> None:
        self.name, self.boxes = name, boxes
        self._step = math.ceil(max(scene.shape) / _LONGEST_SIDE)
        self._image = (255 * as_picture(scene.read(step=self._step)[0], scene.band_names)).astype(np.uint8)
        self.labels = np.full(self._image.shape[:2], NODATA, np.uint8)

    def add(self, window: Window, labels: np.ndarray) -> None:
        step = self._step
        rows, columns = (slice(math.ceil(start / step), math.ceil(stop / step)) for start, stop in window.toranges())
        self.labels[rows, columns] = labels[-window.row_off % step :: step, -window.col_off % step :: step]

    def picture(self, info: ModelInfo, opacity: float = _OPACITY) -> Image.Image:
        """The image with its boxes, and the objects tinted."""
        is_object = (self.labels > 0) & (self.labels != NODATA)
        tinted = (1 - opacity) * self._image + opacity * label_palette(info.colors)[self.labels, :3]
        picture = Image.fromarray(np.where(is_object[..., None], tinted.astype(np.uint8), self._image))
        zoom = math.ceil(_SHORTEST_SIDE / max(picture.size))
        picture = picture.resize((zoom * picture.width, zoom * picture.height), Image.Resampling.NEAREST)
        pen = ImageDraw.Draw(picture)
        line_width = 2 if max(picture.size) > 2 * _SHORTEST_SIDE else 1
        for corners, label in zip(*self.boxes, strict=True):
            points = [tuple(point) for point in corners * zoom / self._step]
            pen.line([*points, points[0]], info.colors[label], width=line_width)
        return picture

    def save(self, path: Path, info: ModelInfo) -> None:
        path.parent.mkdir(exist_ok=True)
        jpeg = io.BytesIO()  # given a file, Pillow does not notice a full disk
        self.picture(info).save(jpeg, "JPEG", quality=88)
        path.write_bytes(jpeg.getvalue())


def draw_overview(previews: Sequence[Preview], info: ModelInfo, path: Path) -> None:
    panels: list[Panel] = []
    for preview in previews:
        panels += [(preview.name, np.asarray(preview.picture(info, opacity=0))), ("mask", preview.labels)]
    save_figure(contact_sheet(panels, min(len(panels), 4), info.classes, info.colors), path)
