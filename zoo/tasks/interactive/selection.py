"""Selecting one object stroke by stroke: the public `Session`, and the `Selection` behind it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.geo.geometry import trace_regions
from zoo.geo.scene import Scene
from zoo.metrics.clicks import select_objects
from zoo.tasks.interactive.guidance import Guidance
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.strokes import Mark, Stroke, click_pixels, scribble_pixels
from zoo.tasks.interactive.views import EXTENTS, EncodedView, View, choose_close_up, choose_overview
from zoo.utils.errors import ZooError

MIN_ZOOM_GAIN = 1.2  # a close-up is worth encoding only if it shows the object this much larger


class Session:
    """An image, the marks on it so far, and the object that they select. Create one with `model.session(image)`.

    Positions are (x, y): the column and the row, from 0 at the top left. Masks are bool H×W. Only a window around
    the marks is encoded, and it grows or shrinks with the object. As a context manager, it closes the image's file.

    Examples:
        >>> import numpy as np, zoo
        >>> image = np.full((96, 128, 3), 90, np.uint8)
        >>> image[20:60, 10:50] = (200, 60, 50)
        >>> session = zoo.load("agmsseg").session(image)
        >>> mask = session.box(10, 20, 50, 60)
        >>> mask = session.click(x=30, y=40)
        >>> mask = session.scribble([(70, 10), (70, 80)], positive=False)
        >>> bool(mask[40, 30]), bool(mask[40, 70])
        (True, False)
        >>> session.outline().geom_type
        'MultiPolygon'
    """

    def __init__(self, selection: "Selection") -> None:
        self._selection = selection
        self._scene = selection.scene

    def click(self, x: float, y: float, positive: bool = True) -> np.ndarray:
        """Mark a pixel as part of the object, or as background, and return the mask."""
        pixels = click_pixels(x, y, self._scene.shape, self._scene.name)
        self._selection.add(Stroke.from_pixels(pixels, positive))
        return self.mask()

    def scribble(self, points: Sequence[tuple[float, float]] | np.ndarray, positive: bool = True) -> np.ndarray:
        """Mark a line, three pixels wide, through N×2 (x, y) points, and return the mask."""
        pixels = scribble_pixels(points, self._scene.shape, self._scene.name)
        self._selection.add(Stroke.from_pixels(pixels, positive))
        return self.mask()

    def box(self, x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
        """Select the object that fills a box, and return the mask. `x1` and `y1` are exclusive."""
        mark = Mark([(x0, y0), (x1, y1)], positive=True, is_box=True)
        self._selection.add(mark.stroke(self._scene.shape, self._scene.name))
        return self.mask()

    def undo(self) -> np.ndarray:
        """Remove the last click, scribble or box, if there is one, and return the mask."""
        self._selection.undo()
        return self.mask()

    def reset(self) -> None:
        """Remove all marks, to select another object."""
        self._selection.reset()

    def mask(self, crf: bool = False) -> np.ndarray:
        """Return the object's bool H×W mask. With `crf`, a dense CRF refines it."""
        return self._selection.mask(crf)

    def outline(self, crf: bool = False) -> shapely.MultiPolygon:
        """Return the boundary of `mask` in pixels, where pixel (x, y) is the square from there to (x + 1, y + 1)."""
        return self._selection.outline(crf)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self._scene.close()


class State(NamedTuple):
    """A selection after some strokes.

    Attributes:
        encoded: The view in which the network answered.
        mask: The object's bool mask in that view's window.
        extent: That of the latest overview, even if the answer comes from a close-up.
    """

    strokes: tuple[Stroke, ...]
    encoded: EncodedView
    guidance: Guidance
    logits: Tensor
    mask: np.ndarray
    extent: float

    @property
    def is_cut_off(self) -> bool:
        """Whether the object runs out of the view."""
        return self.encoded.cuts_off(self.mask)


