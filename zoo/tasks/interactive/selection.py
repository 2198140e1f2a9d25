"""Selecting one object, mark by mark."""

from typing import NamedTuple

import numpy as np
import shapely
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.core.errors import ZooError
from zoo.data.imagery.scene import Scene
from zoo.data.vectors.tracing import trace
from zoo.tasks.interactive.frame import Frame
from zoo.tasks.interactive.guidance import Guidance
from zoo.tasks.interactive.responder import Responder
from zoo.tasks.interactive.strokes import Stroke
from zoo.tasks.interactive.turning import BothWaysUp
from zoo.tasks.interactive.views import REACHES, View, close_up, overview

# A close-up is worth encoding if it shows the object this much larger.
_WORTHWHILE_ZOOM = 1.2


class _Answer(NamedTuple):
    """The network's answer to some strokes. `mask` is of the frame's window, and `reach` the last overview's."""

    strokes: tuple[Stroke, ...]
    frame: Frame
    guidance: Guidance
    logits: Tensor
    mask: np.ndarray
    reach: float


class Selection:
    """The strokes on a scene so far, and the network's answer to each.

    A mark is answered in an overview, which widens if the object runs out of it. A model that zooms in then answers
    again in a close-up of the object, as in RITM and FocalClick, and stays there while the object does.
    """

    @torch.inference_mode()
    def __init__(self, model: Responder, scene: Scene) -> None:
        self._model, self.scene = model, scene
        self._answers: list[_Answer] = []
        self._overview: Frame | None = None
        self._zooms_in = model.max_zoom > 1
        # Where a close-up will draw the outline, the overview has only to find the object's extent.
        self._overview_zoom = 1 if self._zooms_in else model.stride
        self._least_reach: float = REACHES[0] if self._zooms_in else 1
        if not self._zooms_in:
            view = overview(scene, np.zeros((1, 2), int), self._least_reach, self._overview_zoom)
            if (view.window.height, view.window.width) == scene.shape:
                self._overview = Frame(model, scene, view)

    def undo(self) -> None:
        self._answers = self._answers[:-1]

    def reset(self) -> None:
        self._answers = []

    def mask(self, crf: bool = False) -> np.ndarray:
        window, inside = self.in_window(crf)
        mask = np.zeros(self.scene.shape, bool)
        mask[window.toslices()] = inside
        return mask

    def outline(self, crf: bool = False) -> shapely.MultiPolygon:
        window, inside = self.in_window(crf)
        return shapely.MultiPolygon([polygon for polygon, _ in trace(inside.view(np.uint8), inside, window)])

    @torch.inference_mode()
    def in_window(self, crf: bool = False) -> tuple[Window, np.ndarray]:
        """Return a window that holds the whole object, and the object's bool mask in that window."""
        if not self._answers:
            return Window(0, 0, 1, 1), np.zeros((1, 1), bool)
        last = self._answers[-1]
        return last.frame.view.window, last.frame.mask(last.logits, last.strokes, crf=True) if crf else last.mask

    @torch.inference_mode()
    def add(self, stroke: Stroke, least_reach: float = 0) -> None:
        """Add a stroke and update the mask. The first is seen in an overview of `least_reach` or more (see `View`)."""
        if stroke.box is not None and not self._model.takes_boxes:
            raise ZooError("This model takes clicks and scribbles, and no box. Use the model agmsseg.")
        last = self._answers[-1] if self._answers else None
        strokes = (*last.strokes, stroke) if last else (stroke,)
        reach = last.reach if last else max(least_reach, self._least_reach)
        answer = None
        if stroke.box is not None:  # it tells the object's size, so the overview's time goes into a second look
            frame = Frame(BothWaysUp(self._model), self.scene, self._close_up(stroke.pixels))
            answer = self._answer(strokes, frame, None, reach)
        elif last and last.frame.view.reach == 0 and last.frame.holds(stroke.pixels):
            answer = self._answer(strokes, last.frame, last, reach)
            answer = None if answer.frame.cuts(answer.mask) else answer
        answer = answer or self._answer_in_overview(strokes, last, reach)
        if self._zooms_in and stroke.box is None:
            answer = self._zoomed_in(answer)
        self._answers.append(answer)

    def _answer_in_overview(self, strokes: tuple[Stroke, ...], last: _Answer | None, reach: float) -> _Answer:
        pixels = np.concatenate([stroke.pixels for stroke in strokes])
        view = overview(self.scene, pixels, reach, self._overview_zoom)
        frame = last.frame if last and last.frame.view.reach else self._overview
        if not (frame and frame.view.reach == view.reach and frame.holds(pixels)):
            frame = self._overview_frame(view)
        answer = self._answer(strokes, frame, last, view.reach)
        # Each mark halves the scale once at most, as a leaking mask would never stop.
        widest = min(2 * max(view.reach, 1), REACHES[-1])
        while answer.reach < widest and answer.frame.cuts(answer.mask):
            view = overview(self.scene, pixels, 2 * answer.reach, self._overview_zoom)
            answer = self._answer(strokes, self._overview_frame(view), None, view.reach)
        return answer

    def _zoomed_in(self, answer: _Answer) -> _Answer:
        """The answer in a close-up, if that shows the whole object, and shows it larger."""
        pixels = np.concatenate([answer.frame.bounds(answer.mask), answer.strokes[-1].pixels])
        view = self._close_up(pixels)
        if view.scale < _WORTHWHILE_ZOOM * answer.frame.view.scale or not answer.mask.any():
            return answer
        closer = self._answer(answer.strokes, Frame(self._model, self.scene, view), answer, answer.reach)
        return answer if closer.frame.cuts(closer.mask) else closer

    def _close_up(self, pixels: np.ndarray) -> View:
        return close_up(self.scene, pixels, self._model.max_zoom, self._model.stride)

    def _overview_frame(self, view: View) -> Frame:
        if not self._overview or self._overview.view != view:
            self._overview = Frame(self._model, self.scene, view)
        return self._overview

    def _answer(self, strokes: tuple[Stroke, ...], frame: Frame, last: _Answer | None, reach: float) -> _Answer:
        """Answer in `frame`, as a correction of `last` if that selected anything."""
        earlier, previous = frame.blank, None
        if last and last.mask.any():
            earlier = last.guidance if last.frame is frame else earlier
            previous = frame.carry(last.logits, last.frame)
        guidance, logits = frame.respond(strokes, earlier, previous)
        if previous is None and self._zooms_in:  # correcting its own first answer gains it a point of IoU
            guidance, logits = frame.respond(strokes, guidance, logits)
        return _Answer(strokes, frame, guidance, logits, frame.mask(logits, strokes), reach)
