"""Turning a batch into a loss, by the kind of labels that it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from zoo.nn.blocks import FeatureInfo
from zoo.tasks.supervision.box_settings import BoxSettings
from zoo.utils.errors import ZooError
from zoo.utils.info import NODATA, ModelInfo

Batch = Mapping[str, Any]
"""A batch holds "image", float B×C×H×W in 0..1, and labels of some kind."""
Forward = Callable[[Tensor], Tensor]
"""Maps images to coarse logits: B×K×⌈H/stride⌉×⌈W/stride⌉."""


class Student(Protocol):
    """The interface that supervision needs from a model. `SemanticSegmenter` explains each member."""

    info: ModelInfo
    network: Any
    background: int
    box_supervision: BoxSettings

    @property
    def stride(self) -> int: ...

    @property
    def feature_info(self) -> FeatureInfo: ...

    @property
    def global_step(self) -> int: ...

    def coarse_logits(self, images: Tensor) -> Tensor: ...

    def pixel_loss(self, logits: Tensor, masks: Tensor, stride: int, class_sets: Tensor | None = None) -> Tensor: ...

    def training_progress(self, step: int) -> float: ...

    def log(self, name: str, value: Any) -> None: ...


class Step(NamedTuple):
    """A training step's coarse logits, their B×H×W target masks (255 to ignore), and its loss."""

    logits: Tensor
    masks: Tensor
    loss: Tensor


class Supervision(ABC):
    """One way to turn a batch into a loss."""

    @abstractmethod
    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        """Run `forward` on the batch's images, and work out the loss."""

    @abstractmethod
    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Given B×H×W predicted classes, return the two maps that validation compares: predicted and true."""

    def close(self) -> None:  # noqa: B027 (most have nothing to release)
        """Remove any hooks from the model."""


class MaskSupervision(Supervision):
    """The batch's "mask" is B×H×W, with each pixel's class."""

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        logits, masks = forward(batch["image"]), _checked_masks(model, batch, len(model.info.classes))
        return Step(logits, masks, model.pixel_loss(logits, masks, model.stride))

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return predicted, _checked_masks(model, batch, len(model.info.classes))


class ClassSetSupervision(Supervision):
    """The batch's "class_sets", bool B×S×K, tell which classes each value of its "mask" allows."""

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        class_sets = batch["class_sets"][0]
        logits, masks = forward(batch["image"]), _checked_masks(model, batch, len(class_sets))
        loss = model.pixel_loss(logits, masks, model.stride, class_sets)
        return Step(logits, masks.masked_fill(masks >= len(model.info.classes), NODATA), loss)

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return predicted, _checked_masks(model, batch, len(batch["class_sets"][0]))


def _checked_masks(model: Student, batch: Batch, limit: int) -> Tensor:
    if "mask" not in batch:
        raise ZooError(f"The batch has {', '.join(batch)}, and no labels. Give it a 'mask', or 'boxes' and 'labels'.")
    masks = batch["mask"]
    is_stray = ((masks < 0) | (masks >= limit)) & (masks != NODATA)
    if is_stray.any():
        raise ZooError(
            f"A mask holds the value {int(masks[is_stray][0])}, and the model has {len(model.info.classes)} classes. "
            f"Use 0..{limit - 1} and {NODATA} to ignore, or load the model with another num_classes or ignore_index."
        )
    return masks


class AutomaticSupervision(Supervision):
    """Learns from a batch's boxes if it has some, and else from its masks."""

    def __init__(self) -> None:
        self._boxes: Supervision | None = None

    def step(self, model: Student, batch: Batch, forward: Forward) -> Step:
        return self._for_batch(batch).step(model, batch, forward)

    def scored_maps(self, model: Student, batch: Batch, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return self._for_batch(batch).scored_maps(model, batch, predicted)

    def close(self) -> None:
        if self._boxes:
            self._boxes.close()

    def _for_batch(self, batch: Batch) -> Supervision:
        if "boxes" not in batch:
            return ClassSetSupervision() if "class_sets" in batch else MaskSupervision()
        from zoo.tasks.supervision.boxes import BoxSupervision  # torch.hub users may lack scipy

        self._boxes = self._boxes or BoxSupervision()
        return self._boxes
