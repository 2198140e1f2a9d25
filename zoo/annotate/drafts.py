"""The annotator's state in memory: each open image, and each browser tab's unsaved work and undo history on it."""

from collections import deque
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.annotate.labels import LabelLayer, Region
from zoo.annotate.tiles import ImageTiles
from zoo.geo.scene import Scene
from zoo.inference.predictor import PredictOptions
from zoo.inference.scenes import open_for_model
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Mark
from zoo.utils.errors import ZooError

MAX_UNDO_STEPS = 100


class Prompt(NamedTuple):
    """A click, scribble or box, and the image's pixels per pixel of the screen when it was made."""

    mark: Mark
    scale: float


class Snapshot(NamedTuple):
    """A tab's state before or after an edit. `regions` is None if the edit did not change the saved labels."""

    prompts: tuple[Prompt, ...]
    proposals: tuple[Region, ...]
    regions: list[Region] | None


class Edit(NamedTuple):
    """One step of the undo history."""

    name: str
    before: Snapshot
    after: Snapshot


class Draft:
    """One tab's prompts, proposals and undo history on one image. All tabs share the image's saved `layer`."""

    def __init__(self, layer: LabelLayer) -> None:
        self.layer = layer
        self.prompts: tuple[Prompt, ...] = ()
        self.proposals: tuple[Region, ...] = ()
        self.undo_stack: deque[Edit] = deque(maxlen=MAX_UNDO_STEPS)
        self.redo_stack: list[Edit] = []

    def edit(
        self,
        name: str,
        *,
        prompts: tuple[Prompt, ...] | None = None,
        proposals: tuple[Region, ...] | None = None,
        regions: list[Region] | None = None,
    ) -> None:
        """Replace what is given, as one step to undo. Regions are saved first, so a failed save changes nothing."""
        changes_labels = regions is not None and regions != self.layer.regions
        before = Snapshot(self.prompts, self.proposals, self.layer.regions if changes_labels else None)
        after = Snapshot(
            self.prompts if prompts is None else prompts,
            self.proposals if proposals is None else proposals,
            regions if changes_labels else None,
        )
        self._restore(after)
        if changes_labels and before.prompts and not after.prompts:
            # An object was accepted. Its prompts and its acceptance are undone as one step.
            while self.undo_stack and self._is_prompt_edit(self.undo_stack[-1]):
                self.undo_stack.pop()
            before = before._replace(prompts=())
        if before != after:
            self.undo_stack.append(Edit(name, before, after))
            self.redo_stack.clear()

    def undo(self) -> str:
        """Undo the last edit, and return a message for the user."""
        if not self.undo_stack:
            return "There is nothing to undo"
        edit = self.undo_stack[-1]
        self._check_unchanged(edit.after)
        self._restore(edit.before)
        self.redo_stack.append(self.undo_stack.pop())
        return f"Undid {edit.name}"

    def redo(self) -> str:
        """Redo the last edit that was undone, and return a message for the user."""
        if not self.redo_stack:
            return "There is nothing to redo"
        edit = self.redo_stack[-1]
        self._check_unchanged(edit.before)
        self._restore(edit.after)
        self.undo_stack.append(self.redo_stack.pop())
        return f"Redid {edit.name}"

    def clear_history(self) -> None:
        """Drop the history and the proposals, which may hold a class that was removed."""
        self.undo_stack.clear()
        self.redo_stack.clear()
        self.proposals = ()

    @staticmethod
    def _is_prompt_edit(edit: Edit) -> bool:
        return bool(edit.after.prompts) and edit.after.regions is None

    def _check_unchanged(self, expected: Snapshot) -> None:
        if expected.regions is not None and self.layer.regions is not expected.regions:
            raise ZooError("Another tab has changed this image since. Undo there first, or use the eraser.")

    def _restore(self, snapshot: Snapshot) -> None:
        if snapshot.regions is not None:
            self.layer.save(snapshot.regions)
        self.prompts = snapshot.prompts
        self.proposals = snapshot.proposals


class OpenImage:
    """An image that is open in the annotator, with its display tiles and the click model's state on it."""

    def __init__(self, path: Path, model: InteractiveSegmenter, options: PredictOptions) -> None:
        self.path = path
        self._model = model
        self.scene = open_for_model(path, model.info, options.bands, options.value_range, options.nodata)
        # Tiles are read from other threads, so they get their own handle.
        display_scene = Scene(path, model.info.bands, options.bands, self.scene.value_range, nodata=options.nodata)
        self.tiles = ImageTiles(display_scene)
        self._applied: list[Prompt] = []

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._model, self.scene)

    def segment(self, prompts: tuple[Prompt, ...], crf: bool = False) -> shapely.MultiPolygon:
        """Return the outline that these prompts select. Only those that differ from the last call's are run."""
        if not prompts:
            return shapely.MultiPolygon()
        while self._applied != list(prompts[: len(self._applied)]):
            self._applied.pop()
            self._selection.undo()
        for prompt in prompts[len(self._applied) :]:
            stroke = prompt.mark.stroke(self.scene.shape, self.path.name)
            # A user who has zoomed out is pointing at a large object.
            self._selection.add(stroke, min_extent=prompt.scale / 2)
            self._applied.append(prompt)
        return self._selection.outline(crf)

    def visible_window(self, view: tuple[float, ...]) -> Window:
        """Return the part of the image inside the (x0, y0, x1, y1) view."""
        height, width = self.scene.shape
        left, top, right, bottom = np.clip(view, 0, (width, height, width, height)).round()
        if left >= right or top >= bottom:
            raise ZooError("None of the image is in view. Press F to bring it back.")
        return Window(int(left), int(top), int(right - left), int(bottom - top))
