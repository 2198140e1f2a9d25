"""What all kinds of supervision have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from zoo.core.info import ModelInfo
from zoo.nn.blocks import FeatureInfo
from zoo.supervision.boxes.settings import BoxSettings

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

    def share_of_run(self, step: int) -> float: ...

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
