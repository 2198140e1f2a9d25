"""The annotator's state: each open image, and what one tab has done to it but not yet saved."""

from collections import deque
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.annotate.labels import Labels, Region
from zoo.annotate.tiles import ImageTiles
from zoo.geo.scene import Scene
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import open_for_model
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError

_UNDO_STEPS = 100


class Work(NamedTuple):
    """What a tab shows beside the labels. Each mark has the image's pixels per pixel of the screen when it was made."""

    marks: tuple[tuple[Mark, float], ...] = ()
    proposals: tuple[Region, ...] = ()


class _Step(NamedTuple):
    """What a step is called, and the work and any regions from before and after it."""

    name: str
    work: tuple[Work, Work]
    regions: tuple[list[Region], list[Region]] | None


class Draft:
    def __init__(self, labels: Labels) -> None:
        self.labels, self.work = labels, Work()
        self.past, self.future = deque[_Step](maxlen=_UNDO_STEPS), list[_Step]()

    def do(self, name: str, work: Work | None = None, regions: list[Region] | None = None) -> None:
        """Take a step to this work, and to these regions, which are saved first."""
        work, earlier = self.work if work is None else work, self.labels.regions
        if regions is None or regions == earlier:
            step = _Step(name, (self.work, work), None)
        else:
            self.labels.save(regions)
            step = _Step(name, (self.work, work), (earlier, regions))
        if self.work.marks and not work.marks and step.regions:  # an object's marks and its acceptance are one step
            while self.past and self.past[-1].work[1].marks and not self.past[-1].regions:
                self.past.pop()
            step = step._replace(work=(self.work._replace(marks=()), work))
        if step.regions or work != self.work:
            self.past.append(step)
            self.future.clear()
        self.work = work

    def undo(self) -> str:
        """Go a step back, and say what that did."""
        if not self.past:
            return "There is nothing to undo"
        self._go(self.past[-1], 0)
        self.future.append(self.past.pop())
        return f"Undid {self.future[-1].name}"

    def redo(self) -> str:
        if not self.future:
            return "There is nothing to redo"
        self._go(self.future[-1], 1)
        self.past.append(self.future.pop())
        return f"Redid {self.past[-1].name}"

    def forget(self) -> None:
        """Drop the steps and the proposals, which may hold a class that is gone."""
        self.past.clear()
        self.future.clear()
        self.work = self.work._replace(proposals=())

    def _go(self, step: _Step, side: int) -> None:
        if step.regions:
            if self.labels.regions is not step.regions[1 - side]:
                raise ZooError("Another tab has changed this image since. Undo there first, or use the eraser.")
            self.labels.save(step.regions[side])
        self.work = step.work[side]


class OpenImage:
    def __init__(self, path: Path, model: InteractiveSegmenter, options: PredictOptions) -> None:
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
