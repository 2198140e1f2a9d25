"""What mapping asks of a model, which may be a PyTorch module, a saved model or an ONNX graph."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from zoo.core.info import ModelInfo

if TYPE_CHECKING:
    from torch import Tensor


class Mappable(Protocol):
    """A model or a graph. It has an `info`, and its logits have one cell per `stride` pixels."""

    @property
    def info(self) -> ModelInfo: ...

    @property
    def stride(self) -> int: ...


@runtime_checkable
class HasLogits(Protocol):
    def coarse_logits(self, images: "Tensor") -> "Tensor":
        """Map float B×C×H×W images in 0..1 to B×K×⌈H/stride⌉×⌈W/stride⌉ logits."""


@runtime_checkable
class Exportable(Protocol):
    def exportable(self) -> Any:
        """The model itself, or a copy without the parts that no graph can hold."""


@runtime_checkable
class Stored(Mappable, Protocol):
    """A saved model, which is a graph at once and a module on request."""

    name: str

    def coarse_graph(self) -> bytes:
        """An ONNX file whose only output is the coarse logits."""

    def load_module(self) -> Mappable: ...


class Traceable(Mappable, HasLogits, Exportable, Protocol):
    """What tracing a graph and caching it need of a `SemanticSegmenter`."""

    @property
    def not_exported(self) -> tuple[str, ...]: ...

    @property
    def arguments(self) -> dict[str, Any]: ...

    def state_dict(self) -> dict[str, Any]: ...

    def modules(self) -> Iterator[Any]: ...

    def __call__(self, images: "Tensor") -> "Tensor": ...
