"""The supervised segmentation loss."""

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from zoo.core.info import NODATA
from zoo.core.settings import Settings
from zoo.nn.blocks import resize

_RAREST_SHARE = 1e-3


class SegmentationLoss(Settings):
    """Cross-entropy, plus optional terms. The defaults give plain cross-entropy over every labelled pixel.

    Attributes:
        dice: Weight of the soft Dice loss, averaged over the classes in the batch.
        label_smoothing: As in `torch.nn.functional.cross_entropy`.
        pixel_share: Share of the pixels that are drawn and scored. Below 1, the logits are never upsampled
            whole, which otherwise takes a large part of a small network's step.
        rare_weight: From 0, where all pixels count alike in the cross-entropy, to 1, where all classes do.
        edge_weight: How many times as much a pixel counts within two pixels of a class boundary.
    """

    dice: float = Field(default=0.0, ge=0)
    label_smoothing: float = Field(default=0.0, ge=0, lt=1)
    pixel_share: float = Field(default=1.0, gt=0, le=1)
    rare_weight: float = Field(default=0.0, ge=0, le=1)
    edge_weight: float = Field(default=1.0, gt=0)

    def class_weights(self, counts: Tensor) -> Tensor | None:
        """K weights for classes with these pixel counts. None where they would all be equal."""
        shares = (counts / counts.sum()).clamp(min=_RAREST_SHARE)
        return shares**-self.rare_weight if self.rare_weight else None

    def __call__(self, logits: Tensor, masks: Tensor, stride: int = 1, class_weights: Tensor | None = None) -> Tensor:
        """The loss of B×K×⌈H/stride⌉×⌈W/stride⌉ `logits` against B×H×W `masks`, with 255 ignored."""
        weights = (masks != NODATA).float()
        if self.edge_weight != 1:
            weights = weights * torch.where(near_boundary(masks), self.edge_weight, 1.0)
        logits, labels, weights = self._pixels(logits.float(), masks.flatten(1), weights, stride)
        labels = labels.masked_fill(labels == NODATA, 0)

        entropy = F.cross_entropy(logits, labels, reduction="none", label_smoothing=self.label_smoothing)
        shares = weights if class_weights is None else weights * class_weights.to(weights)[labels]
        loss = (entropy * shares).sum() / shares.sum().clamp(min=1e-6)
        if self.dice:
            loss = loss + self.dice * _soft_dice(logits.softmax(dim=1), labels, weights)
        return loss

    def _pixels(self, logits: Tensor, labels: Tensor, weights: Tensor, stride: int) -> tuple[Tensor, ...]:
        """B×K×N logits, B×N labels and B×N weights of the pixels to score."""
        height, width = weights.shape[-2:]
        covered = [side * stride for side in logits.shape[-2:]]
        weights = weights.flatten(1)
        if self.pixel_share == 1:
            return resize(logits, covered)[..., :height, :width].flatten(2), labels, weights

        # Drawn in proportion to their weights, each pixel then stands for its image's mean weight.
        count = max(round(self.pixel_share * height * width), 1)
        drawn = torch.multinomial(weights + 1e-12, count, replacement=True)
        x, y = (drawn % width + 0.5) / covered[1], (drawn // width + 0.5) / covered[0]
        grid = 2 * torch.stack([x, y], dim=-1)[:, None] - 1
        sampled = F.grid_sample(logits, grid, padding_mode="border", align_corners=False)[:, :, 0]
        labels = labels.gather(1, drawn)
        return sampled, labels, weights.mean(dim=1, keepdim=True) * (labels != NODATA)


def near_boundary(masks: Tensor) -> Tensor:
    """Which pixels of B×H×W `masks` have another class within two pixels along their row or column."""
    near = torch.zeros_like(masks, dtype=torch.bool)
    for view, labels in ((near, masks), (near.mT, masks.mT)):
        for step in (1, 2):
            before, after = labels[..., :-step], labels[..., step:]
            differs = (before != after) & (before != NODATA) & (after != NODATA)
            view[..., :-step] |= differs
            view[..., step:] |= differs
    return near


def _soft_dice(probabilities: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    def per_class(values: Tensor) -> Tensor:
        return values.new_zeros(probabilities.shape[1]).index_add(0, labels.flatten(), values.flatten())

    truth = per_class(weights)
    overlap = per_class(probabilities.gather(1, labels[:, None])[:, 0] * weights)
    predicted = (probabilities * weights[:, None]).sum(dim=(0, 2))
    present = truth > 0
    return ((1 - 2 * overlap / (predicted + truth + 1e-6)) * present).sum() / present.sum().clamp(min=1)
