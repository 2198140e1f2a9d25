"""What mapping asks of a model, which may be a PyTorch module or an ONNX graph."""

from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from zoo.core.info import ModelInfo


class Mappable(Protocol):
    """A model or a graph. It has an `info`, and its logits have one cell per `stride` pixels."""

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
    def exportable(self) -> Any:
        """The model itself, or a copy without the parts that no graph can hold."""


class Traceable(Mappable, HasLogits, Exportable, Protocol):
    """What tracing a graph and caching it need of a `SemanticSegmenter`."""

    @property
    def not_exported(self) -> tuple[str, ...]: ...

    @property
    def hparams(self) -> Any: ...

    def state_dict(self) -> dict[str, Any]: ...

    def __call__(self, images: Tensor) -> Tensor: ...
