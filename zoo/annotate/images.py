"""An image that the annotator has open, with what its networks have worked out for it."""

from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.annotate.tiles import ImageTiles
from zoo.core.errors import ZooError
from zoo.data.imagery.scene import Scene
from zoo.inference.opening import open_for_model
from zoo.inference.predictor import Options
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark


class OpenImage:
    def __init__(self, path: Path, model: InteractiveSegmenter, options: Options) -> None:
        self.path, self._model = path, model
        self.scene = open_for_model(path, model.info, options.bands, options.value_range, options.nodata)
        self.tiles = ImageTiles(
            Scene(path, model.info.bands, options.bands, self.scene.value_range, nodata=options.nodata)
        )
        self._marks: list[tuple[Mark, float]] = []

    @cached_property
    def selection(self) -> Selection:
        return Selection(self._model, self.scene)

    def outline(self, marks: tuple[tuple[Mark, float], ...], crf: bool = False) -> shapely.MultiPolygon:
        """What these marks select. Only those that differ from the last call's are run through the network."""
        if not marks:
            return shapely.MultiPolygon()
        while self._marks != list(marks[: len(self._marks)]):
            self._marks.pop()
            self.selection.undo()
        for mark, step in marks[len(self._marks) :]:
            # A user who has zoomed out is pointing at a large object.
            self.selection.add(mark.stroke(self.scene.shape, self.path.name), least_reach=step / 2)
            self._marks.append((mark, step))
        return self.selection.outline(crf)

    def window(self, view: tuple[float, ...]) -> Window:
        left, top, right, bottom = np.clip(view, 0, 2 * self.scene.shape[::-1]).round()
        if left >= right or top >= bottom:
            raise ZooError("None of the image is in view. Press F to bring it back.")
        return Window(int(left), int(top), int(right - left), int(bottom - top))
