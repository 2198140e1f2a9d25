"""What mapping asks of a model, which may be a PyTorch module or an ONNX graph."""

from typing import Protocol, runtime_checkable

from torch import Tensor

from zoo.core.info import ModelInfo


class Mappable(Protocol):
    """Anything that maps classes: it has its `info`, and logits with one cell per `stride` pixels."""

    @property
    def info(self) -> ModelInfo: ...

    @property
    def stride(self) -> int: ...


@runtime_checkable
class HasLogits(Protocol):
    def coarse_logits(self, images: Tensor) -> Tensor:
        """Map float B×C×H×W images in 0..1 to B×K×⌈H/stride⌉×⌈W/stride⌉ logits."""


@runtime_checkable
class Exportable(Protocol):
    def exportable(self) -> object:
        """The model itself, or a copy without the parts that no graph can hold."""
