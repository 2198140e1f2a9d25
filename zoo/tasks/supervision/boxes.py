"""Training and validation on batches that hold boxes (section 3.3 of the box paper, Niu 2021)."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from zoo.metrics.confusion import as_boxes
from zoo.nn.blocks import FeatureTap
from zoo.nn.devices import cpu_fallback
from zoo.ops.boxes import Boxes, areas
from zoo.tasks.supervision.box_masks import NetworkOutputs, generate
from zoo.tasks.supervision.box_settings import BoxSettings
from zoo.tasks.supervision.labels import Batch, Forward, Step, Student, Supervision
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

_LINES = 12


class BoxSupervision(Supervision):
    """The batch holds "boxes", their "labels", and perhaps "valid". The model's `box_supervision` has the settings."""

    def __init__(self) -> None:
        self._tap: FeatureTap | None = None

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        settings, boxes = model.box_supervision, boxes_of(batch, len(model.info.classes))
        self._tap = self._tap or FeatureTap(model.network.encoder)
        logits = forward(batch["image"])
        # The stage follows from how much of the run is over, which a checkpoint holds.
        is_dynamic = settings.masks == "dynamic" and model.training_progress(model.global_step) >= settings.first_stage
        model.log("stage", 2.0 if is_dynamic else 1.0)
        outputs = NetworkOutputs.by(model, batch["image"], self._tap.features, logits) if is_dynamic else None
        masks = training_masks(batch, boxes, outputs, settings, model.background)
        loss = model.pixel_loss(logits, masks, model.stride)
        if settings.tightness and settings.masks != "filled":
            loss = loss + settings.tightness * tightness_loss(logits, model.stride, boxes, masks.shape[1:])
        return Step(logits, masks, loss)

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Compare the predicted objects' extents with the filled boxes."""
        boxes = boxes_of(batch, len(model.info.classes))
        extents = np.stack([as_boxes(*pair) for pair in zip(predicted.cpu().numpy(), boxes, strict=True)])
        return torch.from_numpy(extents).to(predicted), _filled(batch, boxes, model.background)

    def close(self) -> None:
        if self._tap:
            self._tap.remove()
        self._tap = None


def boxes_of(batch: Batch, classes: int) -> list[Boxes]:
    """The boxes of each image in the batch, without the padding."""
    corners, labels = batch["boxes"].detach().cpu().double().numpy(), batch["labels"].cpu().numpy()
    if corners.shape[2:] not in ((4,), (4, 2)) or corners.shape[:2] != labels.shape or (labels >= classes).any():
        raise ZooError(
            f"Got boxes of shape {corners.shape}, and labels of shape {labels.shape} up to {labels.max(initial=0)}. "
            f"Give B×N×4 (x0, y0, x1, y1) or B×N×4×2 corners, and B×N labels below {classes}, with -1 for padding."
        )
    padded = [Boxes.of(*pair) for pair in zip(corners, labels, strict=True)]
    return [boxes.only((boxes.labels >= 0) & (areas(boxes.corners) > 0)) for boxes in padded]


def training_masks(
    batch: Batch, boxes: list[Boxes], outputs: NetworkOutputs | None, settings: BoxSettings, background: int
) -> Tensor:
    """The B×H×W masks to train on, with 255 to ignore."""
    if settings.masks == "filled":
        return _filled(batch, boxes, background)
    masks = generate(batch["image"], boxes, outputs, settings.generator)
    return _where_valid(batch, np.where(np.abs(masks.odds) < settings.unsure, NODATA, masks.labels(background)))


def tightness_loss(logits: Tensor, stride: int, boxes: list[Boxes], size: tuple[int, ...]) -> Tensor:
    """An object touches each side of its box, so each line across the box has a pixel of its class.

    This is the mean cross-entropy of each line's likeliest pixel, over lines in both directions that lie wholly
    in the image.
    """
    _, classes, height, width = logits.shape
    corners = torch.from_numpy(np.concatenate([image_boxes.corners for image_boxes in boxes])).float().to(logits.device)
    if not len(corners):
        return logits.new_zeros(())
    steps = (torch.arange(_LINES, device=logits.device) + 0.5) / _LINES
    origin = corners[:, 0]
    across, down = corners[:, 1] - origin, corners[:, 3] - origin
    points = origin[:, None, None] + steps[:, None] * across[:, None, None] + steps[:, None, None] * down[:, None, None]
    in_image = ((points >= 0) & (points <= points.new_tensor(size[::-1]))).all(dim=3)

    # All maps are stacked into one tall one, so that each box reads just its own class in its own image.
    planes = np.concatenate([index * classes + image_boxes.labels for index, image_boxes in enumerate(boxes)])
    x, y = (points / stride).unbind(dim=3)
    y = y.clamp(0.5, height - 0.5) + height * torch.from_numpy(planes).to(y)[:, None, None]
    tall = logits.float().log_softmax(dim=1).reshape(1, 1, -1, width)
    grid = 2 * torch.stack([x / width, y / tall.shape[2]], dim=3).flatten(0, 1)[None] - 1
    with cpu_fallback(logits.device):
        log_probabilities = F.grid_sample(tall, grid, padding_mode="border", align_corners=False).view(x.shape)
    peaks = torch.cat([log_probabilities.amax(1), log_probabilities.amax(2)])
    is_whole = torch.cat([in_image.all(1), in_image.all(2)])
    return -(peaks * is_whole).sum() / is_whole.sum().clamp(min=1)


def _filled(batch: Batch, boxes: list[Boxes], background: int) -> Tensor:
    return _where_valid(
        batch, np.stack([image_boxes.filled(batch["image"].shape[-2:], background) for image_boxes in boxes])
    )


def _where_valid(batch: Batch, labels: np.ndarray) -> Tensor:
    masks = torch.from_numpy(labels).to(batch["image"].device)
    return masks.masked_fill(~batch["valid"], NODATA) if "valid" in batch else masks
