"""Selecting one object, mark by mark."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from affine import Affine
from rasterio import features
from rasterio.windows import Window
from torch import Tensor

from zoo.data.scene import Scene
from zoo.models.agmsseg.frame import STEPS, Frame, choose_window
from zoo.models.agmsseg.guidance import Guidance
from zoo.models.agmsseg.strokes import Stroke, click_pixels, scribble_pixels


class _Answer(NamedTuple):
    strokes: tuple[Stroke, ...]
    frame: Frame
    guidance: Guidance
    logits: Tensor


class Session:
    """An image, the marks on it so far, and the object that they select. Get one from `model.session(image)`.

    Positions are (x, y): the column and the row, from 0 at the top left. Masks are bool H×W. An image of up to
    768² pixels is encoded once. Of a larger one, a window around the marks is, which widens with the object.
    """

    @torch.inference_mode()
    def __init__(self, model: Any, scene: Scene) -> None:
        self._model, self._scene = model, scene
        self._answers: list[_Answer] = []
        self._cached: tuple[Window, np.ndarray] | None = None
        window, step = choose_window(scene, np.zeros((1, 2), int), 1)
        self._frame = Frame(model, scene, window, step) if (window.height, window.width) == scene.shape else None

    def click(self, x: float, y: float, positive: bool = True) -> np.ndarray:
        """Mark a pixel as part of the object, or as background, and return the mask."""
        self._add(Stroke.of(click_pixels(x, y, self._scene.shape, self._scene.name), positive))
        return self.mask()

    def scribble(self, points: Sequence[tuple[float, float]] | np.ndarray, positive: bool = True) -> np.ndarray:
        """Mark a line, three pixels wide, through N×2 (x, y) points, and return the mask."""
        self._add(Stroke.of(scribble_pixels(points, self._scene.shape, self._scene.name), positive))
        return self.mask()

    def undo(self) -> np.ndarray:
        """Take back the last click or scribble, if there is one, and return the mask."""
        self._answers, self._cached = self._answers[:-1], None
        return self.mask()

    def reset(self) -> None:
        """Take back all marks, to select another object."""
        self._answers, self._cached = [], None

    def mask(self, crf: bool = False) -> np.ndarray:
        """The object; with `crf`, refined by the paper's dense CRF."""
        window, inside = self._in_window(crf)
        mask = np.zeros(self._scene.shape, bool)
        mask[window.toslices()] = inside
        return mask

    def outline(self, crf: bool = False) -> shapely.MultiPolygon:
        """The boundary of `mask`, along the pixels' edges: pixel (x, y) is the square from there to (x + 1, y + 1)."""
        window, inside = self._in_window(crf)
        shift = Affine.translation(window.col_off, window.row_off)
        shapes = features.shapes(inside.view(np.uint8), inside, transform=shift)
        return shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in shapes])

    @torch.inference_mode()
    def _in_window(self, crf: bool = False) -> tuple[Window, np.ndarray]:
        if not self._answers:
            return Window(0, 0, 1, 1), np.zeros((1, 1), bool)
        strokes, frame, _, logits = self._answers[-1]
        if crf:
            return frame.window, frame.mask(logits, strokes, crf=True)
        self._cached = self._cached or (frame.window, frame.mask(logits, strokes))
        return self._cached

    @torch.inference_mode()
    def _add(self, stroke: Stroke, least_step: float = 1) -> None:
        """Answer a stroke. A first one is seen from no closer than `least_step` pixels to one."""
        last = self._answers[-1] if self._answers else None
        strokes = (*last.strokes, stroke) if last else (stroke,)
        pixels = np.concatenate([own.pixels for own in strokes])
        frame = last.frame if last else self._frame
        step = choose_window(self._scene, pixels, last.frame.step if last else least_step)[1]
        if not (frame and frame.step == step and frame.holds(pixels)):
            frame = self._frame_around(pixels, step)
        answer = self._answer(strokes, frame, last)
        mask = frame.mask(answer.logits, strokes)
        if frame.step < STEPS[-1] and frame.cuts(mask):  # one step out for each mark, as a leak would run on
            frame = self._frame_around(pixels, 2 * frame.step)
            answer = self._answer(strokes, frame, None)
            mask = frame.mask(answer.logits, strokes)
        self._answers.append(answer)
        self._cached = frame.window, mask

    def _frame_around(self, pixels: np.ndarray, least_step: int) -> Frame:
        window, step = choose_window(self._scene, pixels, least_step)
        if not self._frame or (self._frame.window, self._frame.step) != (window, step):
            self._frame = Frame(self._model, self._scene, window, step)
        return self._frame

    @staticmethod
    def _answer(strokes: tuple[Stroke, ...], frame: Frame, last: _Answer | None) -> _Answer:
        if last and last.frame is frame and (last.guidance.marks > 0).any():
            return _Answer(strokes, frame, *frame.respond(strokes, last.guidance, last.logits))
        return _Answer(strokes, frame, *frame.respond(strokes, frame.blank, None))

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self._scene.__exit__()
