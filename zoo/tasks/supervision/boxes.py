"""Training and validation from boxes (section 3.3 of the box paper, Niu 2021)."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.metrics.confusion import fill_box_extents
from zoo.nn.blocks import FeatureTap
from zoo.nn.devices import cpu_fallback
from zoo.ops.boxes import Boxes, box_areas
from zoo.tasks.semantic import SemanticSegmenter
from zoo.tasks.supervision.base import Batch, Forward, StepOutput, Supervision
from zoo.tasks.supervision.box_masks import NetworkOutputs, generate_masks
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

LINES_PER_SIDE = 12


class BoxSupervision(Supervision):
    """Supervision by the batch's "boxes" and "labels", with the settings in the model's `box_supervision`.

    Pixels that are False in the batch's optional B×H×W "valid" are ignored.
    """

    def __init__(self) -> None:
        self._tap: FeatureTap | None = None

    def step(self, model: SemanticSegmenter, batch: Batch, forward: Forward) -> StepOutput:
        settings = model.box_supervision
        images = batch["image"]
        boxes = unpack_boxes(batch, len(model.info.classes))
        if self._tap is None:
            self._tap = FeatureTap(model.network.encoder)
        logits = forward(images)

        # The stage is derived from the progress, so it survives a resume.
        is_dynamic = settings.masks == "dynamic" and model.training_progress(model.global_step) >= settings.first_stage
        model.log("stage", 2.0 if is_dynamic else 1.0)
        if settings.masks == "filled":
            labels = _fill_boxes(boxes, images.shape[-2:], model.background)
        else:
            outputs = NetworkOutputs.from_model(model, images, self._tap.features, logits) if is_dynamic else None
            generated = generate_masks(images, boxes, outputs, settings.generator)
            is_unsure = np.abs(generated.log_odds) < settings.unsure
            labels = np.where(is_unsure, NODATA, generated.labels(model.background))
        masks = _to_masks(labels, batch)

        loss = model.pixel_loss(logits, masks, model.stride)
        if settings.tightness and settings.masks != "filled":
            loss = loss + settings.tightness * tightness_loss(logits, model.stride, boxes, masks.shape[1:])
        return StepOutput(logits, masks, loss)

    def validation_maps(self, model: SemanticSegmenter, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the predicted objects' filled extents, and the filled true boxes."""
        boxes = unpack_boxes(batch, len(model.info.classes))
        extents = np.stack([fill_box_extents(*pair) for pair in zip(predicted.cpu().numpy(), boxes, strict=True)])
        filled = _fill_boxes(boxes, batch["image"].shape[-2:], model.background)
        return torch.from_numpy(extents).to(predicted), _to_masks(filled, batch)

    def close(self) -> None:
        if self._tap is not None:
            self._tap.remove()
            self._tap = None


def unpack_boxes(batch: Batch, num_classes: int) -> list[Boxes]:
    """Validate a batch's boxes, and return those of each image without the padding."""
    coordinates = batch["boxes"].detach().cpu().double().numpy()
    labels = batch["labels"].cpu().numpy()
    shapes_fit = coordinates.shape[2:] in ((4,), (4, 2)) and coordinates.shape[:2] == labels.shape
    if not shapes_fit or (labels >= num_classes).any():
        raise ZooError(
            f"Got boxes of shape {coordinates.shape}, and labels of shape {labels.shape} up to "
            f"{labels.max(initial=0)}. Give B×N×4 (x0, y0, x1, y1) or B×N×4×2 corners, and B×N labels below "
            f"{num_classes}, with -1 for padding."
        )
    padded = [Boxes.from_array(*pair) for pair in zip(coordinates, labels, strict=True)]
    return [boxes.select((boxes.labels >= 0) & (box_areas(boxes.corners) > 0)) for boxes in padded]


def tightness_loss(logits: Tensor, stride: int, boxes: list[Boxes], size: tuple[int, ...]) -> Tensor:
    """Return the mean cross-entropy of the likeliest pixel on each line across each box.

    An object touches all sides of its box, so each such line has a pixel of its class. Lines that leave the image do
    not count.

    Args:
        logits: B×K×h×w, at `stride`.
        boxes: The boxes of each image.
        size: The images' (height, width).
    """
    _, num_classes, height, width = logits.shape
    corners = np.concatenate([image_boxes.corners for image_boxes in boxes])
    if not len(corners):
        return logits.new_zeros(())
    points = _grid_in_boxes(torch.from_numpy(corners).float().to(logits.device))
    in_image = ((points >= 0) & (points <= points.new_tensor(size[::-1]))).all(dim=3)

    # The B·K planes are stacked vertically, so that one `grid_sample` reads each box's class in its own image.
    stacked = logits.float().log_softmax(dim=1).reshape(1, 1, -1, width)
    planes = np.concatenate([index * num_classes + image_boxes.labels for index, image_boxes in enumerate(boxes)])
    x, y = (points / stride).unbind(dim=3)
    y = y.clamp(0.5, height - 0.5) + height * torch.from_numpy(planes).to(y)[:, None, None]
    grid = 2 * torch.stack([x / width, y / stacked.shape[2]], dim=3) - 1
    with cpu_fallback(logits.device):
        sampled = F.grid_sample(stacked, grid.flatten(0, 1)[None], padding_mode="border", align_corners=False)
    log_probabilities = sampled.view(x.shape)

    peaks = torch.cat([log_probabilities.amax(dim=1), log_probabilities.amax(dim=2)])
    is_whole = torch.cat([in_image.all(dim=1), in_image.all(dim=2)])
    return -(peaks * is_whole).sum() / is_whole.sum().clamp(min=1)


def _grid_in_boxes(corners: Tensor) -> Tensor:
    """Map N×4×2 corners to N×L×L×2 (x, y) points, evenly spaced in each box."""
    steps = (torch.arange(LINES_PER_SIDE, device=corners.device) + 0.5) / LINES_PER_SIDE
    origin, right, _, below = corners[:, :, None, None].unbind(dim=1)
    return origin + steps[:, None] * (right - origin) + steps[:, None, None] * (below - origin)


def _fill_boxes(boxes: list[Boxes], shape: tuple[int, ...], background: int) -> np.ndarray:
    return np.stack([image_boxes.filled(shape, background) for image_boxes in boxes])


def _to_masks(labels: np.ndarray, batch: Batch) -> Tensor:
    masks = torch.from_numpy(labels).to(batch["image"].device)
    if "valid" in batch:
        masks = masks.masked_fill(~batch["valid"], NODATA)
    return masks
