"""Masks from boxes: for one scene of any size, or for a whole dataset, in the form that the annotator can correct."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch
from rasterio.windows import Window, intersect

from zoo.data.datasets.description import BACKGROUND
from zoo.data.labels.boxes import boxes_in, describe_repairs, fit_into
from zoo.geo.nodata import Nodata
from zoo.geo.rasters import inside, widen, windows
from zoo.geo.scene import Scene
from zoo.hub.loading import load
from zoo.inference.scenes import open_for_model
from zoo.nn.blocks import FeatureTap, evaluating
from zoo.nn.devices import memory_format
from zoo.ops.boxes import Boxes, Patch
from zoo.tasks.base import ZooModel
from zoo.tasks.interactive.module import InteractiveSegmenter
from zoo.tasks.interactive.selection import Selection
from zoo.tasks.interactive.strokes import Stroke
from zoo.tasks.semantic import SemanticSegmenter
from zoo.tasks.supervision.box_masks import NetworkOutputs, generate
from zoo.tasks.supervision.box_settings import GeneratorSettings
from zoo.utils.errors import ZooError, warn
from zoo.utils.files import PathLike
from zoo.utils.progress import progress
from zoo.utils.system import check_fits

DEFAULT_MODEL = "agmsseg"
SETTINGS = GeneratorSettings(prediction=0.25, crf=True)
BLOCK_SIZE = 768
BLOCK_MARGIN = 128


def masks_from_boxes(
    image: PathLike | np.ndarray,
    boxes: Any,
    labels: Any,
    *,
    model: ZooModel | PathLike = DEFAULT_MODEL,
    bands: Sequence[int] | None = None,
    value_range: tuple[float, float] | None = None,
    nodata: Nodata = "auto",
) -> np.ndarray:
    """Segment the object in each box, whatever its class. Where objects overlap, that of the smaller box is on top.

    Args:
        image: A raster file, or an H×W×C (or H×W) array. It is read as for `zoo predict`.
        boxes: N×4 (x0, y0, x1, y1) in pixels, with ends exclusive; or N×4×2 (x, y) corners of rectangles at any angle.
        labels: N whole numbers from 1 up.
        model: A model, or anything that `zoo.load` takes. A click model gets each box as a prompt. With a segmenter,
            such as "boxgmm", the box paper's generator makes the masks from its features and predictions.
        bands: The numbers of the model's bands in the image, counted from 1. By default they are found by name.
        value_range: The pixel values that stand for black and white.
        nodata: The value of no data, "none", "tagged" for the file's tag alone, or "auto" to find untagged fill too.

    Returns:
        H×W labels, with 0 outside the objects: uint8, or wider if the labels need it.

    Example:
        >>> mask = zoo.masks_from_boxes("scene.tif", boxes=[[10, 20, 50, 60], [70, 30, 110, 80]], labels=[1, 2])
        >>> first_object = mask == 1
    """
    all_boxes = _validate_boxes(boxes, labels)
    segmenter = model if isinstance(model, ZooModel) else load(model)
    with open_for_model(image, segmenter.info, bands, value_range, nodata) as scene:
        clipped, repairs = fit_into(all_boxes, scene.shape)
        if repairs:
            warn(f"{scene.name}: has {len(all_boxes.labels)} box(es){describe_repairs(repairs)}.")
        dtype = np.min_scalar_type(all_boxes.labels.max(initial=1))
        check_fits(scene.shape, dtype.itemsize, f"{scene.name}: its mask", "Write it to a file with `zoo masks`.")
        mask = np.zeros(scene.shape, dtype)
        for window, block_labels in mask_blocks(segmenter, scene, clipped):
            mask[window.toslices()] = block_labels
    return mask


def _validate_boxes(boxes: Any, labels: Any) -> Boxes:
    try:
        corners = _to_float_array(boxes)
        values = _to_float_array(labels)
    except (TypeError, ValueError):
        raise ZooError("The boxes and their labels are no arrays of numbers. Give N×4 and N numbers.") from None
    if not corners.size:
        corners = np.zeros((0, 4))
    if corners.shape[1:] not in ((4,), (4, 2)) or values.shape != corners.shape[:1] or not np.isfinite(corners).all():
        raise ZooError(
            f"Got boxes of shape {corners.shape} and labels of shape {values.shape}. Give N×4 finite (x0, y0, x1, y1) "
            "or N×4×2 corners, and N labels."
        )
    if corners.ndim == 2:
        is_inverted = (corners[:, 2:] < corners[:, :2]).any(axis=1)
        if is_inverted.any():
            raise ZooError(f"The box {corners[is_inverted][0].tolist()} ends before it starts. Give (x0, y0, x1, y1).")
    is_valid = (values >= 1) & (values < 2**31) & (values == values.round())
    if not is_valid.all():
        raise ZooError(f"A box has the label {values[~is_valid][0]:g}. Give whole numbers from 1 up: 0 is the outside.")
    return Boxes.of(corners, values)


def _to_float_array(array: Any) -> np.ndarray:
    return np.asarray(array.cpu() if torch.is_tensor(array) else array, float)


def mask_blocks(model: ZooModel, scene: Scene, boxes: Boxes) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield windows that cover the scene, each with its h×w labels, which are 0 outside the objects."""
    takes_prompts = isinstance(model, InteractiveSegmenter) and model.takes_boxes
    if not (takes_prompts or isinstance(model, SemanticSegmenter)):
        raise ZooError(f"{type(model).__name__}: takes no boxes, and maps no classes. Use {DEFAULT_MODEL} or boxgmm.")
    for window in progress(list(windows(*scene.shape, BLOCK_SIZE)), desc="Outlining", unit="block"):
        if not len(boxes_in(boxes, window).labels):
            yield window, np.zeros((window.height, window.width), int)
        elif isinstance(model, InteractiveSegmenter):
            yield window, _segment_by_prompts(model, scene, boxes, window)
        else:
            yield window, _segment_by_generator(cast(SemanticSegmenter, model), scene, boxes, window)


