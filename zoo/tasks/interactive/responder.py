"""The interface that a selection needs from a model."""

from collections.abc import Sequence
from typing import Any, Protocol

from torch import Tensor

from zoo.core.info import ModelInfo
from zoo.tasks.interactive.guidance import Guidance


class Responder(Protocol):
    """`InteractiveSegmenter` explains each member."""

    info: ModelInfo
    mean: Tensor
    max_zoom: float
    takes_boxes: bool

    @property
    def stride(self) -> int: ...

    def encode(self, images: Tensor) -> Any: ...

    def respond(self, encoded: Any, guidance: Sequence[Guidance], previous: Tensor | None = None) -> Tensor: ...