class Selection:
    """The strokes on a scene so far, and the network's answer after each.

    A stroke is answered in an overview, which widens if the object runs out of it. A model with `max_zoom` above 1
    then answers again in a close-up of the object, as in RITM and FocalClick, and stays there while the object fits.
    """

    @torch.inference_mode()
    def __init__(self, model: InteractiveSegmenter, scene: Scene) -> None:
        self.scene = scene
        self._model = model
        self._history: list[State] = []
        self._overview: EncodedView | None = None
        self._zooms_in = model.max_zoom > 1
        if self._zooms_in:  # the close-up draws the outline, so the overview only has to locate the object
            self._overview_zoom = 1
            self._min_extent = EXTENTS[0]
        else:
            self._overview_zoom = model.stride
            self._min_extent = 1
            view = self._choose_overview(np.zeros((1, 2), int), self._min_extent)
            if (view.window.height, view.window.width) == scene.shape:  # any first stroke will need this view
                self._encode_overview(view)

    @torch.inference_mode()
    def add(self, stroke: Stroke, min_extent: float = 0) -> None:
        """Add a stroke, and update the mask. The first stroke's overview has at least the given extent (see `View`)."""
        if self._history:
            last = self._history[-1]
            strokes, extent = (*last.strokes, stroke), last.extent
        else:
            last = None
            strokes, extent = (stroke,), max(min_extent, self._min_extent)

        if stroke.box is not None:
            self._history.append(self._answer_box(strokes, extent))
            return
        state = self._answer_in_last_close_up(strokes, last)
        if state is None:
            state = self._answer_in_overview(strokes, last, extent)
        if self._zooms_in:
            state = self._zoom_in(state)
        self._history.append(state)

    def undo(self) -> None:
        del self._history[-1:]

    def reset(self) -> None:
        self._history.clear()

    @torch.inference_mode()
    def window_and_mask(self, crf: bool = False) -> tuple[Window, np.ndarray]:
        """Return a window that holds the whole object, and the object's bool mask in that window."""
        if not self._history:
            return Window(0, 0, 1, 1), np.zeros((1, 1), bool)
        state = self._history[-1]
        mask = state.encoded.to_mask(state.logits, state.strokes, crf=True) if crf else state.mask
        return state.encoded.view.window, mask

    def mask(self, crf: bool = False) -> np.ndarray:
        """Return the object's bool mask over the whole scene."""
        window, window_mask = self.window_and_mask(crf)
        mask = np.zeros(self.scene.shape, bool)
        mask[window.toslices()] = window_mask
        return mask

    def outline(self, crf: bool = False) -> shapely.MultiPolygon:
        """Return the object's polygons, in the scene's pixels."""
        window, mask = self.window_and_mask(crf)
        return shapely.MultiPolygon([polygon for polygon, _ in trace_regions(mask.view(np.uint8), mask, window)])

    def _answer_box(self, strokes: tuple[Stroke, ...], extent: float) -> State:
        if not self._model.takes_boxes:
            raise ZooError("This model takes clicks and scribbles, and no box. Use the model agmsseg.")
        # A box gives the object's size, so the time of an overview goes into test-time augmentation instead.
        encoded = EncodedView(self._model, self.scene, self._choose_close_up(strokes[-1].pixels), tta=True)
        return self._answer(strokes, encoded, None, extent)

    def _answer_in_last_close_up(self, strokes: tuple[Stroke, ...], last: State | None) -> State | None:
        """Answer without encoding anything, if the last view is a close-up that still holds stroke and object."""
        if last is None or not last.encoded.view.is_close_up or not last.encoded.contains(strokes[-1].pixels):
            return None
        state = self._answer(strokes, last.encoded, last, last.extent)
        return None if state.is_cut_off else state

    def _answer_in_overview(self, strokes: tuple[Stroke, ...], last: State | None, min_extent: float) -> State:
        pixels = np.concatenate([stroke.pixels for stroke in strokes])
        view = self._choose_overview(pixels, min_extent)
        encoded = self._overview
        if last is not None and not last.encoded.view.is_close_up:
            encoded = last.encoded
        if encoded is None or encoded.view.extent != view.extent or not encoded.contains(pixels):
            encoded = self._encode_overview(view)
        state = self._answer(strokes, encoded, last, view.extent)

        # Each stroke may halve the resolution only once, since a leaking mask would widen the view for ever.
        max_extent = min(2 * max(view.extent, 1), EXTENTS[-1])
        while state.extent < max_extent and state.is_cut_off:
            view = self._choose_overview(pixels, 2 * state.extent)
            state = self._answer(strokes, self._encode_overview(view), None, view.extent)
        return state

    def _zoom_in(self, state: State) -> State:
        """Answer again in a close-up, if that shows the whole object and shows it larger."""
        if not state.mask.any():
            return state
        pixels = np.concatenate([state.encoded.bounds(state.mask), state.strokes[-1].pixels])
        view = self._choose_close_up(pixels)
        if view.scale < MIN_ZOOM_GAIN * state.encoded.view.scale:
            return state
        closer = self._answer(state.strokes, EncodedView(self._model, self.scene, view), state, state.extent)
        return state if closer.is_cut_off else closer

    def _answer(self, strokes: tuple[Stroke, ...], encoded: EncodedView, last: State | None, extent: float) -> State:
        """Run the network in a view, as a correction of `last` if that selected anything."""
        guidance, previous = encoded.unmarked, None
        if last is not None and last.mask.any():
            previous = encoded.resample_logits(last.logits, last.encoded)
            if last.encoded is encoded:
                guidance = last.guidance
        guidance = encoded.update_guidance(guidance, strokes)
        logits = encoded.respond(guidance, previous)
        if previous is None and self._zooms_in:  # refining its own first answer gains a point of IoU
            logits = encoded.respond(guidance, logits)
        return State(strokes, encoded, guidance, logits, encoded.to_mask(logits, strokes), extent)

    def _choose_overview(self, pixels: np.ndarray, min_extent: float) -> View:
        return choose_overview(self.scene, pixels, min_extent, self._overview_zoom)

    def _choose_close_up(self, pixels: np.ndarray) -> View:
        return choose_close_up(self.scene, pixels, self._model.max_zoom, self._model.stride)

    def _encode_overview(self, view: View) -> EncodedView:
        if self._overview is None or self._overview.view != view:
            self._overview = EncodedView(self._model, self.scene, view)
        return self._overview


LabelledTile = tuple[np.ndarray, np.ndarray]
"""C×H×W pixels of the model's bands in 0..1, and H×W labels."""


class SelectionTarget(NamedTuple):
    """An object to select: its tile's pixels, a selection without marks, and its true bool H×W mask."""

    pixels: np.ndarray
    selection: Selection
    truth: np.ndarray


def iter_selection_targets(model: InteractiveSegmenter, tiles: Iterable[LabelledTile]) -> Iterator[SelectionTarget]:
    """Yield each object that the click protocol scores. The objects of a tile share one selection, which is reset."""
    for pixels, labels in tiles:
        objects = select_objects(labels)
        if not objects:
            continue
        band_numbers = range(1, len(pixels) + 1)
        with Scene(pixels.transpose(1, 2, 0), model.info.bands, band_numbers, (0, 1)) as scene:
            selection = Selection(model, scene)
            for truth in objects:
                selection.reset()
                yield SelectionTarget(pixels, selection, truth)