def _segment_by_prompts(model: InteractiveSegmenter, scene: Scene, boxes: Boxes, window: Window) -> np.ndarray:
    """Label a window by prompting a click model with each box that reaches into it."""
    labels = np.zeros((window.height, window.width), int)
    selection = Selection(model, scene)
    offset = np.array([window.col_off, window.row_off])
    for corners, label in zip(*boxes_in(boxes, window), strict=True):
        selection.reset()
        with evaluating(model):
            selection.add(Stroke.around(corners + offset, scene.shape))
        view, mask = selection.in_window()
        if not mask.any():  # the box says that there is an object, so fill it
            patch = Patch(corners, labels.shape)
            labels[patch.slices][patch.inside] = label
        elif intersect(view, window):
            overlap = view.intersection(window)
            labels[inside(overlap, window)][mask[inside(overlap, view)]] = label
    return np.where(scene.valid(window), labels, 0)


def _segment_by_generator(model: SemanticSegmenter, scene: Scene, boxes: Boxes, window: Window) -> np.ndarray:
    """Label a window with the box paper's mask generator."""
    padded = widen(window, BLOCK_MARGIN, scene.shape)
    pixels, valid = scene.read(padded)
    images = torch.from_numpy(pixels)[None].to(model.mean)
    masks = generate(images, [boxes_in(boxes, padded)], network_outputs(model, images), SETTINGS)
    labels = np.where(valid, masks.labels(0)[0], 0)
    return labels[inside(window, padded)]


def network_outputs(model: SemanticSegmenter, images: torch.Tensor) -> NetworkOutputs:
    """Compute the features and logits that the generator uses, from a model that need not know the boxes' classes."""
    with evaluating(model), FeatureTap(model.network.encoder) as tap:
        logits = model.coarse_logits(images.contiguous(memory_format=memory_format(images.device)))
    background = model.info.classes.index(BACKGROUND) if BACKGROUND in model.info.classes else None
    return NetworkOutputs.by(model, images, tap.features, logits)._replace(knows_labels=False, background=background)
