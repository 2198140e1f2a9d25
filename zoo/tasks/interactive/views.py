"""The part of a scene that the network sees during a selection. Pixels are N×2 (row, column) in the scene."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from rasterio.windows import Window
from scipy import ndimage
from torch import Tensor

from zoo.geo.rasters import resample
from zoo.geo.scene import Scene
from zoo.nn.blocks import resize, to_pixels, to_two_classes
from zoo.nn.crf import DenseCRF
from zoo.nn.devices import memory_format
from zoo.ops.boxes import Patch
from zoo.tasks.interactive.guidance import Guidance, downsample_marks
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.strokes import Stroke, last_box
from zoo.utils.errors import ZooError

OVERVIEW_SIZE = 512
EXTENTS = (0.5, 1, 2, 4, 8)
MAX_WHOLE_SIZE = 768  # a side up to this long is taken whole, since a window would save little
MARGIN = 16  # network pixels to keep between the marks and a view's edge
CLOSE_UP_SIZE = 224  # network pixels, between the two sizes of the training views
CLOSE_UP_CONTEXT = 1.5  # a close-up's side, relative to the object's
MIN_CLOSE_UP_SIZE = 32  # scene pixels
# A small image is enlarged towards this size, as the network's grid would be too coarse for its thin objects.
SMALL_IMAGE_SIZE = 384
MAX_SMALL_IMAGE_ZOOM = 1.5
BACKGROUND_LOGIT = -10


class View(NamedTuple):
    """A window of a scene, which is read at every `step`-th pixel and then enlarged by `zoom`.

    Attributes:
        extent: An overview's side in units of `OVERVIEW_SIZE`, one of `EXTENTS`. Above 1, the window is downsampled
            by that factor. It is 0 for a close-up.
    """

    window: Window
    step: int
    zoom: float
    extent: float

    @property
    def scale(self) -> float:
        """Network pixels per scene pixel."""
        return self.zoom / self.step

    @property
    def is_close_up(self) -> bool:
        return self.extent == 0


def choose_overview(scene: Scene, pixels: np.ndarray, min_extent: float, max_zoom: float) -> View:
    """Return the smallest overview that holds `pixels`. A small scene is enlarged, by `max_zoom` at most."""
    start, stop = pixels.min(axis=0), pixels.max(axis=0) + 1
    for extent in EXTENTS:
        step = math.ceil(extent)
        size = int(OVERVIEW_SIZE * extent)
        shape = np.array([side if side <= MAX_WHOLE_SIZE * extent else size for side in scene.shape])
        is_whole = shape == scene.shape
        holds_pixels = (is_whole | (stop - start <= shape - 2 * MARGIN * step)).all()
        is_wide_enough = extent >= min(min_extent, EXTENTS[-1]) or is_whole.all()
        if holds_pixels and is_wide_enough:
            return View(_centre_window(scene, start, stop, shape), step, _small_image_zoom(scene, max_zoom), extent)
    max_span = (OVERVIEW_SIZE - 2 * MARGIN) * EXTENTS[-1]
    raise ZooError(f"{scene.name}: the marks span over {max_span:,} pixels. Select so large an object in parts.")


def choose_close_up(scene: Scene, pixels: np.ndarray, max_zoom: float, stride: int) -> View:
    """Return a square view of the object that `pixels` span, with some context."""
    start, stop = pixels.min(axis=0), pixels.max(axis=0) + 1
    size = max(math.ceil(CLOSE_UP_CONTEXT * (stop - start).max()), MIN_CLOSE_UP_SIZE)
    shape = np.minimum(size, scene.shape)
    step = math.ceil(shape.max() / OVERVIEW_SIZE)
    zoom = min(CLOSE_UP_SIZE / shape.max(), max_zoom)
    zoom = max(zoom, _small_image_zoom(scene, stride))
    return View(_centre_window(scene, start, stop, shape), step, zoom, extent=0)


def _centre_window(scene: Scene, start: np.ndarray, stop: np.ndarray, shape: np.ndarray) -> Window:
    top, left = ((start + stop - shape) // 2).clip(0, scene.shape - shape).tolist()
    height, width = shape.tolist()
    return Window(left, top, width, height)


def _small_image_zoom(scene: Scene, max_zoom: float) -> float:
    zoom = min(SMALL_IMAGE_SIZE / max(scene.shape), MAX_SMALL_IMAGE_ZOOM, max_zoom)
    return max(zoom, 1)


class EncodedView:
    """A view of a scene with the network's encoding of it, which all strokes in that view share.

    Args:
        tta: Whether to average each answer with that for the view rotated by 180°. That takes twice as long, and
            gives slightly better outlines.

    Attributes:
        unmarked: The view's guidance before any stroke.
    """

    def __init__(self, model: InteractiveSegmenter, scene: Scene, view: View, tta: bool = False) -> None:
        self.view = view
        self._model = model
        self._origin = np.array([view.window.row_off, view.window.col_off])
        self._shape = np.array([view.window.height, view.window.width])
        # Whether the scene continues beyond each edge, as [[top, left], [bottom, right]].
        self._is_inner_edge = np.array([self._origin > 0, self._origin + self._shape < scene.shape])

        pixels, valid = scene.read(view.window, view.step)
        self._valid_before_zoom = valid
        if view.zoom > 1:
            height, width = (round(side * view.zoom) for side in valid.shape)
            pixels = resample(pixels, (height, width)).clip(0, 1)
            valid = resample(valid[None].astype(np.float32), (height, width))[0] > 0.5
        self._valid = valid
        self._images = torch.from_numpy(pixels)[None].to(model.mean)
        self.unmarked = Guidance.from_image(self._images[0], model.stride)

        images = self._images.contiguous(memory_format=memory_format(self._images.device))
        self._tta = tta
        self._encoded = model.encode(images)
        if tta:  # padded to whole cells, so that the two grids coincide
            height, width = valid.shape
            padded = F.pad(images, (0, -width % model.stride, 0, -height % model.stride), mode="replicate")
            self._encoded_rotated = model.encode(padded.flip(2, 3))

    def contains(self, pixels: np.ndarray) -> bool:
        """Return whether all pixels lie in the window, with a margin to those edges that are not the scene's."""
        near_margin, far_margin = MARGIN / self.view.scale * self._is_inner_edge
        start = self._origin + near_margin
        stop = self._origin + self._shape - far_margin
        return bool(((pixels >= start) & (pixels < stop)).all())

    def cuts_off(self, mask: np.ndarray) -> bool:
        """Return whether a mask of the window touches an edge that is not the scene's."""
        touches = [[mask[0].any(), mask[:, 0].any()], [mask[-1].any(), mask[:, -1].any()]]
        return bool((self._is_inner_edge & touches).any())

    def bounds(self, mask: np.ndarray) -> np.ndarray:
        """Return the top left and the bottom right pixel of the bounds of a non-empty mask of the window."""
        rows = np.flatnonzero(mask.any(axis=1))
        columns = np.flatnonzero(mask.any(axis=0))
        return self._origin + np.array([[rows[0], columns[0]], [rows[-1], columns[-1]]])

    def update_guidance(self, guidance: Guidance, strokes: Sequence[Stroke]) -> Guidance:
        """Return the guidance for all `strokes`, starting from any earlier guidance of this view."""
        marks = self._rasterize(strokes, self._valid.shape)
        guidance = guidance.with_marks(downsample_marks(marks, self._model.stride))
        box = last_box(strokes)
        if box is None:
            return guidance
        scale = self._valid.shape / self._shape
        return guidance._replace(box=(box - self._origin[::-1]) * scale[::-1])

    def respond(self, guidance: Guidance, previous: Tensor | None) -> Tensor:
        """Return the network's float32 1×1×h×w logits."""
        logits = self._model.respond(self._encoded, [guidance], previous)
        if self._tta:
            rotated_previous = None if previous is None else previous.flip(2, 3)
            rotated = self._model.respond(self._encoded_rotated, [guidance.rotate_180()], rotated_previous)
            logits = (logits + rotated.flip(2, 3)) / 2
        return logits.float()

    def resample_logits(self, logits: Tensor, source: "EncodedView") -> Tensor:
        """Resample another view's logits onto this view's grid. What that view does not show is background."""
        if source is self:
            return logits
        # In `grid_sample`'s coordinates, each grid spans -1..1.
        scale = self._grid_span() / source._grid_span()
        shift = 2 * (self._origin - source._origin) / source._grid_span() + scale - 1
        (scale_y, scale_x), (shift_y, shift_x) = scale, shift
        matrix = logits.new_tensor([[[scale_x, 0, shift_x], [0, scale_y, shift_y]]])
        grid = F.affine_grid(matrix, [1, 1, *self.unmarked.marks.shape], align_corners=False)
        return F.grid_sample(logits - BACKGROUND_LOGIT, grid, align_corners=False) + BACKGROUND_LOGIT

    def to_mask(self, logits: Tensor, strokes: Sequence[Stroke], crf: bool = False) -> np.ndarray:
        """Return the object's bool mask in the window.

        It has the predicted regions with a positive mark, and what is predicted in the box. Marks keep their label.
        """
        predicted = self._threshold(logits, crf)
        marks = self._rasterize(strokes, predicted.shape)
        predicted = (predicted & (marks == 0)) | (marks > 0)

        regions, count = ndimage.label(predicted)
        is_marked = np.zeros(count + 1, bool)
        is_marked[regions[marks > 0]] = True
        mask = is_marked.take(regions)

        box = last_box(strokes)
        if box is not None:
            patch = Patch(box - self._origin[::-1], mask.shape)
            mask[patch.slices] |= predicted[patch.slices] & patch.inside
        return mask

    def _threshold(self, logits: Tensor, crf: bool) -> np.ndarray:
        """Resize logits to the window, and return where they are positive and the scene has data."""
        logits = to_pixels(logits, self._images, self._model.stride)
        valid = torch.from_numpy(self._valid).to(logits.device)
        if crf:  # section 2.3 of the AGMSSeg paper, whose settings are the layer's defaults
            layer = DenseCRF(2).to(logits.device)
            logits = layer(to_two_classes(logits), self._images, valid[None]).diff(dim=1)
        if not self._valid.all():
            logits = logits.masked_fill(~valid, BACKGROUND_LOGIT)
        predicted = (resize(logits, self._shape.tolist())[0, 0] > 0).cpu().numpy()
        if self.view.step == 1:
            predicted &= self._valid_before_zoom
        return predicted

    def _grid_span(self) -> np.ndarray:
        """Return how many rows and columns of the scene the grid covers. Its last cells may reach past the window."""
        return self._shape * np.multiply(self.unmarked.marks.shape, self._model.stride) / self._valid.shape

    def _rasterize(self, strokes: Sequence[Stroke], shape: tuple[int, ...]) -> np.ndarray:
        """Draw the strokes as marks on a grid of this shape that covers the window. Later strokes lie on top."""
        marks = np.zeros(shape, np.int8)
        offset = 0.5 if self.view.is_close_up else 0  # an enlarged pixel is marked at its centre
        for stroke in strokes:
            pixels = stroke.pixels - self._origin
            in_window = ((pixels >= 0) & (pixels < self._shape)).all(axis=1)
            drawn = in_window & (stroke.signs != 0)
            rows, columns = ((pixels[drawn] + offset) * shape // self._shape).astype(int).T
            marks[rows, columns] = stroke.signs[drawn]
        return marks
