"""The `Supervision` interface, and supervision by masks and by sets of classes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA

if TYPE_CHECKING:
    from zoo.tasks.semantic import SemanticSegmenter

Batch = Mapping[str, Any]
"""Holds "image", float B×C×H×W in 0..1, and labels of some kind."""
Forward = Callable[[Tensor], Tensor]
"""Maps images to coarse logits: B×K×⌈H/stride⌉×⌈W/stride⌉."""


class StepOutput(NamedTuple):
    """The coarse logits of a training step, their B×H×W target masks (255 is ignored), and the loss.

    `teacher_heat` holds the logits of a teacher's object head, if the model's own is to learn from them.
    """

    logits: Tensor
    masks: Tensor
    loss: Tensor
    teacher_heat: Tensor | None = None

    def add_loss(self, term: Tensor) -> "StepOutput":
        """Return a copy with `term` added to the loss."""
        return self._replace(loss=self.loss + term)


class Supervision(ABC):
    """A strategy for computing the training loss of a batch."""

    @abstractmethod
    def step(self, model: "SemanticSegmenter", batch: Batch, forward: Forward) -> StepOutput:
        """Run `forward` on the batch's images, and compute the loss."""

    @abstractmethod
    def validation_maps(self, model: "SemanticSegmenter", batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Given B×H×W predicted classes, return the prediction and the target that validation compares."""

    def close(self) -> None:  # noqa: B027 (optional for subclasses)
        """Remove any hooks from the model."""


class MaskSupervision(Supervision):
    """Supervision by the batch's B×H×W "mask".

    A mask value is a class index. If the batch has "class_sets", bool B×S×K and the same for every image, a value is
    one of S sets of classes instead, and any class in the set is correct. The first K sets are the single classes.
    """

    def step(self, model: "SemanticSegmenter", batch: Batch, forward: Forward) -> StepOutput:
        num_classes = len(model.info.classes)
        logits = forward(batch["image"])
        masks = _validate_masks(batch, num_classes)
        if "class_sets" not in batch:
            return StepOutput(logits, masks, model.pixel_loss(logits, masks, model.stride))
        loss = model.pixel_loss(logits, masks, model.stride, batch["class_sets"][0])
        return StepOutput(logits, masks.masked_fill(masks >= num_classes, NODATA), loss)

    def validation_maps(self, model: "SemanticSegmenter", batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return predicted, _validate_masks(batch, len(model.info.classes))


def _validate_masks(batch: Batch, num_classes: int) -> Tensor:
    if "mask" not in batch:
        raise ZooError(f"The batch has {', '.join(batch)}, and no labels. Give it a 'mask', or 'boxes' and 'labels'.")
    masks = batch["mask"]
    num_values = len(batch["class_sets"][0]) if "class_sets" in batch else num_classes
    invalid = ((masks < 0) | (masks >= num_values)) & (masks != NODATA)
    if invalid.any():
        raise ZooError(
            f"A mask holds the value {int(masks[invalid][0])}, and the model has {num_classes} classes. Use "
            f"0..{num_values - 1} and {NODATA} to ignore, or load the model with another num_classes or ignore_index."
        )
    return masks


class AutoSupervision(Supervision):
    """Supervision by a batch's boxes if it has any, and otherwise by its masks."""

    def __init__(self) -> None:
        self._box_supervision: Supervision | None = None

    def step(self, model: "SemanticSegmenter", batch: Batch, forward: Forward) -> StepOutput:
        return self._choose(batch).step(model, batch, forward)

    def validation_maps(self, model: "SemanticSegmenter", batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self._choose(batch).validation_maps(model, batch, predicted)

    def close(self) -> None:
        if self._box_supervision is not None:
            self._box_supervision.close()

    def _choose(self, batch: Batch) -> Supervision:
        if "boxes" not in batch:
            return MaskSupervision()
        if self._box_supervision is None:
            from zoo.tasks.supervision.boxes import BoxSupervision  # torch.hub users may lack scipy

            self._box_supervision = BoxSupervision()
        return self._box_supervision
