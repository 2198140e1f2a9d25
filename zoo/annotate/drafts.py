"""The annotator's state in memory: each open image, and each browser tab's unsaved work and undo history on it."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from zoo.annotate.labels import LabelLayer, Region, remove_specks, union_overlapping
from zoo.annotate.suggestions import Proposal
from zoo.annotate.tiles import ImageTiles
from zoo.geo.rasters import full_window, window_box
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
    """A tab's selection, unfinished polygon and proposals, and the dismissed ones, which Suggest learns from."""

    prompts: tuple[Prompt, ...] = ()
    corners: tuple[tuple[float, float], ...] = ()
    proposals: tuple[Proposal, ...] = ()
    dismissed: tuple[shapely.Polygon, ...] = ()
    regions: list[Region] | None = None  # the saved labels, only around an edit that changes them


class Edit(NamedTuple):
    """One step of the undo history."""

    name: str
    before: Snapshot
    after: Snapshot


class Draft:
    """One tab's unsaved work and undo history on one image. All tabs share the image's saved `layer`."""

    def __init__(self, layer: LabelLayer, before_save: Callable[[], None]) -> None:
        self.layer = layer
        self._before_save = before_save
        self.unsaved = Snapshot()
        self.undo_stack: deque[Edit] = deque(maxlen=MAX_UNDO_STEPS)
        self.redo_stack: list[Edit] = []
        self._remains: tuple[object, dict[Proposal, Region]] = None, {}  # the last result of `open_proposals`

    def edit(self, name: str, regions: list[Region] | None = None, **unsaved: Any) -> None:
        """Replace the given fields of the `Snapshot`, as one step to undo. A failed save changes nothing."""
        changes_labels = regions is not None and regions != self.layer.regions
        before = self.unsaved._replace(regions=self.layer.regions if changes_labels else None)
        after = self.unsaved._replace(regions=regions if changes_labels else None, **unsaved)
        self._restore(after)
        if changes_labels and unsaved.keys() & {"prompts", "corners"}:
            # An object was accepted. Its clicks or corners and its acceptance are undone as one step.
            while self.undo_stack and _only_adds(self.undo_stack[-1], unsaved.keys()):
                before = self.undo_stack.pop().before._replace(regions=before.regions)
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
        self.unsaved = self.unsaved._replace(proposals=())

    def open_proposals(self) -> dict[Proposal, Region]:
        """Map each proposal to what labels and more confident ones leave of it. One that is mostly taken is gone."""
        key = self.unsaved.proposals, self.layer.regions
        if key == self._remains[0]:
            return self._remains[1]
        ranked = sorted(self.unsaved.proposals, key=lambda proposal: -proposal.confidence)
        tree = shapely.STRtree([region.polygon for region, _ in ranked])
        remains = {}
        for rank, proposal in enumerate(ranked):
            polygon = proposal.region.polygon
            near = tree.query(polygon)
            taken = union_overlapping(polygon, tree.geometries[near[near < rank]])
            for part in self.layer.unlabelled_parts([proposal.region._replace(polygon=polygon - taken)]):
                if part.polygon.area > polygon.area / 2:
                    remains[proposal] = part
        self._remains = key, remains
        return remains

    def _check_unchanged(self, expected: Snapshot) -> None:
        if expected.regions is not None and self.layer.regions is not expected.regions:
            raise ZooError("Another tab has changed this image since. Undo there first, or use the eraser.")

    def _restore(self, snapshot: Snapshot) -> None:
        if snapshot.regions is not None:
            self._before_save()
            self.layer.save(snapshot.regions)
        self.unsaved = snapshot._replace(regions=None)


def _only_adds(edit: Edit, fields: Iterable[str]) -> bool:
    """Return whether an edit changed nothing but these fields of the `Snapshot`, and did not clear them."""
    changed = {field: getattr(edit.after, field) for field in fields}
    return all(changed.values()) and edit.after == edit.before._replace(**changed)


class OpenImage:
    """An image that is open in the annotator, with its display tiles and the click model's state on it."""

    def __init__(self, path: Path, model: InteractiveSegmenter, options: PredictOptions) -> None:
        self.path = path
        self._model = model
        self.scene = open_for_model(path, model.info, options.bands, options.value_range, options.nodata)
        # Tiles are read from other threads, so they get their own handle.
        display_scene = Scene(path, model.info.bands, options.bands, self.scene.value_range, nodata=options.nodata)
        self.tiles = ImageTiles(display_scene)
        self.box = window_box(full_window(self.scene.shape))
        self._applied: list[Prompt] = []

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._model, self.scene)

    def segment(self, prompts: tuple[Prompt, ...], crf: bool = False) -> shapely.Geometry:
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
        return remove_specks(self._selection.outline(crf))

    def visible_window(self, view: tuple[float, ...]) -> Window:
        """Return the part of the image inside the (x0, y0, x1, y1) view."""
        height, width = self.scene.shape
        left, top, right, bottom = np.clip(view, 0, (width, height, width, height)).round()
        if left >= right or top >= bottom:
            raise ZooError("None of the image is in view. Press F to bring it back.")
        return Window(int(left), int(top), int(right - left), int(bottom - top))
