"""Selecting one object, mark by mark."""

from typing import NamedTuple

import numpy as np
import shapely
import torch
from rasterio.windows import Window
from torch import Tensor

from zoo.data.imagery.scene import Scene
from zoo.data.vectors.tracing import trace
from zoo.tasks.interactive.frame import STEPS, Frame, choose_window
from zoo.tasks.interactive.guidance import Guidance
from zoo.tasks.interactive.responder import Responder
from zoo.tasks.interactive.strokes import Stroke


class _Answer(NamedTuple):
    strokes: tuple[Stroke, ...]
    frame: Frame
    guidance: Guidance
    logits: Tensor


class Selection:
    """The strokes on a scene so far, and the network's answer to each."""

    @torch.inference_mode()
    def __init__(self, model: Responder, scene: Scene) -> None:
        self._model, self.scene = model, scene
        self._answers: list[_Answer] = []
        self._cached: tuple[Window, np.ndarray] | None = None
        window, step = choose_window(scene, np.zeros((1, 2), int), 1)
        self._frame = Frame(model, scene, window, step) if (window.height, window.width) == scene.shape else None

    def undo(self) -> None:
        self._answers, self._cached = self._answers[:-1], None

    def reset(self) -> None:
        self._answers, self._cached = [], None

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
        strokes, frame, _, logits = self._answers[-1]
        if crf:
            return frame.window, frame.mask(logits, strokes, crf=True)
        self._cached = self._cached or (frame.window, frame.mask(logits, strokes))
        return self._cached

    @torch.inference_mode()
    def add(self, stroke: Stroke, least_step: float = 1) -> None:
        """Add a stroke and update the mask. For the first one, the scene is downsampled by at least `least_step`."""
        last = self._answers[-1] if self._answers else None
        strokes = (*last.strokes, stroke) if last else (stroke,)
        pixels = np.concatenate([drawn.pixels for drawn in strokes])
        frame = last.frame if last else self._frame
        step = choose_window(self.scene, pixels, last.frame.step if last else least_step)[1]
        if not (frame and frame.step == step and frame.holds(pixels)):
            frame = self._frame_around(pixels, step)
        answer = self._answer(strokes, frame, last)
        mask = frame.mask(answer.logits, strokes)
        if frame.step < STEPS[-1] and frame.cuts(mask):  # zoom out once per mark, as a leaking mask would never stop
            frame = self._frame_around(pixels, 2 * frame.step)
            answer = self._answer(strokes, frame, None)
            mask = frame.mask(answer.logits, strokes)
        self._answers.append(answer)
        self._cached = frame.window, mask

    def _frame_around(self, pixels: np.ndarray, least_step: int) -> Frame:
        window, step = choose_window(self.scene, pixels, least_step)
        if not self._frame or (self._frame.window, self._frame.step) != (window, step):
            self._frame = Frame(self._model, self.scene, window, step)
        return self._frame

    @staticmethod
    def _answer(strokes: tuple[Stroke, ...], frame: Frame, last: _Answer | None) -> _Answer:
        if last and last.frame is frame and (last.guidance.marks > 0).any():
            return _Answer(strokes, frame, *frame.respond(strokes, last.guidance, last.logits))
        return _Answer(strokes, frame, *frame.respond(strokes, frame.blank, None))
