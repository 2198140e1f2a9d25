"""An ONNX file as a model, and the metadata that `zoo export` stores in it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field, PositiveInt

from zoo.inference.onnx import require
from zoo.utils.errors import ZooError
from zoo.utils.info import ModelInfo
from zoo.utils.settings import Settings
from zoo.utils.text import parse_json

if TYPE_CHECKING:
    from onnx import ModelProto

METADATA_KEY = "nadir-zoo"


class Metadata(Settings):
    """What mapping needs to know about a graph.

    Attributes:
        coarse_logits: The name of the tensor before the last upsampling, which has `stride` pixels per cell.
        object_logits: If the model has an object head, the name of the tensor that holds the classes' logits and then
            the heatmaps', with `object_stride` pixels per cell.
        left_out: The parts of the model that the graph lacks, in words.
    """

    format: int = 1
    info: ModelInfo
    stride: PositiveInt
    coarse_logits: str
    object_logits: str | None = None
    object_stride: PositiveInt = 1
    left_out: list[str] = Field(default_factory=list)


@dataclass(frozen=True)
class OnnxModel:
    """An exported network, which can stand in for a module wherever scenes are mapped. `name` is for messages."""

    name: str
    proto: "ModelProto"
    metadata: Metadata

    @property
    def info(self) -> ModelInfo:
        return self.metadata.info

    def coarse_graph(self, objects: bool = False) -> "ModelProto":
        """Return a copy of the graph whose only output is the coarse logits, or those with the object head's."""
        name = self.metadata.object_logits if objects else self.metadata.coarse_logits
        if name is None:
            raise ZooError(f"{self.name}: lacks the object head that it names. Export it again.")
        return with_outputs(self.proto, [name])


def with_outputs(proto: "ModelProto", names: list[str]) -> "ModelProto":
    """Return a copy of a graph that outputs the tensors with these names."""
    import onnx

    copy = onnx.ModelProto()
    copy.CopyFrom(proto)
    del copy.graph.output[:]
    copy.graph.output.extend(onnx.helper.make_empty_tensor_value_info(name) for name in names)
    return copy


def read_onnx(path: Path, default_info: Callable[[], ModelInfo] | None = None) -> OnnxModel:
    """Read an ONNX file.

    Args:
        default_info: Returns the classes and bands of a file from another program, whose first output must be its
            logits. Without it, such a file is refused.
    """
    require(path)
    import onnx
    from google.protobuf.message import DecodeError

    if not path.is_file():
        raise ZooError(f"{path}: no such file. Make one with `zoo export`.")
    try:
        proto = onnx.load_model_from_string(path.read_bytes())  # unlike `onnx.load`, it opens no other file
    except DecodeError as error:
        raise ZooError(f"{path}: is damaged, or no ONNX file. Copy or export it again.") from error

    properties = {entry.key: entry.value for entry in proto.metadata_props}
    if METADATA_KEY in properties:
        content = parse_json(properties[METADATA_KEY], path, "Copy or export it again.")
        return OnnxModel(str(path), proto, Metadata.parse(content, path))
    if default_info is None or not proto.graph.output:
        raise ZooError(f"{path}: does not name its classes and bands. Give a file from `zoo export`.")
    if any(onnx.external_data_helper.uses_external_data(tensor) for tensor in proto.graph.initializer):
        raise ZooError(f"{path}: keeps its weights in another file. Export it as one, with external_data=False.")
    metadata = Metadata(info=default_info(), stride=1, coarse_logits=proto.graph.output[0].name)
    return OnnxModel(str(path), proto, metadata)
