"""The part of a scene that the network sees during a selection. Section numbers are the AGMSSeg paper's."""

from collections.abc import Sequence

import numpy as np
import torch
from rasterio.windows import Window
from scipy import ndimage
from torch import Tensor

from zoo.core.errors import ZooError
from zoo.data.imagery.rasters import resample
from zoo.data.imagery.scene import Scene
from zoo.nn.blocks import resize, to_pixels
from zoo.nn.crf import DenseCRF
from zoo.nn.devices import memory_format
from zoo.tasks.interactive.guidance import Guidance, coarsen
from zoo.tasks.interactive.responder import Responder
from zoo.tasks.interactive.strokes import Stroke

SIDE = 512
STEPS = (1, 2, 4, 8)
_MARGIN = 16
# A side up to this long is taken whole, since a window would save little.
_WHOLE_SIDE = 768
# A small image is enlarged, as the network's grid would be too coarse for its thin objects.
_ENLARGED_SIDE, _MAX_ZOOM = 384, 1.5


def choose_window(scene: Scene, pixels: np.ndarray, least_step: float) -> tuple[Window, int]:
    """Choose the closest view around N×2 (row, column) pixels. Return its window and its downsampling step."""
    low, high = pixels.min(axis=0), pixels.max(axis=0) + 1
    for step in STEPS:
        sides = np.array([size if size <= _WHOLE_SIDE * step else SIDE * step for size in scene.shape])
        fits = (sides == scene.shape) | (high - low <= sides - 2 * _MARGIN * step)
        if fits.all() and (step >= min(least_step, STEPS[-1]) or (sides == scene.shape).all()):
            top, left = ((low + high - sides) // 2).clip(0, scene.shape - sides).tolist()
            return Window(left, top, *sides[::-1].tolist()), step
    span = (SIDE - 2 * _MARGIN) * STEPS[-1]
    raise ZooError(f"{scene.name}: the marks span over {span:,} pixels. Select so large an object in parts.")


class Frame:
    """A window of a scene, downsampled by `step` and encoded."""

    def __init__(self, model: Responder, scene: Scene, window: Window, step: int) -> None:
        self.window, self.step, self._model = window, step, model
        pixels, self._valid = scene.read(window, step)
        self._has_data = self._valid
        zoom = min(_MAX_ZOOM, model.stride, _ENLARGED_SIDE / max(scene.shape))
        if zoom > 1:
            height, width = (round(side * zoom) for side in scene.shape)
            pixels = resample(pixels, (height, width)).clip(0, 1)
            self._valid = resample(self._valid[None].astype(np.float32), (height, width))[0] > 0.5
        self._images = torch.from_numpy(pixels)[None].to(model.mean)
        self._encoded = model.encode(self._images.contiguous(memory_format=memory_format(self._images.device)))
        self.blank = Guidance.blank(self._images[0], model.stride)
        self._origin, self._shape = np.array([window.row_off, window.col_off]), np.array([window.height, window.width])
        # For the first and the last row and column: whether the scene goes on beyond it.
        self._is_cut = np.array([self._origin > 0, self._origin + self._shape < scene.shape])

    def holds(self, pixels: np.ndarray) -> bool:
        first, last = _MARGIN * self.step * self._is_cut
        return bool(((pixels >= self._origin + first) & (pixels < self._origin + self._shape - last)).all())

    def cuts(self, mask: np.ndarray) -> bool:
        """Whether a mask of the window runs into an edge that is not the scene's."""
        return bool((self._is_cut & [[mask[end].any(), mask[:, end].any()] for end in (0, -1)]).any())

    def respond(self, strokes: Sequence[Stroke], earlier: Guidance, previous: Tensor | None) -> tuple[Guidance, Tensor]:
        marks = coarsen(self._marks(strokes, self._valid.shape), self._model.stride)
        guidance = earlier.given(marks)
        return guidance, self._model.respond(self._encoded, [guidance], previous).float()

    def mask(self, logits: Tensor, strokes: Sequence[Stroke], crf: bool = False) -> np.ndarray:
        """The object's mask in the window: the regions with a positive mark. Marked pixels keep their label."""
        logits = to_pixels(logits, self._images, self._model.stride)
        if crf:  # section 2.3, whose settings are the layer's defaults
            valid = torch.from_numpy(self._valid)[None].to(logits.device)
            refined = DenseCRF(2).to(logits.device)(
                torch.cat([torch.zeros_like(logits), logits], 1), self._images, valid
            )
            logits = refined.diff(dim=1)
        if not self._valid.all():
            logits = logits.masked_fill(torch.from_numpy(~self._valid).to(logits.device), -10)
        predicted = (resize(logits, self._shape.tolist())[0, 0] > 0).cpu().numpy()
        if self.step == 1:
            predicted &= self._has_data
        marks = self._marks(strokes, predicted.shape)
        regions, count = ndimage.label((predicted & (marks == 0)) | (marks > 0))
        is_marked = np.zeros(count + 1, bool)
        is_marked[regions[marks > 0]] = True
        return is_marked.take(regions)

    def _marks(self, strokes: Sequence[Stroke], shape: tuple[int, ...]) -> np.ndarray:
        """Draw the strokes on a grid of this shape that covers the window. Later strokes lie on top."""
        marks = np.zeros(shape, np.int8)
        for stroke in strokes:
            marks[tuple(((stroke.pixels - self._origin) * shape // self._shape).T)] = stroke.signs
        return marks
